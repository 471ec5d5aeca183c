//! A link's requests are passed on only as far as it can carry their replies.

use filbert::base::tick::Tick;
use filbert::wire::Kind;

use crate::world::{Habits, Links, MODEM, PeerId, World, secs};
use crate::{asking, harness};

fn greedy_modem(links: Links, hops: &'static [u8], delay: f64) -> (World, PeerId, PeerId) {
    let mut world = World::new(harness::config(), links);
    let slow = world.add(Habits { rate: Some(MODEM), ..asking(50, 64, hops) });
    let answerer = world.add(Habits { answers: Some((slow, 1000)), delay: secs(delay), ..Habits::default() });
    world.run(secs(10.0));
    (world, slow, answerer)
}

fn since(world: &World, peer: PeerId, kind: Kind, start: Tick) -> usize {
    world[peer].of_kind(kind).filter(|seen| seen.origin().1 > start).count()
}

#[test]
fn replies_are_planned_to_take_half_the_link() {
    for links in Links::BOTH {
        for delay in [0.0, 0.05] {
            let (mut world, slow, answerer) = greedy_modem(links, &[2], delay);
            let start = world.now;
            world.run(secs(20.0));
            world.stop_asking();

            let passed = since(&world, answerer, Kind::QUERY, start);
            assert!((63..=77).contains(&passed), "{passed} in 20 s");
            assert_eq!(since(&world, slow, Kind::HIT, start), passed);
        }
    }
}

#[test]
fn the_limit_lifts_when_the_link_speeds_up() {
    for links in Links::BOTH {
        let (mut world, slow, _) = greedy_modem(links, &[2], 0.0);
        world[slow].habits.rate = None;
        world.run(secs(5.0));
        let start = world.now;
        world.run(secs(15.0));
        world.stop_asking();

        assert_eq!(since(&world, slow, Kind::HIT, start), 15 * 50);
        assert_eq!(world.flow(slow).request_limit, None);
    }
}

#[test]
fn the_highest_hop_counts_are_refused_first() {
    for links in Links::BOTH {
        let (mut world, _, answerer) = greedy_modem(links, &[5, 0, 3], 0.0);
        let start = world.now;
        world.run(secs(10.0));

        let passed: Vec<_> = world[answerer]
            .of_kind(Kind::QUERY)
            .filter(|seen| seen.at > start)
            .map(|seen| seen.header.hops)
            .collect();
        assert!(passed.len() > 30 && passed.iter().all(|&hops| hops == 1), "{passed:?}");
    }
}

#[test]
fn a_link_never_seen_full_is_not_limited() {
    for links in Links::BOTH {
        let mut world = World::new(harness::config(), links);
        let asker = world.add(asking(1000, 64, &[6]));
        world.add(Habits { answers: Some((asker, 1000)), ..Habits::default() });
        world.run(secs(5.0));
        world.stop_asking();
        assert_eq!(world[asker].of_kind(Kind::HIT).count(), 5000);
    }
}
