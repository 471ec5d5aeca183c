//! The nodes that have answered us, from which every look-up starts.

use std::net::{IpAddr, SocketAddr};

use ipnet::Ipv4Net;

use crate::base::tick::Tick;
use crate::wire::dht::Kuid;

/// A passive node has no neighbourhood to know well, and looks up keys all over the space. So the
/// space is cut into 32 equal regions by the first five bits, and each has this many contacts.
const PER_REGION: usize = 8;
/// Requests in a row that a contact may miss before it counts as gone.
const MAX_MISSES: u8 = 3;
/// The most nodes of one /24 in the table, and in a look-up.
const PER_NETWORK: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    pub id: Kuid,
    pub addr: SocketAddr,
}

impl Node {
    /// Whether it may join `others`. Ids cost nothing, so a share of a look-up must cost addresses.
    pub(super) fn fits_among(self, others: impl Iterator<Item = Node> + Clone) -> bool {
        let IpAddr::V4(ip) = self.addr.ip() else { return false };
        let network = Ipv4Net::new_assert(ip, 24);
        let is_near = |other: &Node| matches!(other.addr.ip(), IpAddr::V4(ip) if network.contains(&ip));
        // Only a node that is there itself may name a private address.
        let is_ours = ip.is_loopback() || ip.is_private();
        others.clone().all(|other| other.addr != self.addr)
            && (is_ours || others.filter(is_near).count() < PER_NETWORK)
    }

    fn region(self) -> u8 {
        self.id.0[0] >> 3
    }
}

#[derive(Debug)]
struct Entry {
    node: Node,
    /// When it last answered, or failed to.
    tried: Tick,
    misses: u8,
}

#[derive(Debug, Default)]
pub(super) struct Contacts {
    entries: Vec<Entry>,
}

impl Contacts {
    /// A node that has lasted is likely to last, so a newcomer replaces only one that has missed.
    pub fn on_answer(&mut self, now: Tick, node: Node) {
        self.entries.retain(|entry| entry.node.addr != node.addr);
        let region =
            self.entries.iter().enumerate().filter(|(_, entry)| entry.node.region() == node.region());
        let is_full = region.clone().count() >= PER_REGION;
        let weakest = region.max_by_key(|(_, entry)| entry.misses).filter(|(_, entry)| entry.misses > 0);
        let entry = Entry { node, tried: now, misses: 0 };
        match weakest {
            _ if !node.fits_among(self.live()) => {}
            _ if !is_full => self.entries.push(entry),
            Some((at, _)) => self.entries[at] = entry,
            None => {}
        }
    }

    /// A silent contact stays until another takes its place, since the outage may be ours.
    pub fn on_silence(&mut self, now: Tick, addr: SocketAddr) {
        if let Some(entry) = self.entries.iter_mut().find(|entry| entry.node.addr == addr) {
            entry.tried = now;
            entry.misses = entry.misses.saturating_add(1);
        }
    }

    pub fn forget(&mut self, addr: SocketAddr) {
        self.entries.retain(|entry| entry.node.addr != addr);
    }

    pub fn all(&self) -> impl Iterator<Item = Node> {
        self.entries.iter().map(|entry| entry.node)
    }

    pub fn live(&self) -> impl Iterator<Item = Node> + Clone {
        self.entries.iter().filter(|entry| entry.misses < MAX_MISSES).map(|entry| entry.node)
    }

    /// Those that count as gone come last.
    pub fn nearest(&self, key: Kuid, count: usize) -> Vec<Node> {
        self.first_by(count, |entry| (entry.misses >= MAX_MISSES, entry.node.id.distance(key)))
    }

    pub fn longest_untried(&self, count: usize) -> Vec<Node> {
        self.first_by(count, |entry| (entry.misses >= MAX_MISSES, entry.tried))
    }

    fn first_by<T: Ord>(&self, count: usize, rank: impl Fn(&Entry) -> T) -> Vec<Node> {
        let mut entries: Vec<_> = self.entries.iter().collect();
        entries.sort_by_cached_key(|entry| rank(entry));
        entries.iter().take(count).map(|entry| entry.node).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(id: u8, network: u8, host: u8) -> Node {
        Node { id: Kuid([id; 20]), addr: ([203, 0, network, host], 6346).into() }
    }

    #[test]
    fn one_network_gets_three_places_and_the_table_is_bounded() {
        let mut contacts = Contacts::default();
        (0..=255).for_each(|host| contacts.on_answer(Tick::ZERO, node(host, 0, host)));
        assert_eq!(contacts.all().count(), PER_NETWORK);
        for (network, host) in (1..=255).flat_map(|network| [(network, 1), (network, 2)]) {
            contacts.on_answer(Tick::ZERO, node(network, network, host));
        }
        assert_eq!(contacts.all().count(), 32 * PER_REGION);
    }

    #[test]
    fn a_newcomer_replaces_only_a_contact_that_has_missed() {
        let mut contacts = Contacts::default();
        (0..9).for_each(|network| contacts.on_answer(Tick::ZERO, node(1, network, 1)));
        assert!(!contacts.all().any(|known| known == node(1, 8, 1)));
        contacts.on_silence(Tick::ZERO, node(1, 5, 1).addr);
        contacts.on_answer(Tick::ZERO, node(1, 8, 1));
        assert_eq!(contacts.all().nth(5), Some(node(1, 8, 1)));
    }
}
