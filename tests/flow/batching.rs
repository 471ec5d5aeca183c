//! On a deflated link requests wait for company, and a light link needs few pings.

use std::time::Duration;

use filbert::base::tick::Tick;
use filbert::node::{Config, Node, Style};
use filbert::wire::{Header, Kind, Query};

use crate::world::{Habits, Links, PeerId, World, secs};
use crate::{asking, harness};

/// A query takes this long from one neighbour to the next if it does not wait.
const STEP: Duration = Duration::from_millis(1);

/// A neighbour that only listens, and one that asks so many queries a second, for ten seconds.
fn listened_to(config: Config, links: Links, per_second: usize) -> (World, PeerId, PeerId) {
    let mut world = World::new(config, links);
    let (listener, asker) = (world.add(Habits::default()), world.add(asking(per_second, 58, &[1])));
    world.run(secs(10.0));
    (world, listener, asker)
}

fn longest_delay(world: &World, listener: PeerId) -> Duration {
    world[listener].of_kind(Kind::QUERY).map(|seen| seen.delay()).max().unwrap()
}

#[test]
fn a_relayed_request_waits_up_to_the_batch_delay_and_shares_a_write() {
    for (millis, per_second) in [(100, 100), (1000, 20)] {
        let batch_delay = Duration::from_millis(millis);
        let (mut world, listener, asker) =
            listened_to(Config { batch_delay, ..harness::config() }, Links::Deflated, per_second);
        world.stop_asking();
        world.run(batch_delay);
        assert_eq!(world[listener].queries_from(asker).count(), 10 * per_second);
        let longest = longest_delay(&world, listener);
        assert!((batch_delay..=batch_delay + 4 * STEP).contains(&longest), "{longest:?}");
        assert!(world[listener].writes <= 10_000 / millis as usize + 4, "{}", world[listener].writes);
    }
}

#[test]
fn nothing_waits_on_a_plain_link_or_with_a_delay_of_zero() {
    let off = Config { batch_delay: Duration::ZERO, ..harness::config() };
    for (config, links) in [(harness::config(), Links::Plain), (off, Links::Deflated)] {
        let (world, listener, _) = listened_to(config, links, 20);
        assert_eq!(longest_delay(&world, listener), STEP);
    }
}

#[test]
fn a_full_packet_does_not_wait() {
    let (world, listener, _) = listened_to(harness::config(), Links::Deflated, 2000);
    let longest = longest_delay(&world, listener);
    assert!(longest < secs(0.03), "{longest:?}");
}

#[test]
fn replies_link_control_and_our_own_searches_take_along_what_waits() {
    type Prompt = fn(&mut World, [PeerId; 2]);
    let hit: Prompt = |world, [_, other]| {
        let now = world.now;
        world[other].send(now, |out| harness::hit(out, harness::guid(1, 1), 200));
    };
    let pong: Prompt = |world, [listener, _]| {
        let now = world.now;
        world[listener].send(now, |out| Header::new(harness::guid(1, 2), Kind::PING, 1).write(out, &[]));
    };
    let search: Prompt = |world, _| {
        let mut payload = Vec::new();
        Query::new("harbour").write(&mut payload);
        world.node.search(world.now, harness::guid(1, 3), &payload, Style::Flood { ttl: 2 });
    };
    for (prompt, kind) in [(hit, Kind::HIT), (pong, Kind::PONG), (search, Kind::QUERY)] {
        let mut world = World::new(harness::config(), Links::Deflated);
        let peers @ [listener, other] = [(); 2].map(|()| world.add(Habits::default()));
        world.run(secs(1.0));
        let (now, before) = (world.now, world[listener].seen.len());
        world[listener].send(now, |out| harness::query(out, harness::guid(1, 1), 1, 64));
        world[other].send(now, |out| harness::query(out, harness::guid(2, 1), 1, 64));
        world.run(secs(0.02));
        assert_eq!(world[listener].seen.len(), before);

        prompt(&mut world, peers);
        world.run(2 * STEP);
        let mut kinds = Vec::from_iter(world[listener].seen[before..].iter().map(|seen| seen.header.kind));
        kinds.retain(|&other| other != Kind::PING);
        kinds.sort_by_key(|&other| other != Kind::QUERY);
        assert_eq!(kinds, [Kind::QUERY, kind]);
    }
}

#[test]
fn a_link_that_is_nowhere_near_its_window_gets_few_pings_and_they_travel_with_data() {
    for (links, per_second) in [(Links::Plain, 20), (Links::Deflated, 20), (Links::Deflated, 100)] {
        let (world, listener, _) = listened_to(harness::config(), links, per_second);
        // The first ping opens the link.
        let pings = Vec::from_iter(world[listener].of_kind(Kind::PING).skip(1));
        assert!(pings.len() <= 10 * per_second / 40, "{}", pings.len());
        assert!(pings.iter().all(|ping| world[listener].of_kind(Kind::QUERY).any(|seen| seen.at == ping.at)));
    }
}

#[test]
fn an_idle_link_costs_a_few_bytes_a_second() {
    let mut world = World::new(harness::config(), Links::Deflated);
    let idle = world.add(Habits::default());
    world.run(secs(120.0));
    assert!(world[idle].written < 3 * 120, "{}", world[idle].written);
}

#[test]
fn a_worker_that_becomes_hurried_between_two_writes_stops_compressing() {
    let (node, now) = (&mut harness::nodes(harness::config(), 1, 1).remove(0), Tick::ZERO);
    let deflating = format!("{}Accept-Encoding: deflate\r\n", harness::ULTRAPEER);
    let [asker, ..] =
        [harness::ULTRAPEER, &deflating, &deflating].map(|headers| harness::connect(node, now, headers));
    let write = |node: &mut Node, now| {
        let link = node.poll_writable()?;
        let len = node.output(link).concat().len();
        node.handle_written(now, link, len);
        Some(len)
    };
    while write(node, now).is_some() {}

    let (mut query, due) = (Vec::new(), now + harness::config().batch_delay);
    harness::query(&mut query, harness::guid(1, 1), 0, 200);
    harness::feed(node, now, asker, &query);
    node.handle_tick(due);
    let at_leisure = write(node, due).unwrap();
    node.handle_busy(secs(0.02));
    let hurried = write(node, due).unwrap();
    assert!(at_leisure < query.len() && hurried > query.len(), "{at_leisure} {hurried}");
}
