//! The window follows the link, whatever the neighbour does with our pings.

use std::collections::HashSet;

use filbert::base::link_id::LinkId;
use filbert::base::tick::Tick;
use filbert::flow::{STALL_LIMIT, WindowMode};
use filbert::node::{Config, Node, Opening};
use filbert::overlay::{Dial, Reason};
use filbert::wire::{HEADER_LEN, Header, Kind};

use crate::harness::pump::Pump;
use crate::world::{Habits, Links, MODEM, Pongs, World, secs};
use crate::{asking, harness, modem};

fn fixed() -> Config {
    Config { window: WindowMode::Fixed(512), ..harness::config() }
}

#[test]
fn a_distant_link_is_filled_and_then_followed_down_to_modem_speed() {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let far = world.add(Habits { delay: secs(0.05), ..Habits::default() });
        let source = world.add(asking(10_000, 200, &[0]));
        world.run(secs(6.0));
        let in_time = |at: Tick| (3_000_000..5_500_000).contains(&at.as_micros());
        assert_eq!(world[far].queries_from(source).filter(|seen| in_time(seen.origin().1)).count(), 25_000);

        world[far].habits.rate = Some(MODEM);
        world[source].habits.asks.per_second = 500;
        world.run(secs(1.0));
        let old_bytes = world[far].written;
        assert!(old_bytes - world[far].read < 500_000, "more than the window that it had");
        // Pings were 64 KiB apart, and only the second pong measures nothing but the modem.
        world.run(secs(19.0));
        assert!(world[far].written - old_bytes < 20 * HEADER_LEN);
        assert!(world.flow(far).window < 10_000, "{:?}", world.flow(far));
        while world[far].read < old_bytes {
            let before = world[far].written;
            world.run(secs(0.1));
            // Beyond the new window goes only a ping, in case a pong was lost.
            let flow = world.flow(far);
            assert!(
                flow.in_flight <= flow.window + 200 + HEADER_LEN || world[far].written - before <= HEADER_LEN
            );
        }
        world.run(secs(1.0));
        let drained = world.now;
        world.run(secs(10.0));
        let recent: Vec<_> = world[far].queries_from(source).filter(|seen| seen.at > drained).collect();
        assert!(recent.len() > 280, "{}", recent.len());
        assert!(recent.iter().all(|seen| seen.delay() < secs(0.5)));
    }
}

#[test]
fn a_neighbour_that_never_answers_pings_gets_everything() {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let deaf = world.add(Habits { pongs: Pongs::Never, ..Habits::default() });
        let source = world.add(asking(5000, 64, &[0]));
        world.run(secs(3.0));
        world.stop_asking();
        assert_eq!(world[deaf].queries_from(source).count(), 15_000);
        assert!(!world.flow(deaf).acknowledges);

        world[deaf].habits.pongs = Pongs::Prompt;
        world.run(secs(6.0));
        assert!(world.flow(deaf).acknowledges);
    }
}

#[test]
fn lost_repeated_reordered_and_forged_pongs_neither_stall_nor_overfill_a_link() {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let slow = world.add(Habits { pongs: Pongs::Unreliable, ..modem() });
        let flooder = world.add(asking(1000, 64, &[0]));
        for _ in 0..300 {
            world.run(secs(0.1));
            assert!(world[slow].written - world[slow].read < MODEM / 2);
        }
        assert!(world[slow].read > 30 * MODEM * 6 / 10, "{}", world[slow].read);
        assert_eq!(world[flooder].of_kind(Kind::PONG).count(), 0);
    }
}

#[test]
fn pings_look_random_and_are_never_relayed() {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let (a, b) = (world.add(asking(2000, 500, &[0])), world.add(modem()));
        let ping = Header::new(harness::guid(7, 7), Kind::PING, 1);
        world[a].send(Tick::ZERO, |out| ping.write(out, &[]));
        world.run(secs(10.0));

        let pings: Vec<_> = world[b].of_kind(Kind::PING).map(|seen| seen.header).collect();
        assert!(
            pings.len() > 100
                && pings.iter().all(|seen| (seen.ttl, seen.hops) == (1, 0) && seen.guid != ping.guid)
        );
        assert_eq!(pings.iter().map(|ping| ping.guid).collect::<HashSet<_>>().len(), pings.len());
        // LimeWire drops a GUID within two bytes of a recent one.
        let apart = |pair: &[Header]| (0..16).filter(|&at| pair[0].guid.0[at] != pair[1].guid.0[at]).count();
        assert!(pings.windows(2).all(|pair| apart(pair) > 8));
        assert_eq!(
            world[a].of_kind(Kind::PONG).map(|seen| seen.header.guid).collect::<Vec<_>>(),
            [ping.guid]
        );
    }
}

#[test]
fn a_stalled_link_is_still_read_and_then_gets_a_bye() {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let stalled = world.add(asking(10, 64, &[0]));
        let other = world.add(asking(100, 64, &[0]));
        world.run(secs(1.0));
        world[stalled].habits.rate = Some(0);
        world.run(STALL_LIMIT - secs(1.0));
        // On a deflated link one more waits for company.
        let under_way = if links == Links::Plain { 1 } else { 2 };
        assert_eq!(world[other].queries_from(stalled).count() + under_way, world[stalled].asked.len());
        assert!(!world[stalled].closed);

        world.run(secs(5.0));
        assert!(world[stalled].closed && !world[other].closed);
        world[stalled].habits.rate = None;
        world.step();
        assert_eq!(world[stalled].seen.last().unwrap().header.kind, Kind::BYE);
    }
}

#[test]
fn a_fixed_window_keeps_to_512_bytes_and_a_ping() {
    let mut world = World::new(fixed(), Links::Plain);
    let far = world.add(Habits { delay: secs(0.05), ..Habits::default() });
    world.add(asking(1000, 64, &[0]));
    world.add(asking(50, 300, &[0]));
    // Counted at the far end: bytes up to each ping, and when its pong gets back.
    for _ in 0..10_000 {
        world.step();
        let (mut offset, mut acknowledged) = (0, 0);
        for seen in &world[far].seen {
            offset += seen.len;
            if seen.header.kind == Kind::PING && seen.at + secs(0.05) <= world.now {
                acknowledged = offset;
            }
        }
        assert!(world[far].written - acknowledged <= 512 + HEADER_LEN);
    }
    assert!(world[far].read > 10 * 3500, "{}", world[far].read);
}

#[test]
fn a_message_larger_than_a_fixed_window_travels_alone() {
    for links in Links::BOTH {
        let mut world = World::new(fixed(), links);
        let far = world.add(Habits { delay: secs(0.05), ..Habits::default() });
        world.add(asking(100, 1000, &[0]));
        world.run(secs(3.0));
        let arrivals: Vec<_> = world[far].of_kind(Kind::QUERY).map(|seen| seen.at).collect();
        assert!(arrivals.len() > 20 && arrivals.windows(2).all(|pair| pair[1] - pair[0] >= secs(0.1)));
    }
}

/// Moves at most `limit` bytes from one end of a link to the other.
fn carry(now: Tick, (from, out): (&mut Node, LinkId), (to, into): (&mut Node, LinkId), limit: usize) {
    let [bytes, ..] = from.output(out);
    let len = bytes.len().min(limit);
    to.handle_bytes(now, into, &bytes[..len]);
    from.handle_written(now, out, len);
}

#[test]
fn two_servents_that_saturate_each_other_do_not_deadlock() {
    for config in [fixed(), harness::config()] {
        let mut nodes = [1, 2].map(|seed| {
            harness::nodes(filbert::node::Config { tls: false, ..config.clone() }, 1, seed).remove(0)
        });
        let addr = ([127, 0, 0, 2], 6346).into();
        let between = [(0, Some(Dial::Host(addr, Reason::Degree))), (1, None)]
            .map(|(at, dial)| nodes[at].open(Tick::ZERO, Opening { peer: addr, local: addr, dial }).unwrap());
        let sources = nodes.each_mut().map(|node| harness::connect(node, Tick::ZERO, ""));
        let mut pumps = [Pump::default(), Pump::default()];
        let mut halfway = [0; 2];
        for step in 1..=20_000 {
            let now = Tick::from_micros(step * 1000);
            for side in 0..2 {
                let mut query = Vec::new();
                harness::query(&mut query, harness::guid(side as u64, step), 0, 64);
                nodes[side].handle_bytes(now, sources[side], &query);
                pumps[side].run(&mut nodes[side..=side], now, &between[side..=side]);
                let [from, to] = nodes.get_disjoint_mut([side, 1 - side]).unwrap();
                carry(now, (from, between[side]), (to, between[1 - side]), MODEM / 1000);
            }
            if step == 10_000 {
                halfway = pumps.each_ref().map(|pump| pump.queries);
            }
        }
        let delivered = [0, 1].map(|side| pumps[side].queries - halfway[side]);
        assert!(delivered.iter().all(|&queries| queries > 400), "{delivered:?} with {:?}", config.window);
    }
}
