//! Our node as the others meet it: its id and address, its contacts, and its requests to them.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::contacts::{Contacts, Node};
use super::host::Host;
use super::lookup::{K, Lookup};
use super::requests::Requests;
use crate::base::bucket::{Allowance, Bucket};
use crate::base::tick::Tick;
use crate::wire::dht::{Body, Contact, Kuid};

/// Seeds are pinged while fewer contacts than this are alive.
const ENOUGH_CONTACTS: usize = 64;
const SEED_PINGS: Allowance = Allowance { per_second: 0.5, burst: 10.0 };
/// gtk-gnutella answers one ping from an address in 30 s.
const PING_AGAIN_AFTER: Duration = Duration::from_secs(35);
/// While the DHT is in use, a few contacts are pinged this often, which also shows a new address.
const CHECK_EVERY: Duration = Duration::from_secs(300);
const CHECKED_AT_ONCE: usize = 3;
/// No servent listens below this port, and other services do.
const LEAST_PORT: u16 = 1024;
/// Our address is the one that most of this many nodes last saw.
const WITNESSES: usize = 5;

/// Names a search's look-up, or the publisher's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TaskId(pub u64);

/// What a request is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Ping,
    /// A step of a search's look-up.
    Search(TaskId),
    /// What did not fit into an answer with values: another value, or nodes.
    FollowUp(TaskId),
    /// A step of the publisher's look-up.
    Publish(TaskId),
    /// Whether a file has enough sources without us.
    Judge,
    Store(Kuid),
}

#[derive(Debug)]
pub(super) struct Client {
    pub id: Kuid,
    pub contacts: Contacts,
    pub requests: Requests<Purpose>,
    /// Who saw us, and as what. The latest is last.
    sightings: VecDeque<(IpAddr, Ipv4Addr)>,
    pinged: VecDeque<(SocketAddr, Tick)>,
    seed_pings: Bucket,
    next_check: Tick,
}

impl Client {
    pub fn new(id: Kuid, secret: [u64; 2]) -> Client {
        Client {
            id,
            contacts: Contacts::default(),
            requests: Requests::new(secret),
            sightings: VecDeque::new(),
            pinged: VecDeque::new(),
            seed_pings: Bucket::default(),
            next_check: Tick::ZERO,
        }
    }

    /// Ourselves, once a node has told us our address. Tokens and values are bound to it.
    pub fn contact(&self, host: &impl Host) -> Option<Contact> {
        let seen = || self.sightings.iter().map(|&(_, ip)| ip);
        let ip = seen().max_by_key(|&ip| seen().filter(|&other| other == ip).count())?;
        Some(Contact::new(self.id, (ip, host.port()).into()))
    }

    pub fn on_seen_as(&mut self, by: IpAddr, seen_as: IpAddr) {
        let IpAddr::V4(seen_as) = seen_as else { return };
        self.sightings.retain(|&(witness, _)| witness != by);
        if self.sightings.len() == WITNESSES {
            self.sightings.pop_front();
        }
        self.sightings.push_back((by, seen_as));
    }

    pub fn send(&mut self, now: Tick, host: &impl Host, to: SocketAddr, body: Body, purpose: Purpose) {
        let unknown = || Contact::new(self.id, (Ipv4Addr::UNSPECIFIED, host.port()).into());
        let sender = self.contact(host).unwrap_or_else(unknown);
        self.requests.send(now, sender, to, body, purpose);
    }

    /// Pings a host that is said to be a node, unless we have no need of it. Says whether it did.
    pub fn try_seed(&mut self, now: Tick, host: &impl Host, addr: SocketAddr) -> bool {
        let is_wanted = self.contacts.live().count() < ENOUGH_CONTACTS
            && self.contacts.live().all(|node| node.addr != addr);
        let is_due = is_wanted
            && addr.is_ipv4()
            && addr.port() >= LEAST_PORT
            && self.may_ping(now, addr)
            && self.seed_pings.try_spend(now, SEED_PINGS, 1.0);
        if is_due {
            self.ping(now, host, addr);
        }
        is_due
    }

    pub fn check_contacts(&mut self, now: Tick, host: &impl Host) {
        if now < self.next_check {
            return;
        }
        for node in self.contacts.longest_untried(CHECKED_AT_ONCE) {
            if self.may_ping(now, node.addr) {
                self.next_check = now + CHECK_EVERY;
                self.ping(now, host, node.addr);
            }
        }
    }

    pub fn start_lookup(&mut self, now: Tick, host: &impl Host, key: Kuid) -> Lookup {
        self.check_contacts(now, host);
        let mut lookup = Lookup::new(now, key, self.contacts.nearest(key, K));
        self.pinged.iter().for_each(|&(addr, _)| lookup.offer(addr));
        lookup
    }

    fn may_ping(&mut self, now: Tick, addr: SocketAddr) -> bool {
        self.pinged.retain(|&(_, at)| now - at < PING_AGAIN_AFTER);
        self.pinged.iter().all(|&(pinged, _)| pinged != addr)
    }

    fn ping(&mut self, now: Tick, host: &impl Host, addr: SocketAddr) {
        self.pinged.push_back((addr, now));
        self.send(now, host, addr, Body::Ping, Purpose::Ping);
    }
}

/// The nodes that we may ask, of those that `from` has named.
pub(super) fn askable(host: &impl Host, from: Node, named: Vec<Contact>) -> impl Iterator<Item = Node> {
    let nodes = named.into_iter().take(K).map(|Contact { id, addr, .. }| Node { id, addr });
    nodes.filter(move |node| node.addr.port() >= LEAST_PORT && host.may_call(node.addr, from.addr.ip()))
}
