//! Two workers meet any sequence of peers, bytes and delays. They must not panic, must write only
//! whole messages that have TTL left, and must hold nothing once they have shut down.
#![no_main]

use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use arbitrary::Arbitrary;
use filbert::base::link_id::LinkId;
use filbert::base::tick::Tick;
use filbert::flow::WindowMode;
use filbert::node::{Config, Event, Lane, Mode, Node, Opening, Setup, Shared, Style};
use filbert::overlay::Dial;
use filbert::overlay::dcma::DcmaConfig;
use filbert::wire::handshake::{self, BlockWriter};
use filbert::wire::{Framer, Guid, Header, Kind, ServentId};
use flate2::Compression;
use flate2::write::ZlibEncoder;

const PEERS: usize = 8;
const WORKERS: usize = 2;
/// A peer announces any choice of these.
const HEADERS: [(&str, &str); 12] = [
    ("X-Ultrapeer", "False"),
    ("X-Ultrapeer", "True"),
    ("X-Query-Routing", "0.1"),
    ("X-Ultrapeer-Query-Routing", "0.1"),
    ("X-Filbert-Bonchi", "0.1"),
    ("X-Filbert-Walk", "0.1"),
    ("X-Ext-Probes", "0.1"),
    ("Vendor-Message", "0.2"),
    ("Pong-Caching", "0.1"),
    ("X-Try-Ultrapeers", "127.0.1.1:6346,127.0.1.2:6346"),
    ("Accept-Encoding", "deflate"),
    ("Content-Encoding", "deflate"),
];
/// A message is one of these, with any bytes behind it.
const MESSAGES: [(Kind, &[u8]); 19] = [
    (Kind::PING, b""),
    (Kind::PONG, b"\xCA\x18\x7F\0\x02\x01\0\0\0\0\x08\0\0\0"),
    (Kind::BYE, b""),
    (Kind::QUERY, b""),
    (Kind::QUERY, b"\x90\0harbour\0"),
    (Kind::HIT, b""),
    (Kind::HIT, b"\x01\xCA\x18\x7F\0\x03\x01\0\0\0\0\x01\0\0\0\x01\0\0\0a.ogg\0\0................"),
    (Kind::PUSH, b"................\x01\0\0\0\x7F\0\x04\x01\xCA\x18"),
    (Kind::PUSH, b""),
    (Kind::QRP, b""),
    (Kind::QRP, b"\0\x08\0\0\0\x02"),
    (Kind::QRP, b"\x01\x01\x01\0\x04\xFF\xFF\xFF\xFF"),
    (Kind::VENDOR, b""),
    (Kind::VENDOR, b"FLBT\x01\0\x01\0"),
    (Kind::VENDOR, b"FLBT\x02\0\x01\0"),
    (Kind::VENDOR, b"FLBT\x03\0\x01\0"),
    (Kind::VENDOR, b"FLBT\x04\0\x01\0\x05\0\x80\0harbour\0"),
    (Kind::VENDOR, b"LIME\x15\0\x01\0"),
    (Kind(0x55), b""),
];

#[derive(Arbitrary, Debug)]
struct Case<'a> {
    leaf: bool,
    window: Option<u8>,
    steps: Vec<(u8, Step<'a>)>,
}

/// What happens next, to the peer that the step is paired with.
#[derive(Arbitrary, Debug)]
enum Step<'a> {
    /// It calls, or answers if we have a call to make. With no headers it stays silent.
    Connect {
        headers: Option<u16>,
        token: Option<u8>,
    },
    Bytes(&'a [u8]),
    /// With no GUID it repeats the last one that it got.
    Message {
        which: u8,
        guid: Option<u8>,
        ttl: u8,
        hops: u8,
        tail: &'a [u8],
        copies: u8,
    },
    Read(u16),
    Acknowledge,
    Close,
    Wait {
        millis: u16,
    },
    Search {
        walk: bool,
    },
}

struct Peer {
    link: LinkId,
    deflater: Option<ZlibEncoder<Vec<u8>>>,
    /// Where we can tell what it is sent: how much of that is handshake, and the rest's framer.
    reader: Option<(usize, Framer)>,
    last_guid: Guid,
    last_ping: Guid,
}

struct World {
    now: Tick,
    nodes: [Node; WORKERS],
    peers: [Option<Peer>; PEERS],
    dials: Vec<Dial>,
}

impl World {
    fn new(case: &Case<'_>) -> World {
        let config = Config {
            mode: if case.leaf { Mode::Leaf } else { Mode::Ultrapeer },
            window: case.window.map_or(WindowMode::Auto, |bytes| WindowMode::Fixed(64 + usize::from(bytes))),
            dcma: Some(DcmaConfig {
                min_requests: 1,
                min_period: Duration::from_secs(1),
                ..DcmaConfig::default()
            }),
            degree: 3,
            max_peers: 6,
            memory: 64 * 1024,
            routes: 256,
            ..Config::default()
        };
        let (listening, servent_id) = (vec![address(0)], ServentId([1; 16]));
        let shared =
            Shared::new(config, Setup { workers: WORKERS, listening, peers: 0, servent_id, seed: [1, 2] });
        let nodes = std::array::from_fn(|worker| Node::new(shared.clone(), worker));
        World { now: Tick::ZERO, nodes, peers: Default::default(), dials: Vec::new() }
    }

    fn step(&mut self, at: usize, step: &Step<'_>) {
        let (now, node) = (self.now, &mut self.nodes[at % WORKERS]);
        match (step, &mut self.peers[at]) {
            (&Step::Wait { millis }, _) => self.wait(Duration::from_millis(millis.into())),
            (&Step::Search { walk }, _) => {
                let style = if walk { Style::Walk } else { Style::Dynamic };
                self.nodes[0].search(now, Guid([at as u8; 16]), b"\x80\0harbour\0", style);
            }
            (&Step::Connect { headers, token }, None) => self.connect(at, headers, token),
            (Step::Connect { .. }, Some(_)) | (_, None) => {}
            (Step::Bytes(bytes), Some(peer)) => node.handle_bytes(now, peer.link, bytes),
            (&Step::Message { which, guid, ttl, hops, tail, copies }, Some(peer)) => {
                let (kind, start) = MESSAGES[usize::from(which) % MESSAGES.len()];
                let (mut guid, mut bytes) = (guid.map_or(peer.last_guid, |n| Guid([n; 16])), Vec::new());
                for _ in 0..=copies / 4 {
                    Header { guid, kind, ttl, hops }.write(&mut bytes, &[start, tail].concat());
                    guid.0[0] = guid.0[0].wrapping_add(1);
                }
                peer.send(node, now, bytes);
            }
            (Step::Acknowledge, Some(peer)) => {
                let mut pong = Vec::new();
                Header::new(peer.last_ping, Kind::PONG, 1).write(&mut pong, MESSAGES[1].1);
                peer.send(node, now, pong);
            }
            (&Step::Read(most), Some(peer)) => peer.read(node, now, most.into()),
            (Step::Close, Some(peer)) => {
                node.handle_closed(now, peer.link, "closed");
                self.peers[at] = None;
            }
        }
        self.settle();
    }

    fn connect(&mut self, at: usize, headers: Option<u16>, token: Option<u8>) {
        let (now, node, dial) = (self.now, &mut self.nodes[at % WORKERS], self.dials.pop());
        let Some(link) = node.open(now, Opening { peer: address(at + 1), local: address(0), dial }) else {
            return;
        };
        let blank = Peer {
            link,
            deflater: None,
            reader: None,
            last_guid: Guid::default(),
            last_ping: Guid::default(),
        };
        let peer = self.peers[at].insert(blank);
        let Some(chosen) = headers else { return };

        let announces = |header: usize| chosen >> header & 1 != 0;
        for start in [handshake::CONNECT, handshake::OK].into_iter().skip(usize::from(dial.is_some())) {
            let mut block = BlockWriter::new(start);
            let offered = HEADERS.iter().enumerate().filter(|&(header, _)| announces(header));
            offered.for_each(|(_, (name, value))| _ = block.header(name, value));
            token.inspect(|token| _ = block.header("X-Filbert-Node", format_args!("{token:016x}")));
            block.header("Listen-IP", address(at + 1));
            node.handle_bytes(now, link, &block.finish());
        }
        peer.deflater = announces(11).then(|| ZlibEncoder::new(Vec::new(), Compression::none()));
        if !announces(10) && dial.is_none() {
            let output = node.output(link).concat();
            peer.reader = handshake::block_len(&output, 0).map(|len| (len, Framer::default()));
        }
    }

    /// Short waits tick as often as a driver would, and long ones jump as after a suspend.
    fn wait(&mut self, time: Duration) {
        let ticks = (time.as_millis() as u32 / 100).clamp(1, 10);
        for _ in 0..ticks {
            self.now += time / ticks;
            self.nodes.iter_mut().for_each(|node| node.handle_tick(self.now));
            self.settle();
        }
    }

    /// Does what the nodes ask for.
    fn settle(&mut self) {
        for (from, to, lane) in
            [(0, 1), (1, 0)].into_iter().flat_map(|(a, b)| Lane::ALL.map(|lane| (a, b, lane)))
        {
            let batch = self.nodes[from].outbox(to, lane).split();
            let mut rest = &batch[..];
            while !rest.is_empty() {
                rest = self.nodes[to].handle_batch(self.now, rest);
            }
        }
        for node in &mut self.nodes {
            while node.poll_writable().is_some() {}
            while let Some(event) = node.poll_event() {
                match event {
                    Event::Close(link) | Event::HandOff { link, .. } => {
                        self.peers.iter_mut().for_each(|peer| _ = peer.take_if(|peer| peer.link == link));
                    }
                    Event::Dial(dial) => self.dials.push(dial),
                    _ => {}
                }
            }
        }
    }
}

impl Peer {
    fn send(&mut self, node: &mut Node, now: Tick, mut bytes: Vec<u8>) {
        if let Some(deflater) = &mut self.deflater {
            deflater.write_all(&bytes).and_then(|()| deflater.flush()).unwrap();
            bytes = std::mem::take(deflater.get_mut());
        }
        node.handle_bytes(now, self.link, &bytes);
        while node.has_backlog(self.link) {
            node.handle_bytes(now, self.link, &[]);
        }
    }

    fn read(&mut self, node: &mut Node, now: Tick, most: usize) {
        let [output, ..] = node.output(self.link);
        let len = output.len().min(most);
        if let Some((handshake, framer)) = &mut self.reader {
            let skipped = len.min(*handshake);
            *handshake -= skipped;
            let framed = framer.feed(&output[skipped..len], |frame| {
                let header = frame.header();
                assert!(
                    header.ttl > 0 && MESSAGES[..18].iter().any(|&(kind, _)| kind == header.kind),
                    "{header:?}"
                );
                *if header.kind == Kind::PING { &mut self.last_ping } else { &mut self.last_guid } =
                    header.guid;
            });
            framed.unwrap();
        }
        node.handle_written(now, self.link, len);
    }
}

fn address(host: usize) -> SocketAddr {
    ([127, 0, 0, 1 + host as u8], 6346).into()
}

libfuzzer_sys::fuzz_target!(|case: Case<'_>| {
    let mut world = World::new(&case);
    case.steps.iter().for_each(|(at, step)| world.step(usize::from(*at) % PEERS, step));

    world.nodes.iter_mut().for_each(|node| node.shut_down(world.now));
    (0..2).for_each(|_| world.wait(Duration::from_secs(1)));
    let shared = world.nodes[0].shared();
    assert!(world.nodes.iter().all(|node| node.link_count() == 0));
    assert_eq!(shared.overlay.lock().roster.peers().len(), 0);
    // What a worker holds for all its links goes back after a few idle spells of five seconds.
    (0..200).for_each(|_| world.wait(Duration::from_millis(100)));
    assert_eq!(world.nodes[0].shared().snapshot(world.now).memory_used, 0);
});
