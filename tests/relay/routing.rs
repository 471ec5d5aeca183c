//! Who gets a message, and with what TTL and hops.

use std::collections::BTreeMap;
use std::sync::Barrier;

use filbert::wire::{Extensions, Kind, Push, Query};

use crate::support::{Message, Peer, Script, settle};
use crate::{NOTHING, expect_drops, peers, servents};

#[test]
fn a_query_goes_once_to_every_other_link_byte_for_byte() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::ultrapeer());
        let [c, d] = [Script::plain(), Script::version_04()].map(|script| script.call(servent.addr));
        let extensions = Extensions(b"urn:\x1C<xml/>\x1C\xC3\x82ZZ\x42\x1C\xFF\0");
        let query =
            Message::query_of(Query { flags: 0x8123, text: b"Odd  \xFF text", extensions }, 3).at(3, 1);
        a.send(&query);
        assert_eq!(settle(&a, [&b, &c, &d]), [(); 3].map(|()| [query.at(2, 2)]));

        let back = Message::query("from the old one", 2);
        d.send(&back);
        assert_eq!(settle(&d, [&a, &b, &c]), [(); 3].map(|()| [back.at(1, 1)]));
        assert_eq!(settle(&a, [&d]), [NOTHING]);
    }
}

#[test]
fn a_query_with_no_ttl_to_spare_stops_here() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::plain());
        a.send_all(&[Message::query("last hop", 1), Message::query("past the last hop", 0)]);
        assert_eq!(settle(&a, [&b]), [NOTHING]);
    }
}

#[test]
fn ttl_and_hops_together_are_trimmed_to_the_maximum() {
    for (flags, max) in [(&[][..], 7), (&["--max-ttl", "4"], 4)] {
        for servent in servents(flags) {
            let [a, b] = peers(&servent, Script::plain());
            for (ttl, hops) in [(255, max - 1), (5, max), (255, 255)] {
                a.send(&Message::query("too far", ttl).at(ttl, hops));
            }
            for (ttl, hops) in [(255, 0), (max, 0), (max, 1), (9, max - 2)] {
                let query = Message::query("greedy", ttl).at(ttl, hops);
                a.send(&query);
                assert_eq!(b.next(Kind::QUERY), query.at(max - hops - 1, hops + 1));
            }
        }
    }
}

#[test]
fn duplicates_are_dropped_and_counted() {
    for servent in servents(&[]) {
        let [a, b, c] = peers(&servent, Script::plain());
        let query = Message::query("twice", 3);
        a.send_all([&query, &query]);
        assert_eq!(settle(&a, [&b, &c]), [[query.stepped()], [query.stepped()]]);
        b.send_all([&query, &query.at(6, 0)]);
        assert_eq!(settle(&b, [&a, &c]), [NOTHING; 2]);
        expect_drops(&servent, "duplicate", 3);
    }
}

#[test]
fn a_query_that_came_with_ttl_1_is_revived_once() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::ultrapeer());
        let leaf = Script::leaf().call(servent.addr).sharing(&["probe"]);
        let probe = Message::query("probe", 1);
        a.send_all([&probe, &probe]);
        assert_eq!(settle(&a, [&b, &leaf]), [vec![], vec![probe.at(1, 1)]]);
        a.send_all(&[probe.at(3, 0), probe.at(4, 0)]);
        assert_eq!(settle(&a, [&b, &leaf]), [vec![probe.at(2, 1)], vec![]]);

        let hit = b.hit(&probe.at(2, 1), &["probe.txt"]);
        b.send(&hit);
        a.expect(&hit.stepped());
    }
}

#[test]
fn copies_that_race_in_leave_once() {
    const ROUNDS: usize = 20;
    for servent in servents(&[]) {
        let racers: [Peer; 4] = peers(&servent, Script::plain());
        let watcher = Script::plain().call(servent.addr);
        let (start, mut got) = (Barrier::new(racers.len()), BTreeMap::<_, Vec<usize>>::new());
        for _ in 0..ROUNDS {
            let queries = Vec::from_iter((0..10).map(|_| Message::query("race", 3)));
            std::thread::scope(|scope| {
                for racer in &racers {
                    scope.spawn(|| {
                        start.wait();
                        racer.send_all(&queries);
                        racer.sync();
                    });
                }
            });
            queries.iter().for_each(|query| watcher.expect(&query.stepped()));
        }

        let everyone = Vec::from_iter(racers.iter().chain([&watcher]));
        for sender in &racers {
            for (at, receiver) in everyone.iter().enumerate().filter(|(_, peer)| peer.addr != sender.addr) {
                let [queries] = settle(sender, [receiver]);
                queries.iter().for_each(|query| got.entry(query.guid).or_default().push(at));
            }
        }
        assert_eq!(got.len(), ROUNDS * 10);
        for mut receivers in got.into_values() {
            receivers.sort();
            let all_but = |winner| (0..racers.len()).filter(move |&at| at != winner);
            assert!((0..racers.len()).any(|winner| all_but(winner).eq(receivers.clone())), "{receivers:?}");
        }
        expect_drops(&servent, "duplicate", 3 * 10 * ROUNDS as u64);
    }
}

#[test]
fn links_that_reset_during_a_fan_out_cost_the_others_nothing() {
    for servent in servents(&[]) {
        let [a, b, c] = peers(&servent, Script::plain());
        let victims: [Peer; 12] = peers(&servent, Script::plain());
        for victim in victims {
            let queries = Vec::from_iter((0..20).map(|_| Message::query("fan out", 3)));
            a.send_all(&queries[..10]);
            victim.reset();
            a.send_all(&queries[10..]);
            let expected = Vec::from_iter(queries.iter().map(Message::stepped));
            assert_eq!(settle(&a, [&b, &c]), [expected.clone(), expected]);
        }
        servent.wait_links(3);
    }
}

#[test]
fn a_hit_retraces_its_query() {
    for servent in servents(&[]) {
        let [a, b, c] = peers(&servent, Script::plain());
        let query = Message::query("harbour", 3);
        a.send(&query);
        let hit = b.hit(&b.next(Kind::QUERY), &["harbour.ogg"]);
        c.next(Kind::QUERY);
        // Replies are not trimmed to the maximum TTL, and may repeat.
        b.send_all([&hit, &hit, &hit.at(9, 4)]);
        assert_eq!(settle(&b, [&a, &c]), [vec![hit.stepped(), hit.stepped(), hit.at(8, 5)], vec![]]);

        b.send(&b.hit(&Message::query("never asked", 3), &["unasked.ogg"]));
        assert_eq!(settle(&b, [&a, &c]), [NOTHING; 2]);
        expect_drops(&servent, "no_route", 1);

        a.send(&a.hit(&query, &["to myself.ogg"]));
        assert_eq!(settle(&a, [&b, &c]), [NOTHING; 2]);
        assert_eq!(settle(&b, [&a]), [NOTHING]);
    }
}

#[test]
fn a_push_follows_the_servent_id_in_hits() {
    for servent in servents(&[]) {
        let [a, b, c] = peers(&servent, Script::plain());
        let push = || Message::push(Push { servent: b.id, index: 1, addr: a.addr }, 4);
        a.send_all(&[push(), Message::query("harbour", 3)]);
        b.send(&b.hit(&b.next(Kind::QUERY), &["harbour.ogg"]));
        a.next(Kind::HIT);
        c.next(Kind::QUERY);
        expect_drops(&servent, "no_route", 1);

        let push = push();
        a.send(&push);
        assert_eq!(settle(&a, [&b, &c]), [vec![push.stepped()], vec![]]);
    }
}

#[test]
fn a_reply_for_a_closed_link_never_reaches_whoever_took_its_slot() {
    for servent in servents(&[]) {
        let [a, b, c, d] = peers(&servent, Script::plain());
        let (query, other) = (Message::query("late", 3), Message::query("other", 3));
        b.send(&other);
        a.send_all([&query, &a.hit(&a.next(Kind::QUERY), &["other.ogg"])]);
        b.next(Kind::HIT);
        settle(&a, [&b, &c, &d]);
        settle(&b, [&c, &d]);
        let push = Message::push(Push { servent: a.id, index: 1, addr: b.addr }, 4);
        drop(a);
        servent.wait_links(3);

        let heirs: [Peer; 4] = peers(&servent, Script::plain());
        b.send_all([&b.hit(&query.stepped(), &["late.ogg"]), &push]);
        assert_eq!(settle(&b, heirs.each_ref()), [NOTHING; 4]);
        assert_eq!(settle(&b, [&c, &d]), [NOTHING; 2]);
        expect_drops(&servent, "link_gone", 2);
    }
}

#[test]
fn a_stream_may_be_cut_anywhere() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::plain());
        for cut in 1..Message::query("cut", 3).to_bytes().len() {
            let (before, query) = (Message::query("before", 3), Message::query("cut", 3));
            let bytes = query.to_bytes();
            a.send_bytes(&[&before.to_bytes(), &bytes[..cut]].concat());
            assert_eq!(b.next(Kind::QUERY), before.stepped());
            a.send_bytes(&bytes[cut..]);
            assert_eq!(b.next(Kind::QUERY), query.stepped());
        }
    }
}
