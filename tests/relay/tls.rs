//! Links inside TLS, with rustls's own connections as the neighbours.

use std::io::{Read, Write};
use std::time::Duration;

use filbert::node::{Config, Event, HANDSHAKE_TIMEOUT};
use filbert::wire::handshake::{self, Block};
use filbert::wire::{Kind, MAX_QUERY};

use crate::support::{Listener, Message, Script, Servent, Tls, connect, read_block, settle, tls_hello};
use crate::virtual_node::{VirtualNode, addr};
use crate::{NOTHING, servents};

fn tls_links(servent: &Servent, count: usize) -> usize {
    let status = servent.wait_links(count);
    status["links"].as_array().unwrap().iter().filter(|link| link["tls"] == true).count()
}

#[test]
fn links_relay_however_they_came_to_tls_and_end_with_a_bye() {
    for mut servent in servents(&[]) {
        let [upgraded, direct] = [Tls::Upgrade, Tls::Direct].map(|tls| Script::ultrapeer().tls(tls));
        let scripts =
            [upgraded.clone().deflate(), upgraded, direct.clone().deflate(), direct, Script::plain()];
        let peers = scripts.map(|script| script.call(servent.addr));
        assert_eq!(tls_links(&servent, 5), 4);
        for (at, sender) in peers.iter().enumerate() {
            // Enough for several records, which the reads cut.
            let queries = Vec::from_iter((0..40).map(|_| Message::query(&"x".repeat(MAX_QUERY / 2), 3)));
            sender.send_all(&queries);
            let receiver = &peers[(at + 1) % peers.len()];
            queries.iter().for_each(|query| receiver.expect(&query.clone().at(2, 1)));
        }
        servent.terminate();
        assert_eq!(peers.each_ref().map(|peer| peer.wait_closed()), [Some(200); 5]);
    }
}

#[test]
fn our_call_opens_in_plain_text_and_upgrades_if_the_other_side_agrees() {
    for (script, expected) in [(Script::ultrapeer().deflate().tls(Tls::Upgrade), 1), (Script::ultrapeer(), 0)]
    {
        let listener = Listener::fresh();
        let servent = Servent::start(&["--peer", &listener.addr.to_string()]);
        let peer = script.answer(listener.accept());
        assert_eq!(peer.handshake.get("Upgrade"), Some("TLS/1.0"));
        assert_eq!(peer.handshake.get("Connection").is_some(), expected == 1);
        assert_eq!(tls_links(&servent, 1), expected);
    }
}

#[test]
fn two_filberts_use_tls_unless_either_has_it_off() {
    for (caller, callee, expected) in [("on", "on", 1), ("off", "on", 0), ("on", "off", 0)] {
        let callee = Servent::start(&["--tls", callee]);
        let caller = Servent::start(&["--tls", caller, "--peer", &callee.addr.to_string()]);
        assert_eq!([&caller, &callee].map(|servent| tls_links(servent, 1)), [expected; 2]);
    }
}

#[test]
fn an_offer_that_is_not_confirmed_or_is_made_inside_tls_changes_nothing() {
    let servent = Servent::start(&[]);
    let offers = Script::ultrapeer().header("Upgrade", "TLS/1.0");
    let plain = offers.call(servent.addr);
    assert_eq!(plain.handshake.get("Connection"), Some("Upgrade"));
    let direct = offers.tls(Tls::Direct).call(servent.addr);
    assert_eq!(direct.handshake.get("Upgrade"), None);
    assert_eq!(tls_links(&servent, 2), 1);
}

#[test]
fn nothing_that_we_announce_invites_a_call_in_tls() {
    let servent = Servent::start(&[]);
    let peer = Script::ultrapeer().header("Vendor-Message", "0.2").tls(Tls::Upgrade).call(servent.addr);
    assert_eq!(peer.handshake.get("X-Features").filter(|features| features.contains("tls")), None);
    peer.send(&Message::ping(1));
    peer.sync();
    let said = peer.take(|message| [Kind::PONG, Kind::VENDOR].contains(&message.kind));
    assert!(said.len() >= 2, "{said:?}");
    assert!(!said.iter().any(|message| message.payload.windows(3).any(|word| word == b"TLS")), "{said:?}");
}

#[test]
fn failed_and_unfinished_handshakes_cost_only_their_own_connections() {
    for servent in servents(&[]) {
        let [a, b] = [Tls::Upgrade, Tls::Direct].map(|tls| Script::plain().tls(tls).call(servent.addr));
        let hello = tls_hello();
        let openings = [&hello[..], &hello[..40]].into_iter().cycle().take(200);
        let _unfinished = Vec::from_iter(openings.map(|opening| {
            let mut stream = connect(servent.addr);
            stream.write_all(opening).unwrap();
            stream
        }));

        let mut upgraded = connect(servent.addr);
        upgraded.write_all(&Script::plain().tls(Tls::Upgrade).block(handshake::CONNECT).finish()).unwrap();
        read_block(&mut upgraded).unwrap();
        upgraded.write_all(b"GNUTELLA/0.6 200 OK\r\nConnection: Upgrade\r\n\r\nno hello at all").unwrap();
        let mut direct = connect(servent.addr);
        direct.write_all(b"\x16\x03\x01\x00\x04\x01\x00\x00\x00").unwrap();
        for mut failed in [upgraded, direct] {
            failed.read_to_end(&mut Vec::new()).unwrap();
            let line = servent.wait_log(&format!("no link to {}", failed.local_addr().unwrap()));
            assert!(line.contains("TLS failed"), "{line}");
        }

        assert_eq!(settle(&a, [&b]), [NOTHING]);
        let _late = Script::plain().tls(Tls::Direct).call(servent.addr);
        assert_eq!(tls_links(&servent, 3), 3);
    }
}

/// gtk-gnutella hangs up on a handshake for which it has not had to wait.
#[test]
fn no_hello_is_answered_at_once() {
    let (servent, hello) = (Servent::start(&[]), tls_hello());
    for _ in 0..20 {
        let (mut stream, start) = (connect(servent.addr), std::time::Instant::now());
        stream.write_all(&hello).unwrap();
        stream.read_exact(&mut [0]).unwrap();
        assert!(start.elapsed().as_micros() >= 1_500, "{:?}", start.elapsed());
    }
}

#[test]
fn a_slow_handshake_holds_no_slot_and_ends_in_time() {
    let mut us = VirtualNode::new(Config { max_peers: 1, ..Config::default() }, 0);
    let [upgraded, direct] = ["203.0.113.8:1", "203.0.113.9:1"].map(|peer| us.open(addr(peer), None));
    let greeting = Script::ultrapeer().tls(Tls::Upgrade).block(handshake::CONNECT).finish();
    us.node.handle_bytes(us.now, upgraded, &greeting);
    let answer = us.node.output(upgraded).concat();
    us.node.handle_written(us.now, upgraded, answer.len());
    assert_eq!(Block::parse(&answer).get("Upgrade"), Some("TLS/1.0"));
    us.send_bytes(upgraded, b"GNUTELLA/0.6 200 OK\r\nConnection: upgrade\r\n\r\n\x16\x03");
    us.send_bytes(direct, b"\x16\x03");
    let started =
        [upgraded, direct].map(|link| Event::StartTls { link, we_called: false, head: vec![0x16, 3] });
    assert_eq!(std::mem::take(&mut us.events), started);

    let other = us.call(&Script::ultrapeer());
    us.pass(HANDSHAKE_TIMEOUT + Duration::from_secs(1));
    assert_eq!(us.events, [Event::Close(upgraded), Event::Close(direct)]);
    assert_eq!(Vec::from_iter(us.node.snapshot(us.now).links.iter().map(|link| link.id)), [other]);
}

#[test]
fn the_window_holds_inside_tls() {
    let servent = Servent::start(&["--window", "4096"]);
    let [sender, watcher, slow] = [(); 3].map(|()| Script::plain().tls(Tls::Upgrade).call(servent.addr));
    let has_answered = |link: &serde_json::Value| !link["round_trip_ms"].is_null();
    servent.wait_status("pongs", |status| status["links"].as_array().unwrap().iter().all(has_answered));
    slow.answer_pings(false);
    let queries = Vec::from_iter((0..200).map(|_| Message::query(&"x".repeat(100), 3)));
    sender.send_all(&queries);
    watcher.wait_for("the last query", |message| message.guid == queries[199].guid);
    slow.sync();
    let got: usize = slow.take_routed().iter().map(|query| query.to_bytes().len()).sum();
    assert!((1..=4096).contains(&got), "{got} bytes");
}

#[test]
fn a_limit_on_uploads_cuts_a_message_into_records_that_add_up() {
    let servent = Servent::start(&["--max-upload", "40000"]);
    let [sender, receiver] = [(); 2].map(|()| Script::plain().tls(Tls::Direct).call(servent.addr));
    let query = Message::query(&"x".repeat(1000), 3);
    sender.send(&query);
    receiver.expect(&query.at(2, 1));
}
