//! Isolation scenarios: what one neighbour does must cost no other neighbour anything.

use super::{FLOOD_RATE, FOR_EVER, MODEM_SPEED, Scenario, fast, millis, modem, scenario, seconds};
use crate::report::condition::Condition;
use crate::report::outcome::{Outcome, percent};
use crate::report::table::{count, rounded};
use crate::traffic::deck::Deck;
use crate::traffic::plan::{Answer, Habits, Plan, Stream, table_of};

pub static ALL: [Scenario; 5] = [
    scenario(
        "stalled-leaves",
        "48 leaves ask for 2.7 MB of hits each and stop reading",
        stalled_leaves,
        others_are_served,
    ),
    scenario(
        "popular-word",
        "150,000 queries that 400 leaves match",
        |plan| popular_word(plan, 1),
        pongs_are_prompt,
    ),
    scenario(
        "popular-apart",
        "with two workers, those leaves have one and the flooder the other",
        |plan| popular_word(plan, 2),
        pongs_are_prompt,
    ),
    scenario(
        "own-requests",
        "a flood fills a link that the relay wants to ask for hosts",
        full_link,
        relay_still_asks,
    ),
    scenario(
        "all-congested",
        "320 slow links are offered up to 40 times what they read",
        all_congested,
        throughput_levels_off,
    ),
];

const STALLED_LEAVES: usize = 48;
const HEALTHY_HITS: u32 = 5;

fn stalled_leaves(plan: &mut Plan) {
    let stalls = Some((0, millis(1)..seconds(0..FOR_EVER).end));
    let stalled =
        plan.add("stalled", STALLED_LEAVES, Habits { leaf: true, slow: stalls, ..Habits::default() });
    // A leaf's query goes to one ultrapeer at a time, so the library is the only one until all have asked.
    let library = fast(plan, "library");
    let healthy = plan.add("healthy", 1, Habits { leaf: true, ..Habits::default() });
    let tables = [table_of(["newcomer"])].into();
    plan.add("newcomer", 1, Habits { joins_at: Some(millis(3_000)), tables, ..Habits::default() });

    let answer = |hits| Answer { hits, size: 3_000, ..Answer::all(&library) };
    let asking = Stream::new("stalled", &stalled, STALLED_LEAVES as f64 / 2.0, seconds(0..2));
    plan.streams.push(Stream { hops: 0, ..asking.answered(answer(900)) });
    // One query, while the hits for the leaves still wait in the relay.
    let asking = Stream::new("healthy", &healthy, 0.5, millis(2_500)..millis(4_500));
    plan.streams.push(Stream { hops: 0, ..asking.answered(answer(HEALTHY_HITS)) });
}

fn others_are_served(outcome: &Outcome) -> Vec<Condition> {
    let asked = outcome.queries("stalled", "library").counts.delivered;
    let hits = outcome.hits("healthy").map_or(0, |hits| hits.counts.delivered);
    let newcomer = outcome.class("newcomer");
    vec![
        Condition::new("every leaf's query is answered", asked == STALLED_LEAVES as u64, asked),
        Condition::new("a healthy link gets its 5 hits", hits == u64::from(HEALTHY_HITS), hits),
        Condition::new("a new ultrapeer gets its routing table", newcomer.tables > 0, newcomer.tables),
        Condition::new("it gets no Bye", newcomer.closed_by_relay == 0, newcomer.closed_by_relay),
    ]
}

const MATCHING_LEAVES: usize = 400;

/// One leaf in `stride` has the word. A new link goes to the worker with the fewest, so two workers
/// take turns: with a stride of 2 the first gets every matching leaf, and the second the flooder.
fn popular_word(plan: &mut Plan, stride: usize) {
    let table = |leaf| table_of([if leaf % stride == 0 { "mp3" } else { "ogg" }]);
    let tables = (0..MATCHING_LEAVES * stride).map(table).collect();
    plan.add("leaves", MATCHING_LEAVES * stride, Habits { leaf: true, tables, ..Habits::default() });
    let library = fast(plan, "library");
    let flooder = plan.add("flooder", 1, Habits { bursts: true, ..Habits::default() });
    let honest = plan.add("honest", 2, Habits { pings_every: Some(millis(20)), ..Habits::default() });

    // 150,000 queries at once.
    let deck = Some(Deck::new(plan, [(1, "mp3".to_owned())].into_iter()).into());
    plan.streams.push(Stream { deck, ..Stream::new("flood", &flooder, 15e6, millis(1_000)..millis(1_010)) });
    plan.streams.push(Stream::new("honest", &honest, 10.0, seconds(0..6)).answered(Answer::all(&library)));
}

fn pongs_are_prompt(outcome: &Outcome) -> Vec<Condition> {
    let slowest = outcome.class("honest").slowest_pong_ms.unwrap_or(f64::INFINITY);
    let flood = outcome.queries("flood", "leaves").counts.delivered;
    vec![
        Condition::new(
            "an honest link's pongs take under 100 ms",
            slowest < 100.0,
            format!("{slowest:.0} ms at worst"),
        ),
        Condition::share("the honest queries arrive", 1.0, outcome.queries("honest", "library").share()),
        Condition::share("their hits arrive", 1.0, outcome.hit_share()),
        Condition::new(
            "the leaves get 100 queries each or more",
            flood >= 100 * MATCHING_LEAVES as u64,
            count(flood),
        ),
    ]
}

/// Filbert asks a neighbour that caches pongs for hosts when it joins, and then every 30 s.
fn full_link(plan: &mut Plan) {
    modem(plan, FOR_EVER);
    let flooder = fast(plan, "flooder");
    plan.streams.push(Stream::new("flood", &flooder, FLOOD_RATE, seconds(0..36)));
}

fn relay_still_asks(outcome: &Outcome) -> Vec<Condition> {
    let modem = outcome.class("modem");
    let busy = modem.wire_bytes as f64 / (f64::from(MODEM_SPEED) * outcome.seconds);
    let asked = modem.last_host_ping_seconds.filter(|&at| at > 5.0);
    vec![
        Condition::new("the modem is over 80% busy", busy > 0.8, percent(busy)),
        Condition::new(
            "the relay's ping for hosts reaches it, later than 5 s into the flood",
            asked.is_some(),
            asked.map_or("none".to_owned(), |at| format!("after {at:.0} s")),
        ),
    ]
}

/// Bytes a second, which is 5,000 queries.
const CONGESTED_SPEED: u32 = 320_000;
const PHASE_SECONDS: u64 = 4;
/// The first is nearly all that the links can read.
const PHASES: [(&str, f64); 3] = [("full", 4_500.0), ("4 times", 20_000.0), ("40 times", 200_000.0)];

fn all_congested(plan: &mut Plan) {
    let slow = Some((CONGESTED_SPEED, seconds(0..FOR_EVER)));
    let links = plan.add("congested", 320, Habits { slow, write_every: millis(10), ..Habits::default() });
    for (start, (name, rate)) in (0..).step_by(PHASE_SECONDS as usize).zip(PHASES) {
        plan.streams.push(Stream::new(name, &links, rate, seconds(start..start + PHASE_SECONDS)));
    }
}

fn throughput_levels_off(outcome: &Outcome) -> Vec<Condition> {
    // By time of arrival, and without each phase's first second, in which the queues adjust.
    let throughput = |phase: usize| {
        let by_second =
            outcome.class("congested").arrivals_by_second.chunks(PHASE_SECONDS as usize).nth(phase);
        by_second.unwrap_or_default().iter().skip(1).sum::<u64>() as f64 / (PHASE_SECONDS - 1) as f64
    };
    let full = throughput(0);
    let keeps_up = |phase: usize| {
        let (kept, load) = (throughput(phase), PHASES[phase].0);
        let wanted = format!("offered {load} what they read, the links get 80% as much as when just full");
        let measured = format!("{} against {} a second", rounded(kept), rounded(full));
        Condition::new(wanted, full > 0.0 && kept >= 0.8 * full, measured)
    };
    let share = outcome.queries("full", "congested").share();
    vec![
        Condition::share("the queries arrive while the links are just full", 0.9, share),
        keeps_up(1),
        keeps_up(2),
    ]
}
