//! Time-outs and pacing, on a virtual clock.

use std::time::Duration;

use filbert::base::tick::Tick;
use filbert::node::{Config, Event};
use filbert::overlay::{Dial, Outcome};
use filbert::wire::qrp::{Receiver, WordHash};
use filbert::wire::{Bye, ByeCode, Kind};

use crate::support::Script;
use crate::virtual_node::{STEP, VirtualNode, addr};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_handshake_gets_ten_seconds_however_it_trickles() {
    let mut us = VirtualNode::new(Config::default(), 0);
    let [silent, slow] = ["203.0.113.1:1", "203.0.113.2:1"].map(|peer| us.open(addr(peer), None));
    us.send_bytes(slow, b"GNUTELLA CONNECT/0.6\r\n");
    for _ in 0..10 {
        assert_eq!(us.events, []);
        us.send_bytes(slow, b"X-Slow: 1\r\n");
        us.pass(SECOND);
    }
    assert_eq!(us.events, [Event::Close(silent), Event::Close(slow)]);
}

#[test]
fn with_no_descriptor_left_a_new_caller_still_gets_a_second() {
    let mut us = VirtualNode::new(Config::default(), 0);
    let silent = us.open(addr("203.0.113.1:1"), None);
    us.pass(SECOND);
    us.open(addr("203.0.113.2:1"), None);
    us.node.free_descriptors(us.now);
    us.pass(STEP);
    assert_eq!(us.events, [Event::Close(silent)]);
}

#[test]
fn a_quiet_link_is_kept_alive_and_a_dead_one_gets_bye_406() {
    for script in [Script::ultrapeer(), Script::leaf(), Script::plain()] {
        let mut us = VirtualNode::new(Config { degree: 0, ..Config::default() }, 0);
        let [quiet, dead] = [(); 2].map(|()| us.call(&script));
        us.mute.push(dead);
        us.pass(600 * SECOND);
        assert!(us.take(quiet, Kind::PING).iter().filter(|ping| ping.is_link_ping()).count() >= 9);
        assert_eq!(us.take(quiet, Kind::BYE), []);
        assert_eq!(Bye::parse(&us.take(dead, Kind::BYE)[0].payload).unwrap().code, ByeCode::SILENT);
        assert_eq!(us.node.link_count(), 1);
    }
}

#[test]
fn our_table_goes_out_within_two_seconds_and_is_then_paced() {
    let mut us = VirtualNode::new(Config::default(), 0);
    let [ultrapeer, leaf] = [Script::ultrapeer(), Script::leaf()].map(|script| us.call(&script));
    let mut receiver = Receiver::default();
    let mut updates_and_has = |us: &mut VirtualNode, word: &str| {
        let messages = us.take(ultrapeer, Kind::QRP);
        messages.iter().for_each(|message| assert!(receiver.apply(&message.payload).is_ok()));
        (messages.len(), receiver.table().unwrap().contains(WordHash::of(word)))
    };
    for word in ["harbour", "winter"] {
        us.send_table(leaf, &[word]);
        us.pass(2 * SECOND);
        assert!(updates_and_has(&mut us, word).1);
    }

    for second in 0..120 {
        us.send_table(leaf, &[&format!("word{second}")]);
        us.pass(SECOND);
    }
    us.pass(10 * SECOND);
    let (updates, has_the_last) = updates_and_has(&mut us, "word119");
    assert!(updates <= 20 && has_the_last, "{updates} updates");

    us.node.handle_closed(us.now, leaf, "it left");
    us.pass(11 * SECOND);
    assert_eq!(updates_and_has(&mut us, "word119"), (1, false));
}

/// The times of the calls that a node makes within `time`, when each ends the same way.
fn calls(mut us: VirtualNode, time: Duration, outcome: Outcome) -> Vec<Duration> {
    let mut calls = Vec::new();
    while us.now - Tick::ZERO < time {
        us.pass(STEP);
        for dial in us.dials() {
            assert!(!matches!(dial, Dial::ConnectBack(_)));
            us.node.shared().overlay.lock().end_dial(us.now, dial, outcome);
            calls.push(us.now - Tick::ZERO);
        }
    }
    calls
}

#[test]
fn redialling_backs_off_and_never_gives_up() {
    let with_host = VirtualNode::new(Config::default(), 0);
    with_host.node.shared().add_hosts([addr("203.0.113.1:6346")]);
    for (us, longest) in [(VirtualNode::new(Config::default(), 1), 60), (with_host, 2300)] {
        let (longest, time) = (longest * SECOND, 5 * 3600 * SECOND);
        let calls = calls(us, time, Outcome::Failed);
        let gaps = Vec::from_iter(calls.windows(2).map(|pair| pair[1] - pair[0]));
        assert!(gaps[..8].is_sorted() && gaps[8..].iter().all(|&gap| gap > longest / 2 && gap < longest));
        assert!(time - calls[calls.len() - 1] < longest);
    }
}

/// gtk-gnutella bans an address that calls more than twice a minute.
#[test]
fn a_peer_that_keeps_refusing_is_not_called_into_a_ban() {
    let calls = |code| calls(VirtualNode::new(Config::default(), 1), 600 * SECOND, Outcome::Refused(code));
    assert!(calls(503).windows(3).all(|calls| calls[2] - calls[0] >= 60 * SECOND));
    assert!(calls(429).windows(2).all(|calls| calls[1] - calls[0] > 300 * SECOND));
    assert!(calls(503).len() > 5 && calls(429).len() == 2);
}
