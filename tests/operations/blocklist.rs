//! `--blocklist` in a running servent.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};

use filbert::wire::handshake::{CONNECT, StartLine};
use filbert::wire::{Kind, Pong};
use rustix::process::Signal;
use tempfile::tempdir;

use crate::support::{
    Listener, Message, Script, Servent, connect_from, filbert, fresh_ip, read_block, settle,
};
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

    write_file(&folder, "list", format!("{after}\noops\noops"));
    assert!(refusal_of(&["run", "--check", "--blocklist", &path]).contains("line 2: \"oops\""));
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

#[test]
fn a_packed_list_with_a_few_bad_lines_loads_with_one_warning() {
    let (folder, caller) = (tempdir().unwrap(), fresh_ip());
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    write!(packer, "A:{caller}-{caller}\nB:127.9.9\n127.0.0.8\n127.0.0.9\n\n???\n").unwrap();
    let servent =
        Servent::start(&["--blocklist", &write_file(&folder, "list.txt", packer.finish().unwrap())]);
    assert!(!admits(&servent, caller));
    let warnings: Vec<_> =
        servent.log().into_iter().filter(|line| line.contains("warning: the blocklist")).collect();
    assert!(
        matches!(&warnings[..], [only] if only.contains("2 bad lines, the first being line 2: \"B:127.9.9\"")),
        "{warnings:?}"
    );
}

#[test]
fn a_list_of_unroutable_ranges_spares_this_machine_and_the_peers() {
    let (folder, peer, own) = (tempdir().unwrap(), Listener::fresh(), fresh_ip());
    let path = write_file(&folder, "bogons", "0.0.0.0/8\n127.0.0.0/8\n");
    let shared = tempdir().unwrap();
    write_file(&shared, "harbour.ogg", "gulls");
    let (listen, peer_addr, shared) =
        (format!("{own}:0"), peer.addr.to_string(), shared.path().to_str().unwrap());
    let servent =
        Servent::start(&["--blocklist", &path, "--listen", &listen, "--peer", &peer_addr, "--share", shared]);
    let link = Script::ultrapeer().answer(peer.accept());
    servent.wait_log(&format!("the entry 127.0.0.0/8 in {path} is overruled for {}", peer.addr.ip()));
    servent.wait_log(&format!("the entry 127.0.0.0/8 in {path} is overruled for 127.0.0.1"));
    assert!(admits(&servent, own) && !admits(&servent, fresh_ip()));

    servent.signal(Signal::HUP);
    servent.wait_log("the blocklist now has 2 entries");
    servent.wait_log("sharing 1 file");
    let mut search = filbert(&["search", "harbour", "--wait", "1", "--peer", &servent.addr.to_string()]);
    crate::support::eventually("the search to succeed", || {
        search.output().unwrap().status.success().then_some(())
    });
    link.sync();
}

#[test]
fn a_link_or_a_folder_in_place_of_a_list_is_explained() {
    let refusal = |path: &str| refusal_of(&["run", "--check", "--blocklist", path]);
    assert!(refusal("https://localhost/level1.gz").contains("download the list first"));
    assert!(refusal(tempdir().unwrap().path().to_str().unwrap()).contains("it is a folder"));
}
