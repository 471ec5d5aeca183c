//! The download mesh: the other sources of our files, which downloaders tell us and we pass on.
//!
//! Each entry makes strangers call an address, so what one peer can add is small and soon lapses.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::gate::host_of;
use crate::wire::Sha1Urn;
use crate::wire::handshake::{Block, BlockWriter};
use crate::wire::transfer::Firewalled;

/// The most sources in one header, in either direction.
const PER_HEADER: usize = 10;
const PER_TELLER_AND_FILE: usize = 10;
const PER_TELLER: usize = 100;
const PER_FILE: usize = 50;
const IN_ALL: usize = 4096;
const LIFETIME: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Source {
    Callable(SocketAddr),
    Firewalled(Firewalled),
}

impl Source {
    fn is(&self, other: &Source) -> bool {
        match (self, other) {
            (Source::Firewalled(a), Source::Firewalled(b)) => a.servent == b.servent,
            _ => self == other,
        }
    }

    /// What is left of it without the addresses that fail `keep`.
    fn filtered(mut self, keep: impl Fn(SocketAddr) -> bool) -> Option<Source> {
        let is_left = match &mut self {
            Source::Callable(addr) => keep(*addr),
            Source::Firewalled(source) => {
                source.retain(keep);
                !source.proxies.is_empty()
            }
        };
        is_left.then_some(self)
    }
}

struct Entry {
    urn: Sha1Urn,
    source: Source,
    teller: IpAddr,
    told_at: Instant,
    /// The network from which somebody has called it bad.
    accuser: Option<IpAddr>,
}

/// Oldest first.
#[derive(Default)]
pub struct Mesh(Vec<Entry>);

/// What one connection has been told, or has told us, of the file that it last asked for.
#[derive(Default)]
pub struct Gossip {
    urn: Option<Sha1Urn>,
    known: Vec<Source>,
    takes_firewalled: bool,
}

impl Gossip {
    fn turn_to(&mut self, urn: Sha1Urn) {
        if self.urn.replace(urn) != Some(urn) || self.known.len() > 2 * PER_FILE {
            self.known.clear();
        }
    }
}

/// One request from `peer` for a file that we have.
pub struct Visit<'a, F> {
    pub urn: Sha1Urn,
    pub peer: IpAddr,
    pub now: Instant,
    pub gossip: &'a mut Gossip,
    /// Whether an address may pass between us and this peer.
    pub is_fit: F,
}

impl Mesh {
    pub fn learn(&mut self, visit: &mut Visit<'_, impl Fn(SocketAddr) -> bool>, headers: &Block) {
        let (urn, teller, now) = (visit.urn, host_of(visit.peer), visit.now);
        self.0.retain(|entry| now < entry.told_at + LIFETIME);
        visit.gossip.turn_to(urn);
        visit.gossip.takes_firewalled |=
            headers.items("X-Features").any(|feature| feature.starts_with("fwalt/"));

        let callable = headers.endpoints("X-Alt").take(PER_HEADER).map(Source::Callable);
        let firewalled =
            headers.items("X-Falt").take(PER_HEADER).filter_map(Firewalled::parse).map(Source::Firewalled);
        for source in callable.chain(firewalled).filter_map(|source| source.filtered(&visit.is_fit)) {
            visit.gossip.known.push(source.clone());
            self.add(Entry { urn, source, teller, told_at: now, accuser: None });
        }
        for addr in headers.endpoints("X-Nalt").take(PER_HEADER) {
            self.accuse(urn, &Source::Callable(addr), teller);
        }
    }

    /// Adds to an answer the newest sources that its connection has not heard of.
    pub fn tell(&self, visit: &mut Visit<'_, impl Fn(SocketAddr) -> bool>, head: &mut BlockWriter) {
        let (mut callable, mut firewalled) = (Vec::new(), Vec::new());
        let gossip = &mut *visit.gossip;
        for source in self.sources(visit.urn, visit.now) {
            if gossip.known.iter().any(|known| known.is(source)) {
                continue;
            }
            let (list, item) = match source.clone().filtered(&visit.is_fit) {
                // All servents on this machine have one address.
                Some(Source::Callable(addr)) if addr.ip() != visit.peer || addr.ip().is_loopback() => {
                    (&mut callable, addr.to_string())
                }
                Some(Source::Firewalled(source)) if gossip.takes_firewalled => {
                    (&mut firewalled, source.to_string())
                }
                _ => continue,
            };
            if list.len() < PER_HEADER {
                list.push(item);
                gossip.known.push(source.clone());
            }
        }
        for (name, list) in [("X-Alt", callable), ("X-Falt", firewalled)] {
            if !list.is_empty() {
                head.header(name, list.join(","));
            }
        }
    }

    /// The newest sources that can be called.
    pub fn callable(&self, urn: Sha1Urn, now: Instant) -> Vec<SocketAddr> {
        let addrs = self.sources(urn, now).filter_map(|source| match source {
            Source::Callable(addr) => Some(*addr),
            Source::Firewalled(_) => None,
        });
        addrs.take(PER_HEADER).collect()
    }

    fn sources(&self, urn: Sha1Urn, now: Instant) -> impl Iterator<Item = &Source> {
        let entries =
            self.0.iter().rev().filter(move |entry| entry.urn == urn && now < entry.told_at + LIFETIME);
        entries.map(|entry| &entry.source)
    }

    fn add(&mut self, mut new: Entry) {
        let (urn, teller) = (new.urn, new.teller);
        if let Some(at) = self.0.iter().position(|entry| entry.urn == urn && entry.source.is(&new.source)) {
            // Repeating oneself does not answer a complaint.
            let old = self.0.remove(at);
            new.accuser = old.accuser.filter(|_| old.teller == teller);
        }
        // A teller at its limit displaces only its own entries.
        self.make_room(PER_TELLER_AND_FILE, |entry| entry.teller == teller && entry.urn == urn);
        self.make_room(PER_TELLER, |entry| entry.teller == teller);
        self.make_room(PER_FILE, |entry| entry.urn == urn);
        self.make_room(IN_ALL, |_| true);
        self.0.push(new);
    }

    fn make_room(&mut self, limit: usize, counts: impl Fn(&Entry) -> bool) {
        if self.0.iter().filter(|entry| counts(entry)).count() >= limit {
            self.0.extract_if(.., |entry| counts(entry)).next();
        }
    }

    /// A source goes when the peer that named it takes that back, or two networks complain of it.
    fn accuse(&mut self, urn: Sha1Urn, source: &Source, accuser: IpAddr) {
        let network = match accuser {
            IpAddr::V4(ip) if !ip.is_private() && !ip.is_loopback() => {
                [ip.octets()[0], ip.octets()[1], 0, 0].into()
            }
            host => host,
        };
        self.0.retain_mut(|entry| {
            let is_accused = entry.urn == urn && entry.source == *source;
            !is_accused || entry.teller != accuser && *entry.accuser.get_or_insert(network) == network
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const URN: Sha1Urn = Sha1Urn([1; 20]);

    fn hear(mesh: &mut Mesh, from: &str, header: &str, now: Instant) {
        let (peer, gossip) = (from.parse().unwrap(), &mut Gossip::default());
        let is_fit = |addr: SocketAddr| !addr.ip().is_loopback();
        let headers = Block::parse(format!("GET / HTTP/1.1\r\n{header}\r\n\r\n").as_bytes());
        mesh.learn(&mut Visit { urn: URN, peer, now, gossip, is_fit }, &headers);
    }

    #[test]
    fn one_peer_cannot_crowd_out_the_others() {
        let (mut mesh, now) = (Mesh::default(), Instant::now());
        hear(&mut mesh, "192.0.2.1", "X-Alt: tls=8, 192.0.2.9, 127.0.0.1:80", now);
        (1..200).for_each(|port| hear(&mut mesh, "192.0.2.2", &format!("X-Alt: 192.0.2.8:{port}"), now));
        assert_eq!(mesh.0.len(), 1 + PER_TELLER_AND_FILE);
        assert_eq!(mesh.0[0].source, Source::Callable("192.0.2.9:6346".parse().unwrap()));
        assert_eq!(mesh.callable(URN, now + LIFETIME), []);
    }

    #[test]
    fn a_source_goes_on_its_tellers_word_or_that_of_two_networks() {
        for (accusers, left) in [
            (&["192.0.2.1"][..], 0),
            (&["198.51.100.1", "198.51.100.2"], 1),
            (&["198.51.100.1", "203.0.113.1"], 0),
        ] {
            let (mut mesh, now) = (Mesh::default(), Instant::now());
            hear(&mut mesh, "192.0.2.1", "X-Alt: 192.0.2.9:1", now);
            accusers.iter().for_each(|from| hear(&mut mesh, from, "X-NAlt: 192.0.2.9:1", now));
            assert_eq!(mesh.callable(URN, now).len(), left, "{accusers:?}");
        }
    }
}
