//! Flow-control scenarios: the window, the fair queue and the Q-algorithm.

use std::time::Duration;

use indicatif::HumanBytes;

use super::{FLOOD_RATE, FOR_EVER, MODEM_SPEED, Scenario, fast, millis, modem, scenario, seconds};
use crate::report::condition::Condition;
use crate::report::outcome::{Outcome, Row, percent};
use crate::traffic::plan::{Answer, Habits, HitFlood, Links, Plan, Pongs, Stream};

const PAPER_WINDOW: usize = 512;

pub static ALL: [Scenario; 14] = [
    scenario("flood", "a modem, a flooder and an honest neighbour", |plan| flood(plan, 64, 1), unharmed),
    scenario("flood-hops-0", "the flooder writes hops 0", |plan| flood(plan, 64, 0), unharmed),
    scenario("flood-large", "the flooder sends 1,000-byte queries", |plan| flood(plan, 1_000, 1), unharmed),
    scenario("flood-hits", "the flooder sends 1,000-byte hits", hit_flood, unharmed),
    scenario("hop-order", "one source sends near and far queries to a modem", hop_order, near_goes_first),
    scenario("fair-shares", "eight unequal flooders share a modem", eight_flooders, shares_are_equal),
    scenario("q-algorithm", "a modem asks for more hits than it can carry", greedy_modem, asks_are_limited),
    scenario("far-link", "a fast link 100 ms away slows to a modem", far_link, window_follows),
    scenario("no-pongs", "a fast reader never answers a ping", |plan| reader(plan, Pongs::Never), gets_all),
    scenario("late-pongs", "it answers 200 ms late", |plan| reader(plan, Pongs::Late(millis(200))), gets_all),
    scenario("erratic-pongs", "it loses and repeats pongs", |plan| reader(plan, Pongs::Erratic), gets_all),
    Scenario {
        window: Some(PAPER_WINDOW),
        ..scenario("fixed-window", "a relay with --window 512 is flooded", fixed_window, window_is_kept)
    },
    Scenario {
        window: Some(PAPER_WINDOW),
        ..scenario("deadlock", "two such relays saturate each other", two_relays, both_ways_flow)
    },
    scenario("route-flood", "a hit comes after 3 million other queries", route_flood, route_survives),
];

/// A hit is timed from its query, so the batch delay counts for both.
fn within_half_a_second(outcome: &Outcome, row: Option<&Row>) -> Condition {
    let limit_ms = 500.0 + outcome.batch_delay_ms;
    let worst = row.and_then(|row| row.latency_ms).map(|latency| latency.max);
    let measured = worst.map_or("none arrived".to_owned(), |ms| format!("{ms:.0} ms at worst"));
    Condition::new(
        format!("they take {} s at most", limit_ms / 1e3),
        worst.is_some_and(|ms| ms <= limit_ms),
        measured,
    )
}

/// The modem's own stream comes first. Returns the flooder.
fn neighbourhood(plan: &mut Plan) -> Links {
    let (modem, honest, flooder) = (modem(plan, FOR_EVER), fast(plan, "honest"), fast(plan, "flooder"));
    plan.add("fast", 2, Habits::default());
    plan.streams.push(Stream::new("modem", &modem, 2.0, seconds(0..10)).answered(Answer::all(&honest)));
    plan.streams.push(Stream::new("honest", &honest, 10.0, seconds(0..10)));
    flooder
}

fn flood(plan: &mut Plan, size: usize, hops: u8) {
    let flooder = neighbourhood(plan);
    plan.streams
        .push(Stream { hops, ..Stream::new("flood", &flooder, FLOOD_RATE, seconds(0..10)).sized(size) });
}

fn hit_flood(plan: &mut Plan) {
    let sender = neighbourhood(plan).start;
    plan.hit_flood = Some(HitFlood { sender, stream: 0, rate: FLOOD_RATE, size: 1_000 });
}

fn unharmed(outcome: &Outcome) -> Vec<Condition> {
    let (honest, hits) = (outcome.queries("honest", "modem"), outcome.hits("modem"));
    // Against the queries asked, so that shedding them is no way to pass.
    let asked = outcome.queries("modem", "honest").expected.unwrap_or(1);
    let answered = hits.map_or(0, |hits| hits.counts.delivered) as f64 / asked as f64;
    let busy = outcome.class("modem").wire_bytes as f64 / (f64::from(MODEM_SPEED) * outcome.seconds);
    let lost: u64 = outcome.rows.iter().filter(|row| row.to != "modem").filter_map(|row| row.lost).sum();
    vec![
        Condition::share("the honest queries reach the modem", 0.99, honest.share()),
        within_half_a_second(outcome, Some(honest)),
        Condition::share("the modem's hits arrive", 0.99, answered),
        within_half_a_second(outcome, hits),
        Condition::new("the modem is over 80% busy", busy > 0.8, percent(busy)),
        Condition::new("the fast links lose nothing", lost == 0, format!("{lost} lost")),
    ]
}

fn hop_order(plan: &mut Plan) {
    modem(plan, FOR_EVER);
    let source = fast(plan, "source");
    plan.streams.push(Stream { ttl: 2, hops: 2, ..Stream::new("far", &source, FLOOD_RATE, seconds(0..10)) });
    plan.streams.push(Stream { ttl: 3, hops: 1, ..Stream::new("near", &source, 40.0, seconds(0..10)) });
}

fn near_goes_first(outcome: &Outcome) -> Vec<Condition> {
    let (near, far) = (outcome.queries("near", "modem"), outcome.queries("far", "modem"));
    let [near_ms, far_ms] =
        [near, far].map(|row| row.latency_ms.map_or(f64::INFINITY, |latency| latency.p50));
    vec![
        Condition::share("the near queries arrive", 0.99, near.share()),
        Condition::new("far ones are shed", far.share() < 0.5, format!("{} arrive", percent(far.share()))),
        Condition::new(
            "near ones go first",
            near_ms < far_ms,
            format!("p50 {near_ms:.0} against {far_ms:.0} ms"),
        ),
    ]
}

const FLOODER_SIZES: [usize; 8] = [64, 200, 64, 100, 128, 64, 256, 80];

fn eight_flooders(plan: &mut Plan) {
    modem(plan, FOR_EVER);
    let flooders = plan.add("flooders", FLOODER_SIZES.len(), Habits::default());
    for (number, (link, size)) in (1..).zip(flooders.zip(FLOODER_SIZES)) {
        let rate = 250.0 * f64::from(number);
        plan.streams.push(
            Stream::new(format!("flooder {number}"), &(link..link + 1), rate, seconds(0..15)).sized(size),
        );
    }
}

fn shares_are_equal(outcome: &Outcome) -> Vec<Condition> {
    let rows = outcome.rows.iter().filter(|row| row.to == "modem");
    let bytes: Vec<u64> =
        rows.zip(FLOODER_SIZES).map(|(row, size)| row.counts.delivered * size as u64).collect();
    let mean = bytes.iter().sum::<u64>() as f64 / bytes.len() as f64;
    let equal = mean > 0.0 && bytes.iter().all(|&share| (share as f64 - mean).abs() <= 0.1 * mean);
    vec![Condition::new("each gets the mean share of bytes, within 10%", equal, format!("{bytes:?}"))]
}

fn greedy_modem(plan: &mut Plan) {
    let (modem, library) = (modem(plan, 25), fast(plan, "library"));
    let answer = Answer { size: 1_000, ..Answer::all(&library) };
    for (phase, time) in [("learning", 0..10), ("limited", 10..25), ("speeding up", 25..35), ("fast", 35..40)]
    {
        plan.streams.push(Stream::new(phase, &modem, 50.0, seconds(time)).answered(answer.clone()));
    }
}

fn asks_are_limited(outcome: &Outcome) -> Vec<Condition> {
    let passed = outcome.queries("limited", "library").share() * 50.0;
    // Half of the modem's bytes on the wire, which hold more hits if they are deflated.
    let scale = 1.0 / outcome.class("modem").wire_ratio().unwrap_or(1.0);
    let margin = (scale * 10.0).round() / 10.0;
    let about_half = (2.5 * scale..=4.5 * scale).contains(&passed);
    vec![
        Condition::new(
            format!("after 10 s, {:.1} queries a second are passed on, give or take {margin}", 3.5 * scale),
            about_half,
            format!("{passed:.2}"),
        ),
        Condition::share("their hits arrive", 0.95, outcome.hits("limited").map_or(0.0, Row::share)),
        Condition::share(
            "its queries pass 10 s after it speeds up",
            0.99,
            outcome.queries("fast", "library").share(),
        ),
    ]
}

const BULK_SIZE: usize = 500;

fn far_link(plan: &mut Plan) {
    let slow = Some((MODEM_SPEED, seconds(8..FOR_EVER)));
    plan.add("far", 1, Habits { slow, round_trip: millis(100), ..Habits::default() });
    let (source, honest) = (fast(plan, "source"), fast(plan, "honest"));
    // The old bytes get three minutes, in which a modem reads 1.3 MB: six times the round trip's worth.
    let phases =
        [("starting", 0..3), ("fast", 3..7), ("slowing", 7..9), ("draining", 9..190), ("slow", 190..200)];
    for (phase, time) in phases {
        plan.streams
            .push(Stream::new(phase, &source, 2e6 / BULK_SIZE as f64, seconds(time)).sized(BULK_SIZE));
    }
    plan.streams.push(Stream::new("honest", &honest, 10.0, seconds(190..200)));
}

fn window_follows(outcome: &Outcome) -> Vec<Condition> {
    // A query that arrives this late was sent while the old bytes still filled the link.
    let behind = outcome.queries("draining", "far").later_than(Duration::from_secs(5)) * BULK_SIZE as u64;
    let behind = (behind as f64 * outcome.class("far").wire_ratio().unwrap_or(1.0)).round() as u64;
    let honest = outcome.queries("honest", "far");
    let old = outcome.queries("slowing", "far").latency_ms.map_or(0.0, |latency| latency.max / 1e3);
    vec![
        Condition::share("2 MB/s arrives, from 3 s on", 1.0, outcome.queries("fast", "far").share()),
        Condition::new("once it has slowed, 2,000 bytes at most join the old ones", behind <= 2_000, behind),
        Condition::new("the old bytes drain within 180 s", old <= 180.0, format!("{old:.0} s")),
        Condition::share("another's queries arrive after that", 0.99, honest.share()),
        within_half_a_second(outcome, Some(honest)),
    ]
}

fn reader(plan: &mut Plan, pongs: Pongs) {
    let source = fast(plan, "source");
    plan.add("reader", 1, Habits { pongs, ..Habits::default() });
    for (phase, time) in [("starting", 0..5), ("settled", 5..10)] {
        plan.streams.push(Stream::new(phase, &source, FLOOD_RATE, seconds(time)));
    }
}

fn gets_all(outcome: &Outcome) -> Vec<Condition> {
    vec![Condition::share(
        "its queries arrive, from 5 s on",
        1.0,
        outcome.queries("settled", "reader").share(),
    )]
}

fn fixed_window(plan: &mut Plan) {
    let source = fast(plan, "source");
    // With late pongs, all that the relay dares to send has arrived before each of them.
    plan.add("reader", 1, Habits { pongs: Pongs::Late(millis(50)), ..Habits::default() });
    plan.streams.push(Stream { sizes: 48..=256, ..Stream::new("flood", &source, FLOOD_RATE, seconds(0..5)) });
}

fn window_is_kept(outcome: &Outcome) -> Vec<Condition> {
    let reader = outcome.class("reader");
    let (most, speed) = (reader.most_unacknowledged, reader.plain_bytes as f64 / outcome.seconds);
    vec![
        Condition::new(
            "512 bytes at most are unacknowledged, pings aside",
            most <= PAPER_WINDOW as u64,
            most,
        ),
        Condition::new(
            "the link carries half a window per round trip or more",
            speed >= 5_120.0,
            format!("{speed:.0} B/s"),
        ),
    ]
}

fn two_relays(plan: &mut Plan) {
    for (relay, side) in ["west", "east"].into_iter().enumerate() {
        // Writes at fixed times can be deflated beforehand, and 40 MB/s is too much to do as it goes.
        let link = plan.add(side, 1, Habits { relay, write_every: millis(1), ..Habits::default() });
        for (phase, time) in [("early", 0..4), ("late", 4..6)] {
            plan.streams
                .push(Stream::new(format!("{side}, {phase}"), &link, 50_000.0, seconds(time)).sized(400));
        }
    }
}

fn both_ways_flow(outcome: &Outcome) -> Vec<Condition> {
    let direction = |(from, to)| {
        let row = outcome.queries(&format!("{from}, late"), to);
        let (delivered, shed) = (row.counts.delivered, row.lost.unwrap_or(0));
        let wanted = format!("after 4 s, {from} to {to} is saturated and still flows");
        Condition::new(wanted, delivered >= 200 && shed > 0, format!("{delivered} delivered, {shed} shed"))
    };
    [("west", "east"), ("east", "west")].map(direction).into()
}

fn route_flood(plan: &mut Plan) {
    let (quiet, library) = (fast(plan, "quiet"), fast(plan, "library"));
    let flooders = plan.add("flooders", 2, Habits::default());
    let answer = Answer { after: Duration::from_secs(18), ..Answer::all(&library) };
    plan.streams.push(Stream::new("quiet", &quiet, 1.0, seconds(0..1)).answered(answer));
    plan.streams.push(Stream::new("flood", &flooders, 200_000.0, seconds(1..17)));
}

fn route_survives(outcome: &Outcome) -> Vec<Condition> {
    let flood = outcome.queries("flood", "library").counts.delivered;
    let hits = outcome.hits("quiet").map_or(0, |hits| hits.counts.delivered);
    let small = "the relay stays under 200 MiB";
    vec![
        Condition::new("3 million queries pass in between", flood >= 3_000_000, flood),
        Condition::new("the quiet link gets its hit", hits == 1, hits),
        outcome.relay_peak_rss_bytes.map_or(Condition::needs_process(small), |peak| {
            Condition::new(small, peak < 200 << 20, HumanBytes(peak))
        }),
    ]
}
