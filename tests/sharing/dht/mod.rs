//! Finding and publishing files in a DHT of mock nodes. No query leads to any of these files.

mod nodes;

use std::fs;
use std::io::Write;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;

use filbert::wire::dht::{Aloc, Contact, Kuid, Value};
use filbert::wire::{Frames, Kind, Push, ServentId, ggep};
use serde_json::json;

use self::nodes::Nodes;
use crate::source::{self, Source};
use crate::support::{
    Listener, Message, PATIENCE, Peer, Script, Servent, connect, eventually, filbert, fresh_ip,
};
use crate::{content, folder, sharing, text, urn_of};

const SOURCE: ServentId = ServentId([9; 16]);

/// Answers the servent's request for hosts with a pong that names an active node.
fn name_seed(peer: &Peer, seed: SocketAddr) {
    let ping = peer.wait_for("a ping for hosts", |message| message.kind == Kind::PING && message.ttl > 1);
    let mut pong = ping.pong(seed);
    ggep::Writer::new(&mut pong.payload).add(b"DHT", &[0, 0, 1]);
    peer.send(&pong);
}

fn ultrapeer() -> Script {
    Script::ultrapeer().header("Pong-Caching", "0.1")
}

fn seeded(servent: &Servent, nodes: &Nodes) -> Peer {
    let peer = ultrapeer().call(servent.addr);
    name_seed(&peer, nodes.seed());
    peer
}

fn creator(addr: SocketAddr) -> Contact {
    Contact::new(Kuid([1; 20]), addr)
}

fn source_value(file: &[u8], addr: SocketAddr, firewalled: bool) -> Value {
    let aloc = Aloc { servent: SOURCE, addr, firewalled, size: Some(file.len() as u64), tiger_root: None };
    Value::of_source(creator(addr), urn_of(file).into(), &aloc)
}

fn bare_link(file: &[u8]) -> String {
    format!("magnet:?xt={}", urn_of(file))
}

/// Runs `filbert get`, and returns the file's name and content.
fn get(link: &str, flags: &[&str]) -> (String, Vec<u8>) {
    let out = tempfile::tempdir().unwrap();
    let output =
        filbert(&["get", link, "--wait", "20", "--out", text(out.path())]).args(flags).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let path = Path::new(str::from_utf8(&output.stdout).unwrap().trim());
    (text(path.file_name().unwrap().as_ref()).into(), fs::read(path).unwrap())
}

/// The state folder of a servent that is usually up for a day, as version 1 of `dht.json` has it.
fn steady_state() -> tempfile::TempDir {
    let data = json!({"id": "07".repeat(20), "usual_uptime_seconds": 86_400, "contacts": []});
    folder(&[("dht.json", json!({"version": 1, "data": data}).to_string().as_bytes())])
}

#[test]
fn one_servent_publishes_a_file_and_another_downloads_it_by_its_hash_alone() {
    let (nodes, file) = (Nodes::start(), content(70_000));
    let (shared, state) = (folder(&[("Harbour Dawn.ogg", &file)]), steady_state());
    let publisher = sharing(&shared, 1, &["--state-dir", text(state.path()), "--firewalled", "off"]);
    let _neighbour = seeded(&publisher, &nodes);
    publisher.wait_status("the file to be published", |status| status["dht"]["published"] == 1);

    let value = nodes.value(urn_of(&file)).unwrap();
    let aloc = value.source().unwrap();
    assert_eq!((value.creator.id, aloc.addr), (Kuid([7; 20]), publisher.addr));
    assert_eq!((aloc.firewalled, aloc.size, aloc.tiger_root.is_some()), (false, Some(70_000), true));
    assert!(nodes.requests().iter().all(|(from, request)| *from == publisher.addr && request.passive));

    let state = tempfile::tempdir().unwrap();
    let flags = ["--state-dir", text(state.path())];
    let downloader = Servent::start(&flags);
    let _neighbour = seeded(&downloader, &nodes);
    assert_eq!(get(&bare_link(&file), &flags), ("Harbour Dawn.ogg".into(), file));
}

#[test]
fn get_asks_the_dht_without_a_servent() {
    let (nodes, file, listener) = (Nodes::start(), content(70_001), Listener::fresh());
    nodes.hold(source_value(&file, Source::of(&file).addr, false));
    std::thread::scope(|scope| {
        let download = scope.spawn(|| get(&bare_link(&file), &["--peer", &listener.addr.to_string()]));
        let peer = ultrapeer().answer(listener.accept());
        name_seed(&peer, nodes.seed());
        assert_eq!(download.join().unwrap().1, file);
    });
}

#[test]
fn a_firewalled_source_is_pushed_through_the_proxies_that_the_dht_names() {
    let (nodes, file, proxy) = (Nodes::start(), content(70_002), UdpSocket::bind((fresh_ip(), 0)).unwrap());
    let hidden = (fresh_ip(), 6346).into();
    nodes.hold(source_value(&file, hidden, true));
    nodes.hold(Value::of_proxies(creator(hidden), SOURCE, &[proxy.local_addr().unwrap()]));
    let state = tempfile::tempdir().unwrap();
    let flags = ["--state-dir", text(state.path())];
    let servent = Servent::start(&[&flags[..], &["--firewalled", "off"]].concat());
    let _neighbour = seeded(&servent, &nodes);

    let served = file.clone();
    std::thread::spawn(move || {
        let mut buffer = [0; 256];
        proxy.set_read_timeout(Some(PATIENCE)).unwrap();
        let len = proxy.recv(&mut buffer).unwrap();
        let push = Push::parse(Frames(&buffer[..len]).next().unwrap().payload()).unwrap();
        let mut call = connect(push.addr);
        write!(call, "GIV 0:{}/file\n\n", push.servent).unwrap();
        source::serve(call, &Default::default(), |asked| asked.answer(&served));
    });
    assert_eq!(get(&bare_link(&file), &flags).1, file);
}

#[test]
fn contacts_outlast_a_restart() {
    let (nodes, file, state) = (Nodes::start(), content(70_003), tempfile::tempdir().unwrap());
    nodes.hold(source_value(&file, Source::of(&file).addr, false));
    let flags = ["--state-dir", text(state.path())];
    let mut first = Servent::start(&flags);
    let _neighbour = seeded(&first, &nodes);
    first.wait_status("a contact", |status| status["dht"]["contacts"] == 1);
    assert!(first.terminate().success());

    let second = Servent::start(&flags);
    let _names_no_node = Script::ultrapeer().call(second.addr);
    assert_eq!(get(&bare_link(&file), &flags).1, file);
    let requests = nodes.requests();
    assert!(requests.iter().all(|(_, request)| request.sender.id == requests[0].1.sender.id));
}

#[test]
fn a_neighbour_that_is_an_active_node_is_a_seed() {
    let (nodes, servent) = (Nodes::start(), Servent::start(&[]));
    let leaf = Script::leaf().header("Listen-IP", nodes.seed()).call(servent.addr);
    leaf.send(&Message::new(Kind::VENDOR, 1, *b"\0\0\0\0\x0a\0\0\0\x02\0WHAT\x01\0ADHT\0\0"));
    eventually("a ping", || nodes.requests().pop());
}

#[test]
fn with_the_dht_off_no_node_hears_from_us() {
    for flag in ["--dht", "--udp"] {
        let (nodes, state) = (Nodes::start(), tempfile::tempdir().unwrap());
        let mut servent = Servent::start(&[flag, "off", "--state-dir", text(state.path())]);
        seeded(&servent, &nodes).sync();
        assert!(servent.status()["dht"].is_null());
        assert!(servent.terminate().success());
        assert!(nodes.requests().is_empty() && !state.path().join("dht.json").exists());
    }
}
