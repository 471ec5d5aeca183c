//! When to call whom, so as to keep the links that the user asked for and the degree.

use std::net::SocketAddr;
use std::time::Duration;

use fastrand::Rng;

use super::hosts::Backoff;
use super::{Dial, Hosts, Reason, Roster};
use crate::base::tick::Tick;

/// The most calls to learnt hosts that are under way at once.
const MAX_CALLS: usize = 16;
const PEER_BACKOFF: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(45));
const HOST_BACKOFF: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(1800));
/// gtk-gnutella bans an address that calls more than twice a minute, for five minutes at first.
const AFTER_REFUSAL: Duration = Duration::from_secs(60);
const AFTER_BAN: Duration = Duration::from_secs(310);
/// A link that ends sooner counts as a failure, so that we don't call a flapping host in a loop.
const STEADY: Duration = Duration::from_secs(10);

/// How a call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Failed,
    /// It took our 0.6 handshake and closed without an answer.
    HungUp,
    Refused(u16),
    Lasted(Duration),
}

#[derive(Debug, Default)]
struct Peer {
    backoff: Backoff,
    /// A call is under way, or its link is up.
    busy: bool,
    addr: Option<SocketAddr>,
    last: Option<Outcome>,
    /// Calls that have ended since the user last asked for it.
    calls: usize,
    /// The user no longer wants it. Its number is free once it is not busy.
    dropped: bool,
}

#[derive(Debug)]
pub struct Dialler {
    pub hosts: Hosts,
    peers: Vec<Peer>,
    /// Hosts with a call under way or a link that we dialled.
    busy: Vec<(SocketAddr, Reason)>,
    requested: Vec<(SocketAddr, Reason)>,
}

impl Dialler {
    pub fn new(peers: usize) -> Dialler {
        let peers = (0..peers).map(|_| Peer::default()).collect();
        Dialler { hosts: Hosts::default(), peers, busy: Vec::new(), requested: Vec::new() }
    }

    /// Adds a `--peer` while the servent runs, and returns its number.
    pub fn add_peer(&mut self) -> usize {
        let Some(free) = self.peers.iter().position(|peer| peer.dropped && !peer.busy) else {
            self.peers.push(Peer::default());
            return self.peers.len() - 1;
        };
        self.peers[free] = Peer::default();
        free
    }

    /// Stops calling a `--peer`. A link to it is the caller's to end.
    pub fn drop_peer(&mut self, peer: usize) {
        self.peers[peer].dropped = true;
    }

    pub fn is_kept(&self, peer: usize) -> bool {
        !self.peers[peer].dropped
    }

    /// Where a `--peer` was last called.
    pub fn peer_addr(&self, peer: usize) -> Option<SocketAddr> {
        self.peers[peer].addr
    }

    /// Whether a call to a `--peer` is under way, or its link is up.
    pub fn is_busy(&self, peer: usize) -> bool {
        self.peers[peer].busy
    }

    /// Calls a `--peer` without delay, however earlier calls ended.
    pub fn call_again(&mut self, peer: usize) {
        let Peer { busy, addr, .. } = self.peers[peer];
        self.peers[peer] = Peer { busy, addr, ..Peer::default() };
    }

    /// How many calls to a `--peer` have ended, and how the last did.
    pub fn calls_to(&self, peer: usize) -> (usize, Option<Outcome>) {
        (self.peers[peer].calls, self.peers[peer].last)
    }

    /// Notes where a `--peer` turned out to be.
    pub fn resolved(&mut self, peer: usize, addr: SocketAddr) {
        self.peers[peer].addr = Some(addr);
    }

    /// How the last call to each `--peer` ended, once one has.
    pub fn peer_outcomes(&self) -> Vec<Option<Outcome>> {
        self.peers.iter().map(|peer| peer.last).collect()
    }

    /// Whether the user asked for a link to this address.
    pub fn is_pinned(&self, addr: SocketAddr) -> bool {
        self.peers.iter().any(|peer| !peer.dropped && peer.addr == Some(addr))
    }

    /// Asks for a link to a host even if the degree is full, as long as a slot is free.
    pub fn request(&mut self, addr: SocketAddr, reason: Reason) {
        if self.requested.len() < MAX_CALLS && self.requested.iter().all(|&(other, _)| other != addr) {
            self.requested.push((addr, reason));
        }
    }

    /// Keeps a host from being dialled for a while.
    pub fn rest(&mut self, addr: SocketAddr, until: Tick) {
        self.hosts.learn(addr, None);
        if let Some(host) = self.hosts.get_mut(addr) {
            host.backoff.next_try = host.backoff.next_try.max(until);
        }
    }

    fn under_way(&self, roster: &Roster) -> impl Iterator<Item = &(SocketAddr, Reason)> {
        self.busy.iter().filter(|&&(addr, reason)| {
            !roster.all().any(|known| known.dial == Some(Dial::Host(addr, reason)))
        })
    }

    /// The calls for this reason that have been asked for and are not yet links.
    pub fn pending(&self, roster: &Roster, reason: Reason) -> usize {
        self.under_way(roster).chain(&self.requested).filter(|call| call.1 == reason).count()
    }

    fn is_free(&self, addr: SocketAddr, roster: &Roster) -> bool {
        self.busy.iter().all(|&(busy, _)| busy != addr) && !self.is_pinned(addr) && !roster.is_peer(addr)
    }

    /// The hosts that could be dialled now.
    pub fn spare_hosts(&self, now: Tick, roster: &Roster) -> impl Iterator<Item = SocketAddr> {
        self.hosts.ready(now).filter(move |&addr| self.is_free(addr, roster))
    }

    /// Calls `dial` for each call to make now. Each must be followed by [`Dialler::ended`].
    pub fn poll(
        &mut self,
        now: Tick,
        roster: &Roster,
        (degree, slots): (usize, usize),
        rng: &mut Rng,
        mut dial: impl FnMut(Dial),
    ) {
        for (number, peer) in self.peers.iter_mut().enumerate() {
            if !peer.busy
                && !peer.dropped
                && peer.backoff.next_try <= now
                && !peer.addr.is_some_and(|addr| roster.is_peer(addr))
            {
                peer.busy = true;
                dial(Dial::Peer(number));
            }
        }

        let under_way = self.under_way(roster).count();
        let linked = roster.peers().len();
        for links in linked + under_way..slots.min(linked + MAX_CALLS) {
            let Some((addr, reason)) = self.next_host(now, roster, links < degree, rng) else { break };
            self.busy.push((addr, reason));
            dial(Dial::Host(addr, reason));
        }
    }

    fn next_host(
        &mut self,
        now: Tick,
        roster: &Roster,
        short: bool,
        rng: &mut Rng,
    ) -> Option<(SocketAddr, Reason)> {
        while let Some((addr, reason)) = self.requested.pop() {
            self.hosts.learn(addr, None);
            if self.spare_hosts(now, roster).any(|spare| spare == addr) {
                return Some((addr, reason));
            }
        }
        let spare = if short { self.spare_hosts(now, roster).count() } else { 0 };
        let chosen = (spare > 0).then(|| rng.usize(..spare))?;
        Some((self.spare_hosts(now, roster).nth(chosen)?, Reason::Degree))
    }

    /// Whether this call should use the 0.4 handshake.
    pub fn tries_04(&mut self, dial: Dial) -> bool {
        match dial {
            Dial::Peer(number) => self.peers[number].backoff.try_04,
            Dial::Host(addr, _) => self.hosts.get_mut(addr).is_some_and(|host| host.backoff.try_04),
            Dial::ConnectBack(_) => false,
        }
    }

    pub fn ended(&mut self, now: Tick, dial: Dial, outcome: Outcome, rng: &mut Rng) {
        let steady = matches!(outcome, Outcome::Lasted(time) if time >= STEADY);
        let (backoff, (first, longest)) = match dial {
            Dial::ConnectBack(_) => return,
            Dial::Peer(number) => {
                let peer = &mut self.peers[number];
                peer.busy = false;
                peer.last = Some(outcome);
                peer.calls += 1;
                if steady {
                    peer.backoff = Backoff::default();
                }
                (&mut peer.backoff, PEER_BACKOFF)
            }
            Dial::Host(addr, _) => {
                self.busy.retain(|&(busy, _)| busy != addr);
                if steady {
                    self.hosts.prove(addr);
                }
                let Some(host) = self.hosts.get_mut(addr) else { return };
                (&mut host.backoff, HOST_BACKOFF)
            }
        };
        // A `--peer` gets one prompt second try. "Already connected" ends as soon as that link does.
        let refused = matches!(outcome, Outcome::Refused(code) if code != 409);
        let rest = match outcome {
            Outcome::Refused(429) => AFTER_BAN,
            _ if refused && (backoff.refused || matches!(dial, Dial::Host(..))) => AFTER_REFUSAL,
            _ => Duration::ZERO,
        };
        backoff.refused = refused;
        backoff.try_04 = outcome == Outcome::HungUp;
        let at_least = backoff.next_try.max(now + rest);
        backoff.fail(now, first, longest, rng);
        backoff.next_try = backoff.next_try.max(at_least);
    }
}
