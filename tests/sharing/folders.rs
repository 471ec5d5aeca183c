//! What is shared from a folder, and what the network is told of it.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::process::Command;
use std::time::Instant;

use filbert::wire::qrp::{Receiver, WordHash};
use filbert::wire::{Hit, Kind, Query};
use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::support::{Listener, Message, Script, Servent, eventually, filbert};
use crate::uploads::{Http, by_hash};
use crate::{browse, content, fail, folder, neighbour, sharing, succeed, text, urn_of};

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

/// A folder with these paths, each holding its own name.
pub fn tree(paths: &[&str]) -> TempDir {
    let folder = folder(&[]);
    for path in paths {
        fs::create_dir_all(folder.path().join(path).parent().unwrap()).unwrap();
        fs::write(folder.path().join(path), path).unwrap();
    }
    folder
}

const LITTERED: [&str; 8] = [
    "song.ogg",
    "rip.log",
    "$RECYCLE.BIN/letter.pdf",
    "half film.mkv.part",
    "Thumbs.db",
    "disc.iso",
    "disc.iso.aria2",
    ".ssh/key",
];

#[test]
fn litter_and_excludes_are_left_out() {
    let shared = tree(&LITTERED);
    symlink(shared.path().join("$RECYCLE.BIN/letter.pdf"), shared.path().join("link")).unwrap();
    assert_eq!(names(&sharing(&shared, 1, &["--exclude", "*.LOG"])), ["song.ogg"]);
    sharing(&shared, 8, &["--default-excludes", "off"]);
}

#[test]
fn a_preview_gives_each_reason() {
    let shared = tree(&LITTERED);
    let ran = succeed(filbert(&["preview", text(shared.path()), "--exclude", "*.log"]));
    let expected = "\
        shared    /song.ogg  (8 B)\n\
        left out  /$RECYCLE.BIN: it holds deleted files or old versions\n\
        left out  /.ssh: its name starts with a dot\n\
        left out  /Thumbs.db: the operating system made it\n\
        left out  /disc.iso: it is an unfinished download\n\
        left out  /disc.iso.aria2: it is an unfinished download\n\
        left out  /half film.mkv.part: it is an unfinished download\n\
        left out  /rip.log: it matches --exclude *.log\n\
        1 shared (8 B), 7 left out\n";
    assert_eq!(ran.stdout.replace(text(shared.path()), ""), expected);
}

#[test]
fn mistakes_name_the_thing_the_cause_and_the_remedy() {
    let shared = tree(&["song.ogg", "litter/Thumbs.db"]);
    let [root, file, missing, litter] =
        ["", "song.ogg", "missing", "litter"].map(|name| shared.path().join(name));
    for (flags, expected) in [
        (
            &["--share", text(&missing)][..],
            "missing: No such file or directory (os error 2); check the spelling",
        ),
        (&["--share", text(&file)], "song.ogg: Not a directory (os error 20); only folders are shared"),
        (&["--share", text(&root), "--state-dir", text(&root)], "it is the state folder; give --state-dir"),
        (&["--exclude", "[a"], "cannot exclude `[a`: unclosed character class"),
        (&["--exclude", "!*.ogg"], "a pattern can't take another back"),
    ] {
        fail(filbert(&[&["run", "--check"], flags].concat()), 1, expected);
    }
    fail(filbert(&["preview"]), 1, "name one, as in");
    fail(filbert(&["preview", text(&missing)]), 1, "check the spelling");
    assert!(Servent::start(&["--share", text(&litter)]).wait_log("is left out").contains("filbert preview"));
}

#[test]
fn a_missing_folder_costs_only_itself_and_is_taken_up_when_it_comes() {
    let (shared, drives) = (tree(&["here"]), tree(&["elsewhere/late"]));
    let missing = drives.path().join("drive");
    let servent = sharing(&shared, 1, &["--share", text(&missing)]);
    assert!(servent.wait_log("drive: No such file").contains("warning"));
    fs::rename(drives.path().join("elsewhere"), missing).unwrap();
    servent.wait_log("sharing 2 files");
    assert_eq!(names(&servent), ["here", "late"]);
}

/// The mount is FUSE with nobody at the other end, in a namespace of its own.
#[test]
#[ignore = "needs unshare -rm and /dev/fuse"]
fn a_hanging_mount_costs_only_itself() {
    let (shared, hanging, logs) = (tree(&["first"]), folder(&[]), folder(&[]));
    let script = r#"exec 3<>/dev/fuse && mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 none "$1" &&
        exec "$0" run --share "$1" --share "$2" --listen 127.0.0.1:0 --admin off --state-dir off 2>"$3""#;
    let (binary, log) = (env!("CARGO_BIN_EXE_filbert"), logs.path().join("log"));
    let arguments =
        ["-rm", "sh", "-c", script, binary, text(hanging.path()), text(shared.path()), text(&log)];
    let mut servent = Command::new("unshare").args(arguments).spawn().unwrap();
    let seen = std::panic::catch_unwind(|| {
        let wait_log =
            |text| eventually(text, || fs::read_to_string(&log).ok()?.contains(text).then_some(()));
        wait_log("sharing 1 file");
        fs::write(shared.path().join("second"), "2").unwrap();
        wait_log("sharing 2 files");
        wait_log("has not answered for 10 s");
    });
    let asked = Instant::now();
    kill_process(Pid::from_child(&servent), Signal::TERM).unwrap();
    assert!(servent.wait().unwrap().success() && seen.is_ok());
    assert!(asked.elapsed().as_secs() < 2);
}

#[test]
fn folders_below_the_share_are_searched_and_named_in_the_hit() {
    let above = tree(&["Music/Pale Herons/Winter Harbour/01 Intro.ogg", "Music/other.ogg"]);
    let servent = Servent::start(&["--share", text(&above.path().join("Music"))]);
    let peer = neighbour(&servent, 2);
    peer.send(&Message::query("music", 2));
    let query = Message::query("winter harbour intro", 2);
    peer.send(&query);
    let message = peer.next(Kind::HIT);
    assert_eq!(message.guid, query.guid);
    let record = Hit::parse(&message.payload).unwrap().records().next().unwrap();
    assert_eq!(record.name, b"01 Intro.ogg");
    assert_eq!(record.extensions.ggep(b"PATH").unwrap().data().unwrap(), b"Pale Herons/Winter Harbour");
    assert_eq!(record.extensions.sha1(), Some(urn_of(b"Music/Pale Herons/Winter Harbour/01 Intro.ogg")));
}

#[test]
fn odd_names_harm_no_other_result() {
    let deep = format!("{}song deep", format!("{}/", "d".repeat(200)).repeat(15));
    let long = format!("song {}", "ü".repeat(125));
    let odd =
        ["song plain", "song\r\nX-Evil: 1", "song \"\x1C\u{C3}\";", "a\x1Cb\n/song below", &deep, &long];
    let shared = tree(&[&odd[..], &["song\\..\\x", "song %2F..%2F", "song\\"]].concat());
    let servent = sharing(&shared, odd.len(), &[]);
    let peer = neighbour(&servent, odd.len() as u32);
    peer.send(&Message::query("song", 2));
    let message = peer.next(Kind::HIT);
    let hit = Hit::parse(&message.payload).unwrap();
    let mut http = Http::to(servent.addr);
    for path in odd {
        let urn = urn_of(path.as_bytes());
        let record = hit.records().find(|record| record.extensions.sha1() == Some(urn)).unwrap();
        assert_eq!(record.name, path.rsplit('/').next().unwrap().as_bytes());
        let answer = http.get(&by_hash(urn), "");
        assert!(answer.body == path.as_bytes() && answer.headers.get("X-Evil").is_none(), "{path}");
    }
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
