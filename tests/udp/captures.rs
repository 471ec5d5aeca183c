//! What gtk-gnutella 1.2.3 really sends. The addresses in it never meet a running servent.

mod dht;

use std::path::PathBuf;

use filbert::wire::datagram::{self, UdpPing, UdpPong, UdpVendor, cut_hit, key_of, token_of};
use filbert::wire::{Frames, Hit, Kind, Push, Query};

use crate::rig::{addr, as_udp_vendor};
use crate::support::Message;

fn folder() -> PathBuf {
    let beside = || PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../shared/captures");
    std::env::var_os("FILBERT_CAPTURES").map_or_else(beside, PathBuf::from).join("beyond-tcp")
}

fn bytes(name: &str) -> Vec<u8> {
    std::fs::read(folder().join(name).with_extension("bin")).unwrap()
}

fn message(name: &str) -> Message {
    datagram::parse(&bytes(name)).unwrap().into()
}

#[test]
#[ignore = "needs the captures"]
fn every_datagram_is_one_message_but_those_of_the_semi_reliable_layer() {
    let files: Vec<_> = folder().join("udp").read_dir().unwrap().map(|file| file.unwrap().path()).collect();
    assert!(files.len() > 40);
    for path in files {
        let bytes = std::fs::read(&path).unwrap();
        assert_eq!(datagram::parse(&bytes).is_ok(), !bytes.starts_with(b"GTA"), "{}", path.display());
    }
}

#[test]
#[ignore = "needs the captures"]
fn pings_and_pongs() {
    let none = UdpPing::default();
    for (name, expected) in [
        ("uhc", UdpPing { hosts: true, ..none }),
        ("guess-key", UdpPing { key: true, ..none }),
        ("guess-intro", UdpPing { key: true, ..none }),
        ("guess-hosts", UdpPing { servers: true, ..none }),
    ] {
        assert_eq!(UdpPing::parse(&message(&format!("udp/{name}-ping")).payload), Ok(expected));
        let pong = UdpPong::parse(&message(&format!("udp/{name}-pong")).payload).unwrap();
        assert!(pong.serves_guess && pong.pong.addr.port() == 6346);
        assert_eq!((pong.key.is_some(), pong.hosts.is_empty()), (expected.key, expected.key), "{name}");
        assert!(pong.hosts.iter().all(|host| host.port() == 6346));
    }
    assert_eq!(UdpPing::parse(&message("udp/connect-back-ping").payload), Ok(none));
}

#[test]
#[ignore = "needs the captures"]
fn vendor_messages_are_read_and_written_alike() {
    let parsed = [
        "udp/oob-plain-01-lime-12v3",
        "udp/oob-plain-02-lime-11v3",
        "udp/head-ping",
        "tcp/udp-connect-back-request",
    ]
    .map(message)
    .map(|message| {
        let (parsed, mut written) = (as_udp_vendor(&message).unwrap(), Vec::new());
        parsed.write(&mut written);
        // It sets HEAD flags that we don't read.
        let flags = matches!(parsed, UdpVendor::HeadPing(_)).then_some(8);
        flags.into_iter().for_each(|at| written[at] |= message.payload[at] & 0x0C);
        assert_eq!(written, message.payload);
        parsed
    });
    use UdpVendor::{Claim, ConnectBack, HeadPing, Offer};
    assert!(matches!(parsed, [Offer { .. }, Claim { .. }, HeadPing(_), ConnectBack { guid: Some(_), .. }]));
    assert_eq!(as_udp_vendor(&message("udp/head-pong")), Some(UdpVendor::HeadPong));
    assert_eq!(as_udp_vendor(&message("udp/timesync-request")), None);
}

#[test]
#[ignore = "needs the captures"]
fn queries_hits_and_pushes() {
    let (guess, mut for_leaves) = (message("udp/guess-01-query"), Vec::new());
    let query = Query::parse(&guess.payload).unwrap();
    assert_eq!(key_of(&query).unwrap().len(), 4);
    query.write_without_key(&mut for_leaves);
    let left = |id: &str| Query::parse(&for_leaves).unwrap().extensions.ggep(id.as_bytes()).is_some();
    assert_eq!(["QK", "SCP", "Z", "PR"].map(left), [false, false, false, true]);

    let from_leaf = message("tcp/query-oob-from-leaf");
    assert!(Query::parse(&from_leaf.payload).unwrap().takes_offers());
    assert_eq!(datagram::return_address(from_leaf.guid).to_string(), "203.0.113.31:6346");

    let (whole, mut cut) = (bytes("udp/hit-plain"), Vec::new());
    let frame = Frames(&whole).next().unwrap();
    let hit = Hit::parse(frame.payload()).unwrap();
    assert_eq!((hit.addr, token_of(&hit).unwrap().len()), (addr("198.51.100.212:6346"), 4));
    assert_eq!((cut_hit(frame, usize::MAX, None, &mut cut), &cut), (Ok(1), &whole));

    let push = message("udp/push");
    assert_eq!(
        (push.kind, Push::parse(&push.payload).unwrap().addr),
        (Kind::PUSH, addr("203.0.113.211:6346"))
    );
}
