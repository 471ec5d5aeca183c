//! What a search tells its ultrapeer, in the servent and in `filbert search`.

use std::process::Stdio;

use filbert::wire::vendor::{self, STOP_QUERY, Vendor};
use filbert::wire::{FileRecord, Kind, Responder, ServentId};
use serde_json::Value::Null;
use serde_json::json;

use crate::driven::Driven;
use crate::support::{Listener, Message, Peer, Script};
use crate::urn_of;

fn guiding_ultrapeer(listener: &Listener) -> Peer {
    let ultrapeer = Script::ultrapeer().header("Vendor-Message", "0.2").answer(listener.accept());
    ultrapeer.send(&Message::supported(&[vendor::STATUS_RESPONSE]));
    ultrapeer
}

fn next_count(ultrapeer: &Peer) -> u16 {
    let count = |message: &Message| match Vendor::parse(&message.payload) {
        Ok(Some(Vendor::StatusResponse(kept))) if message.kind == Kind::VENDOR => Some(kept),
        _ => None,
    };
    count(&ultrapeer.wait_for("a count of results", |message| count(message).is_some())).unwrap()
}

/// Sends one hit a step, until the source `id` has offered so many files of this name.
fn answer(ultrapeer: &Peer, query: &Message, id: u8, name: &str, files: u32) -> impl Iterator<Item = ()> {
    let responder = Responder {
        addr: ([127, 0, 9, id], 1).into(),
        servent: ServentId([id; 16]),
        speed_kbps: 0,
        needs_push: false,
    };
    (0..files).map(move |index| {
        let mut payload = Vec::new();
        responder
            .write_hit(&mut payload, &[FileRecord { index, size: 1, name, urn: urn_of(&[id, index as u8]) }]);
        ultrapeer.send(&Message::new(Kind::HIT, 4, payload).with_guid(query.guid));
    })
}

/// Answers the leaf's query from one source after another, and checks the count after each.
fn check_counts(ultrapeer: &Peer) {
    let query = ultrapeer.next(Kind::QUERY);
    for (id, name, files, count) in [
        (1, "junk.exe", 60, 0),
        (2, "more junk.exe", 60, 0),
        (3, "harbour dawn.exe", 60, 0),
        (4, "Dawn at the HARBOUR.ogg", 2, 4),
        (5, "harbour_dawn.ogg", 1, 5),
    ] {
        let counts = answer(ultrapeer, &query, id, name, files).map(|()| next_count(ultrapeer));
        assert_eq!(counts.last(), Some(count), "after {name}");
    }
}

#[test]
fn in_the_servent_neither_junk_nor_one_source_ends_a_search() {
    let listener = Listener::fresh();
    let us = Driven::start(&["--mode", "leaf", "--peer", &listener.addr.to_string()]);
    let ultrapeer = guiding_ultrapeer(&listener);
    ultrapeer.sync();
    us.ok("POST", "/searches", json!({"query": "harbour dawn"}));
    check_counts(&ultrapeer);
    assert_eq!(us.wait_for("/searches/1", "/total", 183)["may_find_more"], true);
    us.ok("POST", "/searches/1/stop", Null);
    assert_eq!(next_count(&ultrapeer), STOP_QUERY);
}

#[test]
fn in_the_command_neither_junk_nor_one_source_ends_a_search() {
    let (us, listener) = (Driven::start(&[]), Listener::fresh());
    let mut command =
        us.command(&["search", "harbour", "dawn", "--wait", "60", "--peer", &listener.addr.to_string()]);
    let mut child = command.stdout(Stdio::null()).spawn().unwrap();
    check_counts(&guiding_ultrapeer(&listener));
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(us.get("/searches")["searches"], json!([]));
}

#[test]
fn the_command_says_when_it_stops_before_the_search_has() {
    let us = Driven::start(&[]);
    // Both run at once, with time to spare on a loaded machine.
    let searches = [(1, true), (2, false)].map(|(sources, says_so)| {
        let listener = Listener::fresh();
        let mut command =
            us.command(&["search", "harbour", "--wait", "3", "--peer", &listener.addr.to_string()]);
        let child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let ultrapeer = guiding_ultrapeer(&listener);
        let query = ultrapeer.next(Kind::QUERY);
        for id in 1..=sources {
            answer(&ultrapeer, &query, id, "harbour.ogg", 60).for_each(drop);
        }
        (child, says_so, ultrapeer)
    });
    for (child, says_so, _linked) in searches {
        let stderr = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
        assert_eq!(stderr.contains("a longer --wait"), says_so, "{stderr}");
    }
}

#[test]
fn an_ultrapeers_own_search_goes_on_for_more_results_than_a_leafs() {
    let listener = Listener::fresh();
    let us = Driven::start(&["--udp", "off", "--peer", &listener.addr.to_string()]);
    let neighbour = Script::ultrapeer().answer(listener.accept());
    neighbour.sync();
    us.ok("POST", "/searches", json!({"query": "harbour"}));
    let query = neighbour.next(Kind::QUERY);
    for (id, may_find_more) in [(1, true), (2, true), (3, false)] {
        answer(&neighbour, &query, id, "harbour.ogg", 50).for_each(drop);
        let search = us.wait_for("/searches/1", "/total", 50 * u32::from(id));
        assert_eq!(search["may_find_more"], may_find_more);
    }
}

#[test]
fn the_oldest_stopped_search_makes_room_and_running_ones_do_not() {
    let us = Driven::start(&[]);
    (0..16).for_each(|_| drop(us.ok("POST", "/searches", json!({"query": "harbour"}))));
    us.refused("POST", "/searches", json!({"query": "dawn"}), "limit_reached", "16 searches");
    us.ok("POST", "/searches/3/stop", Null);
    assert_eq!(us.ok("POST", "/searches", json!({"query": "dawn", "seconds": 0}))["id"], 17);
    us.refused("GET", "/searches/3", Null, "not_found", "only the last 16");
    us.wait_for("/searches/17", "/running", false);
}
