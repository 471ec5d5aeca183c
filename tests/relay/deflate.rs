//! Compressed links.

use std::io::Write;

use filbert::wire::handshake;
use filbert::wire::{Kind, MAX_PAYLOAD};
use flate2::Compression;
use flate2::write::ZlibEncoder;

use crate::support::{Listener, Message, Peer, Script, Servent, connect, read_block, settle};
use crate::{peers, servents};

fn is_compressed(peer: &Peer) -> bool {
    peer.handshake.lists("Content-Encoding", "deflate")
}

#[test]
fn each_direction_is_agreed_on_its_own() {
    let inflating = Script::ultrapeer().header("Accept-Encoding", "deflate");
    let scripts =
        [Script::ultrapeer(), Script::ultrapeer().compressing(), inflating, Script::ultrapeer().deflate()];
    for servent in servents(&[]) {
        let links = scripts.each_ref().map(|script| script.call(servent.addr));
        assert_eq!(links.each_ref().map(is_compressed), [false, false, true, true]);
        for sender in &links {
            let query = Message::query("alone, so it must be flushed", 3);
            sender.send(&query);
            links
                .iter()
                .filter(|link| link.addr != sender.addr)
                .for_each(|link| link.expect(&query.stepped()));
        }
    }
}

#[test]
fn it_compresses_as_a_caller_too_unless_told_not_to() {
    for (setting, on) in [("on", true), ("off", false)] {
        let host = Listener::fresh();
        let servent = Servent::start(&["--compress", setting, "--peer", &host.addr.to_string()]);
        let script = Script::ultrapeer().deflate();
        for peer in [script.answer(host.accept()), script.call(servent.addr)] {
            assert_eq!((is_compressed(&peer), peer.handshake.lists("Accept-Encoding", "deflate")), (on, on));
        }
    }
}

#[test]
fn compressed_bytes_may_share_a_segment_with_the_handshake() {
    let servent = Servent::start(&[]);
    let (watcher, query) = (Script::plain().call(servent.addr), Message::query("eager", 3));
    let mut stream = connect(servent.addr);
    stream.write_all(&Script::plain().block(handshake::CONNECT).finish()).unwrap();
    read_block(&mut stream).unwrap();
    let third_block = b"GNUTELLA/0.6 200 OK\r\nContent-Encoding: deflate\r\n\r\n";
    let mut encoder = ZlibEncoder::new(third_block.to_vec(), Compression::default());
    encoder.write_all(&query.to_bytes()).and_then(|()| encoder.flush()).unwrap();
    stream.write_all(encoder.get_ref()).unwrap();
    watcher.expect(&query.stepped());
}

#[test]
fn the_window_holds_through_compression() {
    for servent in servents(&["--window", "512"]) {
        let [a, b, watcher] = peers(&servent, Script::ultrapeer().deflate());
        b.wait_for("the first ping", Message::is_link_ping);
        b.sync();
        b.take(Message::is_link_ping);
        b.answer_pings(false);
        let queries = Vec::from_iter((0..20).map(|_| Message::query(&"z".repeat(74), 3)));
        a.send_all(&queries);
        settle(&a, [&watcher]);
        let mut got = vec![b.next(Kind::QUERY)];
        b.sync();
        got.extend(b.take_routed());
        assert!(got.len() <= 5, "{} queries of 100 bytes in one window", got.len());

        b.answer_pings(true);
        b.take(Message::is_link_ping).iter().for_each(|ping| b.send(&ping.pong(b.addr)));
        got.extend(settle(&a, [&b]).concat());
        assert_eq!(got, Vec::from_iter(queries.iter().map(Message::stepped)));
    }
}

#[test]
fn a_broken_stream_closes_that_link_alone() {
    for servent in servents(&[]) {
        let [offender, a, b] = peers(&servent, Script::ultrapeer().deflate());
        offender.socket().write_all(&[0xFF; 64]).unwrap();
        assert_eq!(offender.wait_closed(), Some(501));
        settle(&a, [&b]);
    }
}

/// The most memory that a process has had, in KiB.
#[cfg(target_os = "linux")]
fn peak_memory(servent: &Servent) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", servent.pid())).unwrap();
    status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
#[cfg(target_os = "linux")]
fn a_small_input_that_inflates_hugely_costs_its_link_and_no_memory() {
    let servent = Servent::start(&[]);
    let [bomber, a, b] = peers(&servent, Script::ultrapeer().deflate());
    let before = peak_memory(&servent);
    let zeros = Message::new(Kind(0x77), 1, vec![0; MAX_PAYLOAD]).to_bytes();
    // Sixteen of these make a mebibyte. Sending fails soon after the servent has closed the link.
    let _ = (0..16 * 1024).try_for_each(|_| bomber.try_send_bytes(&zeros));
    assert_eq!(bomber.wait_closed(), Some(501));
    settle(&a, [&b]);
    assert!(peak_memory(&servent) - before < 4 * 1024);
}
