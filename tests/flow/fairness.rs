//! A slow neighbour and a flooder cost nobody else anything.

use filbert::flow::DropReason;
use filbert::node::Config;
use filbert::wire::Kind;

use crate::world::{Habits, Links, MODEM, World, secs};
use crate::{asking, harness, modem};

const HONEST_HIT: usize = 200;

/// The modem asks too, and the honest neighbour answers it.
fn modem_and_flooder(flooder: Habits, floods_hits: bool) {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let slow = world.add(Habits { rate: Some(MODEM), ..asking(5, 64, &[1]) });
        let honest = world.add(Habits { answers: Some((slow, HONEST_HIT)), ..asking(10, 64, &[3]) });
        let flooder = world.add(Habits { floods_hits: floods_hits.then_some(slow), ..flooder });
        let fast = world.add(Habits::default());
        world.run(secs(20.0));
        let busy = world[slow].read as f64 / (20 * MODEM) as f64;
        world.stop_asking();

        let queries: Vec<_> = world[slow].queries_from(honest).collect();
        let hits: Vec<_> = world[slow].of_kind(Kind::HIT).filter(|hit| hit.len == HONEST_HIT).collect();
        assert_eq!((queries.len(), hits.len()), (world[honest].asked.len(), world[slow].asked.len()));
        let latest = queries.iter().chain(&hits).map(|seen| seen.delay()).max().unwrap();
        assert!(latest <= secs(0.5), "{latest:?}");
        assert!(busy > 0.8, "{busy}");
        for asker in [slow, honest, flooder] {
            assert_eq!(world[fast].queries_from(asker).count(), world[asker].asked.len());
        }
    }
}

#[test]
fn a_flood_of_queries_delays_no_honest_traffic() {
    modem_and_flooder(asking(2000, 64, &[3]), false);
}

#[test]
fn a_flooder_gains_nothing_by_writing_hops_0() {
    modem_and_flooder(asking(2000, 64, &[0]), false);
}

#[test]
fn a_flooder_gains_nothing_by_large_queries() {
    modem_and_flooder(asking(2000, 1000, &[3]), false);
}

#[test]
fn a_flood_of_hits_silences_neither_requests_nor_other_hits() {
    modem_and_flooder(Habits::default(), true);
}

#[test]
fn low_hop_counts_go_first() {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let slow = world.add(modem());
        let source = world.add(asking(60_000, 64, &[5, 1, 3, 0, 4, 2]));
        world.step();
        world.stop_asking();

        let hops: Vec<_> = world[slow].queries_from(source).map(|seen| seen.header.hops).collect();
        assert_eq!(hops.len(), 60);
        assert!(hops.is_sorted(), "{hops:?}");
    }
}

#[test]
fn high_hop_counts_are_shed_first_by_age_and_by_room() {
    for links in Links::BOTH {
        for (memory, reason) in
            [(harness::config().memory, DropReason::Stale), (64 << 10, DropReason::QueueFull)]
        {
            let mut world = World::new(Config { memory, ..harness::config() }, links);
            let slow = world.add(modem());
            let source = world.add(asking(300, 64, &[6, 1, 6, 6, 6]));
            world.run(secs(10.0));
            world.stop_asking();

            let arrived = |hops: u8| {
                world[slow].queries_from(source).filter(|seen| seen.header.hops == hops + 1).count()
            };
            assert_eq!(arrived(1), 600);
            // Deflate makes room for a few more.
            assert!(arrived(6) < if links == Links::Plain { 600 } else { 800 }, "{}", arrived(6));
            assert!(world.node.counters().dropped(reason) > 0, "{reason:?}");
        }
    }
}

#[test]
fn eight_flooders_get_equal_bytes_whatever_they_send() {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let slow = world.add(modem());
        let kinds: [(usize, usize, &[u8]); 8] = [
            (250, 64, &[0]),
            (2000, 64, &[0]),
            (100, 64, &[6]),
            (500, 200, &[3]),
            (50, 1000, &[1]),
            (500, 1000, &[0]),
            (300, 40, &[2]),
            (99, 500, &[5]),
        ];
        let flooders = kinds.map(|(per_second, len, hops)| world.add(asking(per_second, len, hops)));
        world.run(secs(20.0));

        let bytes =
            flooders.map(|flooder| world[slow].queries_from(flooder).map(|seen| seen.len).sum::<usize>());
        let (least, most) = (*bytes.iter().min().unwrap(), *bytes.iter().max().unwrap());
        assert!(least > 10_000 && most * 10 <= least * 11, "{bytes:?}");
    }
}

#[test]
fn requests_keep_a_quarter_of_a_link_that_is_flooded_with_hits() {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let slow = world.add(Habits { rate: Some(MODEM), ..asking(1, 64, &[0]) });
        world.add(Habits { floods_hits: Some(slow), ..Habits::default() });
        world.add(asking(500, 64, &[0]));
        world.run(secs(20.0));

        let late = |kind| {
            world[slow]
                .of_kind(kind)
                .filter(|seen| seen.at.as_micros() > 3_000_000)
                .map(|seen| seen.len as f64)
                .sum::<f64>()
        };
        let share = late(Kind::QUERY) / (late(Kind::QUERY) + late(Kind::HIT));
        assert!((0.23..0.27).contains(&share), "{share}");
    }
}

#[test]
fn nothing_stale_is_sent_and_every_loss_is_counted() {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let slow = world.add(modem());
        let flooder = world.add(asking(2000, 64, &[0]));
        world.run(secs(10.0));
        world.stop_asking();

        let arrived = world[slow].queries_from(flooder);
        assert!(
            arrived
                .clone()
                .all(|seen| seen.delay() < secs(if seen.at.as_micros() < 2_500_000 { 2.3 } else { 0.5 }))
        );
        let stale = world.node.counters().dropped(DropReason::Stale) as usize;
        assert_eq!(arrived.count() + stale, world[flooder].asked.len());
    }
}

#[test]
fn rings_and_queues_stay_within_the_budget_and_give_it_back() {
    for links in Links::BOTH {
        let memory = 1 << 20;
        let mut world = World::new(Config { memory, ..harness::config() }, links);
        for _ in 0..10 {
            world.add(modem());
        }
        world.add(asking(5000, 1000, &[0]));
        let used = |world: &World| world.node.shared().snapshot(world.now).memory_used;
        for _ in 0..30 {
            world.run(secs(0.1));
            assert!(used(&world) <= memory, "{}", used(&world));
        }
        assert!(used(&world) > memory / 2);
        world.stop_asking();
        world.run(secs(15.0));
        assert!(used(&world) <= 11 * 1024, "{}", used(&world));
    }
}

#[test]
fn when_every_window_shuts_at_once_fast_links_lose_nothing_and_slow_ones_stay_fair() {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let slow: Vec<_> = (0..10).map(|_| world.add(modem())).collect();
        let fast: Vec<_> =
            (0..10).map(|_| world.add(Habits { delay: secs(0.01), ..asking(1000, 64, &[1, 3]) })).collect();
        // Within its eleventh of a modem.
        let honest = world.add(asking(5, 64, &[3]));
        world.run(secs(3.0));
        world.stop_asking();

        for (&asker, &hearer) in fast.iter().zip(&fast[1..]) {
            assert_eq!(world[hearer].queries_from(asker).count(), world[asker].asked.len());
        }
        for modem in slow {
            let delays: Vec<_> = world[modem].queries_from(honest).map(|seen| seen.delay()).collect();
            assert_eq!(delays.len(), world[honest].asked.len());
            assert!(delays.iter().all(|&delay| delay <= secs(0.5)), "{delays:?}");
        }
    }
}
