//! A leaf's queries, which its ultrapeer sends out step by step.

use std::time::Duration;

use filbert::base::link_id::LinkId;
use filbert::node::Config;
use filbert::wire::vendor::{self, STOP_QUERY, Vendor};
use filbert::wire::{Kind, Query, ServentId};

use crate::support::{Message, Script, Servent, settle};
use crate::virtual_node::{VirtualNode, addr};
use crate::{NOTHING, peers, servents};

#[test]
fn a_leafs_query_reaches_matching_leaves_and_their_hits_come_back() {
    for servent in servents(&[]) {
        let [asker, owner, other] = [&["harbour"], &["harbour"], &["winter"]]
            .map(|words| Script::leaf().call(servent.addr).sharing(words));
        let query = Message::query("harbour", 4);
        asker.send_all([&query, &query]);
        let got = owner.next(Kind::QUERY);
        assert_eq!(got, query.at(got.ttl.max(1), 1));
        let hit = owner.hit(&got, &["harbour.ogg"]);
        owner.send(&hit);
        asker.expect(&hit.stepped());

        let ultrapeer = Script::ultrapeer().call(servent.addr);
        assert_eq!(settle(&ultrapeer, [&asker, &owner, &other]), [NOTHING; 3]);
    }
}

#[test]
fn a_rare_file_is_sought_through_every_ultrapeer_within_its_max_ttl() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::ultrapeer().header("X-Max-TTL", 3).header("X-Degree", 6));
        let (ultrapeers, leaf) = ([a.sharing(&[]), b.sharing(&[])], Script::leaf().call(servent.addr));
        leaf.send(&Message::query("rare", 4));
        for ultrapeer in &ultrapeers {
            let query =
                ultrapeer.wait_for("more than a probe", |query| query.kind == Kind::QUERY && query.ttl > 1);
            assert_eq!((query.ttl, query.hops), (3, 1));
            let hit = ultrapeer.hit(&query, &["rare.ogg"]).at(2, 2);
            ultrapeer.send(&hit);
            leaf.expect(&hit.stepped());
        }
    }
}

#[test]
fn a_file_three_ultrapeers_away_is_found() {
    let mut chain = vec![Servent::start(&[])];
    for _ in 0..3 {
        chain.push(Servent::start(&["--peer", &chain.last().unwrap().addr.to_string()]));
        chain.last().unwrap().wait_links(1);
    }
    let owner = Script::leaf().call(chain[3].addr).sharing(&["rare"]);
    let asker = Script::leaf().call(chain[0].addr);
    let query = Message::query("rare", 4);
    asker.send(&query);
    let hit = owner.hit(&owner.next(Kind::QUERY), &["rare.ogg"]);
    owner.send(&hit);
    asker.expect(&hit.at(hit.ttl - 4, 4).with_guid(query.guid));
}

/// A leaf's guided search, on a virtual clock.
struct Search {
    us: VirtualNode,
    leaf: LinkId,
    ultrapeers: Vec<LinkId>,
    query: Message,
}

impl Search {
    /// The tables of the first `matching` ultrapeers hold the word.
    fn start(ultrapeers: usize, matching: usize) -> Search {
        let mut us = VirtualNode::new(Config::default(), 0);
        let script = Script::ultrapeer().header("X-Degree", 32);
        let ultrapeers = Vec::from_iter((0..ultrapeers).map(|_| us.call(&script)));
        for (at, &link) in ultrapeers.iter().enumerate() {
            us.send_table(link, &[if at < matching { "harbour" } else { "winter" }]);
        }
        let leaf = us.call(&Script::leaf().header("Vendor-Message", "0.2"));
        let flags = Query::HAS_FLAGS | Query::LEAF_GUIDED;
        let query = Message::query_of(Query { flags, ..Query::new("harbour") }, 4);
        us.send(leaf, &Message::supported(&[vendor::STATUS_REQUEST]));
        us.send(leaf, &query);
        Search { us, leaf, ultrapeers, query }
    }

    /// Lets time pass, and returns which ultrapeer was sent the query with which TTL.
    fn asked_within(&mut self, seconds: u64) -> Vec<(usize, u8)> {
        self.asked_in(Duration::from_secs(seconds))
    }

    fn asked_in(&mut self, time: Duration) -> Vec<(usize, u8)> {
        self.us.pass(time);
        let ttls =
            |(at, &link)| self.us.take(link, Kind::QUERY).into_iter().map(move |query| (at, query.ttl));
        self.ultrapeers.iter().enumerate().flat_map(ttls).collect()
    }

    fn answer(&mut self, ultrapeer: usize, hits_of_ten: usize) {
        self.answer_with(ultrapeer, hits_of_ten, "harbour.ogg");
    }

    fn answer_with(&mut self, ultrapeer: usize, hits_of_ten: usize, name: &str) {
        let hit = self.query.hit(addr("203.0.113.1:6346"), ServentId([2; 16]), &[name; 10]);
        (0..hits_of_ten).for_each(|_| self.us.send(self.ultrapeers[ultrapeer], &hit));
    }

    fn report(&mut self, from: LinkId, kept: u16) {
        self.us.send(from, &Message::vendor(&Vendor::StatusResponse(kept)).with_guid(self.query.guid));
    }
}

fn all_in_full(ultrapeers: usize) -> Vec<(usize, u8)> {
    (0..ultrapeers).map(|at| (at, 4)).collect()
}

#[test]
fn a_popular_query_ends_with_its_probes() {
    let mut search = Search::start(10, 2);
    assert_eq!(search.asked_within(0), [(0, 1), (1, 1)]);
    (0..2).for_each(|at| search.answer(at, 3));
    assert_eq!(search.asked_within(60), []);
    assert_eq!(search.us.take(search.leaf, Kind::HIT).len(), 6);
}

#[test]
fn a_query_without_results_goes_everywhere_and_faster_once_it_has_gone_far() {
    for ultrapeers in [1, 3, 8, 32] {
        let mut search = Search::start(ultrapeers, 0);
        let mut asked = search.asked_in(Duration::from_millis(9500));
        assert_eq!(asked.len(), 1, "2.4 s for each of four hops");
        asked.extend(search.asked_within(55));
        asked.sort();
        assert_eq!(asked, all_in_full(ultrapeers));
    }
}

#[test]
fn a_popular_query_waits_for_slow_answers_before_it_floods() {
    let mut search = Search::start(32, 32);
    let probed = search.asked_in(Duration::from_millis(1600));
    assert!(probed.len() == 3 && probed.iter().all(|&(_, ttl)| ttl == 1), "{probed:?}");
    probed.iter().for_each(|&(at, _)| search.answer(at, 3));
    assert_eq!(search.asked_within(100), []);
}

#[test]
fn a_search_that_keeps_finding_a_little_keeps_its_pace_and_lives_to_ask_every_link() {
    let mut search = Search::start(32, 0);
    search.report(search.leaf, 5);
    let mut times = Vec::new();
    for tenth in 0..3100 {
        times.extend(search.asked_in(Duration::from_millis(100)).into_iter().map(|(_, ttl)| (tenth, ttl)));
    }
    assert_eq!(times.len(), 32);
    assert!(times.windows(2).all(|pair| pair[1].0 - pair[0].0 >= 24 * i32::from(pair[0].1) - 1), "{times:?}");
}

#[test]
fn results_that_do_not_match_the_words_do_not_count() {
    let mut search = Search::start(8, 3);
    search.asked_within(0).into_iter().for_each(|(at, _)| search.answer_with(at, 6, "cheap pills.exe"));
    assert_eq!(search.asked_within(30), all_in_full(8));
}

#[test]
fn one_neighbours_junk_neither_ends_nor_slows_a_search() {
    let mut search = Search::start(8, 1);
    assert_eq!(search.asked_within(0), [(0, 1)]);
    search.answer(0, 100);
    search.report(search.ultrapeers[0], STOP_QUERY);
    assert_eq!(search.asked_within(30), all_in_full(8));
}

#[test]
fn the_results_that_a_leaf_kept_are_the_ones_that_count() {
    for (kept, goes_on) in [(0, true), (50, false), (STOP_QUERY, false)] {
        let mut search = Search::start(8, 2);
        search.asked_within(0);
        let request = Message::vendor(&Vendor::StatusRequest).with_guid(search.query.guid);
        assert!(search.us.take(search.leaf, Kind::VENDOR).contains(&request));
        (0..2).for_each(|at| search.answer(at, if goes_on { 10 } else { 0 }));
        search.report(search.leaf, kept);
        assert_eq!(search.asked_within(60), all_in_full(if goes_on { 8 } else { 0 }));
    }
}
