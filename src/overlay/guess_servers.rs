//! The GUESS servers that we know of, and the keys that they have given us.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::scope::may_dial;
use crate::base::tick::Tick;
use crate::wire::datagram::{MAX_HOSTS, Token};

const CAPACITY: usize = 512;
const KEY_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// gtk-gnutella answers one ping a minute from an address.
const PING_PAUSE: Duration = Duration::from_secs(65);
/// A server that leaves this many visits in a row unanswered is forgotten.
const MAX_SILENCES: u8 = 3;

#[derive(Debug)]
struct Server {
    addr: SocketAddr,
    /// With the time at which it lapses.
    key: Option<(Token, Tick)>,
    no_ping_until: Tick,
    silences: u8,
}

/// In the order in which to visit them.
#[derive(Debug, Default)]
pub struct GuessServers(VecDeque<Server>);

impl GuessServers {
    /// Hearsay never displaces a server that has given us a key.
    pub fn learn(&mut self, addr: SocketAddr) {
        if !addr.is_ipv4() || self.0.iter().any(|server| server.addr == addr) {
            return;
        }
        if self.0.len() >= CAPACITY {
            let Some(unproven) = self.0.iter().position(|server| server.key.is_none()) else { return };
            self.0.remove(unproven);
        }
        self.0.push_back(Server { addr, key: None, no_ping_until: Tick::ZERO, silences: 0 });
    }

    /// The next server that is `wanted`, with our key for it. Without one, it is to be pinged.
    pub fn visit(
        &mut self,
        now: Tick,
        wanted: impl Fn(SocketAddr) -> bool,
    ) -> Option<(SocketAddr, Option<Token>)> {
        let has_key = |server: &Server| server.key.as_ref().is_some_and(|&(_, until)| now < until);
        self.0.retain(|server| server.silences < MAX_SILENCES);
        let at = self.0.iter().position(|it| (has_key(it) || now >= it.no_ping_until) && wanted(it.addr))?;
        let mut server = self.0.remove(at)?;
        if !has_key(&server) {
            server.key = None;
            server.no_ping_until = now + PING_PAUSE;
        }
        server.silences += 1;
        let visit = (server.addr, server.key.clone().map(|(key, _)| key));
        self.0.push_back(server);
        Some(visit)
    }

    pub fn on_answer(&mut self, now: Tick, from: SocketAddr, key: Option<Token>) {
        if let Some(server) = self.0.iter_mut().find(|server| server.addr == from) {
            server.silences = 0;
            server.key = key.map(|key| (key, now + KEY_LIFETIME)).or(server.key.take());
        }
    }

    /// Those that we have heard of or from most lately, but none more private than the asker.
    pub fn to_tell(&self, asker: SocketAddr) -> ArrayVec<SocketAddr, MAX_HOSTS> {
        let addrs = self.0.iter().rev().filter(|server| server.silences == 0).map(|server| server.addr);
        addrs.filter(|&addr| addr != asker && may_dial(addr.ip(), asker.ip())).take(MAX_HOSTS).collect()
    }
}
