use super::*;
use crate::wire::bonchi::{Digest, Version};

const US: NodeId = NodeId(0);

fn ids(names: &str) -> Vec<NodeId> {
    names.bytes().map(|name| NodeId(name.into())).collect()
}

/// A path that starts with `*` starts selectively.
fn path(names: &str) -> PathStack {
    let mut path = PathStack::of(&ids(names.trim_start_matches('*')));
    path.first_is_selective = names.starts_with('*');
    path
}

/// It came by the link that is named after its last node.
fn copy(names: &str) -> QueryCopy {
    let path = path(names);
    let from = LinkId::new(0, path[path.len() - 1].0 as u16, 0);
    QueryCopy { from, ttl: 3, hops: path.len() as u8 - 1, path }
}

fn at(millis: u64) -> Tick {
    Tick::ZERO + Duration::from_millis(millis)
}

fn rule(redundant: &str, kept: &str) -> Rules {
    let mut rules = Rules::new(1);
    assert!(rules.insert(Tick::ZERO, &ids(redundant), &ids(kept)));
    rules
}

fn withholds(rules: &mut Rules, names: &str) -> bool {
    rules.find(Tick::ZERO, &Endings::of(&path(names))).is_some()
}

#[test]
fn the_longer_branch_from_the_last_shared_node_is_stopped_whichever_came_first() {
    let (short, long, branches) = (copy("XAB"), copy("XACD"), (ids("ACD"), ids("AB")));
    let stop = Some(Stop { link: long.from, redundant: &branches.0, kept: &branches.1 });
    assert_eq!(find_stop(US, &short, &long), stop);
    assert_eq!(find_stop(US, &long, &short), stop);
}

#[test]
fn a_tie_falls_the_same_way_for_every_origin_and_as_the_best_copy_does() {
    let stopped = find_stop(US, &copy("AB"), &copy("AC")).unwrap().link;
    for origin in "DEFGHIJK".chars() {
        let (b, c, paths) = (copy(&format!("{origin}AB")), copy(&format!("{origin}AC")), Paths::new(64));
        assert_eq!(find_stop(US, &c, &b).unwrap().link, stopped);
        assert!(paths.offer(Tick::ZERO, US, GuidHash(1), &b).is_none());
        assert_eq!(paths.offer(Tick::ZERO, US, GuidHash(1), &c).unwrap().beaten, stopped == b.from);
    }
}

#[test]
fn nothing_is_stopped_without_a_fork_that_flooded() {
    for (a, b) in [("AB", "CD"), ("*AB", "*ACD"), ("AB", "ACB")] {
        assert_eq!(find_stop(US, &copy(a), &copy(b)), None, "{a} {b}");
    }
}

#[test]
fn a_rule_withholds_the_paths_that_end_in_it() {
    let mut rules = rule("ACD", "AB");
    assert!(["ACD", "XYACD", "*XACD", "BACD"].iter().all(|path| withholds(&mut rules, path)));
    assert!(!["CD", "XCD", "AXCD", "*ACD", "*BACD"].iter().any(|path| withholds(&mut rules, path)));
}

#[test]
fn a_reset_clears_the_rules_that_rest_on_the_lost_node() {
    for (lost, left) in [(Some(b'X'), 1), (Some(b'B'), 0), (Some(b'A'), 0), (None, 0)] {
        let mut rules = rule("ACD", "AB");
        rules.reset(lost.map(|name| NodeId(name.into())));
        assert_eq!(rules.len(), left, "{lost:?}");
    }
}

#[test]
fn rules_are_capped_and_expire_sooner_when_idle() {
    let mut rules = rule("ACD", "AB");
    let taken = (1000..5000).filter(|&fork| rules.insert(Tick::ZERO, &[NodeId(fork), US], &[NodeId(fork)]));
    assert_eq!(taken.count(), MAX_RULES - 1);
    for (seconds, left) in [(100, MAX_RULES), (200, 1), (599, 1), (600, 0)] {
        rules.find(at(1000 * seconds), &Endings::of(&path("ACD")));
        rules.expire(at(1000 * seconds), Version::First);
        assert_eq!(rules.len(), left, "{seconds} s");
    }
}

#[test]
fn with_notices_a_rule_lasts_as_long_as_it_is_used() {
    let mut rules = rule("ACD", "AB");
    for minute in [9, 18, 27] {
        rules.expire(at(60_000 * minute), Version::WithNotices);
        assert!(rules.find(at(60_000 * minute), &Endings::of(&path("ACD"))).is_some());
    }
    rules.expire(at(60_000 * 37), Version::WithNotices);
    assert!(rules.is_empty());
}

/// A copy of one query that the step `step` has sent.
fn step_copy(step: u32, link: u16, hops: u8) -> QueryCopy {
    QueryCopy { from: LinkId::new(0, link, 1), ttl: 2, hops, path: PathStack::of_step(NodeId(step)) }
}

#[test]
fn of_a_steps_copies_the_nearest_is_kept_and_a_later_step_only_if_it_brings_news() {
    let (paths, link) = (Paths::new(64), |slot| Some(LinkId::new(0, slot, 1)));
    let offer = |copy, is_news| paths.offer_step(Tick::ZERO, GuidHash(7), &copy, is_news);
    assert_eq!(offer(step_copy(1, 0, 3), true), None);
    assert_eq!(offer(step_copy(1, 1, 2), false), link(0));
    assert_eq!(offer(step_copy(1, 2, 3), false), link(2));
    assert_eq!(offer(step_copy(1, 1, 2), false), None);
    assert_eq!(offer(step_copy(2, 1, 1), false), link(1));
    assert_eq!(offer(step_copy(3, 4, 1), true), None);
}

#[test]
fn a_copy_can_be_pulled_once_and_only_after_its_notice() {
    let (mut notices, digest) = (Notices::default(), Digest(2));
    notices.withhold(Tick::ZERO, Withheld { digest, source: LinkId::LOCAL, place: 0..0, rule: None });
    assert!(notices.pull(digest).is_none());
    assert_eq!(notices.take_untold().collect::<Vec<_>>(), [digest]);
    assert!(notices.pull(digest).is_some() && notices.pull(digest).is_none());
}

#[test]
fn a_step_recurs_only_when_another_query_takes_it() {
    let heard = Heard::new(64, 1);
    let taken = [2, 3, 4].map(|digest| heard.step_recurs(Tick::ZERO, NodeId(1), Digest(digest)));
    assert_eq!(taken, [false, false, true]);
}

#[test]
fn a_spent_query_is_still_missed_in_a_copy_that_goes_on() {
    let (heard, spent, goes_on) = (Heard::new(64, 1), Digest(2), Digest(3));
    let missed = || [spent, goes_on].map(|copy| heard.weigh(Tick::ZERO, copy) == Noticed::Missing);
    assert_eq!(missed(), [true, true]);
    heard.note(Tick::ZERO, spent, GuidHash(1));
    assert_eq!(missed(), [false, true]);
    heard.note(Tick::ZERO, goes_on, GuidHash(1));
    assert_eq!(missed(), [false, false]);
}

#[test]
fn only_the_first_notice_of_a_query_leads_to_its_route() {
    let heard = Heard::new(64, 1);
    heard.note(Tick::ZERO, Digest(3), GuidHash(7));
    let noticed = [2, 3].map(|copy| heard.weigh(Tick::ZERO, Digest(copy)));
    assert_eq!(noticed, [Some(GuidHash(7)), None].map(|route| Noticed::Duplicate { route }));
}

#[test]
fn a_reset_is_passed_on_once_and_holds_down_only_what_it_clears() {
    let (mut resets, lost) = (Resets::default(), Some(ids("B")[0]));
    let passed = [(0, 3), (10, 3), (20, 4), (520, 1)]
        .map(|(millis, radius)| resets.admit(at(millis), Reset { lost, radius }).is_some());
    assert_eq!(passed, [true, false, true, true]);
    let held = [(1500, "AB"), (1500, "AC"), (1520, "AB")]
        .map(|(millis, kept)| resets.hold_down(at(millis), &ids(kept)));
    assert_eq!(held, [true, false, false]);
}

#[test]
fn a_storm_of_resets_becomes_one_that_clears_everything() {
    let mut resets = Resets::default();
    let storm =
        (0..1000).filter_map(|node| resets.admit(at(0), Reset { lost: Some(NodeId(node)), radius: 4 }));
    let passed: Vec<_> = storm.collect();
    assert_eq!((passed.len(), passed[8].lost), (9, None));
    assert!(resets.hold_down(at(999), &ids("XY")));
}
