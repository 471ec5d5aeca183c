//! Relaying allocates nothing per message. The allocator counts for the whole process, so this
//! file has one test.

pub mod harness;

use std::alloc::System;
use std::io::Write;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use filbert::base::tick::Tick;
use filbert::flow::DropReason;
use filbert::net::tls::{Handshake, Scratch, Session};
use filbert::net::{Input, Relay, RelayConfig};
use filbert::wire::bonchi::{NodeId, PathStack};
use filbert::wire::handshake::{CONNECT_04, OK_04};
use filbert::wire::qrp::{Table, WordHash};
use filbert::wire::{Framer, Guid, Header, Kind, Query};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

use harness::pump::Pump;
use harness::{LEAF, ULTRAPEER};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

fn allocations(work: impl FnOnce()) -> usize {
    let region = Region::new(ALLOCATOR);
    work();
    region.change().allocations + region.change().reallocations
}

#[test]
fn no_message_allocates() {
    for (workers, congested) in [(1, false), (1, true), (3, false), (3, true)] {
        on_a_virtual_clock(workers, congested);
        on_sockets(workers, congested);
    }
}

/// Queries, duplicates, hits and pings over plain, compressed, BONCHI and leaf links.
fn on_a_virtual_clock(workers: usize, congested: bool) {
    let mut nodes = harness::nodes(harness::config(), workers, 1);
    let deflate = "X-Ultrapeer: True\r\nAccept-Encoding: deflate\r\n";
    let bonchi = "X-Ultrapeer: True\r\nX-Filbert-Bonchi: 0.1\r\n";
    let mut next = (0..workers).cycle();
    let [source, answerer, stacked, leaf, _, slow] = [ULTRAPEER, ULTRAPEER, bonchi, LEAF, deflate, ULTRAPEER]
        .map(|headers| harness::connect(&mut nodes[next.next().unwrap()], Tick::ZERO, headers));
    let (mut table, mut bytes) = (Table::new(16), Vec::with_capacity(1 << 20));
    ["harbour", "dawn", "field", "recording"].into_iter().for_each(|word| table.insert(WordHash::of(word)));
    table.write_update(None, &mut bytes, Guid::default);
    nodes[leaf.worker()].handle_bytes(Tick::ZERO, leaf, &bytes);

    let mut pump = Pump::default();
    let mut run = |turns: std::ops::Range<u64>| {
        for turn in turns {
            let now = Tick::from_micros(turn * 1000);
            let mut send = |link: filbert::base::link_id::LinkId, write: &dyn Fn(&mut Vec<u8>)| {
                bytes.clear();
                write(&mut bytes);
                // Cut, so that the framer has to keep a part.
                let (head, tail) = bytes.split_at(turn as usize % bytes.len());
                [head, tail].into_iter().for_each(|part| nodes[link.worker()].handle_bytes(now, link, part));
            };
            send(source, &|out| {
                (0..10).for_each(|number| harness::query(out, harness::guid(turn, number), 1, 64))
            });
            send(source, &|out| Header::new(harness::guid(turn, 10), Kind::PING, 3).write(out, &[]));
            send(answerer, &|out| harness::query(out, harness::guid(turn, 0), 2, 64));
            send(answerer, &|out| harness::hit(out, harness::guid(turn, 1), 300));
            send(answerer, &|out| Header::new(harness::guid(turn, 11), Kind::PING, 1).write(out, &[]));
            send(leaf, &|out| harness::query(out, harness::guid(turn, 12), 0, 64));
            send(stacked, &|out| {
                Header::new(harness::guid(turn, 13), Kind::QUERY, 4).write_with(out, |out| {
                    Query::new("winter sketches").write(out);
                    PathStack::of(&[NodeId(1), NodeId(2)]).write(out);
                });
            });
            pump.run(&mut nodes, now, if congested { std::slice::from_ref(&slow) } else { &[] });
            if turn % 400 == 0 {
                pump.read(&mut nodes[slow.worker()], now, slow);
            }
        }
    };
    // Buffers find their size, and those that only the start needed are given back.
    run(0..16_000);
    assert_eq!(allocations(|| run(16_000..20_000)), 0, "{workers} workers, congested: {congested}");
    assert!(pump.queries > 600_000 && pump.hits > 19_000, "{} {}", pump.queries, pump.hits);
    let shed: u64 = nodes.iter().map(|node| node.counters().dropped(DropReason::Stale)).sum();
    assert_eq!(shed > 10_000, congested, "{shed}");
}

struct Peer {
    stream: TcpStream,
    tls: Option<Session>,
    scratch: Scratch,
    /// How much of the relay's answer has yet to come.
    greeting: usize,
    framer: Framer,
    pongs: Vec<u8>,
    queries: usize,
}

impl Peer {
    fn connect(relay: &Relay, tls: bool) -> Peer {
        let mut stream = TcpStream::connect(relay.local_addrs()[0]).unwrap();
        stream.set_nodelay(true).unwrap();
        let shake =
            || Handshake::client(Vec::new(), Vec::new()).unwrap().advance(&mut stream).unwrap().unwrap();
        let (tls, framer, pongs) = (tls.then(shake), Framer::preallocated(), Vec::with_capacity(1 << 16));
        stream.set_read_timeout(Some(Duration::from_millis(1))).unwrap();
        let mut peer = Peer {
            stream,
            tls,
            scratch: Scratch::default(),
            greeting: OK_04.len(),
            framer,
            pongs,
            queries: 0,
        };
        peer.send(CONNECT_04);
        peer
    }

    fn send(&mut self, mut bytes: &[u8]) {
        let Some(tls) = &mut self.tls else { return self.stream.write_all(bytes).unwrap() };
        while !bytes.is_empty() {
            let written = tls.write(&mut self.stream, [bytes, &[]], usize::MAX, &mut self.scratch);
            bytes = &bytes[written.unwrap().content..];
        }
    }

    fn read(&mut self) {
        let mut buffer = [0; 1 << 16];
        let input = match &mut self.tls {
            Some(tls) => tls.read(&mut self.stream, &mut buffer, &mut self.scratch),
            None => Input::read(&mut self.stream, &mut buffer),
        };
        let Input::Bytes { len, .. } = input.unwrap() else { return };
        let start = len.min(self.greeting);
        self.greeting -= start;
        let mut pongs = std::mem::take(&mut self.pongs);
        pongs.clear();
        let framed = self.framer.feed(&buffer[start..len], |frame| match frame.header().kind {
            Kind::PING => harness::pong(&mut pongs, frame.header().guid),
            _ => self.queries += 1,
        });
        framed.unwrap();
        self.send(&pongs);
        self.pongs = pongs;
    }
}

/// The threads, channels and TLS too. Here a buffer may still grow when the machine pauses, so the
/// bound is far below one allocation for each turn of the loop, let alone for each message.
fn on_sockets(workers: usize, congested: bool) {
    let listen = vec![([127, 0, 0, 1], 0).into()];
    let relay =
        Relay::start(RelayConfig { node: harness::config(), listen, workers, ..RelayConfig::default() })
            .unwrap();
    let mut peers = [true, true, true, false].map(|tls| Peer::connect(&relay, tls));
    // Having answered once, a neighbour that stops reading is held to its window.
    while relay.snapshot().links().filter(|link| link.flow.rtt.is_some()).count() < peers.len() {
        peers.iter_mut().for_each(Peer::read);
    }
    let (mut bytes, deadline) = (Vec::with_capacity(1 << 16), Instant::now() + Duration::from_secs(60));
    let mut run = |turns: std::ops::Range<usize>| {
        for turn in turns {
            bytes.clear();
            (0..20).for_each(|number| harness::query(&mut bytes, harness::guid(turn as u64, number), 1, 64));
            peers[0].send(&bytes);
            for peer in &mut peers[1 + usize::from(congested)..] {
                while peer.queries < 20 * (turn + 1) {
                    assert!(Instant::now() < deadline, "queries were lost");
                    peer.read();
                }
            }
        }
    };
    run(0..500);
    let count = allocations(|| run(500..2500));
    assert!(count < 40, "{count} allocations in 2,000 turns, {workers} workers, congested: {congested}");
}
