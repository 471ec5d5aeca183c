//! A peer's bytes cost at most that peer's link.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use filbert::wire::handshake::{self, MAX_HANDSHAKE};
use filbert::wire::{Header, Kind, MAX_PAYLOAD, MAX_QUERY};

use crate::support::{Listener, Message, Peer, Script, connect, filbert, fresh_guid, read_block, settle};
use crate::{NOTHING, expect_drops, peers, servents};

/// The servent must close the connection without accepting it.
#[track_caller]
fn expect_turned_away(mut stream: TcpStream) {
    let mut answer = Vec::new();
    if let Err(error) = stream.read_to_end(&mut answer) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
    assert!(!answer.starts_with(handshake::OK.as_bytes()), "{}", answer.escape_ascii());
}

#[track_caller]
fn expect_unharmed(a: &Peer, b: &Peer) {
    let query = Message::query("still here", 3);
    a.send(&query);
    assert_eq!(settle(a, [b]), [[query.stepped()]]);
}

#[test]
fn a_length_over_64_kib_closes_that_link_alone() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::ultrapeer());
        for len in [MAX_PAYLOAD + 1, u32::MAX as usize] {
            let offender = Script::ultrapeer().call(servent.addr);
            offender.send_bytes(&Header::new(fresh_guid(), Kind::HIT, 3).to_bytes(len));
            assert_eq!(offender.wait_closed(), Some(400));
            expect_unharmed(&a, &b);
        }
    }
}

#[test]
fn a_hit_of_exactly_64_kib_is_dropped_and_the_link_stays() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::plain());
        a.send(&Message::query("large", 3));
        let query = b.next(Kind::QUERY);
        let room = MAX_PAYLOAD - b.hit(&query, &[""]).payload.len();
        let hit = b.hit(&query, &[&"x".repeat(room)]);
        b.send(&hit);
        expect_drops(&servent, "oversized", 1);
        assert_eq!(settle(&b, [&a]), [NOTHING]);
    }
}

#[test]
fn garbage_and_endless_handshakes_are_turned_away() {
    let filler = "X-Filler: 0123456789\r\n".repeat(MAX_HANDSHAKE / 22 + 1);
    let (endless, too_long) =
        (format!("{}\r\n{filler}", handshake::CONNECT), format!("{}\r\n{filler}\r\n", handshake::CONNECT));
    let tls_hello = b"\x16\x03\x01\x02\x00\x01\x00\x01\xFC\x03\x03";
    for servent in servents(&["--tls", "off"]) {
        let [a, b] = peers(&servent, Script::plain());
        for opening in
            [tls_hello, &b"HELLO"[..], b"GNUTELLA CONNECT/x\r\n\r\n", endless.as_bytes(), too_long.as_bytes()]
        {
            let mut stream = connect(servent.addr);
            stream.write_all(opening).unwrap();
            expect_turned_away(stream);
        }
        for third_block in [
            "nonsense\r\n\r\n",
            "GNUTELLA/0.6 204 Shielded\r\n\r\n",
            &format!("{}\r\n{filler}", handshake::OK),
        ] {
            let mut stream = connect(servent.addr);
            stream.write_all(&Script::plain().block(handshake::CONNECT).finish()).unwrap();
            read_block(&mut stream).unwrap();
            stream.write_all(third_block.as_bytes()).unwrap();
            expect_turned_away(stream);
        }
        expect_unharmed(&a, &b);
        servent.wait_links(2);
    }
}

#[test]
fn unknown_types_are_skipped() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::plain());
        let disguised = Message::query("inside an unknown message", 3).to_bytes();
        a.send_all(&[0x41, 0x44, 0xCD, 0x77].map(|kind| Message::new(Kind(kind), 3, disguised.clone())));
        expect_unharmed(&a, &b);
        expect_drops(&servent, "unknown_type", 4);
    }
}

#[test]
fn malformed_messages_are_dropped_and_counted() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::plain());
        b.send(&Message::query("asked", 3));
        let query = a.next(Kind::QUERY);
        let mut short_of_a_record = a.hit(&query, &["one"]);
        short_of_a_record.payload[0] = 9;
        let malformed = [
            Message::new(Kind::QUERY, 3, []),
            Message::new(Kind::QUERY, 3, *b"\x80\0no end"),
            Message::new(Kind::HIT, 3, [0; 26]).with_guid(query.guid),
            short_of_a_record,
            Message::new(Kind::PONG, 3, [0; 13]),
            Message::new(Kind::PUSH, 3, [0; 25]),
            Message::new(Kind::VENDOR, 1, *b"BEAR\x04\0\x01\0"),
        ];
        a.send_all(&malformed);
        assert_eq!(settle(&a, [&b]), [NOTHING]);
        expect_drops(&servent, "malformed", malformed.len() as u64);
    }
}

#[test]
fn a_query_over_1_kib_is_dropped_and_counted() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::plain());
        let [over, at_the_limit] = [1, 0].map(|extra| Message::query(&"x".repeat(MAX_QUERY - 3 + extra), 3));
        a.send_all([&over, &at_the_limit]);
        assert_eq!(settle(&a, [&b]), [[at_the_limit.stepped()]]);
        expect_drops(&servent, "oversized", 1);
    }
}

#[test]
fn a_busy_port_or_a_wrong_flag_gives_one_line_that_names_it() {
    let (taken, state) = (Listener::fresh(), tempfile::tempdir().unwrap());
    let busy = taken.addr.to_string();
    for (flags, named) in [
        (&["--listen", &busy][..], &[&busy, "in use"][..]),
        (&["--listen", "127.0.0.1:0", "--max-pears", "3"], &["--max-pears"]),
        (&["--listen", "127.0.0.1:0", "--workers", "many"], &["--workers", "many"]),
        (&["--listen", "127.0.0.1:0", "--mode", "hub"], &["--mode", "hub"]),
    ] {
        let run = ["run", "--admin", "off", "--state-dir", state.path().to_str().unwrap()];
        let output = filbert(&run).args(flags).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success());
        assert!(error.lines().count() == 1 && named.iter().all(|part| error.contains(part)), "{error}");
    }
}
