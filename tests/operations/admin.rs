//! `/status`, `/metrics` and `filbert status`.

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::{Listener, Message, Peer, Script, Servent, connect, eventually, http};
use crate::{output_of, refusal_of};

/// A servent that has had one query twice: from the first peer, and then from the second.
fn servent_with_a_duplicate() -> (Servent, [Peer; 2]) {
    let servent = Servent::with_workers(2, &[]);
    let peers = [(); 2].map(|()| Script::plain().call(servent.addr));
    let query = Message::query("harbour", 3);
    peers[0].send(&query);
    peers[1].expect(&query.stepped());
    peers[1].send(&query);
    servent.wait_status("the duplicate to be counted", |status| status["drops"]["duplicate"] == 1);
    (servent, peers)
}

fn exchange(servent: &Servent, request: &str) -> String {
    let (mut stream, mut response) = (connect(servent.admin()), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn status_describes_each_link() {
    let (servent, peers) = servent_with_a_duplicate();
    let status: Value =
        serde_json::from_str(&output_of(&["status", "--json", "--admin", &servent.admin().to_string()]))
            .unwrap();
    let table = output_of(&["status", "--admin", &servent.admin().to_string()]);
    assert_eq!(status["limits"]["peers"], serde_json::json!({"used": 2, "limit": 64}));
    for (peer, share) in peers.iter().zip([0.0, 1.0]) {
        let address = peer.addr.to_string();
        let link =
            status["links"].as_array().unwrap().iter().find(|link| link["address"] == *address).unwrap();
        assert_eq!([&link["agent"], &link["role"]], ["Scripted/1.0", "plain"]);
        assert_eq!([&link["duplicate_share"], &link["queued_bytes"], &link["drops"]], [share, 0.0, 0.0]);
        assert!(link["window_bytes"].as_u64().unwrap() >= 512);
        let row = table.lines().find(|line| line.starts_with(&address)).unwrap();
        assert!(row.contains("Scripted/1.0") && row.contains(&format!(" {}%", 100.0 * share)), "{table}");
    }
    eventually("rates and a round trip", || {
        crate::send_queries(&peers[0], 20);
        let status = servent.status();
        let any =
            |field| status["links"].as_array().unwrap().iter().any(|link| link[field].as_f64() > Some(0.0));
        ["bytes_in_per_second", "bytes_out_per_second", "round_trip_ms"].into_iter().all(any).then_some(())
    });
}

#[test]
fn metrics_count_exactly_and_take_no_label_from_a_peer() {
    let (servent, peers) = servent_with_a_duplicate();
    let (_, metrics) = http(servent.admin(), "/metrics", &[]);
    for line in [
        r#"filbert_messages_total{type="query",direction="in"} 2"#,
        r#"filbert_messages_total{type="query",direction="out"} 1"#,
        r#"filbert_message_bytes_total{type="query",direction="out"} 33"#,
        r#"filbert_drops_total{reason="duplicate"} 1"#,
        r#"filbert_links{role="plain"} 2"#,
        r#"filbert_links{role="leaf"} 0"#,
        r#"filbert_worker_links{worker="1"} 1"#,
        r#"filbert_limit{resource="peers"} 64"#,
        r#"filbert_limit_used{resource="peers"} 2"#,
        "filbert_bonchi_copies_saved_total 0",
        "filbert_uploads_total 0",
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line} in\n{metrics}");
    }
    assert!(!metrics.contains("Scripted") && !metrics.contains(&peers[0].addr.ip().to_string()));
}

#[test]
#[ignore = "needs promtool"]
fn promtool_finds_no_fault() {
    let (servent, _peers) = servent_with_a_duplicate();
    let mut promtool =
        Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(http(servent.admin(), "/metrics", &[]).1.as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success());
}

#[test]
fn the_pages_are_read_only_and_refuse_a_foreign_host() {
    let servent = Servent::start(&["--admin-host", "relay.example"]);
    let _idle: Vec<_> = (0..100).map(|_| connect(servent.admin())).collect();
    for (start, host, code) in [
        ("GET /", "localhost:8000", 200),
        ("GET /status?x", "[::1]", 200),
        ("GET /metrics", "Relay.Example:6347", 200),
        ("GET /status", "evil.example", 403),
        ("GET /status", "127.0.0.1.evil.example:6347", 403),
        ("GET /", "192.0.2.1", 403),
        ("POST /status", "localhost", 405),
        ("GET /../etc/passwd", "localhost", 404),
        ("nonsense", "localhost", 400),
    ] {
        let response = exchange(&servent, &format!("{start} HTTP/1.1\r\nHost: {host}\r\n\r\n"));
        assert!(response.starts_with(&format!("HTTP/1.1 {code} ")), "{start} {host}: {response}");
    }
    assert!(exchange(&servent, "HEAD / HTTP/1.0\r\n\r\n").ends_with("\r\n\r\n"));
}

#[test]
fn a_peers_text_stays_text() {
    let servent = Servent::start(&[]);
    let peer = Script::plain().header("User-Agent", "\"}\x1B[2J\u{9B}\rEvil").call(servent.addr);
    let status = servent.wait_links(1);
    assert!(status["links"][0]["agent"].as_str().unwrap().starts_with("\"}"));
    let admin = servent.admin().to_string();
    let shown =
        [output_of(&["status", "--admin", &admin]), output_of(&["status", "--json", "--admin", &admin])];
    peer.send(&Message::new(filbert::wire::Kind::BYE, 1, b"\xC8\0Forged\n\x1B[2Jline\0"));
    let logged = servent.wait_log("Forged");
    assert!(logged.contains("line"), "{logged}");
    for text in shown.into_iter().chain(servent.log()) {
        assert!(!text.chars().any(|c| c.is_control() && c != '\n'), "{text:?}");
    }
}

#[test]
fn peers_cannot_flood_the_log() {
    let servent = Servent::start(&[]);
    for _ in 0..300 {
        let peer = Script::plain().call(servent.addr);
        peer.send_bytes(&[0xFF; 23]);
        peer.wait_closed();
    }
    assert!(servent.log().len() < 150, "{} lines", servent.log().len());
}

#[test]
fn status_says_when_nobody_answers() {
    let closed = Listener::fresh().addr.to_string();
    assert!(refusal_of(&["status", "--admin", &closed]).contains(&format!("no status from {closed}")));
}
