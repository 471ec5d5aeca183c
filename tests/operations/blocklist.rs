//! `--blocklist` in a running servent.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};

use filbert::wire::handshake::{CONNECT, StartLine};
use filbert::wire::{Kind, Pong};
use rustix::process::Signal;
use tempfile::tempdir;

use crate::support::{Listener, Message, Script, Servent, connect_from, fresh_ip, read_block, settle};
use crate::{refusal_of, write_file};

fn admits(servent: &Servent, source: Ipv4Addr) -> bool {
    let mut stream = connect_from(source, servent.addr);
    // A caller that is shunned may find the connection closed already.
    let _ = stream.write_all(&Script::plain().block(CONNECT).finish());
    read_block(&mut stream).is_some_and(|answer| matches!(answer.start, StartLine::Status(200, _)))
}

#[test]
fn a_listed_address_is_neither_admitted_nor_dialled() {
    let (folder, caller, shunned, welcome) =
        (tempdir().unwrap(), fresh_ip(), Listener::fresh(), Listener::fresh());
    let first = write_file(&folder, "a.p2p", format!("Some one:{caller}-{caller}"));
    let second = write_file(&folder, "b.txt", shunned.addr.ip().to_string());
    let servent = Servent::start(&["--blocklist", &first, "--blocklist", &second, "--degree", "8"]);
    assert!(!admits(&servent, caller));

    let hosts = format!("{},{}", shunned.addr, welcome.addr);
    let _informant = Script::ultrapeer().header("X-Try-Ultrapeers", hosts).call(servent.addr);
    let _dialled = Script::ultrapeer().answer(welcome.accept());
    assert!(shunned.try_accept().is_none());
}

#[test]
fn hits_and_pongs_that_name_a_listed_address_are_dropped() {
    let (folder, listed) = (tempdir().unwrap(), SocketAddr::from((fresh_ip(), 6346)));
    let servent = Servent::start(&["--blocklist", &write_file(&folder, "list", listed.ip().to_string())]);
    let (asker, relay) = (Script::plain().call(servent.addr), Script::plain().call(servent.addr));
    asker.send_all(&[Message::query("harbour", 3), Message::ping(3)]);
    let query = relay.next(Kind::QUERY);
    let ping = relay.wait_for("the ping", |ping| ping.kind == Kind::PING && ping.hops == 1);

    let hit = relay.hit(&query, &["good"]);
    relay.send_all([
        &query.hit(listed, relay.id, &["bad"]),
        &ping.pong(listed),
        &hit,
        &ping.pong(relay.addr),
    ]);
    let [replies] = settle(&relay, [&asker]);
    let payloads = |kind| replies.iter().filter(move |reply| reply.kind == kind).map(|reply| &reply.payload);
    assert!(payloads(Kind::HIT).eq([&hit.payload]));
    let hosts: Vec<_> = payloads(Kind::PONG).map(|pong| Pong::parse(pong).unwrap().addr).collect();
    assert!(hosts.contains(&relay.addr) && !hosts.contains(&listed), "{hosts:?}");
    servent.wait_status("two drops", |status| status["drops"]["blocked"] == 2);
}

#[test]
fn sighup_applies_a_good_list_and_keeps_the_old_one_for_a_bad_list() {
    let (folder, before, after) = (tempdir().unwrap(), fresh_ip(), fresh_ip());
    let path = write_file(&folder, "list", before.to_string());
    let servent = Servent::start(&["--blocklist", &path]);
    let linked = Script::ultrapeer().source(after).call(servent.addr);

    write_file(&folder, "list", format!("{after}\noops"));
    assert!(refusal_of(&["run", "--check", "--blocklist", &path]).contains("list, line 2: \"oops\""));
    servent.signal(Signal::HUP);
    assert!(servent.wait_log("keeping the old blocklist").contains("line 2"));
    assert!(!admits(&servent, before));
    linked.sync();

    write_file(&folder, "list", after.to_string());
    servent.signal(Signal::HUP);
    linked.wait_closed();
    assert!(admits(&servent, before) && !admits(&servent, after));

    write_file(&folder, "list", "");
    servent.signal(Signal::HUP);
    assert!(servent.wait_log("has no entries").contains(&path));
}
