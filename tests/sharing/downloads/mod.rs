//! `filbert get` against scripted sources.

mod mesh;
mod offers;
mod pushes;
mod queues;
mod trees;
mod web;

use std::fs;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier};

use crate::source::Source;
use crate::support::eventually;
use crate::{NO_PEER, assert_holds, content, entries, fail, folder, get, succeed, urn_of};

const MIB: usize = 1 << 20;

fn link(file: &[u8], rest: &str, sources: &[&Source]) -> String {
    let sources =
        sources.iter().map(|source| format!("&xs=http://{}/uri-res/N2R?{}", source.addr, urn_of(file)));
    format!("magnet:?xt={}&{rest}{}", urn_of(file), sources.collect::<String>())
}

fn spoilt(file: &[u8]) -> Vec<u8> {
    file.iter().enumerate().map(|(at, byte)| byte ^ u8::from(at % 50_000 == 7)).collect()
}

/// Sources that each answer their first request only once all of them have one.
fn in_step<const N: usize>(files: [Vec<u8>; N]) -> [Source; N] {
    let barrier = Arc::new(Barrier::new(N));
    files.map(|file| {
        let barrier = barrier.clone();
        Source::new(move |asked| {
            if asked.number == 0 {
                barrier.wait();
            }
            asked.answer(&file);
        })
    })
}

/// Sends the first `len` bytes of `file`, and then nothing while the connection stays open.
fn stalling(file: &[u8], len: usize) -> Source {
    let file = file.to_vec();
    Source::new(move |asked| {
        if asked.range.start < len {
            asked.range.end = asked.range.end.min(len);
            asked.answer(&file);
        }
    })
}

/// Runs `command` until it asks `source` for what lies beyond the first MiB, and kills it.
fn kill_after_a_mebibyte(mut command: Command, source: &Source, meanwhile: impl FnOnce()) {
    let mut child = command.stderr(Stdio::null()).spawn().unwrap();
    eventually("the second request", || source.ranges().iter().any(|range| range.start >= MIB).then_some(()));
    meanwhile();
    child.kill().unwrap();
    child.wait().unwrap();
}

#[test]
fn sources_are_used_at_once_for_different_ranges() {
    let (file, out) = (content(5 * MIB + 3), folder(&[]));
    let [a, b] = in_step([file.clone(), file.clone()]);
    succeed(get(&link(&file, &format!("dn=a.bin&xl={}", file.len()), &[&a, &b]), &out, NO_PEER));
    assert_holds(&out, "a.bin", &file);
    assert_ne!(a.ranges()[0], b.ranges()[0]);
}

#[test]
fn others_take_over_from_sources_that_break_stall_or_refuse() {
    let (file, out) = (content(3 * MIB), folder(&[]));
    let copy = file.clone();
    let breaking = Source::new(move |asked| {
        if asked.number == 0 {
            let body = asked.begin(&copy, "");
            asked.send(&body[..body.len() / 3]);
        }
        asked.hang_up();
    });
    let refusing = Source::new(|asked| asked.send("HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n"));
    let sources = [&breaking, &stalling(&file, 10), &refusing, &Source::of(&file)];
    succeed(get(&link(&file, "dn=a.bin", &sources), &out, NO_PEER));
    assert_holds(&out, "a.bin", &file);
}

#[test]
fn a_liar_is_named_and_the_others_finish() {
    let file = content(3 * MIB);
    let (bad, honest_may_go) = (spoilt(&file), Arc::new(AtomicBool::new(false)));
    let (copy, go) = (file.clone(), honest_may_go.clone());
    let honest = Source::new(move |asked| {
        eventually("the liar's first range", || go.load(Ordering::SeqCst).then_some(()));
        asked.answer(&copy);
    });
    let liar = Source::new(move |asked| {
        honest_may_go.fetch_or(asked.number == 1, Ordering::SeqCst);
        asked.answer(&bad);
    });
    let out = folder(&[]);
    let ran = succeed(get(&link(&file, "dn=a.bin", &[&liar, &honest]), &out, NO_PEER));
    assert_holds(&out, "a.bin", &file);
    assert!(ran.stderr.contains(&format!("{} sent wrong bytes", liar.addr)), "{ran:?}");
    assert!(!ran.stderr.contains(&honest.addr.to_string()), "{ran:?}");
}

#[test]
fn one_honest_source_outlasts_several_liars_of_any_size() {
    let (file, out) = (content(2 * MIB + 1), folder(&[]));
    let [a, b, c, d] = in_step([spoilt(&file), vec![0; file.len()], content(MIB), file.clone()]);
    succeed(get(&link(&file, "dn=a.bin", &[&a, &b, &c, &d]), &out, NO_PEER));
    assert_holds(&out, "a.bin", &file);
}

#[test]
fn wrong_bytes_never_get_the_name() {
    let (file, out) = (content(100_000), folder(&[]));
    let liar = Source::of(&spoilt(&file));
    fail(get(&link(&file, "dn=a.bin", &[&liar]), &out, NO_PEER), 1, "it sent wrong bytes");
    fail(get(&link(&file, "xl=5", &[&liar]), &out, NO_PEER), 1, "its file has 100000 bytes, not 5");
    assert!(entries(&out).is_empty());
}

#[test]
fn a_killed_download_resumes_and_meanwhile_keeps_others_out() {
    let (file, out) = (content(3 * MIB), folder(&[]));
    let (first, second) = (stalling(&file, MIB), Source::of(&file));
    let again = || get(&link(&file, "dn=a.bin", &[&second]), &out, NO_PEER);
    kill_after_a_mebibyte(get(&link(&file, "dn=a.bin", &[&first]), &out, NO_PEER), &first, || {
        fail(again(), 1, "being downloaded there already");
    });
    assert!(entries(&out).iter().all(|name| name.starts_with('.')));
    succeed(again());
    assert_holds(&out, "a.bin", &file);
    assert_eq!(second.ranges()[0].start, MIB);
}

#[test]
fn wrong_bytes_from_an_earlier_run_are_replaced_and_blamed_on_nobody() {
    let (file, out) = (content(2 * MIB), folder(&[]));
    let first = stalling(&spoilt(&file), MIB);
    kill_after_a_mebibyte(get(&link(&file, "dn=a.bin", &[&first]), &out, NO_PEER), &first, || {});
    let ran = succeed(get(&link(&file, "dn=a.bin", &[&Source::of(&file)]), &out, NO_PEER));
    assert_holds(&out, "a.bin", &file);
    assert!(!ran.stderr.contains("wrong"), "{ran:?}");
}

#[test]
fn a_partial_download_of_version_1_is_not_fetched_again() {
    // What the first release left of this file when its source broke off.
    const PIECES: &[u8] = b"filbert partial download, version 1\n@\r\x03\0\0\0\0\0\x01\x01\0\0";
    const HASH: &str = "H6QTK5YKMSCOB34SGKNPEYTA2G2GFGPD";
    let file: Vec<u8> = (0..200_000_usize).map(|at| (at * 7 + at / 251) as u8).collect();
    let mut part = file.clone();
    part[131_072..].fill(0);
    let out = folder(&[(&format!(".{HASH}.pieces"), PIECES), (&format!(".{HASH}.part"), &part)]);
    let source = Source::of(&file);
    succeed(get(&link(&file, "dn=a.bin", &[&source]), &out, NO_PEER));
    assert_holds(&out, "a.bin", &file);
    assert_eq!(source.ranges().iter().map(|range| range.start).min(), Some(131_072));
}

#[test]
fn a_partial_download_in_a_newer_format_is_left_alone() {
    let file = content(10);
    let name = format!(".{}.pieces", &urn_of(&file).to_string()[9..]);
    let out = folder(&[(&name, b"filbert partial download, version 2\n")]);
    fail(get(&link(&file, "dn=a", &[&Source::of(&file)]), &out, NO_PEER), 1, "another version");
    assert!(entries(&out).contains(&name));
}

#[test]
fn sources_are_learnt_from_alternates_and_redirects() {
    let file = content(200_000);
    let honest = Source::of(&file);
    for head in [
        format!("404 Not Found\r\nX-Alt: junk,\r\n {}", honest.addr),
        format!("302 Found\r\nLocation: http://{}/elsewhere", honest.addr),
    ] {
        let pointer =
            Source::new(move |asked| asked.send(format!("HTTP/1.1 {head}\r\nContent-Length: 0\r\n\r\n")));
        let out = folder(&[]);
        let mut command = get(&link(&file, "dn=a.bin", &[&pointer]), &out, NO_PEER);
        command.env("http_proxy", format!("http://{NO_PEER}")).env("ALL_PROXY", format!("http://{NO_PEER}"));
        succeed(command);
        assert_holds(&out, "a.bin", &file);
    }
}

#[test]
fn sources_may_be_busy_short_chunked_or_ignorant_of_ranges() {
    let file = content(MIB + 5);
    let [a, b, c, d] = [(); 4].map(|()| file.clone());
    let busy = Source::new(move |asked| match asked.number {
        0 => asked.send("HTTP/1.1 503 Busy\r\nRetry-After: 1\r\nContent-Length: 4\r\n\r\nbusy"),
        _ => asked.answer(&a),
    });
    let short = Source::new(move |asked| {
        asked.range.end = asked.range.end.min(asked.range.start + 50_000);
        asked.answer(&b);
    });
    let whole = Source::new(move |asked| {
        asked.send(
            [format!("HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n", c.len()).as_bytes(), &c].concat(),
        );
    });
    let chunked = Source::new(move |asked| {
        asked.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
        for chunk in d.chunks(70_000).chain([&[][..]]) {
            asked.send([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
        }
    });
    for source in [busy, short, whole, chunked] {
        let out = folder(&[]);
        succeed(get(&link(&file, &format!("dn=a.bin&xl={}", file.len()), &[&source]), &out, NO_PEER));
        assert_holds(&out, "a.bin", &file);
    }
}

#[test]
fn an_existing_file_is_never_overwritten() {
    let (file, out) = (content(1000), folder(&[("a.bin", b"mine")]));
    std::os::unix::fs::symlink("nowhere", out.path().join("a (1).bin")).unwrap();
    let magnet = link(&file, "dn=a.bin", &[&Source::of(&file)]);
    assert!(succeed(get(&magnet, &out, NO_PEER)).stdout.ends_with("a (2).bin\n"));
    assert!(succeed(get(&magnet, &out, NO_PEER)).stderr.contains("there already"));
    assert_eq!(entries(&out), ["a (1).bin", "a (2).bin", "a.bin"]);
    assert_eq!(fs::read(out.path().join("a.bin")).unwrap(), b"mine");
}

#[test]
fn names_from_links_and_sources_stay_inside_the_folder() {
    let file = content(1000);
    let copy = file.clone();
    let source = Source::new(move |asked| {
        let body = asked.begin(&copy, "Content-Disposition: attachment; filename=\"../%1B[2Jb\"\r\n");
        asked.send(body);
    });
    for (rest, name) in [("dn=..%2F..%2F.a%0A", "a_"), ("dn=..", "_[2Jb")] {
        let out = folder(&[]);
        succeed(get(&link(&file, rest, &[&source]), &out, NO_PEER));
        assert_holds(&out, name, &file);
    }
}

#[test]
fn a_refusal_is_quoted_without_its_control_codes() {
    let source = Source::new(|asked| asked.send("HTTP/1.1 403 \x1B[2JGo away\r\nContent-Length: 0\r\n\r\n"));
    fail(get(&link(b"a", "", &[&source]), &folder(&[]), NO_PEER), 1, r"it answered 403 \u{1b}[2JGo away");
}

#[test]
#[ignore = "mounts a small file system, with unshare and mount"]
fn a_full_disk_is_reported_and_the_download_resumes() {
    let (file, out) = (content(3 * MIB), folder(&[]));
    let source = Source::of(&file);
    let script = r#"mount -t tmpfs -o size=2m tmpfs "$OUT" && ! "$@" && mount -o remount,size=4m "$OUT" &&
                    "$@" && ls -A "$OUT""#;
    let inner = get(&link(&file, "dn=a.bin", &[&source]), &out, NO_PEER);
    let mut command = Command::new("unshare");
    command.args(["-rm", "sh", "-c", script, "sh"]).arg(inner.get_program()).args(inner.get_args());
    command.env("OUT", out.path());
    let ran = succeed(command);
    assert!(ran.stderr.contains("the disk is full") && ran.stdout.ends_with("/a.bin\na.bin\n"), "{ran:?}");
    assert!(source.ranges().last().unwrap().start > MIB, "{:?}", source.ranges());
}
