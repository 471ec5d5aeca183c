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

/// Which of two links stays, when both may lead to one servent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Keep {
    Both,
    Old,
    New,
}

/// `us` is our token.
fn keep(old: &Neighbour, new: &Neighbour, us: u64) -> Keep {
    let same_host = old.addr.ip() == new.addr.ip();
    let claim_one_servent = match old.token.zip(new.token) {
        Some(tokens) => tokens.0 == tokens.1,
        None => same_host && old.listens.is_some() && old.listens == new.listens,
    };
    if !claim_one_servent {
        return Keep::Both;
    }
    // When two servents call each other at once, both keep the call from the lower token.
    let crossed = old.dial.is_some() != new.dial.is_some() && new.since - old.since < CROSSED_CALLS;
    let new_wins = crossed && new.token.is_some_and(|theirs| (us < theirs) == new.dial.is_some());
    let (winner, loser, verdict) = if new_wins { (new, old, Keep::New) } else { (old, new, Keep::Old) };
    // Anyone can copy a token. So a claim from another address counts only if we chose that address,
    // with as good a reason. If the two are one Filbert after all, its side ends the second link.
    let is_believed = same_host || (winner.dial.is_some() && (is_peer(winner) || !is_peer(loser)));
    if is_believed { verdict } else { Keep::Both }
}

/// Whether the user named it.
fn is_peer(neighbour: &Neighbour) -> bool {
    matches!(neighbour.dial, Some(Dial::Peer(_)))
}

impl Roster {
    /// Whether `new` may have a slot, and the link that it then replaces, if any. `us` is our token.
    ///
    /// No slot is held during a handshake, or callers that never finish one would take them all.
    pub fn admits(&self, new: &Neighbour, limits: Limits, us: u64) -> Result<Option<LinkId>, Refusal> {
        if new.token == Some(us) {
            return Err(Refusal::Ourselves);
        }
        let rival = |verdict| self.all().find(|old| keep(old, new, us) == verdict);
        if rival(Keep::Old).is_some() {
            return Err(Refusal::AlreadyLinked);
        }
        if let Some(old) = rival(Keep::New) {
            return Ok(Some(old.link));
        }
        let ip = new.addr.ip();
        let from_there = || self.all().filter(|old| subscriber(old.addr.ip()) == subscriber(ip)).count();
        match new.role {
            Role::Leaf if self.leaves().len() >= limits.leaves => Err(Refusal::LeavesFull),
            _ if is_peer(new) => Ok(None),
            Role::Ultrapeer | Role::Plain if self.peers().len() >= limits.peers => Err(Refusal::PeersFull),
            _ if !ip.is_loopback() && from_there() >= limits.per_ip => Err(Refusal::AddressFull),
            _ => Ok(None),
        }
    }
}
