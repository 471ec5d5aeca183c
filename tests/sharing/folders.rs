//! What is shared from a folder, and what the network is told of it.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use filbert::wire::qrp::{Receiver, WordHash};
use filbert::wire::{Hit, Kind, Query};
use rustix::fs::{CWD, FileType, Mode, mknodat};

use crate::support::{Listener, Message, Script, Servent, eventually, filbert};
use crate::{browse, content, fail, folder, neighbour, sharing, text, urn_of};

fn names(servent: &Servent) -> Vec<String> {
    browse(servent.addr).iter().map(|file| file["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn only_visible_regular_files_inside_the_folder_are_shared() {
    let (shared, outside) = (folder(&[("plain", b"1"), (".hidden", b"2")]), folder(&[("private", b"3")]));
    let at = |name: &str| shared.path().join(name);
    for (dir, file) in [("sub", "sub/nested"), (".git", ".git/config")] {
        fs::create_dir(at(dir)).unwrap();
        fs::write(at(file), file).unwrap();
    }
    for (link, target) in [
        ("alias", at("plain")),
        ("sub/loop", at("")),
        ("to-hidden", at(".git/config")),
        ("to-file", outside.path().join("private")),
        ("to-folder", outside.path().into()),
        ("broken", at("missing")),
    ] {
        symlink(target, at(link)).unwrap();
    }
    mknodat(CWD, at("fifo"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    fs::write(shared.path().join(OsStr::from_bytes(b"latin\xFC")), b"4").unwrap();

    let servent = sharing(&shared, 3, &["--state-dir", text(&at("state")), "--share", text(&at("sub"))]);
    assert_eq!(names(&servent), ["alias", "nested"], "the alias stands for both names of one content");
    for (name, why) in [
        ("to-hidden", "leads out"),
        ("to-file", "leads out"),
        ("to-folder", "leads out"),
        ("broken", "No such file"),
        ("fifo", "not a regular file"),
        ("latin", "not UTF-8"),
    ] {
        assert!(servent.wait_log(name).contains(why), "{name}");
    }
}

#[test]
fn a_missing_folder_is_an_error() {
    let state = folder(&[]);
    let missing = state.path().join("missing");
    let flags = ["--listen", "127.0.0.1:0", "--admin", "off", "--state-dir", text(state.path())];
    fail(filbert(&[&["run", "--share", text(&missing)], &flags[..]].concat()), 1, "missing: No such file");
}

#[test]
fn a_restart_hashes_only_what_has_changed() {
    let (shared, state) = (folder(&[("same", b"same"), ("other", b"one")]), folder(&[]));
    let restart = || {
        let mut servent = sharing(&shared, 2, &["--state-dir", text(state.path())]);
        let files = browse(servent.addr);
        assert!(servent.terminate().success());
        (servent.log().into_iter().find(|line| line.contains("hashing:")).unwrap_or_default(), files)
    };
    assert!(restart().0.contains("hashing: 2 files"));
    assert_eq!(restart().0, "");

    fs::write(shared.path().join("other"), b"two").unwrap();
    let (hashed, files) = restart();
    assert!(hashed.contains("hashing: 1 file "));
    assert_eq!(files[0]["urn"], urn_of(b"two").to_string());

    fs::write(state.path().join("hashes.json"), "{\"version\":1,\"da").unwrap();
    assert!(restart().0.contains("hashing: 2 files"));
}

#[test]
fn changes_reach_our_ultrapeers_table_without_a_restart() {
    let (shared, listener) = (folder(&[("harbour.ogg", b"1")]), Listener::fresh());
    let servent = sharing(&shared, 1, &["--mode", "leaf", "--peer", &listener.addr.to_string()]);
    let ultrapeer = Script::ultrapeer().answer(listener.accept());
    let mut receiver = Receiver::default();
    let mut wait_for_table = |with, without| {
        eventually(with, || {
            for message in ultrapeer.take(|message| message.kind == Kind::QRP) {
                receiver.apply(&message.payload).unwrap();
            }
            let table = receiver.table()?;
            (table.contains(WordHash::of(with)) && !table.contains(WordHash::of(without))).then_some(())
        });
    };
    wait_for_table("harbour", "lighthouse");
    fs::rename(shared.path().join("harbour.ogg"), shared.path().join("lighthouse.ogg")).unwrap();
    wait_for_table("lighthouse", "harbour");
    assert_eq!(names(&servent), ["lighthouse.ogg"]);
}

#[test]
fn hits_and_pongs_are_as_other_servents_want_them() {
    let shared = folder(&[("song copy", &content(1024))]);
    (0..25).for_each(|n| fs::write(shared.path().join(format!("song {n}")), content(1024 + n)).unwrap());
    let servent = sharing(&shared, 26, &[]);
    let peer = neighbour(&servent, 26);

    peer.send(&Message::query("SONG", 2));
    let mut urns = Vec::new();
    while urns.len() < 25 {
        let message = peer.next(Kind::HIT);
        let hit = Hit::parse(&message.payload).unwrap();
        assert!(hit.count <= 10 && hit.addr == servent.addr, "{hit:?}");
        urns.extend(hit.records().map(|record| record.extensions.sha1().unwrap()));
    }
    urns.sort();
    assert!(urns.len() == 25 && urns.is_sorted_by(|a, b| a < b));

    peer.send(&Message::query_of(Query::by_hash(&urn_of(&content(1030)).to_ascii()), 2));
    let message = peer.next(Kind::HIT);
    let found: Vec<_> = Hit::parse(&message.payload).unwrap().records().map(|record| record.name).collect();
    assert_eq!(found, [b"song 6"]);
    assert_eq!(names(&servent).len(), 25);
}
