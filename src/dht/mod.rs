//! A passive node of Gnutella's Kademlia DHT, as a state machine without sockets or a clock.
//!
//! It looks up and stores, but answers nothing, so no stranger can make it send. After each call
//! that takes the time, the caller drains [`Dht::poll_datagram`] and [`Dht::poll_event`], and comes
//! back by [`Dht::deadline`].

mod client;
mod contacts;
mod host;
mod lookup;
mod memory;
mod publisher;
mod requests;
mod searches;

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use sha1::{Digest, Sha1};

use self::client::{Client, Purpose};
use self::contacts::Node;
pub use self::host::{Host, SharedFile};
pub use self::lookup::{K, MAX_REQUESTS, TIME_LIMIT};
pub use self::memory::Memory;
use self::publisher::Publisher;
pub use self::publisher::{MIN_UPTIME, TURN};
use self::searches::Searches;
pub use self::searches::{Event, MAX_SOURCES, SearchId, Source};
use crate::base::tick::Tick;
use crate::wire::Sha1Urn;
use crate::wire::dht::{Body, Message};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DhtStats {
    /// Nodes that have answered, and have not fallen silent since.
    pub contacts: usize,
    pub requests: u64,
    pub replies: u64,
    pub timeouts: u64,
    /// Datagrams that were malformed, or answered no request of ours.
    pub ignored: u64,
    pub searches: u64,
    pub sources_found: u64,
    /// Our values that some node holds now.
    pub published: usize,
    pub stores_accepted: u64,
    pub stores_refused: u64,
}

/// Its clock starts at [`Tick::ZERO`].
#[derive(Debug)]
pub struct Dht {
    client: Client,
    searches: Searches,
    publisher: Publisher,
    usual_uptime_seconds: Option<u64>,
    replies: u64,
    timeouts: u64,
    ignored: u64,
}

impl Dht {
    /// Whoever knows `secret` can forge replies.
    pub fn new(host: &impl Host, memory: Memory, secret: [u64; 2]) -> Dht {
        let Memory { id, usual_uptime_seconds, contacts } = memory;
        let mut client = Client::new(id, secret);
        for (id, addr) in contacts.into_iter().filter(|&(_, addr)| host.may_call(addr, addr.ip())) {
            client.contacts.on_answer(Tick::ZERO, Node { id, addr });
        }
        let is_steady = usual_uptime_seconds >= Some(MIN_UPTIME.as_secs());
        let earliest_turn = if is_steady { Tick::ZERO } else { Tick::ZERO + MIN_UPTIME };
        // Each run starts at another place in the library.
        let last_file = Sha1Urn(Sha1::digest(secret[0].to_le_bytes()).into());
        let publisher = Publisher::new(earliest_turn, last_file);
        Dht {
            client,
            searches: Searches::default(),
            publisher,
            usual_uptime_seconds,
            replies: 0,
            timeouts: 0,
            ignored: 0,
        }
    }

    /// Takes a host that a neighbour says is an active node, and that we may call on its word.
    pub fn handle_seed(&mut self, now: Tick, host: &impl Host, addr: SocketAddr) {
        if self.client.try_seed(now, host, addr) {
            self.searches.offer(addr);
        }
        self.publisher.on_seed(now);
        self.handle_timeout(now, host);
    }

    pub fn handle_datagram(&mut self, now: Tick, host: &impl Host, from: SocketAddr, datagram: &[u8]) {
        let reply = Message::parse(datagram).ok();
        let asked = reply.as_ref().and_then(|reply| self.client.requests.on_reply(reply.id, from));
        let Some((Message { sender, passive, leaving, body, .. }, purpose)) = reply.zip(asked) else {
            self.ignored += 1;
            return;
        };
        self.replies += 1;
        // LimeWire may give 127.0.0.1 as its own address.
        let node = Node { id: sender.id, addr: from };
        if passive || leaving {
            self.client.contacts.forget(from);
        } else {
            self.client.contacts.on_answer(now, node);
        }
        match (purpose, body) {
            (Purpose::Ping, Body::Pong { seen_as }) => self.client.on_seen_as(from.ip(), seen_as.ip()),
            (Purpose::Ping, _) => {}
            (Purpose::Search(task), body) => {
                self.searches.on_step(now, &mut self.client, host, task, node, body)
            }
            (Purpose::FollowUp(task), body) => {
                self.searches.on_follow_up(now, &mut self.client, host, task, node, body)
            }
            (Purpose::Publish(task), body) => self.publisher.on_step(host, task, node, body),
            (Purpose::Judge, body) => self.publisher.on_verdict(self.client.id, Some(body)),
            (Purpose::Store(key), body) => self.publisher.on_receipt(now, key, &body),
        }
        self.handle_timeout(now, host);
    }

    pub fn handle_timeout(&mut self, now: Tick, host: &impl Host) {
        for (addr, purpose) in self.client.requests.take_overdue(now) {
            self.timeouts += 1;
            self.client.contacts.on_silence(now, addr);
            match purpose {
                Purpose::Search(task) => self.searches.on_silence(task, addr),
                Purpose::FollowUp(task) => self.searches.on_follow_up_ended(task),
                Purpose::Publish(task) => self.publisher.on_silence(task, addr),
                Purpose::Judge => self.publisher.on_verdict(self.client.id, None),
                Purpose::Ping | Purpose::Store(_) => {}
            }
        }
        self.searches.advance(now, &mut self.client, host);
        self.publisher.advance(now, &mut self.client, host);
    }

    /// Looks for the sources of a file, and for the proxies of the first two `firewalled` sources
    /// that we know already.
    pub fn search(&mut self, now: Tick, host: &impl Host, urn: Sha1Urn, firewalled: Vec<Source>) -> SearchId {
        let search = self.searches.start(now, &mut self.client, host, urn, firewalled);
        self.handle_timeout(now, host);
        search
    }

    pub fn cancel(&mut self, search: SearchId) {
        self.searches.cancel(search);
    }

    pub fn poll_datagram(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.client.requests.poll_datagram()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.searches.poll_event()
    }

    /// When [`Dht::handle_timeout`] is next due.
    pub fn deadline(&self, now: Tick) -> Tick {
        self.client.requests.deadline().min(self.searches.deadline(now)).min(self.publisher.deadline())
    }

    pub fn memory(&self, now: Tick) -> Memory {
        let uptime = (now - Tick::ZERO).as_secs();
        Memory {
            id: self.client.id,
            usual_uptime_seconds: Some(
                self.usual_uptime_seconds.map_or(uptime, |usual| usual.midpoint(uptime)),
            ),
            contacts: self.client.contacts.all().map(|node| (node.id, node.addr)).collect(),
        }
    }

    pub fn stats(&self, now: Tick) -> DhtStats {
        DhtStats {
            contacts: self.client.contacts.live().count(),
            requests: self.client.requests.sent(),
            replies: self.replies,
            timeouts: self.timeouts,
            ignored: self.ignored,
            searches: self.searches.started,
            sources_found: self.searches.sources_found,
            published: self.publisher.published(now),
            stores_accepted: self.publisher.stores_accepted,
            stores_refused: self.publisher.stores_refused,
        }
    }
}
