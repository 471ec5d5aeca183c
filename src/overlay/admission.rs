//! Whether a servent that has introduced itself gets a link.

use std::net::IpAddr;
use std::time::Duration;

use super::{Dial, Neighbour, Role, Roster};
use crate::base::link_id::LinkId;

const CROSSED_CALLS: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub peers: usize,
    pub leaves: usize,
    pub per_ip: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("No ultrapeer slots free")]
    PeersFull,
    #[error("No leaf slots free")]
    LeavesFull,
    #[error("Too many links from this address")]
    AddressFull,
    #[error("Already connected")]
    AlreadyLinked,
    #[error("Connected to self")]
    Ourselves,
    #[error("Only Gnutella with deflate or no encoding is spoken here")]
    Unintelligible,
}

impl Refusal {
    pub fn code(self) -> u16 {
        match self {
            Refusal::PeersFull | Refusal::LeavesFull | Refusal::AddressFull => 503,
            Refusal::AlreadyLinked | Refusal::Ourselves => 409,
            Refusal::Unintelligible => 406,
        }
    }
}

/// One subscriber has a whole /64.
fn subscriber(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(_) => ip,
        IpAddr::V6(ip) => IpAddr::V6((ip.to_bits() >> 64 << 64).into()),
    }
}

/// A caller's claim counts against another caller only if both are the same host. Otherwise anyone
/// could keep a servent out by claiming to be it. A Filbert that calls twice notices so itself.
fn same_servent(a: &Neighbour, b: &Neighbour) -> bool {
    let same_host = a.addr.ip() == b.addr.ip();
    match a.token.zip(b.token) {
        Some(tokens) => tokens.0 == tokens.1 && (same_host || a.dial.or(b.dial).is_some()),
        None => same_host && a.listens.is_some() && a.listens == b.listens,
    }
}

impl Roster {
    /// Whether `new` may have a slot, and the link that it then replaces, if any. `us` is our token.
    ///
    /// No slot is held during a handshake, or callers that never finish one would take them all.
    pub fn admits(&self, new: &Neighbour, limits: Limits, us: u64) -> Result<Option<LinkId>, Refusal> {
        if new.token == Some(us) {
            return Err(Refusal::Ourselves);
        }
        if let Some(old) = self.all().find(|old| same_servent(old, new)) {
            // When two servents call each other at once, both keep the call from the lower token.
            let crossed = old.dial.is_some() != new.dial.is_some() && new.since - old.since < CROSSED_CALLS;
            let preferred = new.token.is_some_and(|theirs| (us < theirs) == new.dial.is_some());
            return if crossed && preferred { Ok(Some(old.link)) } else { Err(Refusal::AlreadyLinked) };
        }
        let ip = new.addr.ip();
        let from_there = || self.all().filter(|old| subscriber(old.addr.ip()) == subscriber(ip)).count();
        match new.role {
            Role::Leaf if self.leaves().len() >= limits.leaves => Err(Refusal::LeavesFull),
            _ if matches!(new.dial, Some(Dial::Peer(_))) => Ok(None),
            Role::Ultrapeer | Role::Plain if self.peers().len() >= limits.peers => Err(Refusal::PeersFull),
            _ if !ip.is_loopback() && from_there() >= limits.per_ip => Err(Refusal::AddressFull),
            _ => Ok(None),
        }
    }
}
