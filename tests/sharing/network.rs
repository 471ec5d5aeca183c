//! Searches and downloads across servents.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::thread;

use filbert::wire::transfer::Firewalled;
use filbert::wire::{FileRecord, Hit, Kind, Push, Query, Responder, ServentId};
use serde_json::Value;

use crate::source::serve;
use crate::support::{Listener, Message, Peer, Script, Servent, connect, eventually, filbert};
use crate::uploads::{Http, by_hash};
use crate::{NO_PEER, assert_holds, content, entries, fail, folder, get, run, sharing, succeed, urn_of};

fn search(peer: SocketAddr, args: &[&str]) -> Command {
    filbert(&[&["search", "--peer", &peer.to_string()], args].concat())
}

/// A command whose output is read as it comes.
struct Watched(Child);

impl Watched {
    fn start(mut command: Command) -> Watched {
        Watched(command.stdout(Stdio::piped()).spawn().unwrap())
    }

    fn lines(&mut self) -> impl Iterator<Item = String> {
        BufReader::new(self.0.stdout.as_mut().unwrap()).lines().map(Result::unwrap)
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Searches until the servents' tables have spread far enough for a result.
fn first_result(peer: SocketAddr, args: &[&str]) -> Value {
    let args = [args, &["--json", "--wait", "3"]].concat();
    let line = eventually("a result", || Watched::start(search(peer, &args)).lines().next());
    serde_json::from_str(&line).unwrap()
}

pub fn hit(query: &Message, responder: Responder, name: &str, file: &[u8]) -> Message {
    let mut payload = Vec::new();
    responder.write_hit(
        &mut payload,
        &[FileRecord { index: 9, size: file.len() as u64, name, urn: urn_of(file) }],
    );
    Message::new(Kind::HIT, 4, payload).with_guid(query.guid).at(4, 1)
}

/// A responder at a loopback address where nothing can listen.
pub fn responder(id: u8, needs_push: bool) -> Responder {
    Responder { addr: ([127, 0, 9, id], 0).into(), servent: ServentId([id; 16]), speed_kbps: 0, needs_push }
}

/// Plays the ultrapeer for a command, up to its query.
fn take_query(listener: &Listener) -> (Peer, Message) {
    let ultrapeer = Script::ultrapeer().answer(listener.accept());
    let query = ultrapeer.next(Kind::QUERY);
    (ultrapeer, query)
}

#[test]
fn a_file_is_found_two_ultrapeers_away_and_downloaded() {
    let file = content(1_500_000);
    let shared = folder(&[("Grüße aus Köln.ogg", &file), ("Köln bei Nacht.ogg", b"other")]);
    let near = Servent::start(&[]);
    let far = Servent::start(&["--peer", &near.addr.to_string()]);
    let owner = sharing(&shared, 2, &["--mode", "leaf", "--peer", &far.addr.to_string()]);
    far.wait_links(2);

    let found = first_result(near.addr, &["KOLN", "grüße"]);
    assert_eq!((&found["name"], &found["size"]), (&"Grüße aus Köln.ogg".into(), &file.len().into()));
    assert_eq!(
        (&found["urn"], &found["source"]),
        (&urn_of(&file).to_string().into(), &owner.addr.to_string().into())
    );

    let by_hash_alone = format!("magnet:?xt={}", urn_of(&file));
    for (magnet, peer) in
        [(found["magnet"].as_str().unwrap(), NO_PEER), (&by_hash_alone, &near.addr.to_string())]
    {
        let out = folder(&[]);
        succeed(get(magnet, &out, peer));
        assert_holds(&out, "Grüße aus Köln.ogg", &file);
    }
}

#[test]
fn a_walk_finds_a_file_or_says_that_it_cannot_walk() {
    let shared = folder(&[("harbour.ogg", b"1")]);
    let near = Servent::start(&[]);
    let _far = sharing(&shared, 1, &["--peer", &near.addr.to_string()]);
    near.wait_links(1);
    assert_eq!(first_result(near.addr, &["harbour", "--walk"])["name"], "harbour.ogg");
    assert!(!run(search(near.addr, &["zebra", "--walk", "--wait", "0"])).stderr.contains("ordinary"));

    let listener = Listener::fresh();
    thread::scope(|scope| {
        let ultrapeer = scope.spawn(|| take_query(&listener));
        fail(search(listener.addr, &["harbour", "--walk", "--wait", "0.5"]), 2, "an ordinary search");
        ultrapeer.join().unwrap();
    });
}

#[test]
fn nothing_found_and_no_ultrapeer_end_differently() {
    let servent = Servent::start(&[]);
    fail(search(servent.addr, &["zebra", "--wait", "0.2"]), 2, "nothing found for \"zebra\"");
    fail(search(NO_PEER.parse().unwrap(), &["zebra"]), 3, "no ultrapeer");
    fail(search(servent.addr, &["?!"]), 1, "no word");
    let full = Servent::start(&["--max-leaves", "0"]);
    fail(search(full.addr, &["zebra"]), 3, "refused us with 503");

    let out = folder(&[]);
    let mut command = get(&format!("magnet:?xt={}", urn_of(b"a")), &out, &servent.addr.to_string());
    command.args(["--wait", "0.2"]);
    fail(command, 1, "found nothing");
}

#[test]
fn results_come_grouped_by_hash_and_without_control_codes() {
    let (listener, name) = (Listener::fresh(), "a\x1B[2J\u{9B}\nb");
    let mut watched = Watched::start(search(listener.addr, &["some_words", "--wait", "60"]));
    let (ultrapeer, query) = take_query(&listener);
    assert_eq!(Query::parse(&query.payload).unwrap().text, b"some words");
    let from = |id| hit(&query, responder(id, true), name, b"same");
    ultrapeer.send_all(&[from(1), from(1), from(2)]);
    let mut lines = watched.lines();
    assert_eq!(lines.next().unwrap(), r"#1   a\u{1b}[2J\u{9b}\nb");
    assert!(lines.next().unwrap().starts_with("     4 B, "));
    assert!(lines.next().unwrap().contains(&format!("magnet:?xt={}", urn_of(b"same"))));
    ultrapeer.send(&from(3));
    assert!(lines.any(|line| line.contains("#1 now has 3 sources")));

    let mut watched = Watched::start(search(listener.addr, &["words", "--json", "--wait", "60"]));
    let (ultrapeer, query) = take_query(&listener);
    ultrapeer.send(&hit(&query, responder(1, true), name, b"same"));
    let line = watched.lines().next().unwrap();
    assert!(!line.contains(char::is_control), "{line:?}");
    assert_eq!(serde_json::from_str::<Value>(&line).unwrap()["name"], name);
}

#[test]
fn a_firewalled_source_is_reached_by_a_push() {
    let (file, out, listener) = (content(1_200_000), folder(&[]), Listener::fresh());
    let command = get(&format!("magnet:?xt={}", urn_of(&file)), &out, &listener.addr.to_string());
    thread::scope(|scope| {
        scope.spawn(|| succeed(command));
        let (ultrapeer, query) = take_query(&listener);
        let answer = hit(&query, responder(0xAB, true), "../pushed.bin", &file);
        ultrapeer.send(&answer);
        let push = Push::parse(&ultrapeer.next(Kind::PUSH).payload).unwrap();
        assert_eq!((push.servent, push.index), (Hit::parse(&answer.payload).unwrap().servent, 9));

        let mut stranger = connect(push.addr);
        stranger.write_all(format!("GIV 9:{}/a\n\n", ServentId([1; 16])).as_bytes()).unwrap();
        let mut stream = connect(push.addr);
        stream.write_all(format!("GIV 0:{}/dummy\n\n", push.servent).as_bytes()).unwrap();
        serve(stream, &Mutex::default(), |asked| asked.answer(&file));
    });
    assert_holds(&out, "pushed.bin", &file);
}

#[test]
fn a_firewalled_leaf_calls_back_and_uploads() {
    let (file, out) = (content(1_100_000), folder(&[]));
    let (shared, ultrapeer) = (folder(&[("behind the wall.bin", &file)]), Servent::start(&[]));
    // Only a push can reach it at the address that it gives.
    let closed = format!("{}:1", crate::support::fresh_ip());
    let peer = ultrapeer.addr.to_string();
    let owner = sharing(
        &shared,
        1,
        &["--mode", "leaf", "--peer", &peer, "--firewalled", "on", "--advertise", &closed],
    );
    let found = eventually("a hit with its proxy", || {
        Some(first_result(ultrapeer.addr, &["wall"]))
            .filter(|found| found["magnet"].to_string().contains("xs=push"))
    });
    assert_eq!((&found["push"], &found["source"]), (&true.into(), &closed.into()));
    succeed(get(&format!("magnet:?xt={}", urn_of(&file)), &out, &peer));
    assert_holds(&out, "behind the wall.bin", &file);

    // The link that is printed leads to it without a search, by its proxy.
    let out = folder(&[]);
    succeed(get(found["magnet"].as_str().unwrap(), &out, NO_PEER));
    assert_holds(&out, "behind the wall.bin", &file);
    let answer = Http::to(owner.addr).get(&by_hash(urn_of(&file)), "");
    assert_eq!(Firewalled::of_sender(&answer.headers, None).unwrap().proxies, [ultrapeer.addr]);
}

#[test]
fn a_search_for_sources_has_the_names_words_beside_the_hash() {
    let (out, listener) = (folder(&[]), Listener::fresh());
    let magnet = format!("magnet:?xt={}&dn=Harbour_Dawn.ogg", urn_of(b"a"));
    let _watched = Watched::start(get(&magnet, &out, &listener.addr.to_string()));
    let (_ultrapeer, message) = take_query(&listener);
    let query = Query::parse(&message.payload).unwrap();
    assert_eq!((query.text, query.extensions.sha1()), (&b"Harbour Dawn ogg"[..], Some(urn_of(b"a"))));
}

#[test]
fn a_push_that_nobody_answers_times_out() {
    let (out, listener) = (folder(&[]), Listener::fresh());
    let mut command = get(&format!("magnet:?xt={}", urn_of(b"a")), &out, &listener.addr.to_string());
    command.args(["--wait", "2"]);
    thread::scope(|scope| {
        let ended = scope.spawn(|| fail(command, 1, "did not answer a push"));
        let (ultrapeer, query) = take_query(&listener);
        ultrapeer.send(&hit(&query, responder(1, true), "a", b"a"));
        ended.join().unwrap();
    });
    assert!(entries(&out).is_empty());
}

#[test]
fn an_empty_file_is_shared_and_downloaded() {
    let (shared, out) = (folder(&[("empty.txt", b"")]), folder(&[]));
    let servent = sharing(&shared, 1, &[]);
    let answer = Http::to(servent.addr).get(&by_hash(urn_of(b"")), "");
    assert_eq!((answer.code, answer.body.len()), (200, 0));
    succeed(get(first_result(servent.addr, &["empty"])["magnet"].as_str().unwrap(), &out, NO_PEER));
    assert_holds(&out, "empty.txt", b"");
}

#[test]
fn a_sparse_file_over_four_gibibytes_is_shared_and_downloaded() {
    const MARK_AT: u64 = (1 << 32) + 5;
    let (shared, out) = (folder(&[]), folder(&[]));
    File::create(shared.path().join("huge.iso")).unwrap().write_all_at(b"the end", MARK_AT).unwrap();
    let servent = Servent::start(&["--share", crate::text(shared.path())]);
    // Each line of progress renews our patience, however slow this machine is.
    let mut log = Vec::new();
    while !log.iter().any(|line: &String| line.contains("sharing 1 file")) {
        log = eventually("progress", || Some(servent.log()).filter(|now| now.len() > log.len()));
    }
    let found = first_result(servent.addr, &["huge"]);
    assert_eq!(found["size"], MARK_AT + 7);

    succeed(get(found["magnet"].as_str().unwrap(), &out, NO_PEER));
    let (copy, mut mark) = (File::open(out.path().join("huge.iso")).unwrap(), [0; 7]);
    copy.read_exact_at(&mut mark, MARK_AT).unwrap();
    let metadata = copy.metadata().unwrap();
    assert_eq!((&mark, metadata.len()), (b"the end", MARK_AT + 7));
    assert!(metadata.blocks() < 2048, "the copy is not sparse");
}
