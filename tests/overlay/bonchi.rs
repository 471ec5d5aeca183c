//! One servent's BONCHI, seen by scripted neighbours.

use std::io::Write;

use filbert::route::bonchi::MAX_RULES;
use filbert::wire::bonchi::{Digest, NodeId, PathStack};
use filbert::wire::vendor::{Digests, NOTICES, Neighbours, PULL, Selector, Vendor};
use filbert::wire::{ByeCode, Header, Kind};

use crate::neighbours::SHORT_PERIODS;
use crate::support::{Listener, Message, Peer, Script, Servent, eventually};

/// A neighbour with BONCHI, whose id in stacks is `id`.
fn neighbour(servent: &Servent, id: u32) -> Peer {
    let script = Script::ultrapeer().header("X-Filbert-Bonchi", "0.1");
    script.header("X-Filbert-Node", format_args!("{id:016x}")).call(servent.addr)
}

fn id_of(peer: &Peer) -> u32 {
    u64::from_str_radix(peer.handshake.get("X-Filbert-Node").unwrap(), 16).unwrap() as u32
}

fn stack(ids: &[u32]) -> PathStack {
    PathStack::of(&ids.iter().copied().map(NodeId).collect::<Vec<_>>())
}

/// A copy of `query` that has passed these nodes.
fn by_way_of(query: &Message, ids: &[u32]) -> Message {
    let hops = ids.len() as u8 - 1;
    let mut copy = query.at(query.ttl - hops, hops);
    stack(ids).write(&mut copy.payload);
    copy
}

fn stop(redundant: &[u32], kept: &[u32]) -> Message {
    Message::vendor(&Vendor::Stop { redundant: stack(redundant), kept: stack(kept) })
}

fn query() -> Message {
    Message::query("harbour", 7)
}

/// Whether a query that `from` sends with this path reaches `to`.
fn passes(from: &Peer, path: &[u32], to: &Peer) -> bool {
    let (query, marker) = (query(), query());
    let mut unruled = path.to_vec();
    unruled.iter_mut().rev().skip(1).for_each(|id| *id += 1000);
    from.send_all([&by_way_of(&query, path), &by_way_of(&marker, &unruled)]);
    to.wait_for("the marker", |message| message.guid == marker.guid);
    !to.take(|message| message.guid == query.guid).is_empty()
}

fn wait_drops(servent: &Servent, reason: &str, least: u64) {
    servent.wait_status(reason, |status| status["drops"][reason].as_u64() >= Some(least));
}

#[test]
fn only_bonchi_links_see_stacks() {
    let servent = Servent::with_workers(2, &[]);
    let (a, b, query) = (neighbour(&servent, 1), neighbour(&servent, 2), query());
    let others = [Script::ultrapeer(), Script::plain()].map(|script| script.call(servent.addr));
    let leaf = Script::leaf().header("X-Filbert-Bonchi", "0.1").call(servent.addr).sharing(&["harbour"]);
    a.send(&by_way_of(&query, &[9, 1]));
    b.expect(&by_way_of(&query, &[9, 1, id_of(&a)]));
    others.iter().chain([&leaf]).for_each(|other| other.expect(&query.at(5, 2)));
}

#[test]
fn the_worse_path_is_stopped_even_if_it_came_first() {
    let servent = Servent::with_workers(2, &[]);
    let (short, long, query) = (neighbour(&servent, 1), neighbour(&servent, 2), query());
    long.send(&by_way_of(&query, &[8, 9, 7, 2]));
    short.next(Kind::QUERY);
    short.send(&by_way_of(&query, &[8, 9, 1]));
    let got = long.wait_for("a stop", |message| matches!(message.as_vendor(), Some(Vendor::Stop { .. })));
    assert_eq!(got.payload, stop(&[9, 7, 2], &[9, 1]).payload);
}

#[test]
fn a_rule_holds_on_the_link_that_asked_until_a_reset_names_what_it_rests_on() {
    let servent = Servent::with_workers(3, &[]);
    let [source, asker, bystander] = [1, 2, 3].map(|id| neighbour(&servent, id));
    asker.send(&stop(&[9, 1, id_of(&asker)], &[9, 5]));
    asker.sync();
    assert!(!passes(&source, &[8, 9, 1], &asker));
    assert!(passes(&source, &[8, 9, 1], &bystander));

    for (lost, cleared) in [(6, false), (5, true)] {
        let reset = |radius| Vendor::Reset { radius, lost: Some(NodeId(lost)) };
        source.send(&Message::vendor(&reset(3)));
        asker.wait_for("the reset", |message| message.as_vendor() == Some(reset(2)));
        assert_eq!(passes(&source, &[9, 1], &asker), cleared);
    }
}

/// O - A - B - V, where a neighbour of V claims to have O's queries first hand, and never delivers one.
#[test]
fn a_neighbour_that_lies_about_its_path_cuts_nobody_off() {
    for claimed in [&[][..], &[77]] {
        let mut chain = vec![Servent::start(&[])];
        for workers in 1..=3 {
            chain.push(Servent::with_workers(workers, &["--peer", &chain[workers - 1].addr.to_string()]));
            chain[workers].wait_links(1);
        }
        let (asker, liar) = (Script::plain().call(chain[0].addr), neighbour(&chain[3], 77));
        let leaf = Script::leaf().call(chain[3].addr).sharing(&["harbour"]);
        let first = query();
        asker.send(&first);
        let origin = PathStack::split_off(&liar.next(Kind::QUERY).payload).unwrap().1[0].0;
        liar.send(&by_way_of(&first, &[&[origin], claimed].concat()).at(7, 0));
        chain[2].wait_status("B to be stopped", |status| {
            status["links"].as_array().unwrap().iter().any(|link| link["bonchi_rules"].as_u64() > Some(0))
        });

        let queries = Vec::from_iter((0..100).map(|_| query()));
        asker.send_all(&queries);
        for query in &queries {
            leaf.wait_for("every query", |message| message.guid == query.guid);
        }
    }
}

/// A neighbour that speaks version 0.2.
fn noticing(servent: &Servent, id: u32) -> Peer {
    let script =
        Script::ultrapeer().header("X-Filbert-Bonchi", "0.1").header("X-Filbert-Bonchi-Latest", "0.2");
    script.header("X-Filbert-Node", format_args!("{id:016x}")).call(servent.addr)
}

fn digests(selector: Selector, of: &[&Message]) -> Message {
    let header =
        |query: &Message| Header { guid: query.guid, kind: query.kind, ttl: query.ttl, hops: query.hops };
    let mut payload = Vec::new();
    Digests::write(
        selector,
        &Vec::from_iter(of.iter().map(|query| Digest::of(header(query), &query.payload))),
        &mut payload,
    );
    Message::new(Kind::VENDOR, 1, payload)
}

#[test]
fn a_copy_that_a_forged_path_withholds_is_announced_and_can_be_pulled_once() {
    let servent = Servent::with_workers(2, &[]);
    let (forger, victim, query) = (noticing(&servent, 1), noticing(&servent, 2), query());
    forger.send(&by_way_of(&query, &[2, 1]));
    let notices =
        victim.wait_for("a notice", |message| matches!(message.as_vendor(), Some(Vendor::Notices(_))));
    assert_eq!(notices.payload, digests(NOTICES, &[&query]).payload);
    victim.send(&digests(PULL, &[&query, &query, &query]));
    victim.expect(&by_way_of(&query, &[2, 1, id_of(&victim)]));
    victim.sync();
    assert_eq!(victim.take(|message| message.kind == Kind::QUERY), []);
}

#[test]
fn only_what_has_not_come_some_other_way_is_pulled() {
    let servent = Servent::with_workers(2, &[]);
    let (kept, stopped) = (noticing(&servent, 1), noticing(&servent, 2));
    let [whole, missing, spent, altered] = [(); 4].map(|()| query());
    let forged = Message::query("something else", 7).with_guid(altered.guid);
    kept.send_all(&[&whole, &spent.at(1, 0), &forged].map(|query| by_way_of(query, &[1])));
    kept.sync();
    stopped.send(&digests(NOTICES, &[&whole, &missing, &spent, &altered]));
    let pull = stopped.wait_for("a pull", |message| matches!(message.as_vendor(), Some(Vendor::Pull(_))));
    assert_eq!(pull.payload, digests(PULL, &[&missing, &spent, &altered]).payload);
}

#[test]
fn dcma_takes_notices_for_the_duplicates_that_they_stand_for() {
    let (servent, spare) =
        (Servent::start(&[&["--degree", "3"], &SHORT_PERIODS[..]].concat()), Listener::fresh());
    let (kept, redundant) = (noticing(&servent, 1), noticing(&servent, 2));
    let _knows_a_host = Script::ultrapeer().header("X-Try-Ultrapeers", spare.addr).call(servent.addr);
    eventually("a dropped link", || {
        // They end here, so we withhold them from nobody.
        let queries = [(); 40].map(|()| query().at(1, 0));
        kept.send_all(&queries.each_ref().map(|query| by_way_of(query, &[1])));
        kept.sync();
        // Its link is closed in the midst of this.
        let _ = redundant.socket().write_all(&digests(NOTICES, &queries.each_ref()[..30]).to_bytes());
        (servent.status()["dcma"]["links_dropped"] != 0).then_some(())
    });
    assert_eq!(redundant.wait_closed(), Some(ByeCode::REPLACED.0));
}

#[test]
fn a_step_of_a_dynamic_query_reaches_an_older_neighbour_with_a_stack_that_it_knows() {
    let servent = Servent::with_workers(2, &[]);
    let (source, newer, older) = (noticing(&servent, 1), noticing(&servent, 2), neighbour(&servent, 3));
    let with = |query: Message, stack: PathStack| {
        let mut query = query;
        stack.write(&mut query.payload);
        query
    };
    let (query, step) = (query(), PathStack::of_step(NodeId(9)));
    source.send(&with(query.clone(), step.clone()));
    newer.expect(&with(query.stepped(), step));
    older.expect(&with(query.stepped(), PathStack::selective(NodeId(id_of(&older)))));
}

#[test]
fn a_reset_clears_no_rule_of_another_link_with_notices_and_goes_no_further() {
    let servent = Servent::start(&[]);
    let (source, asker) = (neighbour(&servent, 1), noticing(&servent, 2));
    asker.send(&stop(&[9, 1, id_of(&asker)], &[9, 5]));
    asker.sync();
    source.send_all(&vec![Message::vendor(&Vendor::Reset { radius: 7, lost: None }); 100]);
    assert!(!passes(&source, &[9, 1], &asker));
    assert_eq!(asker.take(|message| matches!(message.as_vendor(), Some(Vendor::Reset { .. }))), []);
    wait_drops(&servent, "rate_limited", 1);
}

#[test]
fn malformed_stacks_are_dropped_and_counted_and_the_link_stays() {
    let servent = Servent::start(&[]);
    let (a, b) = (neighbour(&servent, 1), neighbour(&servent, 2));
    let too_long: Vec<u8> = (0..64).chain([16]).collect();
    for trailer in [&[][..], &[9], &[1, 0, 0, 0, 1, 0, 0, 0, 2], &too_long] {
        let mut query = query();
        query.payload.extend(trailer);
        a.send(&query);
    }
    a.send(&stop(&[9, 1], &[9]));
    assert!(passes(&a, &[9, 1], &b));
    assert_eq!(b.take(|message| message.kind == Kind::QUERY), []);
    wait_drops(&servent, "malformed", 5);
}

#[test]
fn a_burst_of_stops_is_cut_short() {
    let servent = Servent::start(&[]);
    let peer = neighbour(&servent, 1);
    let stops: Vec<_> = (100..3100).map(|fork| stop(&[fork, id_of(&peer)], &[fork])).collect();
    peer.send_all(&stops);
    wait_drops(&servent, "rate_limited", (stops.len() - MAX_RULES) as u64);
}

#[test]
fn a_lost_neighbours_list_is_dialled_unless_repair_is_by_reset_alone() {
    for (repair, dials) in [("both", true), ("lists", true), ("reset", false)] {
        let servent = Servent::start(&["--degree", "1", "--bonchi-repair", repair]);
        let (failing, other, listed) = (neighbour(&servent, 1), neighbour(&servent, 2), Listener::fresh());
        let mut list = Vec::new();
        Neighbours::write([listed.addr, servent.addr].into_iter(), &mut list);
        failing.send(&Message::new(Kind::VENDOR, 1, list));
        assert!(passes(&failing, &[9, 1], &other));
        drop(failing);
        if dials {
            Script::ultrapeer().answer(listed.accept());
        }
        servent.wait_status("the link to close", |status| status["links"].as_array().unwrap().len() == 1);
        other.sync();
        let resets = other.take(|message| matches!(message.as_vendor(), Some(Vendor::Reset { .. })));
        assert_eq!(resets.is_empty(), repair == "lists");
        assert!(listed.try_accept().is_none());
    }
}
