//! Our requests, from when they are sent until they are answered or given up.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use siphasher::sip128::SipHasher13;

use crate::base::tick::Tick;
use crate::wire::Guid;
use crate::wire::dht::{Body, Contact, Message};

/// gtk-gnutella drops a request that has waited this long for its turn.
pub(super) const TIMEOUT: Duration = Duration::from_secs(5);

/// Each request carries a `T`, which says what it is for.
#[derive(Debug)]
pub(super) struct Requests<T> {
    /// Makes ids that nobody can guess, which is all that keeps forged replies out.
    ids: SipHasher13,
    sent: u64,
    pending: BTreeMap<Guid, Pending<T>>,
    outbox: VecDeque<(SocketAddr, Vec<u8>)>,
}

#[derive(Debug)]
struct Pending<T> {
    to: SocketAddr,
    deadline: Tick,
    purpose: T,
}

impl<T> Requests<T> {
    pub fn new(secret: [u64; 2]) -> Requests<T> {
        let ids = SipHasher13::new_with_keys(secret[0], secret[1]);
        Requests { ids, sent: 0, pending: BTreeMap::new(), outbox: VecDeque::new() }
    }

    pub fn send(&mut self, now: Tick, sender: Contact, to: SocketAddr, body: Body, purpose: T) {
        self.sent += 1;
        let id = Guid(self.ids.hash(&self.sent.to_le_bytes()).as_bytes());
        self.pending.insert(id, Pending { to, deadline: now + TIMEOUT, purpose });
        self.outbox.push_back((to, Message { id, sender, passive: true, leaving: false, body }.to_bytes()));
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// Ends the request that has this id, if it went to that address.
    pub fn on_reply(&mut self, id: Guid, from: SocketAddr) -> Option<T> {
        self.pending.get(&id).filter(|pending| pending.to == from)?;
        self.pending.remove(&id).map(|pending| pending.purpose)
    }

    pub fn take_overdue(&mut self, now: Tick) -> Vec<(SocketAddr, T)> {
        let overdue = self.pending.extract_if(.., |_, pending| pending.deadline <= now);
        overdue.map(|(_, pending)| (pending.to, pending.purpose)).collect()
    }

    pub fn deadline(&self) -> Tick {
        self.pending.values().map(|pending| pending.deadline).min().unwrap_or(Tick::NEVER)
    }

    pub fn poll_datagram(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.outbox.pop_front()
    }
}
