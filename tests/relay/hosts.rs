//! Learning hosts, and staying connected.

use std::io::Write;

use filbert::node::Config;
use filbert::overlay::{Dial, Reason};
use filbert::wire::handshake::{BlockWriter, StartLine};
use filbert::wire::{Kind, Pong};

use crate::peers;
use crate::support::{Listener, Message, Script, Servent, eventually, read_block, settle};
use crate::virtual_node::{STEP, VirtualNode, addr};

#[test]
fn hosts_from_headers_and_pongs_are_dialled() {
    let [from_header, from_pong] = [(); 2].map(|()| Listener::fresh());
    let servent = Servent::with_workers(4, &["--degree", "3"]);
    let first = Script::ultrapeer().header("X-Try-Ultrapeers", from_header.addr).call(servent.addr);
    let ping = first.wait_for("a ping that asks for hosts", |ping| ping.kind == Kind::PING && ping.ttl > 1);
    first.send(&ping.pong(from_pong.addr).at(1, 1));
    let _links = [from_header, from_pong].map(|host| Script::ultrapeer().answer(host.accept()));
    servent.wait_links(3);
}

#[test]
fn a_refusal_is_followed_to_the_hosts_that_it_names() {
    let [full, free] = [(); 2].map(|()| Listener::fresh());
    let _servent = Servent::start(&["--degree", "2", "--peer", &full.addr.to_string()]);
    let mut call = full.accept();
    read_block(&mut call).unwrap();
    let mut refusal = BlockWriter::new("GNUTELLA/0.6 503 Full");
    refusal.endpoints("X-Try-Ultrapeers", &[free.addr]);
    call.write_all(&refusal.finish()).unwrap();
    Script::ultrapeer().answer(free.accept());
}

#[test]
fn the_degree_is_kept_and_not_exceeded() {
    let hosts = [(); 6].map(|()| Listener::fresh());
    let list = hosts.each_ref().map(|host| host.addr.to_string()).join(",");
    let next_call = || eventually("a call", || hosts.iter().find_map(Listener::try_accept));
    let servent = Servent::with_workers(4, &["--degree", "3"]);
    let _first = Script::ultrapeer().header("X-Try-Ultrapeers", list).call(servent.addr);
    let [_second, third] = [(); 2].map(|()| Script::ultrapeer().answer(next_call()));
    drop(third);
    let _replacement = Script::ultrapeer().answer(next_call());
    servent.wait_links(3);
    assert!(hosts.iter().all(|host| host.try_accept().is_none()));
}

#[test]
fn a_peer_is_redialled() {
    let host = Listener::fresh();
    let _servent = Servent::start(&["--peer", &host.addr.to_string()]);
    Script::ultrapeer().answer(host.accept()).reset();
    Script::ultrapeer().answer(host.accept());
}

#[test]
fn links_work_over_ipv6() {
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    }
    let host = Listener::on("[::1]:0".parse().unwrap());
    let servent = Servent::start(&["--listen", "[::1]:0", "--peer", &host.addr.to_string()]);
    let (callee, [caller]) =
        (Script::ultrapeer().answer(host.accept()), peers(&servent, Script::ultrapeer()));
    let query = Message::query("over six", 3);
    caller.send(&query);
    assert_eq!(settle(&caller, [&callee]), [[query.stepped()]]);
    caller.send(&Message::ping(1));
    assert_eq!(Pong::parse(&caller.next(Kind::PONG).payload).unwrap().addr, servent.addr);
}

#[test]
fn the_advertised_address_is_in_handshakes_and_pongs() {
    let outside = Listener::fresh();
    let servent = Servent::start(&["--advertise", &outside.addr.to_string()]);
    let peer = Script::ultrapeer().call(servent.addr);
    assert_eq!(Vec::from_iter(peer.handshake.endpoints("Listen-IP")), [outside.addr]);
    peer.send(&Message::ping(1));
    assert_eq!(Pong::parse(&peer.next(Kind::PONG).payload).unwrap().addr, outside.addr);
}

#[test]
fn a_public_peer_cannot_point_us_at_private_addresses() {
    let mut us = VirtualNode::new(Config::default(), 0);
    us.pass(100 * STEP);
    assert_eq!(us.dials(), []);

    let private = ["127.0.0.1:22", "10.0.0.1:80", "169.254.1.1:80", "[::1]:22", "[::ffff:192.168.1.1]:80"];
    let link = us.call(
        &Script::ultrapeer().header("X-Try-Ultrapeers", private.join(",")).header("Listen-IP", private[0]),
    );
    let ping = us.take(link, Kind::PING).into_iter().find(|ping| ping.ttl > 1).unwrap();
    for host in private.into_iter().chain(["198.51.100.7:6346"]) {
        us.send(link, &ping.pong(addr(host)).at(1, 1));
    }
    us.pass(100 * STEP);
    assert_eq!(us.dials(), [Dial::Host(addr("198.51.100.7:6346"), Reason::Degree)]);
}

#[test]
fn a_host_is_dialled_even_if_a_stranger_claims_to_be_it() {
    let (mut us, host) = (VirtualNode::new(Config::default(), 0), addr("198.51.100.7:6346"));
    us.node.shared().add_hosts([host]);
    us.call(&Script::ultrapeer().header("Listen-IP", host));
    us.pass(STEP);
    assert_eq!(us.dials(), [Dial::Host(host, Reason::Degree)]);
}

#[test]
fn remote_ip_is_believed_once_three_networks_agree() {
    let mut us = VirtualNode::new(Config::default(), 0);
    let script = Script::ultrapeer().header("Remote-IP", "198.51.100.7");
    for peer in ["203.0.113.1:1", "203.0.113.2:1", "203.0.113.3:1", "192.0.2.1:1", "198.51.100.1:1"] {
        assert_eq!(us.call_from(addr(peer), &script).1.get("Listen-IP"), Some("192.168.1.2:6346"));
    }
    let other = Script::ultrapeer().header("Remote-IP", "192.0.2.66");
    for peer in ["203.0.113.4:1", "203.0.113.5:1"] {
        assert_eq!(us.call_from(addr(peer), &other).1.get("Listen-IP"), Some("198.51.100.7:6346"));
    }

    // Our address really has changed.
    for peer in ["192.0.2.2:1", "198.51.100.2:1"] {
        us.call_from(addr(peer), &other);
    }
    assert_eq!(us.call_from(addr("192.0.2.3:1"), &other).1.get("Listen-IP"), Some("192.0.2.66:6346"));
}

#[test]
fn one_address_or_ipv6_subscriber_gets_four_links_but_loopback_any_number() {
    let mut us = VirtualNode::new(Config::default(), 0);
    for (pattern, admitted) in [("203.0.113.1:N", 4), ("[2001:db8::N]:1", 4), ("127.0.0.1:N", 6)] {
        let answers =
            (1..=6).map(|n| us.call_from(addr(&pattern.replace('N', &n.to_string())), &Script::leaf()).1);
        assert_eq!(
            answers.filter(|answer| matches!(answer.start, StartLine::Status(200, _))).count(),
            admitted
        );
    }
}
