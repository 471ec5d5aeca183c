//! `--bootstrap`, against GWebCaches played on loopback.

use std::io::{BufRead, BufReader, Write};

use crate::support::{Listener, Script, Servent};

fn url_of(cache: &Listener) -> String {
    format!("http://{}/gwc.php", cache.addr)
}

/// Answers the next request, and returns its target.
fn answer(cache: &Listener, status: &str, body: &str) -> String {
    let stream = cache.accept();
    let lines = BufReader::new(&stream).lines().map(Result::unwrap);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    write!(&stream, "HTTP/1.0 {status}\r\nConnection: close\r\n\r\n{body}").unwrap();
    head[0].split(' ').nth(1).unwrap().to_owned()
}

#[test]
fn a_version_2_cache_leads_to_a_link() {
    let (cache, host) = (Listener::fresh(), Listener::fresh());
    let _servent = Servent::start(&["--bootstrap", &url_of(&cache), "--degree", "1"]);
    let target = answer(&cache, "200 OK", &format!("I|pong|Mock\r\nH|{}|30\r\n", host.addr));
    assert_eq!(
        target,
        concat!("/gwc.php?get=1&net=gnutella&client=FLBT&version=", env!("CARGO_PKG_VERSION"))
    );
    Script::ultrapeer().answer(host.accept());
    assert!(cache.try_accept().is_none());
}

#[test]
fn a_version_1_cache_leads_to_a_link() {
    let (cache, host) = (Listener::fresh(), Listener::fresh());
    let _servent = Servent::start(&["--bootstrap", &url_of(&cache), "--degree", "1"]);
    answer(&cache, "200 OK", "ERROR: unknown request");
    assert!(
        answer(&cache, "200 OK", &format!("{}\n", host.addr)).starts_with("/gwc.php?hostfile=1&client=FLBT")
    );
    Script::ultrapeer().answer(host.accept());
}

#[test]
fn a_dead_cache_is_named_and_a_moved_one_followed() {
    let (dead, moved, cache, host) =
        (url_of(&Listener::fresh()), Listener::fresh(), Listener::fresh(), Listener::fresh());
    let servent = Servent::start(&["--bootstrap", &dead, "--bootstrap", &url_of(&moved), "--degree", "1"]);
    servent.wait_log(&format!("no hosts from {dead}"));
    answer(&moved, &format!("301 Moved\r\nLocation: {}", url_of(&cache)), "");
    assert!(answer(&cache, "200 OK", &format!("H|{}|1", host.addr)).contains("get=1"));
    Script::ultrapeer().answer(host.accept());
}

#[test]
fn a_cache_that_hangs_does_not_delay_the_end() {
    let cache = Listener::fresh();
    let mut servent = Servent::start(&["--bootstrap", &url_of(&cache), "--degree", "1"]);
    let _unanswered = cache.accept();
    assert!(servent.terminate().success());
    assert!(!servent.log().concat().contains("no hosts from"), "it waited for the time-out");
}
