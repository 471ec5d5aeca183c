//! The download queue.

use std::collections::HashMap;
use std::fs;
use std::process::Command;
use std::time::Duration;

use filbert::wire::{Kind, Query};
use serde_json::Value::Null;
use serde_json::json;

use crate::driven::{Driven, run};
use crate::source::Source;
use crate::support::{Script, eventually};
use crate::{MIB, content, entries, folder, link, sharing, stalling, text, urn_of};

#[test]
fn two_hundred_downloads_end_verified_through_kills_at_random_moments() {
    let files: HashMap<_, _> =
        (0..200).map(|at| (format!("{at:03}.bin"), content(70_000 + 701 * at))).collect();
    let shared = folder(&files.iter().map(|(name, file)| (name.as_str(), &file[..])).collect::<Vec<_>>());
    // The limit makes the transfers take seconds, so that kills find some half done.
    let owner = sharing(&shared, &["--max-upload", "8MB", "--upload-slots", "64"]);
    let (mut us, mut rng) = (Driven::start(&[]), fastrand::Rng::with_seed(16));
    let downloads = |us: &Driven| us.get("/downloads")["downloads"].as_array().unwrap().clone();
    let mut kills = 0;

    for (name, file) in files.iter() {
        // Some links leave the name and the size to the source.
        let full = link(file, name, &[owner.addr]);
        us.add(&if rng.u8(..4) == 0 { full.replace("&dn=", "&x=").replace("&xl=", "&y=") } else { full });
        if rng.u8(..16) == 0 {
            us.kill_and_restart();
            kills += 1;
        }
    }
    while kills < 60 && downloads(&us).iter().any(|download| download["state"] != "done") {
        std::thread::sleep(Duration::from_millis(rng.u64(..150)));
        us.kill_and_restart();
        kills += 1;
    }
    assert!(kills >= 10, "only {kills} kills");

    let mut done = 0;
    // Each download that ends renews our patience, however slow this machine is.
    while done < 200 {
        let count = || downloads(&us).iter().filter(|download| download["state"] == "done").count();
        done = eventually("another download to end", || Some(count()).filter(|&now| now > done));
    }
    let ids: Vec<_> = downloads(&us).iter().map(|download| download["id"].as_u64().unwrap()).collect();
    assert_eq!(ids, Vec::from_iter(1..=200));
    assert_eq!(entries(&us.download_dir()), entries(shared.path()));
    for (name, file) in files.iter() {
        assert!(fs::read(us.download_dir().join(name)).unwrap() == *file, "{name}");
    }
}

#[test]
fn downloads_take_turns_and_can_be_paused_resumed_and_cancelled() {
    let files = [content(2 * MIB), content(2 * MIB + 1)];
    let mut us = Driven::start(&["--max-downloads", "1"]);
    let first = us.add(&link(&files[0], "a", &[stalling(&files[0]).addr]));
    let second = us.add(&link(&files[1], "b", &[stalling(&files[1]).addr]));
    assert_eq!(us.wait_for(&first, "/present", MIB)["sources"][0]["state"], "active");
    assert_eq!(us.get(&second)["reason"]["code"], "queued");

    assert_eq!(us.ok("POST", &format!("{first}/pause"), Null)["reason"]["code"], "by_user");
    us.wait_for(&second, "/present", MIB);
    us.kill_and_restart();
    let paused = us.get(&first);
    assert_eq!((&paused["state"], &paused["present"]), (&"paused".into(), &MIB.into()));
    us.wait_for(&second, "/sources/0/state", "active");

    assert_eq!(us.ok("POST", &format!("{first}/resume"), Null)["reason"]["code"], "queued");
    us.ok("DELETE", &second, Null);
    us.wait_for(&first, "/sources/0/state", "active");
    let whole = Source::of(&files[0]);
    assert_eq!(us.add(&link(&files[0], "a", &[whole.addr])), first);
    us.wait_for(&first, "/state", "done");
    assert!(whole.ranges().iter().all(|range| range.start >= MIB));
    assert_eq!(entries(&us.download_dir()), ["a"]);

    us.kill_and_restart();
    assert_eq!(us.add(&urn_of(b"c").to_string()), "/downloads/3");
}

#[test]
fn a_download_without_sources_waits_holds_up_no_other_and_searches_for_them() {
    let (us, shared) = (Driven::start(&["--max-downloads", "1"]), folder(&[("found later.ogg", b"gulls")]));
    let lost = us.add(&link(b"gulls", "found+later.ogg", &[]));
    us.wait_for(&lost, "/reason/code", "no_links");

    let ultrapeer = Script::ultrapeer().call(us.servent.addr);
    let query = ultrapeer.next(Kind::QUERY);
    assert_eq!(Query::parse(&query.payload).unwrap().extensions.sha1(), Some(urn_of(b"gulls")));
    us.wait_for(&lost, "/reason/code", "searching");
    us.wait_for(&us.add(&link(b"other", "other", &[Source::of(b"other").addr])), "/state", "done");

    // A search asks one link at a time, and would wait seconds for this one.
    drop(ultrapeer);
    us.servent.wait_links(0);
    let owner = sharing(&shared, &[]);
    us.ok("POST", "/links", json!({"address": owner.addr}));
    us.ok("POST", &format!("{lost}/resume"), Null);
    us.wait_for(&lost, "/state", "done");
    assert_eq!(fs::read(us.download_dir().join("found later.ogg")).unwrap(), b"gulls");
}

#[test]
fn a_busy_source_is_given_as_the_reason() {
    let us = Driven::start(&[]);
    let busy =
        Source::new(|asked| asked.send("HTTP/1.1 503 Busy\r\nRetry-After: 60\r\nContent-Length: 0\r\n\r\n"));
    let download = us.add(&link(b"a", "a", &[busy.addr]));
    assert_eq!(us.wait_for(&download, "/reason/code", "source_busy")["sources"][0]["state"], "busy");
    us.ok("DELETE", &download, Null);
    assert!(entries(&us.download_dir()).is_empty());
}

#[test]
fn a_name_never_leads_out_of_the_folder_or_onto_a_file() {
    let us = Driven::start(&[]);
    fs::create_dir(us.download_dir()).unwrap();
    fs::write(us.download_dir().join("a.txt"), "mine").unwrap();
    std::os::unix::fs::symlink("../escaped", us.download_dir().join("a (1).txt")).unwrap();
    let absolute = format!("{}/a.txt", text(us.home.path()));
    for (len, name) in (1..).zip(["a.txt", "..%2Fa.txt", "..%5C..%5Ca.txt", &absolute]) {
        let file = content(len);
        us.wait_for(&us.add(&link(&file, name, &[Source::of(&file).addr])), "/state", "done");
    }
    let expected = ["a (1).txt", "a (2).txt", "a (3).txt", "a (4).txt", "a (5).txt", "a.txt"];
    assert_eq!(entries(&us.download_dir()), expected);
    assert_eq!(fs::read(us.download_dir().join("a.txt")).unwrap(), b"mine");
    assert_eq!(entries(us.home.path()), ["downloads", "filbert"]);
}

#[test]
fn a_download_that_cannot_be_saved_is_refused() {
    let us = Driven::start(&[]);
    fs::create_dir(us.state_dir().join("downloads.json")).unwrap();
    us.refused(
        "POST",
        "/downloads",
        json!({"magnet": urn_of(b"a").to_string()}),
        "cannot_save",
        "downloads.json",
    );
    assert_eq!(us.get("/downloads")["downloads"], json!([]));
}

/// Runs itself again in a mount namespace of its own, where it may mount.
#[test]
#[ignore = "mounts a small file system, with unshare and mount"]
fn a_full_disk_pauses_a_download_and_blames_no_source() {
    if std::env::var_os("FILBERT_TEST_CHILD").is_none() {
        let mut again = Command::new("unshare");
        again.arg("-rm").arg(std::env::current_exe().unwrap()).args(["a_full_disk_pauses", "--ignored"]);
        again.env("FILBERT_TEST_CHILD", "1");
        let ran = run(again);
        return assert!(ran.stdout.contains("1 passed"), "{}", ran.stdout);
    }
    let (file, mut us) = (content(3 * MIB), Driven::start(&[]));
    let folder = us.download_dir();
    let mount =
        |args: &[&str]| assert!(Command::new("mount").args(args).arg(&folder).status().unwrap().success());
    fs::create_dir(&folder).unwrap();
    mount(&["-t", "tmpfs", "-o", "size=2m", "tmpfs"]);

    let source = Source::of(&file);
    let download = us.add(&link(&file, "a.bin", &[source.addr]));
    let paused = us.wait_for(&download, "/state", "paused");
    let unblamed = json!([{"address": source.addr, "state": "idle", "position": null, "error": null}]);
    assert_eq!((&paused["reason"]["code"], &paused["sources"]), (&"disk_full".into(), &unblamed));
    us.servent.terminate();
    us.restart();
    assert_eq!(us.get(&download)["reason"]["code"], "disk_full");

    mount(&["-o", "remount,size=4m"]);
    us.output_of(&["downloads", "resume", "1"]);
    us.wait_for(&download, "/state", "done");
    assert!(fs::read(folder.join("a.bin")).unwrap() == file && source.ranges().last().unwrap().start > MIB);
    assert!(Command::new("umount").arg(&folder).status().unwrap().success());
}
