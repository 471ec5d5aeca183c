//! A flood pushes out the flooder's routes, and nobody else's.

use std::time::Duration;

use filbert::base::tick::Tick;
use filbert::flow::DropReason;

use crate::harness::{self, ULTRAPEER, pump::Pump};

#[test]
fn a_quiet_link_gets_its_hit_after_six_million_other_queries() {
    let mut nodes = harness::nodes(harness::config(), 1, 1);
    let [quiet, flooder, other] = [(); 3].map(|()| harness::connect(&mut nodes[0], Tick::ZERO, ULTRAPEER));
    let (mut pump, mut now, mut bytes) = (Pump::default(), Tick::ZERO, Vec::new());
    (0..100).for_each(|number| harness::query(&mut bytes, harness::guid(0, number), 0, 64));
    nodes[0].handle_bytes(now, quiet, &bytes);

    for turn in 1..=12_000 {
        bytes.clear();
        (0..500).for_each(|number| harness::query(&mut bytes, harness::guid(turn, number), 0, 30));
        now += Duration::from_millis(1);
        nodes[0].handle_bytes(now, [flooder, other][turn as usize % 2], &bytes);
        pump.run(&mut nodes, now, &[]);
    }
    assert_eq!(nodes[0].tallies().queries_seen, 6_000_100);

    let mut answer = |from, turn| {
        bytes.clear();
        (0..100).for_each(|number| harness::hit(&mut bytes, harness::guid(turn, number), 200));
        nodes[0].handle_bytes(now, from, &bytes);
        pump.run(&mut nodes, now, &[]);
        std::mem::take(&mut pump.hits)
    };
    assert_eq!(answer(other, 0), 100);
    assert_eq!(answer(other, 11_900), 100, "the flooder keeps its recent routes");
    // Each bucket evicts on its own, so one that few queries fell into keeps an old route.
    let survivors = answer(other, 2000);
    assert!(survivors < 10, "and loses its old ones: {survivors}");
    assert_eq!(nodes[0].counters().dropped(DropReason::NoRoute), 100 - survivors);
}
