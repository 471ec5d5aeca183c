//! The ultrapeers that we know of, and when each may next be dialled.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use fastrand::Rng;

use crate::base::tick::Tick;

pub const MAX_HOSTS: usize = 1000;
/// How many untried hosts one peer may fill the list with.
const PER_SOURCE: usize = 100;

/// Doubles the wait after each failure, and never gives up.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Backoff {
    failures: u8,
    pub next_try: Tick,
    /// The last call was refused.
    pub refused: bool,
    /// It hung up on 0.6 without a word, as a servent that knows only 0.4 does.
    pub try_04: bool,
}

impl Backoff {
    /// The jitter parts two servents that keep calling each other at the same moment.
    pub fn fail(&mut self, now: Tick, first: Duration, longest: Duration, rng: &mut Rng) {
        let wait = (first * (1 << self.failures.min(16))).min(longest);
        self.next_try = now + wait.mul_f64(1.0 + rng.f64() / 4.0);
        self.failures = self.failures.saturating_add(1);
    }
}

#[derive(Debug)]
pub(super) struct Host {
    addr: SocketAddr,
    /// Who told us of it, until we have had a link to it.
    source: Option<IpAddr>,
    pub backoff: Backoff,
}

#[derive(Debug, Default)]
pub struct Hosts(Vec<Host>);

impl Hosts {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds a host that may be dialled. A full list loses its least promising one.
    pub fn learn(&mut self, addr: SocketAddr, source: Option<IpAddr>) {
        if self.0.iter().any(|host| host.addr == addr) {
            return;
        }
        let from_source = |host: &Host| source.is_some() && host.source == source;
        if self.0.iter().filter(|host| from_source(host)).count() >= PER_SOURCE {
            self.0.remove(self.0.iter().position(from_source).expect("just counted"));
        } else if self.0.len() == MAX_HOSTS {
            let worst = (0..MAX_HOSTS)
                .rev()
                .max_by_key(|&at| (self.0[at].backoff.failures, self.0[at].source.is_some()));
            self.0.remove(worst.expect("the list is full"));
        }
        self.0.push(Host { addr, source, backoff: Backoff::default() });
    }

    /// Notes that we have had a good link to this host.
    pub(super) fn prove(&mut self, addr: SocketAddr) {
        if let Some(host) = self.get_mut(addr) {
            (host.source, host.backoff) = (None, Backoff::default());
        }
    }

    pub(super) fn get_mut(&mut self, addr: SocketAddr) -> Option<&mut Host> {
        self.0.iter_mut().find(|host| host.addr == addr)
    }

    pub fn retain(&mut self, keep: impl Fn(SocketAddr) -> bool) {
        self.0.retain(|host| keep(host.addr));
    }

    pub(super) fn ready(&self, now: Tick) -> impl Iterator<Item = SocketAddr> {
        self.0.iter().filter(move |host| host.backoff.next_try <= now).map(|host| host.addr)
    }

    /// All of them: those that failed least first, and among those the newest.
    pub fn best_first(&self) -> Vec<SocketAddr> {
        let mut hosts: Vec<_> = self.0.iter().rev().collect();
        hosts.sort_by_key(|host| host.backoff.failures);
        hosts.into_iter().map(|host| host.addr).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(port: u16) -> SocketAddr {
        ([192, 0, 2, 1], port).into()
    }

    #[test]
    fn one_peer_fills_only_its_share_of_the_list() {
        let mut hosts = Hosts::default();
        hosts.learn(host(1), Some([203, 0, 113, 1].into()));
        (2..3000).for_each(|port| hosts.learn(host(port), Some([203, 0, 113, 2].into())));
        assert_eq!(hosts.len(), PER_SOURCE + 1);
        assert!(hosts.best_first().contains(&host(1)));
    }

    #[test]
    fn hearsay_from_many_peers_never_displaces_a_proven_host() {
        let mut hosts = Hosts::default();
        hosts.learn(host(1), Some([203, 0, 113, 1].into()));
        hosts.prove(host(1));
        (2..3000).for_each(|port| hosts.learn(host(port), Some([203, 0, 113, port as u8].into())));
        assert_eq!(hosts.len(), MAX_HOSTS);
        assert!(hosts.best_first().contains(&host(1)));
    }
}
