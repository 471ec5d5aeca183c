//! `--bootstrap` and `--join`, against host caches played on loopback.
//!
//! No test can reach the built-in list: a servent that listens on loopback refuses to start with it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, UdpSocket};

use filbert::wire::{Frame, Header, Kind, Pong, ggep};

use crate::support::{Certified, Listener, PATIENCE, Script, Servent, fresh_ip};

fn url_of(cache: &Listener) -> String {
    format!("http://{}/gwc.php", cache.addr)
}

/// Answers the next request, and returns its target.
fn answer(cache: &Listener, status: &str, body: &str) -> String {
    answer_on(cache.accept(), status, body)
}

fn answer_on(mut stream: impl Read + Write, status: &str, body: &str) -> String {
    let lines = BufReader::new(&mut stream).lines().map(Result::unwrap);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    write!(stream, "HTTP/1.0 {status}\r\nConnection: close\r\n\r\n{body}").unwrap();
    stream.flush().unwrap();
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

#[test]
fn an_https_cache_with_a_byte_order_mark_leads_to_a_link() {
    let (cache, host) = (Listener::fresh(), Listener::fresh());
    let certified = Certified::new(cache.addr.ip());
    let flags = ["--bootstrap", &format!("https://{}/", cache.addr), "--degree", "1"];
    let _servent = Servent::with_env(&flags, &[("SSL_CERT_FILE", certified.file.path().as_os_str())]);
    answer_on(certified.accept(cache.accept()), "200 OK", &format!("\u{FEFF}{}", host.addr));
    Script::ultrapeer().answer(host.accept());
}

#[test]
fn join_finds_a_host_through_a_udp_cache() {
    let (cache, host) = (UdpSocket::bind((fresh_ip(), 0)).unwrap(), Listener::fresh());
    cache.set_read_timeout(Some(PATIENCE)).unwrap();
    let url = format!("udp://{}", cache.local_addr().unwrap());
    let _servent = Servent::start(&["--join-cache", &url, "--join", "--degree", "1"]);

    let mut datagram = [0; 100];
    let (len, asker) = cache.recv_from(&mut datagram).unwrap();
    let ping = Frame::parse(&datagram[..len]).unwrap().unwrap();
    assert_eq!((ping.header().kind, ping.header().ttl, ping.bytes().len()), (Kind::PING, 1, len));
    assert!(ggep::find(ping.payload(), b"SCP").is_some());

    let SocketAddr::V4(listed) = host.addr else { unreachable!() };
    let mut pong = Vec::new();
    Header::new(ping.header().guid, Kind::PONG, 1).write_with(&mut pong, |payload| {
        Pong { addr: cache.local_addr().unwrap(), files: 0, kibibytes: 0 }.write(payload);
        let mut block = ggep::Writer::new(payload);
        block.add(b"UDPHC", &[]);
        block.add(b"IPP", &[&listed.ip().octets()[..], &listed.port().to_le_bytes()].concat());
    });
    cache.send_to(b"noise", asker).unwrap();
    cache.send_to(&pong, asker).unwrap();
    Script::ultrapeer().answer(host.accept());
}

#[test]
fn a_cache_that_says_to_wait_is_left_alone_even_after_a_restart() {
    for (status, body, reason) in [
        ("200 OK", "I|WARNING|You came back too soon", "too soon"),
        ("503 Busy\r\nRetry-After: 3600", "", "503 Busy"),
    ] {
        let (cache, state) = (Listener::fresh(), tempfile::tempdir().unwrap());
        let flags = ["--bootstrap", &url_of(&cache), "--state-dir", state.path().to_str().unwrap()];
        let mut servent = Servent::start(&flags);
        answer(&cache, status, body);
        let logged = servent.wait_log("no hosts from");
        assert!(logged.contains(reason) && logged.ends_with("left alone for 1h"), "{logged}");
        servent.terminate();

        let advice = Servent::start(&flags).wait_log("no host cache gave hosts");
        assert!(advice.contains("--peer") && cache.try_accept().is_none(), "{advice}");
    }
}

#[test]
fn when_no_cache_of_join_answers_the_log_names_each_and_what_to_do() {
    let dead = [url_of(&Listener::fresh()), format!("udp://{}", Listener::fresh().addr)];
    let servent = Servent::start(&["--join-cache", &dead[0], "--join-cache", &dead[1], "--join", "on"]);
    assert!(servent.wait_log("no host cache gave hosts (of 2)").contains("--bootstrap URL"));
    for url in dead {
        servent.wait_log(&format!("no hosts from {url}"));
    }
}
