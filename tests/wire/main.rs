//! Seeded properties of the codec, and the values that the specifications give.

mod qrp_tables;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use filbert::wire::bonchi::{MAX_STACK, NodeId, PathStack};
use filbert::wire::handshake::{self, Block, BlockWriter, Protocol, StartLine};
use filbert::wire::vendor::{self, Neighbours, Supported, Vendor};
use filbert::wire::words::{fold, with_prefixes};
use filbert::wire::*;
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(6346), failure_persistence: None, ..Default::default() }
}

fn written(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    write(&mut out);
    out
}

fn cut<'a>(mut bytes: &'a [u8], cuts: &[Index]) -> Vec<&'a [u8]> {
    let mut pieces: Vec<_> =
        cuts.iter().map(|at| bytes.split_off(..at.index(bytes.len() + 1)).unwrap()).collect();
    pieces.push(bytes);
    pieces
}

/// Bytes in which those with a meaning to some parser are common.
fn bytes(max: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![any::<u8>(), select(&[0, 1, 2, 0x1C, 0x40, 0x41, 0x81, 0xC1, 0xC3, 0xFF][..])], 0..max)
}

fn addr() -> impl Strategy<Value = SocketAddr> {
    let ipv4 = (1u32 << 24..127 << 24).prop_map(|bits| IpAddr::from(Ipv4Addr::from(bits)));
    let ipv6 = (1u128 << 125..1 << 126).prop_map(|bits| IpAddr::from(Ipv6Addr::from(bits)));
    (prop_oneof![ipv4, ipv6], any::<u16>()).prop_map(SocketAddr::from)
}

fn messages() -> impl Strategy<Value = Vec<(Header, Vec<u8>)>> {
    let header = any::<([u8; 16], u8, u8, u8)>().prop_map(|(guid, kind, ttl, hops)| Header {
        guid: Guid(guid),
        kind: Kind(kind),
        ttl,
        hops,
    });
    let long = select(&[2047, 2048, MAX_PAYLOAD][..]).prop_map(|len| vec![0xA5; len]);
    vec((header, prop_oneof![20 => bytes(80), 1 => long]), 0..12)
}

fn stack() -> impl Strategy<Value = PathStack> {
    (btree_set(any::<u32>().prop_map(NodeId), 1..=MAX_STACK), any::<bool>()).prop_map(|(nodes, selective)| {
        let mut stack = PathStack::of(&Vec::from_iter(nodes));
        stack.first_is_selective = selective;
        stack
    })
}

fn hit() -> impl Strategy<Value = (Responder, Vec<(u64, String, [u8; 20])>)> {
    let responder =
        (addr(), any::<([u8; 16], u32, bool)>()).prop_map(|(addr, (id, speed_kbps, needs_push))| Responder {
            addr,
            servent: ServentId(id),
            speed_kbps,
            needs_push,
        });
    let size = (any::<u64>(), 0..64u32).prop_map(|(bits, shift)| bits >> shift & !0xFF00);
    (responder, vec((size, "[^\0]{0,20}", any::<[u8; 20]>()), 0..=MAX_RECORDS))
}

fn write_hit(responder: &Responder, files: &[(u64, String, [u8; 20])]) -> Vec<u8> {
    let records = files.iter().zip(0..).map(|((size, name, hash), index)| FileRecord {
        index,
        size: *size,
        name,
        urn: Sha1Urn(*hash),
    });
    written(|out| responder.write_hit(out, &Vec::from_iter(records)))
}

fn run_every_parser(input: &[u8]) {
    let read_block =
        |block: &[u8]| ggep::entries(block).for_each(|entry| drop((entry.data(), entry.short_data())));
    let read_extensions = |extensions: Extensions<'_>| {
        let _ = (extensions.iter().count(), extensions.sha1(), extensions.ggep(b"H"));
    };
    let _ = (Pong::parse(input), Push::parse(input), Bye::parse(input), Sha1Urn::parse(input));
    let _ = (Vendor::parse(input), PathStack::split_off(input), ggep::block_len(input));
    let _ = (Framer::default().feed(input, |_| ()), Protocol::detect(input), handshake::block_len(input, 9));
    let _ = (Block::parse(input).endpoints("a").count(), qrp::Receiver::default().apply(input));
    let _ = String::from_utf8_lossy(input).parse::<ServentId>();
    fold(input, &mut String::new());
    read_block(input);
    assert_eq!(Query::check(input).is_ok(), Query::parse(input).is_ok());
    if let Ok(query) = Query::parse(input) {
        read_extensions(query.extensions);
    }
    if let Ok(hit) = Hit::parse(input) {
        read_block(hit.ggep);
        assert_eq!(hit.records().count(), usize::from(hit.count));
        for record in hit.records() {
            record.size();
            read_extensions(record.extensions);
        }
    }
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn any_split_gives_the_same_messages(sent in messages(), cuts in vec(any::<Index>(), 0..30), trickle: bool) {
        let stream = written(|out| sent.iter().for_each(|(header, payload)| header.write(out, payload)));
        let pieces = if trickle { stream.chunks(1).collect() } else { cut(&stream, &cuts) };
        let (mut framer, mut received) = (Framer::default(), Vec::new());
        for piece in pieces {
            framer.feed(piece, |frame| received.push((frame.header(), frame.payload().to_vec())))?;
        }
        prop_assert_eq!(received, sent);
    }

    #[test]
    fn an_oversized_length_ends_the_stream_at_its_header(
        sent in messages(),
        len in prop_oneof![Just(MAX_PAYLOAD as u32 + 1), MAX_PAYLOAD as u32 + 1..],
        cuts in vec(any::<Index>(), 0..8),
    ) {
        let mut stream = written(|out| sent.iter().for_each(|(header, payload)| header.write(out, payload)));
        stream.extend(Header::new(Guid::default(), Kind::HIT, 1).to_bytes(len as usize));
        let (mut framer, mut count) = (Framer::default(), 0);
        let outcome = cut(&stream, &cuts).into_iter().try_for_each(|piece| framer.feed(piece, |_| count += 1));
        prop_assert_eq!((outcome, count), (Err(Oversized(len)), sent.len()));
    }

    #[test]
    fn no_input_panics_a_parser(
        opening in select(vec![&b""[..], b"\xC3", b"\x80\0a\0", b"FLBT\x01\0\x01\0", b"\0\0\0\0\0\0\0\0", b"urn:sha1:", b"\na:"]),
        rest in bytes(120),
    ) {
        run_every_parser(&[opening, &rest].concat());
    }

    #[test]
    fn no_damage_to_a_hit_panics_a_parser((responder, files) in hit(), damage in vec(any::<(Index, u8)>(), 0..4), end: Index) {
        let mut payload = write_hit(&responder, &files);
        damage.iter().for_each(|(at, byte)| *at.get_mut(&mut payload) = *byte);
        run_every_parser(&payload);
        run_every_parser(&payload[..end.index(payload.len())]);
    }

    #[test]
    fn hits_round_trip((responder, files) in hit()) {
        let payload = write_hit(&responder, &files);
        let hit = Hit::parse(&payload)?;
        let Hit { addr, servent, speed_kbps, needs_push, .. } = hit;
        prop_assert_eq!(Responder { addr, servent, speed_kbps, needs_push }, responder);
        prop_assert_eq!((hit.vendor, hit.busy), (Some(VENDOR_CODE), false));
        let read = |file: Record<'_>| (file.size(), String::from_utf8(file.name.into()).unwrap(), file.extensions.sha1().unwrap().0);
        prop_assert_eq!(Vec::from_iter(hit.records().map(read)), files);
    }

    #[test]
    fn small_messages_round_trip(addr in addr(), id: [u8; 16], a: u32, b: u32, text in "[^\0]{0,30}", rest in bytes(40)) {
        let pong = Pong { addr, files: a, kibibytes: b };
        prop_assert_eq!(Pong::parse(&written(|out| pong.write(out)))?, pong);
        let push = Push { servent: ServentId(id), index: a, addr };
        prop_assert_eq!(Push::parse(&written(|out| push.write(out)))?, push);
        let bye = Bye { code: ByeCode(a as u16), reason: text.as_bytes() };
        let payload = written(|out| bye.write(out));
        prop_assert_eq!(Bye::parse(&payload)?, bye);
        let query = Query { flags: b as u16, text: text.as_bytes(), extensions: Extensions(&rest) };
        let payload = written(|out| query.write(out));
        prop_assert_eq!(Query::parse(&payload)?, query);
    }

    #[test]
    fn vendor_messages_round_trip(n: u16, ip: [u8; 4], redundant in stack(), kept in stack(), query in bytes(40), addrs in vec(addr(), 0..9)) {
        for message in [
            Vendor::HopsFlow(n as u8),
            Vendor::ConnectBack(n),
            Vendor::StatusRequest,
            Vendor::StatusResponse(n),
            Vendor::ProxyRequest,
            Vendor::ProxyAck((ip, n).into()),
            Vendor::Stop { redundant, kept },
            Vendor::Reset { radius: n as u8, lost: None },
            Vendor::Reset { radius: n as u8, lost: Some(NodeId(n.into())) },
            Vendor::Walk { steps_left: ip[0], hops: ip[1], query: &query },
        ] {
            let payload = written(|out| message.write(out));
            prop_assert_eq!(Vendor::parse(&payload)?, Some(message));
        }
        let payload = written(|out| Neighbours::write(addrs.iter().copied(), out));
        prop_assert!(matches!(Vendor::parse(&payload)?, Some(Vendor::Neighbours(list)) if list.iter().eq(addrs)));
    }

    #[test]
    fn ggep_round_trips_between_other_extensions(
        sent in vec(("[A-Z6]{1,15}", prop_oneof![bytes(100), (250..520usize).prop_map(|len| [vec![7; len], vec![0]].concat())]), 1..5),
        without_nul: bool,
        hash: [u8; 20],
    ) {
        let block = written(|out| {
            let mut writer = ggep::Writer::new(out);
            let add = if without_nul { ggep::Writer::add_without_nul } else { ggep::Writer::add };
            sent.iter().for_each(|(id, data)| add(&mut writer, id.as_bytes(), data));
        });
        prop_assert!(!without_nul || !block.contains(&0));
        let read = |entry: ggep::Entry<'_>| (String::from_utf8(entry.id.into()).unwrap(), entry.data().unwrap());
        prop_assert_eq!(Vec::from_iter(ggep::entries(&block).map(read)), sent);

        let urn = Sha1Urn(hash).to_ascii();
        let list = [b"<xml/>\x1C", &block[..], b"\x1C", &urn, b"\0"].concat();
        let items = Vec::from_iter(Extensions(&list).iter());
        prop_assert_eq!(items, [Extension::Text(b"<xml/>"), Extension::Ggep(&block), Extension::Text(&urn)]);
    }

    #[test]
    fn a_handshake_block_ends_at_the_same_byte_however_it_is_cut(
        addrs in vec(addr(), 0..10),
        behind in bytes(40),
        cuts in vec(any::<Index>(), 0..20),
    ) {
        let mut writer = BlockWriter::new(handshake::CONNECT);
        writer.header("User-Agent", USER_AGENT).endpoints("X-Try-Ultrapeers", &addrs);
        let block = writer.finish();
        let (stream, mut arrived) = ([&block[..], &behind].concat(), 0);
        let len = cut(&stream, &cuts).iter().find_map(|piece| {
            arrived += piece.len();
            handshake::block_len(&stream[..arrived], arrived - piece.len())
        });
        prop_assert_eq!(len, Some(block.len()));
        prop_assert_eq!(Vec::from_iter(Block::parse(&block).endpoints("x-try-ultrapeers")), addrs);
    }

    #[test]
    fn folded_words_have_single_spaces_between_them(text in "\\PC{0,30}") {
        let words = folded(&text);
        prop_assert!(words.is_empty() || words.split(' ').all(|word| !word.is_empty()), "{words:?}");
    }
}

#[test]
fn headers_are_read_as_other_servents_write_them() {
    let block = Block::parse(
        b"GNUTELLA/0.6 503 Too many\r\nx-ultrapeer: TRUE\r\nX-Try: 10.0.0.1:1,\r\n\t10.0.0.2, name:3\r\n\
          junk\r\nX-Try: [2001:db8::1]:4 2024-10-21T10:00Z\nAccept-Encoding: gzip, Deflate\r\n\r\n",
    );
    assert_eq!(block.start, StartLine::Status(503, "Too many".into()));
    assert_eq!((block.flag("X-Ultrapeer"), block.flag("X-Missing")), (Some(true), None));
    assert!(block.lists("Accept-Encoding", "deflate"));
    let hosts = Vec::from_iter(block.endpoints("X-Try").map(|addr| addr.to_string()));
    assert_eq!(hosts, ["10.0.0.1:1", "10.0.0.2:6346", "[2001:db8::1]:4"]);
}

#[test]
fn fields_lie_where_the_specifications_put_them() {
    let addr = SocketAddr::from(([1, 2, 3, 4], 0x1234));
    let header = Header { guid: Guid([9; 16]), kind: Kind::QUERY, ttl: 3, hops: 2 };
    assert_eq!(header.to_bytes(0x0102)[15..], [9, 0x80, 3, 2, 2, 1, 0, 0]);
    assert_eq!(written(|out| Query::new("ab").write(out)), b"\x80\0ab\0");
    let pong = Pong { addr, files: 5, kibibytes: 6 };
    assert_eq!(written(|out| pong.write(out)), [0x34, 0x12, 1, 2, 3, 4, 5, 0, 0, 0, 6, 0, 0, 0]);
    let push = Push { servent: ServentId([9; 16]), index: 5, addr };
    assert_eq!(written(|out| push.write(out))[15..], [9, 5, 0, 0, 0, 1, 2, 3, 4, 0x34, 0x12]);
    assert_eq!(written(|out| Vendor::ProxyAck(addr).write(out)), b"LIME\x16\0\x02\0\x01\x02\x03\x04\x34\x12");
    let supported = written(|out| Supported::write(&[vendor::HOPS_FLOW], out));
    assert_eq!(supported, b"\0\0\0\0\0\0\0\0\x01\0BEAR\x04\0\x01\0");

    for (len, field) in [(0, &[0x40][..]), (63, &[0x7F]), (64, &[0x81, 0x40]), (4096, &[0x81, 0x80, 0x40])] {
        let block = written(|out| ggep::Writer::new(out).add(b"A", &vec![1; len]));
        assert_eq!(block[..block.len() - len], [b"\xC3\x81A", field].concat());
    }
    let stuffed = written(|out| ggep::Writer::new(out).add_without_nul(b"A", &[0x11, 0x22, 0, 0x33]));
    assert_eq!(stuffed, [0xC3, 0xC1, b'A', 0x45, 3, 0x11, 0x22, 2, 0x33]);
}

#[test]
fn a_hash_is_found_in_each_of_its_spellings() {
    const BASE32: &str = "ZC5SSV3F7ID5PVELESIVHBOQBB6WZK4Y";
    let urn: Sha1Urn = format!("urn:sha1:{BASE32}").parse().unwrap();
    for list in [
        format!("urn:\x1CURN:SHA1:{}", BASE32.to_lowercase()).into_bytes(),
        format!("urn:bitprint:{BASE32}.{}", "A".repeat(39)).into_bytes(),
        written(|out| ggep::Writer::new(out).add_without_nul(b"H", &[&[1], &urn.0[..]].concat())),
        written(|out| ggep::Writer::new(out).add_without_nul(b"H", &[&[2], &urn.0[..], &[0; 24]].concat())),
    ] {
        assert_eq!(Extensions(&list).sha1(), Some(urn), "{}", list.escape_ascii());
    }
}

#[test]
fn deflated_ggep_data_is_inflated_up_to_the_size_of_a_message() {
    for (len, fits) in [(MAX_PAYLOAD, true), (MAX_PAYLOAD + 1, false)] {
        let mut block = written(|out| ggep::Writer::new(out).add(b"Z", &qrp_tables::deflated(&vec![7; len])));
        block[1] |= 0x20;
        assert_eq!(ggep::find(&block, b"Z").unwrap().data().ok(), fits.then(|| vec![7; len]));
    }
}

fn folded(text: &str) -> String {
    let mut words = String::new();
    fold(text.as_bytes(), &mut words);
    words
}

/// The right-hand sides are what gtk-gnutella 1.2.3 makes of the same texts.
#[test]
fn words_are_folded_as_gtk_gnutella_folds_them() {
    for (text, words) in [
        ("quarterly_report-2024 (final).pdf", "quarterly report 2024 final pdf"),
        ("Grüße aus Ko\u{308}ln", "grusse aus koln"),
        ("СЕВЕРНОЕ сияние, ЙОД", "северное сияние иод"),
        ("ΟΔΥΣΣΕΎΣ οδυσσεύς", "οδυσσευσ οδυσσευς"),
        ("ﬁnal ＭＩＸ² İstanbul Brand™", "final mix2 istanbul brand"),
        ("København Łódź", "k ø benhavn ł odz"),
        ("서울의 야경", "서울의 야경"),
        ("ドラゴンの歌mp3 ｶﾞ", "ドラゴン の 歌 mp3 ガ"),
        ("हिन्दी गाना", "ह न्द ग न"),
    ] {
        assert_eq!(folded(text), words);
    }
    assert!(with_prefixes("recordings").eq([
        "recordings",
        "recording",
        "recordin",
        "recordi",
        "record",
        "recor"
    ]));
    assert!(with_prefixes("dawns").eq(["dawns", "dawn"]));
    assert!(with_prefixes("сияние").eq(["сияние", "сияни", "сиян", "сия", "си"]));
}
