//! Whatever some neighbours do, the others get their memory, their turn and their share.

use filbert::base::link_id::LinkId;
use filbert::base::tick::Tick;
use filbert::flow::DropReason;
use filbert::node::{Config, Lane, Node, Style};
use filbert::wire::qrp::{Table, WordHash};
use filbert::wire::{Frames, Guid, HEADER_LEN, Header, Kind, Query};

use crate::harness::pump::Pump;
use crate::harness::{self, LEAF, ULTRAPEER};
use crate::world::{Habits, Links, MODEM, World, secs};
use crate::{asking, modem};

const NOW: Tick = Tick::from_micros(1);

fn send(nodes: &mut [Node], link: LinkId, write: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = Vec::new();
    write(&mut bytes);
    harness::feed(&mut nodes[link.worker()], NOW, link, &bytes);
}

/// A hit of 3,000 bytes, most of them its vendor's private data.
fn large_hit(out: &mut Vec<u8>, guid: Guid) {
    let mut small = Vec::new();
    harness::hit(&mut small, guid, 1000);
    let (start, servent) = small[HEADER_LEN..].split_at(1000 - HEADER_LEN - 16);
    Header::new(guid, Kind::HIT, 5).write(out, &[start, &[0; 2000], servent].concat());
}

/// The kinds of the messages that a link has been given to write.
fn written(node: &mut Node, link: LinkId) -> Vec<Kind> {
    while node.poll_writable().is_some() {}
    Frames(&node.output(link).concat()).map(|frame| frame.header().kind).collect()
}

#[test]
fn leaves_that_stop_reading_take_no_memory_that_others_need() {
    for workers in [1, 2] {
        let (mut nodes, mut pump) = (harness::nodes(harness::config(), workers, 1), Pump::default());
        let mut connect = |at: usize, headers| harness::connect(&mut nodes[at % workers], NOW, headers);
        let (answerer, healthy) = (connect(0, ULTRAPEER), connect(1, ULTRAPEER));
        let stalled = Vec::from_iter((0..48).map(|at| connect(at, LEAF)));
        pump.run(&mut nodes, NOW, &[]);
        for (number, &leaf) in (1..).zip(&stalled) {
            send(&mut nodes, leaf, |out| harness::query(out, harness::guid(number, 0), 0, 64));
        }
        for _ in 0..900 {
            send(&mut nodes, answerer, |out| {
                (1..=48).for_each(|number| large_hit(out, harness::guid(number, 0)))
            });
            pump.run(&mut nodes, NOW, &stalled);
        }
        assert!(nodes.iter().all(|node| node.counters().dropped(DropReason::QueueFull) > 1000));
        assert!(nodes[0].shared().snapshot(NOW).memory_used <= harness::config().memory);

        send(&mut nodes, healthy, |out| harness::query(out, harness::guid(0, 0), 0, 64));
        send(&mut nodes, answerer, |out| (0..5).for_each(|_| large_hit(out, harness::guid(0, 0))));
        pump.run(&mut nodes, NOW, &stalled);
        assert_eq!(pump.hits, 5);

        let routing = format!("{ULTRAPEER}X-Ultrapeer-Query-Routing: 0.1\r\n");
        let newcomer = harness::connect(&mut nodes[0], NOW, &routing);
        assert_eq!(written(&mut nodes[0], newcomer), [Kind::QRP, Kind::QRP, Kind::PING]);
    }
}

/// What a worker may do between two looks at an honest link: some 3 ms of work.
const DELIVERIES_A_TURN: usize = 100_000;
const POPULAR_LEN: usize = HEADER_LEN + 6;

/// 400 leaves on the last worker that have `mp3`, and a flooder and an honest link on the first.
fn popular_word(workers: usize) -> (Vec<Node>, [LinkId; 2], Vec<u8>) {
    let mut nodes = harness::nodes(harness::config(), workers, 1);
    let mut table = Table::new(16);
    table.insert(WordHash::of("mp3"));
    for _ in 0..400 {
        let leaf = harness::connect(&mut nodes[workers - 1], NOW, LEAF);
        send(&mut nodes, leaf, |out| table.write_update(None, out, Guid::default));
    }
    let links = [(); 2].map(|()| harness::connect(&mut nodes[0], NOW, ULTRAPEER));
    Pump::default().run(&mut nodes, NOW, &[]);
    let mut flood = Vec::new();
    for number in 0..150_000 {
        Header::new(harness::guid(1, number), Kind::QUERY, 1)
            .write_with(&mut flood, |out| Query::new("mp3").write(out));
    }
    (nodes, links, flood)
}

/// The queries that wait for a worker's links.
fn waiting(node: &Node) -> usize {
    node.snapshot(NOW).links.iter().map(|link| link.flow.queued_bytes).sum::<usize>() / POPULAR_LEN
}

fn assert_ping_is_answered(nodes: &mut [Node], honest: LinkId) {
    assert!(nodes[0].may_read(honest));
    send(nodes, honest, |out| Header::new(harness::guid(2, 0), Kind::PING, 1).write(out, &[]));
    assert_eq!(written(&mut nodes[0], honest), [Kind::PONG]);
}

#[test]
fn a_links_turn_ends_with_the_work_that_it_has_caused() {
    let (mut nodes, [flooder, honest], flood) = popular_word(1);
    nodes[0].handle_bytes(NOW, flooder, &flood[..32 * 1024]);
    let first = waiting(&nodes[0]);
    assert!((1..DELIVERIES_A_TURN).contains(&first) && nodes[0].has_backlog(flooder), "{first}");
    assert_ping_is_answered(&mut nodes, honest);

    harness::feed(&mut nodes[0], NOW, flooder, &[]);
    assert_eq!(nodes[0].tallies().queries_seen as usize, 32 * 1024 / POPULAR_LEN);
}

#[test]
fn a_worker_that_is_behind_holds_back_only_the_flooder_and_takes_its_batches_in_turns() {
    let (mut nodes, [flooder, honest], flood) = popular_word(2);
    let mut reads = flood.chunks(32 * 1024);
    while nodes[0].may_read(flooder) {
        let bytes =
            if nodes[0].has_backlog(flooder) { &[] } else { reads.next().expect("held back in time") };
        nodes[0].handle_bytes(NOW, flooder, bytes);
    }
    assert_ping_is_answered(&mut nodes, honest);
    send(&mut nodes, honest, |out| harness::query(out, harness::guid(2, 1), 0, 64));
    assert!(nodes[0].may_read(honest));
    assert_eq!(nodes[0].counters().dropped(DropReason::InboxFull), 0);

    let batch = nodes[0].outbox(1, Lane::Requests).split();
    assert!(nodes[0].may_read(flooder));
    let rest = nodes[1].handle_batch(NOW, &batch);
    let first = waiting(&nodes[1]);
    assert!((1..DELIVERIES_A_TURN).contains(&first) && !rest.is_empty(), "{first}");
}

#[test]
fn a_worker_without_links_is_sent_no_queries() {
    let mut nodes = harness::nodes(harness::config(), 64, 1);
    let [asker, _] = [0, 63].map(|worker| harness::connect(&mut nodes[worker], NOW, ULTRAPEER));
    send(&mut nodes, asker, |out| harness::query(out, harness::guid(1, 1), 0, 64));
    let told = (1..64).filter(|&worker| !nodes[0].outbox(worker, Lane::Requests).is_empty());
    assert_eq!(Vec::from_iter(told), [63]);
}

#[test]
fn a_flood_does_not_keep_our_own_requests_off_a_link() {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let slow = world.add(modem());
        world.add(asking(2000, 64, &[0]));
        world.run(secs(5.0));
        let (guid, mut payload) = (harness::guid(200, 0), Vec::new());
        Query::new("harbour").write(&mut payload);
        world.node.search(world.now, guid, &payload, Style::Flood { ttl: 2 });
        world.run(secs(0.5));
        assert!(world[slow].seen.iter().any(|seen| seen.header.guid == guid));
    }
}

#[test]
fn with_320_links_all_congested_throughput_levels_off() {
    let carried = [1, 4].map(|per_second| {
        let mut world = World::new(Config { max_peers: 320, ..harness::config() }, Links::Plain);
        let habits = || Habits { rate: Some(MODEM), ..asking(per_second, 64, &[1]) };
        let peers = Vec::from_iter((0..320).map(|_| world.add(habits())));
        world.run(secs(4.0));
        let late =
            |peer| world[peer].of_kind(Kind::QUERY).filter(|seen| seen.at.as_micros() > 2_000_000).count();
        peers.into_iter().map(late).min().unwrap() * 64 / 2
    });
    assert!(carried.iter().all(|&bytes| bytes > MODEM * 7 / 10), "{carried:?}");
}
