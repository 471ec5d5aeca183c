use super::*;
use crate::traffic::deck::Deck;
use crate::traffic::plan::{Answer, Habits, Plan, table_of};
use crate::traffic::script::DueHit;
use crate::traffic::stamp::Salt;

const LINKS: usize = 4;
const LEAVES: std::ops::Range<usize> = 4..6;

/// Ten answered queries among four links, each for one of two leaves.
fn plan(copies: f64) -> Plan {
    let mut plan = Plan::default();
    let links = plan.add("links", LINKS, Habits::default());
    let for_leaves = Some(plan.add("leaves", LEAVES.len(), Habits { leaf: true, ..Habits::default() }));
    let stream = Stream::new("load", &links, 10.0, Duration::ZERO..Duration::from_secs(1));
    plan.streams.push(Stream { copies, for_leaves, ..stream.answered(Answer::all(&links)) });
    plan
}

/// A message as it leaves a relay, and the link that it leaves by.
type Delivery = (usize, Vec<u8>);

/// Everything that a faultless relay delivers: query by query, the ultrapeers, the leaf and the hit.
fn faultless(script: Script<'_>) -> Vec<Delivery> {
    let relayed = |mut message: Vec<u8>| {
        (message[17], message[18]) = (message[17] - 1, message[18] + 1);
        message
    };
    let mut deliveries = Vec::new();
    for stamp in (0..10).map(|sequence| script.stamp(0, sequence)) {
        let (sender, answerer) = (script.sender(stamp, 0), script.answerer(stamp).unwrap());
        let (mut query, mut hit) = (Vec::new(), Vec::new());
        script.write_query(stamp, sender, false, &mut query);
        script.write_hit(
            DueHit { link: answerer, stamp, number: 0 },
            ([127, 0, 0, 1], 1).into(),
            160,
            &mut hit,
        );
        let receivers = (0..LINKS).filter(|&link| link != sender).chain(script.leaf(stamp));
        deliveries.extend(receivers.map(|link| (link, relayed(query.clone()))));
        deliveries.push((sender, relayed(hit)));
    }
    deliveries
}

const FIRST_QUERY: usize = 0;
const FIRST_FOR_LEAF: usize = 3;
const FIRST_HIT: usize = 4;

/// The rows for ultrapeers, leaves and hits, after `spoil` has had its way with the deliveries.
fn check(copies: f64, spoil: impl FnOnce(&mut Vec<Delivery>)) -> [Row; 3] {
    let plan = plan(copies);
    let script = Script { plan: &plan, salt: Salt(0xFEED_FACE_CAFE_F00D) };
    let mut deliveries = faultless(script);
    spoil(&mut deliveries);
    let mut checker = Checker::new(script);
    for (link, message) in deliveries {
        let leaf = LEAVES.contains(&link);
        let at = Place { link, class: leaf.into(), leaf, bonchi: false, elapsed: Duration::from_secs(1) };
        let frame = Frames(&message).next().unwrap();
        match frame.header().kind {
            Kind::HIT => checker.hit(&at, frame),
            _ => drop(checker.query(&at, frame)),
        }
    }
    checker.rows(&[Sent { queries: 10, copies: 0, hits: 10 }]).try_into().unwrap()
}

#[test]
fn a_faultless_relay_passes_and_is_timed_from_when_queries_were_due() {
    for (row, delivered) in check(0.0, |_| {}).iter().zip([30, 10, 10]) {
        assert_eq!((row.lost, row.counts), (Some(0), Counts { delivered, ..Counts::default() }));
        assert_eq!(row.latency_ms.unwrap().max.round(), 1000.0);
    }
}

#[test]
fn a_loss_is_caught() {
    for (row, at) in [FIRST_QUERY, FIRST_FOR_LEAF, FIRST_HIT].into_iter().enumerate() {
        assert_eq!(check(0.0, |all| drop(all.remove(at)))[row].lost, Some(1));
    }
}

#[test]
fn a_double_is_caught_and_does_not_make_up_for_a_loss() {
    for (row, at) in [FIRST_QUERY, FIRST_FOR_LEAF, FIRST_HIT].into_iter().enumerate() {
        let row = &check(0.0, |all| all[at + 5] = all[at].clone())[row];
        assert_eq!((row.counts.doubled, row.lost), (1, Some(1)));
    }
}

#[test]
fn a_wrong_ttl_or_hop_count_is_caught() {
    for byte in [17, 18] {
        assert_eq!(check(0.0, |all| all[FIRST_QUERY].1[byte] += 1)[0].counts.wrong_ttl, 1);
        assert_eq!(check(0.0, |all| all[FIRST_HIT].1[byte] += 1)[2].counts.wrong_ttl, 1);
    }
}

#[test]
fn a_wrong_link_is_caught() {
    let [echoed, ..] = check(0.0, |all| all[FIRST_QUERY].0 = all[FIRST_HIT].0);
    let [_, other_leaf, _] = check(0.0, |all| all[FIRST_FOR_LEAF].0 ^= 1);
    let [.., stray_hit] = check(0.0, |all| all[FIRST_HIT].0 = all[FIRST_QUERY].0);
    for row in [echoed, other_leaf, stray_hit] {
        assert_eq!((row.counts.wrong_link, row.lost), (1, Some(1)));
    }
}

#[test]
fn skimming_stops_at_every_fault() {
    let plan = plan(0.0);
    let script = Script { plan: &plan, salt: Salt(0xFEED_FACE_CAFE_F00D) };
    let query =
        |stamp, ttl, hops| Header { guid: script.salt.guid(stamp), kind: Kind::QUERY, ttl, hops }.to_bytes(0);
    let from_link_0 = |sequence| Stamp::new(0, sequence, 0, 0);
    let needing_a_closer_look = [
        query(from_link_0(0), 2, 2),
        query(from_link_0(2), 3, 2),
        query(from_link_0(2), 2, 1),
        query(from_link_0(10), 2, 2),
        query(Stamp::new(0, 2, 1, 0), 2, 2),
        query(Stamp::new(0, 2, 3, 2), 2, 2),
        query(Stamp::new(1, 2, 0, 0), 2, 2),
        query(from_link_0(2).marked(true, false), 2, 2),
        query(from_link_0(2).marked(false, true), 2, 2),
    ];
    for third in needing_a_closer_look {
        let run = [query(from_link_0(0), 2, 2), query(from_link_0(1), 2, 2), third].concat();
        let (mut frames, at) =
            (Frames(&run), Place { link: 1, class: 0, leaf: false, bonchi: false, elapsed: Duration::ZERO });
        assert_eq!(Checker::new(script).skim(&at, &mut frames), 2);
        assert_eq!(frames.0, third);
    }
}

#[test]
fn an_altered_payload_is_caught() {
    assert_eq!(check(0.0, |all| all[FIRST_QUERY].1[30] ^= 1)[0].counts.altered, 1);
}

#[test]
fn the_sender_of_a_copy_may_get_the_query_but_need_not() {
    let [queries, ..] = check(1.0, |_| {});
    assert_eq!(queries.counts, Counts { delivered: 20, optional: 10, ..Counts::default() });
    assert_eq!(queries.lost, Some(0));
}

#[test]
fn deliveries_from_a_deck_are_checked_against_the_tables() {
    let mut plan = Plan::default();
    let tables = [table_of(["alpha"]), table_of(["alpha"]), table_of(["bravo"])].into();
    let links = plan.add("links", 3, Habits { tables, ..Habits::default() });
    let deck = Some(Deck::new(&plan, [(2, "alpha".to_owned())].into_iter()).into());
    plan.streams
        .push(Stream { deck, ..Stream::new("load", &(0..1), 3.0, Duration::ZERO..Duration::from_secs(1)) });
    let script = Script { plan: &plan, salt: Salt(0xFEED_FACE_CAFE_F00D) };
    let mut checker = Checker::new(script);
    // Right, doubled, echoed, against the table, and with its TTL unchanged. The third query is lost.
    for (sequence, link, ttl) in [(0, 1, 1), (0, 1, 1), (0, 0, 1), (0, 2, 1), (1, 1, 2)] {
        let mut message = Vec::new();
        script.write_query(script.stamp(0, sequence), links.start, false, &mut message);
        message[17..19].copy_from_slice(&[ttl, 3]);
        let at = Place { link, class: 0, leaf: false, bonchi: false, elapsed: Duration::ZERO };
        checker.query(&at, Frames(&message).next().unwrap());
    }
    let row = &checker.rows(&[Sent::default()])[0];
    let counts = Counts { delivered: 2, doubled: 1, wrong_link: 2, wrong_ttl: 1, ..Counts::default() };
    assert_eq!((row.expected, row.lost, row.counts), (Some(3), Some(1), counts));
}

#[test]
fn several_hits_for_one_query_are_told_apart() {
    let mut plan = plan(0.0);
    plan.streams[0].answer.as_mut().unwrap().hits = 3;
    let script = Script { plan: &plan, salt: Salt(0xFEED_FACE_CAFE_F00D) };
    let (mut checker, stamp) = (Checker::new(script), script.stamp(0, 0));
    for number in [0, 2, 2] {
        let (hit, mut message) =
            (DueHit { link: script.answerer(stamp).unwrap(), stamp, number }, Vec::new());
        script.write_hit(hit, ([127, 0, 0, 1], 1).into(), 3_000, &mut message);
        let at = Place {
            link: script.sender(stamp, 0),
            class: 0,
            leaf: false,
            bonchi: false,
            elapsed: Duration::ZERO,
        };
        checker.hit(&at, Frames(&message).next().unwrap());
    }
    let row = checker.rows(&[Sent { hits: 3, ..Sent::default() }]).pop().unwrap();
    assert_eq!((row.counts.delivered, row.counts.doubled, row.lost), (2, 1, Some(1)));
}
