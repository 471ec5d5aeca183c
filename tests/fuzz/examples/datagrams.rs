//! Any bytes meet the parsers of datagrams, and a servent that searches, proxies and has offers open.
//! It must not panic, must send only whole messages, and must keep its bound for a stranger.
#![no_main]

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use filbert::base::tick::Tick;
use filbert::catalog::Catalog;
use filbert::node::{Config, Node, Opening, Setup, Shared, Style};
use filbert::wire::datagram::{
    self, MAX_DATAGRAM, UdpPing, UdpPong, UdpVendor, cut_hit, with_return_address,
};
use filbert::wire::{FileRecord, Frames, Guid, Header, Hit, Kind, Query, ServentId, Sha1Urn};

/// A datagram is one of these, with any bytes behind it.
const STARTS: [(Kind, &[u8]); 13] = [
    (Kind::PING, b""),
    (Kind::PING, b"\xC3\x03SCP\x40\x82QK\x40"),
    (Kind::PONG, b""),
    (Kind::PUSH, b""),
    (Kind::PUSH, &[1; 16]),
    (Kind::QUERY, b""),
    (Kind::QUERY, b"\x80\0harbour\0\xC3\x82QK"),
    (Kind::HIT, b""),
    (Kind::HIT, b"\x01\xCA\x18\x7F\0\x03\x01\0\0\0\0\x01\0\0\0\x01\0\0\0a.ogg\0\0FLBT\x02\x20\x21\xC3"),
    (Kind::VENDOR, b""),
    (Kind::VENDOR, b"LIME\x0B\0\x03\0\xFF\xC3\x82SO"),
    (Kind::VENDOR, b"LIME\x0C\0\x03\0"),
    (Kind::VENDOR, b"LIME\x17\0\x02\0\x13urn:sha1:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"),
];
const OUR_SEARCH: Guid = Guid([2; 16]);

fn address(host: u8) -> SocketAddr {
    ([127, 0, 0, host], 6346).into()
}

fn message(guid: Guid, kind: Kind, hops: u8, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    Header { guid, kind, ttl: 1, hops }.write(&mut bytes, payload);
    bytes
}

fn parse_every_way(payload: &[u8]) {
    let mut out = Vec::new();
    if let Ok(ping) = UdpPing::parse(payload) {
        ping.write(&mut out);
        assert_eq!(UdpPing::parse(&std::mem::take(&mut out)), Ok(ping));
    }
    if let Ok(pong) = UdpPong::parse(payload) {
        pong.write(&mut out);
        assert_eq!(UdpPong::parse(&std::mem::take(&mut out)).unwrap().hosts, pong.hosts);
    }
    if let Ok(Some(vendor)) = UdpVendor::parse(payload) {
        vendor.write(&mut out);
        assert_eq!(UdpVendor::parse(&std::mem::take(&mut out)), Ok(Some(vendor)));
    }
    if let Ok(query) = Query::parse(payload) {
        query.write_without_key(&mut Vec::new());
        query.write_with_key(&mut Vec::new(), b"k\0ey");
        query.write_out_of_band(&mut out);
        assert_eq!(Query::parse(&std::mem::take(&mut out)).unwrap().text, query.text);
    }
    let whole = message(OUR_SEARCH, Kind::HIT, 0, payload);
    if let (Ok(hit), Ok(frame)) = (Hit::parse(payload), datagram::parse(&whole)) {
        cut_hit(frame, usize::MAX, Some(b"token"), &mut out).unwrap();
        let records = Frames(&out).flat_map(|part| Hit::parse(part.payload()).unwrap().records());
        assert!(records.eq(hit.records()));
    }
}

/// It has a search of its own, and has made an offer for the query with the GUID that is returned.
fn servent() -> (Node, Guid) {
    let listening = vec![address(1)];
    let setup = Setup { workers: 1, listening, peers: 0, servent_id: ServentId([1; 16]), seed: [1, 2] };
    let shared = Shared::new(Config { routes: 256, memory: 1 << 20, ..Config::default() }, setup);
    let file = FileRecord { index: 1, size: 1, name: "harbour", urn: Sha1Urn([0; 20]) };
    shared.set_catalog(Arc::new(Catalog::new([file])));
    let (mut node, now) = (Node::new(shared, 0), Tick::ZERO);
    let link = node.open(now, Opening { peer: address(2), local: address(1), dial: None }).unwrap();
    node.handle_bytes(
        now,
        link,
        b"GNUTELLA CONNECT/0.6\r\nX-Ultrapeer: True\r\n\r\nGNUTELLA/0.6 200 OK\r\n\r\n",
    );

    let offered = with_return_address(Guid([3; 16]), "127.0.0.3:6346".parse().unwrap());
    node.handle_bytes(now, link, &message(offered, Kind::QUERY, 2, b"\x84\0harbour\0\xC3\x82SO\x40"));
    let guess_server = b"\xCA\x18\x7F\0\0\x03\0\0\0\0\x08\0\0\0\xC3\x83GUE\x41\x02";
    node.handle_bytes(now, link, &message(offered, Kind::PONG, 1, guess_server));
    node.search(now, OUR_SEARCH, b"\x80\0dawn\0", Style::Dynamic);
    assert!(node.poll_datagram().is_some());
    (node, offered)
}

libfuzzer_sys::fuzz_target!(|steps: Vec<(u8, u8, &[u8])>| {
    let ((mut node, offered), mut now) = (servent(), Tick::ZERO);
    // What the servent last sent, so that its GUID and its keys can come back.
    let (mut last_guid, mut last_end) = (Guid::default(), Vec::new());
    for (which, how, tail) in steps {
        let (kind, start) = STARTS[usize::from(which) % STARTS.len()];
        let guid = [OUR_SEARCH, offered, last_guid, Guid([which; 16])][usize::from(how & 3)];
        let payload = [start, if how & 4 == 0 { &[] } else { &last_end }, tail].concat();
        parse_every_way(&payload);
        let bytes = if how & 8 == 0 { message(guid, kind, 0, &payload) } else { payload };
        let stranger = how & 16 != 0;
        node.handle_datagram(now, address(if stranger { 100 + how % 100 } else { 3 }), &bytes);
        if !stranger {
            now += Duration::from_secs((how >> 5).into());
            node.handle_tick(now);
        }
        while let Some((_, sent)) = node.poll_datagram() {
            let header = datagram::parse(sent).unwrap().header();
            assert!(sent.len() <= MAX_DATAGRAM && header.ttl > 0);
            // A query with a good key is no stranger's.
            assert!(!stranger || bytes[16] == Kind::QUERY.0 || sent.len() <= (4 * bytes.len()).min(160));
            last_guid = header.guid;
            last_end = sent[sent.len() - 9..].to_vec();
        }
    }
});
