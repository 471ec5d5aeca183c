//! Partial sources, and what sources tell us and are told of each other.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::{MIB, link, spoilt};
use crate::source::Source;
use crate::support::{Listener, eventually};
use crate::{NO_PEER, assert_holds, content, entries, fail, folder, get, succeed};

/// Has only `held`, and answers as gtk-gnutella does. With `after`, it waits until that source has been asked.
pub fn partial(file: &[u8], held: Range<usize>, refusal: &'static str, after: Option<Arc<Source>>) -> Source {
    let file = file.to_vec();
    Source::new(move |asked| {
        eventually("the other's turn", || {
            after.as_ref().is_none_or(|other| other.ranges().len() > 1).then_some(())
        });
        let listed = format!("X-Available-Ranges: bytes {}-{}", held.start, held.end - 1);
        if held.contains(&asked.range.start) {
            asked.range.end = asked.range.end.min(held.end);
            let body = asked.begin(&file, &format!("{listed}\r\n"));
            asked.send(body);
        } else {
            asked.reply(&format!("{refusal}\r\n{listed}"));
        }
    })
}

#[test]
fn two_halves_give_the_whole_whichever_answers_first() {
    // The halves meet inside a piece.
    let file = content(1_000_001);
    let (front, back) = (0..500_000, 500_000..file.len());
    for (halves, rest, refusal) in [
        ([&front, &back], "dn=a.bin&xl=1000001", "416 Not Here"),
        ([&back, &front], "dn=a.bin", "416 Not Here"),
        ([&back, &front], "dn=a.bin&xl=1000001", "503 Not Here"),
    ] {
        let first = Arc::new(partial(&file, halves[0].clone(), refusal, None));
        let second = partial(&file, halves[1].clone(), refusal, Some(first.clone()));
        let out = folder(&[]);
        succeed(get(&link(&file, rest, &[&first, &second]), &out, NO_PEER));
        assert_holds(&out, "a.bin", &file);
    }
}

#[test]
fn halves_that_make_a_wrong_file_are_given_up() {
    let (file, out) = (content(MIB), folder(&[]));
    let front = partial(&file, 0..MIB / 2, "416 Not Here", None);
    let back = partial(&spoilt(&file), MIB / 2..MIB, "416 Not Here", None);
    fail(get(&link(&file, "dn=a.bin", &[&front, &back]), &out, NO_PEER), 1, "make up a wrong file");
    assert!(entries(&out).is_empty());
}

#[test]
fn a_source_is_told_once_of_those_that_served_and_those_that_are_gone() {
    let (file, out) = (content(4 * MIB), folder(&[]));
    let (copy, dead) = (file.clone(), Listener::fresh().addr);
    // It sends its first range, and stalls on its second.
    let good = Arc::new(Source::new(move |asked| {
        if asked.number == 0 {
            asked.answer(&copy);
        }
    }));
    let missing = Source::new(|asked| asked.reply("404 Not Found"));
    let busy = Source::new(|asked| asked.reply("503 Busy\r\nRetry-After: 500"));

    let told = Arc::new(Mutex::new([Vec::new(), Vec::new()]));
    let (copy, noted, other) = (file.clone(), told.clone(), good.clone());
    let listener = Source::new(move |asked| {
        eventually("the good one's second request", || (other.ranges().len() > 1).then_some(()));
        let mut noted = noted.lock().unwrap();
        noted[0].extend(asked.headers.endpoints("X-Alt"));
        noted[1].extend(asked.headers.endpoints("X-Nalt"));
        // Slowly until it has heard all, so that the download can't end before the others have failed.
        if noted[1].len() < 2 {
            asked.range.end = asked.range.start + 1;
        }
        asked.answer(&copy);
    });
    let rest = format!("dn=a.bin&xs=http://{dead}/get/1/a.bin");
    succeed(get(&link(&file, &rest, &[&good, &missing, &busy, &listener]), &out, NO_PEER));
    let [alternates, mut gone] = told.lock().unwrap().clone();
    gone.sort();
    assert_eq!((alternates, gone), (vec![good.addr], vec![dead, missing.addr]));
}

#[test]
fn one_source_can_add_only_so_many() {
    let file = content(4 * MIB);
    let strangers: Vec<_> = (0..50).map(|_| Source::new(|asked| asked.reply("404 Not Found"))).collect();
    let addrs: Vec<_> = strangers.iter().map(|stranger| stranger.addr.to_string()).collect();
    let copy = file.clone();
    let talker =
        Source::new(move |asked| match addrs.get(10 * asked.number..).filter(|more| !more.is_empty()) {
            Some(more) => {
                asked.range.end = asked.range.start + 1;
                let body = asked.begin(&copy, &format!("X-Alt: tls=8,{}\r\n", more.join(",")));
                asked.send(body);
            }
            None => asked.reply("404 Not Found"),
        });
    fail(get(&link(&file, "dn=a.bin", &[&talker]), &folder(&[]), NO_PEER), 1, "404");
    assert_eq!(strangers.iter().filter(|stranger| !stranger.ranges().is_empty()).count(), 30);
}
