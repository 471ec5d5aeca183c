//! Sources whose upload slots are taken.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::link;
use crate::source::{Asked, Source};
use crate::{NO_PEER, assert_holds, content, folder, get, succeed};

/// Whether a request keeps the place that was given at `since`, to be asked for again after a second.
fn is_on_time(since: Instant) -> bool {
    since.elapsed() >= Duration::from_secs(1)
}

#[test]
fn a_place_in_an_active_queue_is_kept_on_one_connection_and_shown() {
    let (file, out) = (content(600_000), folder(&[]));
    let (copy, place) = (file.clone(), Mutex::new(None::<(SocketAddr, Instant)>));
    let source = Source::new(move |asked: &mut Asked<'_>| {
        let caller = asked.stream.peer_addr().unwrap();
        let before = place.lock().unwrap().replace((caller, Instant::now()));
        let has_waited =
            before.is_none_or(|(first, since)| first == caller && (asked.number > 2 || is_on_time(since)));
        match asked.number {
            _ if asked.headers.get("X-Queue").is_none() || !has_waited => asked.reply("403 Out of turn"),
            0 | 1 => asked.reply(&format!(
                "503 Queued\r\nX-Queue: position={}, pollMin=1, pollMax=2",
                2 - asked.number
            )),
            _ => asked.answer(&copy),
        }
    });
    let ran = succeed(get(&link(&file, "dn=a.bin", &[&source]), &out, NO_PEER));
    assert_holds(&out, "a.bin", &file);
    assert!(ran.stderr.contains("number 2 in its queue") && ran.stderr.contains("number 1 in"), "{ran:?}");
}

#[test]
fn a_place_in_parq_is_kept_by_its_id_across_connections() {
    let (file, out) = (content(1000), folder(&[]));
    let (copy, given) = (file.clone(), Mutex::new(Instant::now()));
    let source = Source::new(move |asked| {
        let claims_place = asked.headers.get("X-Queued") == Some("position=14; ID=1d4a");
        if asked.number == 0 {
            *given.lock().unwrap() = Instant::now();
            asked.reply("503 Queued\r\nRetry-After: 1\r\nX-Queued: ID=1d4a; position=14; lifetime=2");
            asked.hang_up();
        } else if claims_place
            && asked.headers.get("X-Queue") == Some("1.0")
            && is_on_time(*given.lock().unwrap())
        {
            asked.answer(&copy);
        } else {
            asked.reply("403 Out of turn");
        }
    });
    succeed(get(&link(&file, "dn=a.bin", &[&source]), &out, NO_PEER));
    assert_holds(&out, "a.bin", &file);
}

#[test]
fn sources_that_keep_us_waiting_leave_room_for_a_free_one() {
    let (file, out) = (content(1000), folder(&[]));
    let queued =
        |_| Source::new(|asked| asked.reply("503 Queued\r\nX-Queue: position=9, pollMin=600, pollMax=700"));
    let sources: Vec<_> = (0..10).map(queued).chain([Source::of(&file)]).collect();
    succeed(get(&link(&file, "dn=a.bin", &sources.iter().collect::<Vec<_>>()), &out, NO_PEER));
    assert_holds(&out, "a.bin", &file);
}
