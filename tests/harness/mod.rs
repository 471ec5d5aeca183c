//! Nodes without sockets, for tests and benchmarks that bring their own clock.

pub mod pump;

use std::net::SocketAddr;
use std::sync::Arc;

use filbert::base::link_id::LinkId;
use filbert::base::tick::Tick;
use filbert::node::{Config, Node, Opening, Setup, Shared};
use filbert::wire::{FileRecord, Guid, HEADER_LEN, Header, Kind, Pong, Responder, ServentId, Sha1Urn};

pub const ULTRAPEER: &str = "X-Ultrapeer: True\r\n";
pub const LEAF: &str = "X-Ultrapeer: False\r\n";

fn loopback() -> SocketAddr {
    ([127, 0, 0, 1], 6346).into()
}

/// The default settings, but dialling nobody.
pub fn config() -> Config {
    Config { degree: 0, ..Config::default() }
}

/// The workers of one servent.
pub fn nodes(config: Config, workers: usize, seed: u64) -> Vec<Node> {
    let setup = Setup {
        workers,
        listening: vec![loopback()],
        peers: 0,
        servent_id: ServentId([1; 16]),
        seed: [seed, !seed],
    };
    let shared: Arc<Shared> = Shared::new(config, setup);
    (0..workers).map(|worker| Node::new(shared.clone(), worker)).collect()
}

/// Calls the node and completes the handshake. The link's output starts with its first message.
pub fn connect(node: &mut Node, now: Tick, headers: &str) -> LinkId {
    let link =
        node.open(now, Opening { peer: loopback(), local: loopback(), dial: None }).expect("a free slot");
    node.handle_bytes(now, link, format!("GNUTELLA CONNECT/0.6\r\n{headers}\r\n").as_bytes());
    let answer = node.output(link).concat();
    assert!(answer.starts_with(b"GNUTELLA/0.6 200"), "{}", String::from_utf8_lossy(&answer));
    node.handle_written(now, link, answer.len());
    node.handle_bytes(now, link, b"GNUTELLA/0.6 200 OK\r\n\r\n");
    link
}

/// Gives a link as many turns as these bytes take.
pub fn feed(node: &mut Node, now: Tick, link: LinkId, bytes: &[u8]) {
    node.handle_bytes(now, link, bytes);
    while node.has_backlog(link) {
        node.handle_bytes(now, link, &[]);
    }
}

pub fn guid(high: u64, low: u64) -> Guid {
    Guid((u128::from(high) << 64 | u128::from(low)).to_le_bytes())
}

/// Appends a query of `len` bytes in all, with TTL 3 if its hops allow.
pub fn query(out: &mut Vec<u8>, guid: Guid, hops: u8, len: usize) {
    Header { guid, kind: Kind::QUERY, ttl: 3, hops }.write_with(out, |out| {
        out.extend([0x80, 0]);
        out.extend(b"harbour dawn field recording ".iter().cycle().take(len - HEADER_LEN - 3));
        out.push(0);
    });
}

/// Appends a hit of `len` bytes in all, from 130 to 1,100.
pub fn hit(out: &mut Vec<u8>, guid: Guid, len: usize) {
    const WITHOUT_NAME: usize = 113;
    let name = str::from_utf8(&[b'x'; 1024][..len - WITHOUT_NAME]).unwrap();
    let responder =
        Responder { addr: loopback(), servent: ServentId([2; 16]), speed_kbps: 1, needs_push: false };
    let start = out.len();
    Header::new(guid, Kind::HIT, 5).write_with(out, |out| {
        responder.write_hit(out, &[FileRecord { index: 1, size: 1, name, urn: Sha1Urn([3; 20]) }])
    });
    assert_eq!(out.len() - start, len);
}

pub fn pong(out: &mut Vec<u8>, guid: Guid) {
    Header::new(guid, Kind::PONG, 1)
        .write_with(out, |out| Pong { addr: loopback(), files: 0, kibibytes: 0 }.write(out));
}
