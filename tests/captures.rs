//! Streams recorded from other servents. They are not part of the repository: put them in
//! `../shared/captures/`, or name their folder in `FILBERT_CAPTURES`, and run with `--ignored`.

pub mod harness;
pub mod support;

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use filbert::base::tick::Tick;
use filbert::net::tls::Handshake;
use filbert::node::{Event, Opening};
use filbert::overlay::{Dial, Reason};
use filbert::wire::handshake::{Block, StartLine, block_len};
use filbert::wire::qrp::{Progress, Receiver, WordHash};
use filbert::wire::transfer::{ByteRanges, HashTree, Queued, TigerHash};
use filbert::wire::vendor::{self, Vendor};
use filbert::wire::{Bye, Framer, Hit, Kind, Pong, Query};
use support::{Message, Script, Servent};

const FILES: [(&str, u64, &str); 3] = [
    ("Grüße aus Köln.txt", 1200, "urn:sha1:DG7CXWFVBP2SEAJF7E43M5JTIDF6U3RV"),
    ("Harbour Dawn field recording.ogg", 300_000, "urn:sha1:ZC5SSV3F7ID5PVELESIVHBOQBB6WZK4Y"),
    ("quarterly_report-2024 (final).pdf", 70_000, "urn:sha1:UIDVOTJF3MSUROLFQKDVYDGWYJE3YEGE"),
];

fn recording(name: &str) -> Vec<u8> {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/captures");
    let path = std::env::var_os("FILBERT_CAPTURES").map_or_else(beside, PathBuf::from).join(name);
    std::fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

struct Capture {
    blocks: Vec<Block>,
    messages: Vec<Message>,
}

impl Capture {
    fn read(name: &str) -> Capture {
        let bytes = recording(name);
        let (mut rest, mut blocks) = (&bytes[..], Vec::new());
        while rest.starts_with(b"GNUTELLA") {
            blocks.push(Block::parse(rest.split_off(..block_len(rest, 0).unwrap()).unwrap()));
        }
        assert!(blocks.last().unwrap().lists("Content-Encoding", "deflate"));
        let mut inflater = flate2::write::ZlibDecoder::new(Vec::new());
        inflater.write_all(rest).and_then(|()| inflater.flush()).unwrap();

        let mut messages: Vec<Message> = Vec::new();
        Framer::default().feed(inflater.get_ref(), |frame| messages.push(frame.into())).unwrap();
        assert_eq!(&Vec::from_iter(messages.iter().flat_map(Message::to_bytes)), inflater.get_ref());
        Capture { blocks, messages }
    }

    fn payloads(&self, kind: Kind) -> impl Iterator<Item = &[u8]> {
        self.messages.iter().filter(move |message| message.kind == kind).map(|message| &message.payload[..])
    }

    fn check_handshake(&self, agent: &str, ultrapeer: bool, blocks: usize) {
        let first = &self.blocks[0];
        assert_eq!(self.blocks.len(), blocks);
        assert_eq!(first.start == StartLine::Connect, blocks == 2);
        assert!(matches!(self.blocks[blocks - 1].start, StartLine::Status(200, _)));
        assert!(first.get("User-Agent").unwrap().contains(agent), "{first:?}");
        assert_eq!(first.flag("X-Ultrapeer"), Some(ultrapeer));
    }

    /// Checks the opening, and the three hits and the Bye with which every capture ends.
    fn check_messages(&self, opening: &[Kind]) {
        let kinds = Vec::from_iter(self.messages.iter().map(|message| message.kind));
        assert_eq!(kinds, [opening, &[Kind::HIT; 3], &[Kind::BYE]].concat());
        assert!(self.payloads(Kind::PONG).all(|pong| Pong::parse(pong).unwrap().addr.ip().is_loopback()));
        assert!(self.payloads(Kind::BYE).all(|bye| Bye::parse(bye).unwrap().code.0 == 200));

        let records = self.payloads(Kind::HIT).flat_map(|hit| Hit::parse(hit).unwrap().records());
        let mut files = Vec::from_iter(records.map(|record| {
            (str::from_utf8(record.name).unwrap(), record.size(), record.extensions.sha1().unwrap())
        }));
        files.sort();
        assert_eq!(files, FILES.map(|(name, size, urn)| (name, size, urn.parse().unwrap())));
    }

    fn check_table(&self, slots: usize, entry_bits: u8, set: usize, own_words: &[&str]) {
        let mut receiver = Receiver::default();
        let progress =
            Vec::from_iter(self.payloads(Kind::QRP).map(|payload| receiver.apply(payload).unwrap()));
        assert_eq!(progress, [Progress::Reset, Progress::Complete]);
        assert_eq!(self.payloads(Kind::QRP).last().unwrap()[4], entry_bits);

        let table = receiver.table().unwrap();
        assert_eq!((table.slot_count(), table.set_count()), (slots, set));
        for word in ["harbour", "harbo", "koln", "quarterly", "2024"].iter().chain(own_words) {
            assert!(table.contains(WordHash::of(word)), "{word}");
        }
        for word in ["zebra", "köln"] {
            assert!(!table.contains(WordHash::of(word)), "{word}");
        }
    }

    fn check_gtk_gnutella(&self) {
        self.check_table(16_384, 4, 44, &["grusse", "северное"]);
        let vendor =
            Vec::from_iter(self.payloads(Kind::VENDOR).filter_map(|payload| Vendor::parse(payload).unwrap()));
        assert!(
            matches!(vendor[..], [Vendor::Supported(list), Vendor::Features(_)] if list.contains(vendor::HOPS_FLOW))
        );
    }
}

#[test]
#[ignore = "needs the recorded streams"]
fn gtk_gnutella_as_a_leaf() {
    let capture = Capture::read("gtk-gnutella-leaf.bin");
    capture.check_handshake("gtk-gnutella/1.2.3", false, 2);
    capture.check_messages(&[Kind::QRP, Kind::QRP, Kind::PING, Kind::VENDOR, Kind::VENDOR, Kind::PONG]);
    capture.check_gtk_gnutella();
}

#[test]
#[ignore = "needs the recorded streams"]
fn gtk_gnutella_as_an_ultrapeer() {
    let capture = Capture::read("gtk-gnutella-ultrapeer.bin");
    capture.check_handshake("gtk-gnutella/1.2.3", true, 1);
    capture.check_messages(&[Kind::QRP, Kind::QRP, Kind::VENDOR, Kind::VENDOR, Kind::PONG]);
    capture.check_gtk_gnutella();
}

#[test]
#[ignore = "needs the recorded streams"]
fn gnutellabun_as_a_leaf() {
    let capture = Capture::read("gnutellabun-leaf.bin");
    capture.check_handshake("GnutellaBun", false, 2);
    capture.check_messages(&[Kind::PONG, Kind::PING, Kind::QRP, Kind::QRP, Kind::QUERY]);
    capture.check_table(65_536, 1, 31, &["gru"]);
    assert!(
        capture.payloads(Kind::QUERY).all(|query| Query::parse(query).unwrap().text == b"winter sketches")
    );
}

#[test]
#[ignore = "needs the recorded streams"]
fn queries_reach_the_recorded_leaves() {
    let texts = ["Harbour Dawn", "zebra", "Grüße Köln", "СЕВЕРНОЕ", "harbour zebra", "quarterly_report 2024"];
    for (name, reaching) in [("gtk-gnutella-leaf.bin", &[0, 2, 3, 5][..]), ("gnutellabun-leaf.bin", &[0, 5])]
    {
        let servent = Servent::start(&[]);
        let [ultrapeer, leaf] = [Script::ultrapeer(), Script::leaf()].map(|script| script.call(servent.addr));
        leaf.send_all(Capture::read(name).messages.iter().filter(|message| message.kind == Kind::QRP));
        leaf.sync();

        let queries = texts.map(|text| Message::query(text, 3));
        ultrapeer.send_all(&queries);
        reaching.iter().for_each(|&at| assert_eq!(leaf.next(Kind::QUERY), queries[at].stepped(), "{name}"));
    }
}

#[test]
#[ignore = "needs the recorded streams"]
fn gtk_gnutellas_trees_are_read_and_written_alike() {
    for (size, in_all, lowest) in [(300_000, 3, 2), (20_000_000, 157, 77)] {
        let theirs = recording(&format!("beyond-tcp/http/thex-{size}.dime"));
        let levels = &theirs[theirs.len() - 24 * in_all..];
        let tree = HashTree::from_thex(&theirs, size, TigerHash(*levels.first_chunk().unwrap())).unwrap();
        assert_eq!(tree.nodes().len(), lowest);
        // Only the UUID, which is the writer's choice, may differ.
        let ours = tree.to_thex();
        assert!(ours.len() == theirs.len() && ours.ends_with(levels));
        assert!(
            ours.iter().zip(&theirs).all(|(a, b)| a == b || a.is_ascii_hexdigit() && b.is_ascii_hexdigit())
        );
    }
}

#[test]
#[ignore = "needs the recorded streams"]
fn gtk_gnutellas_queue_ranges_and_alternates_are_read() {
    let last_answer = |name: &str| {
        let trace = String::from_utf8(recording(&format!("beyond-tcp/http/{name}.txt"))).unwrap();
        Block::parse(&trace.as_bytes()[trace.rfind("\nHTTP/1.1 ").unwrap() + 1..])
    };
    let queued = Queued::parse(&last_answer("parq-503"));
    assert_eq!((queued.position, queued.id.as_deref()), (Some(2), Some("1d4accccd84611406f34b4d6b208ca04")));

    let partial = last_answer("available-ranges");
    let ranges: Vec<_> = ByteRanges::available(&partial).unwrap().iter().collect();
    assert_eq!((ranges.len(), &ranges[0], &ranges[5]), (6, &(0..524_288), &(19_398_656..20_000_000)));
    assert!(partial.endpoints("X-Alt").eq(["198.51.100.212:6346".parse().unwrap()]));
}

#[test]
#[ignore = "needs the recorded streams"]
fn gtk_gnutellas_upgrade_to_tls_is_followed_in_both_roles() {
    let [connect, reply, ack, hello] = ["1-connect", "2-reply", "3-ack", "4-client-hello"]
        .map(|name| recording(&format!("beyond-tcp/tcp/tls-upgrade-{name}.bin")));
    let addr = "127.0.0.2:6346".parse().unwrap();
    // A node has no sockets, so it can't call the addresses in these blocks.
    let converse = |dial, theirs: &[&[u8]]| {
        let mut node = harness::nodes(harness::config(), 1, 1).remove(0);
        let link = node.open(Tick::ZERO, Opening { peer: addr, local: addr, dial }).unwrap();
        theirs.iter().for_each(|bytes| node.handle_bytes(Tick::ZERO, link, bytes));
        let Some(Event::StartTls { head, .. }) = node.poll_event() else { panic!("no upgrade") };
        (node.output(link).concat(), head)
    };

    let (ours, _) = converse(Some(Dial::Host(addr, Reason::Degree)), &[&reply]);
    assert!(ours.ends_with(&ack), "{}", ours.escape_ascii());

    let (ours, head) = converse(None, &[&connect, &[ack, hello.clone()].concat()]);
    assert!(Block::parse(&ours).lists("Connection", "Upgrade") && head == hello);
    let (mut socket, mut theirs) = UnixStream::pair().unwrap();
    socket.set_nonblocking(true).unwrap();
    assert!(Handshake::server(Vec::new(), head).unwrap().advance(&mut socket).unwrap().is_none());
    let mut server_hello = [0; 6];
    theirs.read_exact(&mut server_hello).unwrap();
    assert!(matches!(server_hello, [0x16, 3, 3, _, _, 2]), "{server_hello:?}");
}
