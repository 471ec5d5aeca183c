//! Versions, roles, slots, and how a link ends.

use std::io::Write;

use filbert::wire::handshake::{self, Block, StartLine};
use filbert::wire::{Kind, USER_AGENT};

use crate::support::{Listener, Message, Peer, Script, Servent, connect, eventually, read_block, settle};
use crate::{NOTHING, peers, servents};

#[track_caller]
fn refusal(attempt: Result<Peer, Block>) -> (u16, Block) {
    let block = attempt.err().expect("a refusal");
    let StartLine::Status(code, _) = block.start else { panic!("{block:?}") };
    (code, block)
}

#[test]
fn an_ultrapeer_announces_what_real_leaves_insist_on() {
    let servent = Servent::start(&["--degree", "2"]);
    let leaf = Script::leaf().call(servent.addr);
    let (addr, remote_ip) = (servent.addr.to_string(), leaf.addr.ip().to_string());
    for (name, value) in [
        ("User-Agent", USER_AGENT),
        ("X-Ultrapeer", "True"),
        ("X-Query-Routing", "0.1"),
        ("X-Ultrapeer-Query-Routing", "0.1"),
        ("X-Dynamic-Querying", "0.1"),
        ("X-Ext-Probes", "0.1"),
        ("X-Max-TTL", "4"),
        ("X-Requeries", "False"),
        ("Pong-Caching", "0.1"),
        ("GGEP", "0.5"),
        ("Vendor-Message", "0.2"),
        ("Bye-Packet", "0.1"),
        ("Accept-Encoding", "deflate"),
        ("Listen-IP", &addr),
        ("Remote-IP", &remote_ip),
    ] {
        assert_eq!(leaf.handshake.get(name), Some(value), "{name}");
    }
    assert!(leaf.handshake.get("X-Degree").unwrap().parse::<u32>().unwrap() >= 16);
    // A gtk-gnutella leaf sends no query until it has had a message.
    leaf.wait_for("a first message", |_| true);
}

#[test]
fn g2_and_what_is_turned_off_are_declined() {
    let servent = Servent::start(&["--tls", "off", "--udp", "off"]);
    let offers = Script::ultrapeer()
        .header("Upgrade", "TLS/1.0")
        .header("X-Guess", "0.2")
        .header("X-Features", "tls/1.0");
    let peer = offers.call(servent.addr);
    for name in ["Upgrade", "Connection", "X-Guess", "X-Features"] {
        assert_eq!(peer.handshake.get(name), None);
    }
    let g2 = Script::plain().header("X-Hub", "False").header("Accept", "application/x-gnutella2");
    assert_eq!(refusal(g2.try_call(servent.addr)).0, 406);
    g2.header("Accept", "application/x-gnutella2, application/x-gnutella-packets").call(servent.addr);
}

#[test]
fn messages_may_share_a_segment_with_the_handshake() {
    for servent in servents(&[]) {
        let watcher = Script::plain().call(servent.addr);
        for version_04 in [false, true] {
            let (mut stream, query) = (connect(servent.addr), Message::query("eager", 3));
            let last_block = if version_04 {
                handshake::CONNECT_04
            } else {
                for byte in Script::plain().block(handshake::CONNECT).finish() {
                    stream.write_all(&[byte]).unwrap();
                }
                read_block(&mut stream).unwrap();
                b"GNUTELLA/0.6 200 OK\r\n\r\n"
            };
            stream.write_all(&[last_block, &query.to_bytes()].concat()).unwrap();
            watcher.expect(&query.stepped());
        }
    }
}

#[test]
fn a_peer_is_called_in_0_6_and_then_in_0_4_if_it_hangs_up() {
    for workers in [1, 4] {
        let (new, old) = (Listener::fresh(), Listener::fresh());
        let _servent = Servent::with_workers(
            workers,
            &["--peer", &new.addr.to_string(), "--peer", &old.addr.to_string()],
        );
        let new = Script::ultrapeer().answer(new.accept());
        assert_eq!(new.handshake.flag("X-Ultrapeer"), Some(true));
        assert_eq!(read_block(&mut old.accept()).unwrap().start, StartLine::Connect);
        let old = Script::version_04().answer(old.accept());

        new.send(&Message::query("across versions", 3));
        let hit = old.hit(&old.next(Kind::QUERY), &["old.txt"]);
        old.send(&hit);
        assert_eq!(settle(&old, [&new]), [[hit.stepped()]]);
    }
}

#[test]
fn past_its_slots_it_answers_503_with_hosts_to_try() {
    for servent in servents(&["--max-peers", "2", "--max-leaves", "1"]) {
        let host = Listener::fresh();
        let _listening = Script::ultrapeer().listening(&host).call(servent.addr);
        let (plain, _leaf) = (Script::plain().call(servent.addr), Script::leaf().call(servent.addr));
        for script in [Script::ultrapeer(), Script::plain(), Script::leaf()] {
            let (code, block) = refusal(script.try_call(servent.addr));
            assert_eq!((code, Vec::from_iter(block.endpoints("X-Try-Ultrapeers"))), (503, vec![host.addr]));
        }
        drop(plain);
        servent.wait_links(2);
        Script::ultrapeer().call(servent.addr);
    }
}

#[test]
fn callers_that_race_for_the_last_slots_never_overfill_them() {
    for servent in servents(&["--max-peers", "3"]) {
        let admitted: Vec<Peer> = std::thread::scope(|scope| {
            let calls = [(); 12].map(|()| scope.spawn(|| Script::ultrapeer().try_call(servent.addr)));
            calls.into_iter().filter_map(|call| call.join().unwrap().ok()).collect()
        });
        // A caller that loses the race between its first and third block gets a Bye instead.
        let is_answered = |peer: &&Peer| {
            let _ = peer.socket().write_all(&Message::ping(1).to_bytes());
            peer.wait_for("a pong or a Bye", |got| matches!(got.kind, Kind::PONG | Kind::BYE)).kind
                == Kind::PONG
        };
        assert_eq!(admitted.iter().filter(is_answered).count(), 3);
    }
}

#[test]
fn a_caller_may_become_a_leaf_in_its_third_block() {
    let servent = Servent::start(&[]);
    let mut stream = connect(servent.addr);
    stream.write_all(&Script::ultrapeer().block(handshake::CONNECT).finish()).unwrap();
    let answer = read_block(&mut stream).unwrap();
    stream.write_all(b"GNUTELLA/0.6 200 OK\r\nX-Ultrapeer: False\r\n\r\n").unwrap();
    let leaf = Peer::start(stream, answer, false).sharing(&[]);

    let ultrapeer = Script::ultrapeer().call(servent.addr);
    ultrapeer.send(&Message::query("not in its table", 3));
    assert_eq!(settle(&ultrapeer, [&leaf]), [NOTHING]);
}

#[test]
fn a_leaf_links_to_ultrapeers_alone_and_relays_nothing() {
    for workers in [1, 4] {
        let hosts = [(); 3].map(|()| Listener::fresh());
        let [a, b, c] = hosts.each_ref().map(|host| host.addr.to_string());
        let servent =
            Servent::with_workers(workers, &["--mode", "leaf", "--peer", &a, "--peer", &b, "--peer", &c]);
        let [a, b] = [0, 1].map(|at| Script::ultrapeer().answer(hosts[at].accept()));
        assert_eq!(a.handshake.flag("X-Ultrapeer"), Some(false));
        assert_eq!(a.handshake.get("X-Query-Routing"), Some("0.1"));
        assert!(Script::leaf().try_answer(hosts[2].accept()).is_err());
        assert_eq!(refusal(Script::leaf().try_call(servent.addr)).0, 503);

        a.next(Kind::QRP);
        a.send_all(&[Message::query("not for a leaf to pass on", 3), Message::ping(3)]);
        a.sync();
        b.sync();
        b.sync();
        assert_eq!(b.take_routed(), NOTHING);
    }
}

#[test]
fn a_crawler_is_told_the_neighbours_and_gets_no_link() {
    for servent in servents(&["--max-peers", "1"]) {
        let hosts = [(); 2].map(|()| Listener::fresh());
        let _links = [(Script::ultrapeer(), &hosts[0]), (Script::leaf(), &hosts[1])]
            .map(|(script, host)| script.listening(host).call(servent.addr));
        let mut stream = connect(servent.addr);
        stream
            .write_all(&Script::leaf().header("Crawler", "0.1").block(handshake::CONNECT).finish())
            .unwrap();
        let answer = read_block(&mut stream).unwrap();
        assert_eq!(Vec::from_iter(answer.endpoints("Peers")), [hosts[0].addr]);
        assert_eq!(Vec::from_iter(answer.endpoints("Leaves")), [hosts[1].addr]);
        Peer::start(stream, answer, false).wait_closed();
    }
}

#[test]
fn a_second_link_to_one_servent_is_refused() {
    for servent in servents(&[]) {
        let script = Script::ultrapeer().listening(&Listener::fresh());
        let first = script.call(servent.addr);
        assert_eq!(refusal(script.try_call(servent.addr)).0, 409);
        first.sync();
    }
}

#[test]
fn a_stranger_cannot_lock_a_host_out_by_claiming_its_address() {
    let (servent, host) = (Servent::start(&[]), Listener::fresh());
    for script in [Script::ultrapeer(), Script::ultrapeer().header("X-Filbert-Node", "c0ffee")] {
        let _stranger = script.clone().header("Listen-IP", host.addr).call(servent.addr);
        script.listening(&host).call(servent.addr);
        servent.wait_links(1);
    }
}

#[test]
fn a_caller_with_a_copied_token_neither_keeps_a_peer_out_nor_replaces_it() {
    // Of two crossed calls the one from the lower token is kept, so both orders are tried.
    for token in ["0", "ffffffffffffffff"] {
        let (host, script) = (Listener::fresh(), Script::ultrapeer().header("X-Filbert-Node", token));
        let servent = Servent::start(&["--peer", &host.addr.to_string()]);
        let call = host.accept();
        let _before = script.call(servent.addr);
        let peer = script.answer(call);
        let _after = script.try_call(servent.addr).inspect(Peer::sync);
        peer.sync();
    }
}

#[test]
fn it_does_not_link_to_itself() {
    // The listener stands for a router that forwards the call back to the caller.
    let router = Listener::fresh();
    let servent = Servent::with_workers(4, &["--peer", &router.addr.to_string()]);
    let (call, mut forwarded) = (router.accept(), connect(servent.addr));
    let mut greeting = [0; 2048];
    let len = call.peek(&mut greeting).unwrap();
    forwarded.write_all(&greeting[..len]).unwrap();
    assert!(matches!(read_block(&mut forwarded).unwrap().start, StartLine::Status(409, _)));
}

#[test]
fn a_leaf_that_relays_gets_bye_414() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::ultrapeer());
        let leaf = Script::leaf().call(servent.addr);
        leaf.send(&Message::query("passed on", 3).at(3, 1));
        assert_eq!(leaf.wait_closed(), Some(414));
        assert_eq!(settle(&a, [&b]), [NOTHING]);
    }
}

#[test]
fn a_bye_ends_the_link_and_is_not_relayed() {
    for servent in servents(&[]) {
        let [leaving, a, b] = peers(&servent, Script::ultrapeer());
        leaving.send_all(&[Message::bye(200).at(3, 0), Message::query("after the end", 3)]);
        leaving.wait_closed();
        assert_eq!(settle(&a, [&b]), [NOTHING]);
        assert_eq!(b.take(|message| message.kind == Kind::BYE), NOTHING);
    }
}

#[test]
fn shutting_down_says_bye_200() {
    for mut servent in servents(&[]) {
        let links = [Script::ultrapeer(), Script::leaf().deflate(), Script::version_04()]
            .map(|script| script.call(servent.addr));
        assert!(servent.terminate().success());
        assert_eq!(links.each_ref().map(Peer::wait_closed), [Some(200); 3]);
    }
}

#[test]
fn two_servents_that_call_each_other_keep_one_link() {
    // Each calls a switchboard, which puts neither through until it has both.
    let switchboard = [(); 2].map(|()| Listener::fresh());
    let pair = switchboard.each_ref().map(|line| Servent::start(&["--peer", &line.addr.to_string()]));
    let calls = switchboard.each_ref().map(Listener::accept);
    for (call, callee) in calls.into_iter().zip(pair.iter().rev()) {
        let onward = connect(callee.addr);
        for (mut from, mut to) in [(call.try_clone().unwrap(), onward.try_clone().unwrap()), (onward, call)] {
            std::thread::spawn(move || {
                let _ = std::io::copy(&mut from, &mut to);
                to.shutdown(std::net::Shutdown::Both)
            });
        }
    }
    eventually("one of the calls to be given up", || {
        pair.iter().flat_map(Servent::log).find(|line| line.contains("Already connected"))
    });
    pair.iter().for_each(|servent| drop(servent.wait_links(1)));
    let [near, far] = pair.each_ref().map(|servent| Script::plain().call(servent.addr));
    let query = Message::query("across", 3);
    near.send(&query);
    far.expect(&query.at(1, 2));
}
