//! The extensions by which a query says what it wants.

use std::io::Write;
use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use filbert::base::link_id::LinkId;
use filbert::catalog::{Catalog, Listing};
use filbert::node::{Config, Opening, Style};
use filbert::wire::vendor::{self, Features, Vendor};
use filbert::wire::{Extensions, FileRecord, Hit, Kind, Offer, Query, Sha1Urn, ggep};

use crate::support::{Message, Script, fresh_guid};
use crate::virtual_node::{VirtualNode, addr};

/// Oldest first.
const FILES: [&str; 8] = [
    "harbour dawn.OGG",
    "harbour notes.txt",
    "harbour at noon.jpg",
    "harbour",
    "WhatIsNewXOXO.txt",
    "the long winter of the lighthouse keeper.mp3",
    "the long winter of the lighthouse cat.mp3",
    "gulls.mkv",
];
const CUT_TEXT: &str = "the long winter of the lightho";
const FULL_TEXT: &[u8] = b"the long winter of the lighthouse keeper";

fn share(us: VirtualNode) -> VirtualNode {
    let offers = (1u8..).zip(FILES).map(|(number, name)| {
        let file =
            FileRecord { index: number.into(), size: 1, name, urn: Sha1Urn([number % 3 * 50 + number; 20]) };
        Listing { offer: Offer::from(file), modified: number.into() }
    });
    us.node.shared().set_catalog(Arc::new(Catalog::new(offers)));
    us
}

fn query(text: &str, entries: &[(&str, &[u8])]) -> Message {
    let mut block = Vec::new();
    let mut writer = ggep::Writer::new(&mut block);
    entries.iter().for_each(|(id, data)| writer.add_without_nul(id.as_bytes(), data));
    Message::query_of(Query { extensions: Extensions(&block), ..Query::new(text) }, 2)
}

/// A query whose `XQ` is a zlib stream.
fn deflated(text: &str, full_text: &[u8]) -> Message {
    let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(full_text).unwrap();
    let mut message = query(text, &[("XQ", &encoder.finish().unwrap())]);
    message.payload[2 + text.len() + 2] |= 0x20;
    message
}

fn found(query: &Message) -> Vec<&'static str> {
    let mut us = share(VirtualNode::new(Config::default(), 0));
    let link = us.call(&Script::ultrapeer());
    us.send(link, query);
    let hits = us.take(link, Kind::HIT);
    let records = hits.iter().flat_map(|hit| Hit::parse(&hit.payload).unwrap().records());
    let mut indices = Vec::from_iter(records.map(|record| record.index));
    indices.sort_unstable();
    indices.into_iter().map(|index| FILES[index as usize - 1]).collect()
}

#[test]
fn a_query_for_media_types_finds_only_those() {
    assert_eq!(found(&query("harbour", &[("M", &[0x04])])), ["harbour dawn.OGG"]);
    assert_eq!(found(&query("harbour", &[("M", &[0x30])])), FILES[1..3]);
    assert_eq!(found(&query("harbour", &[("M", &[0x00, 0x01])])), [""; 0]);
    for no_type in [&[][..], &[0]] {
        assert_eq!(found(&query("harbour", &[("M", no_type)])), FILES[..4]);
    }
}

#[test]
fn the_full_text_counts_instead_of_the_cut_one() {
    assert_eq!(found(&query(CUT_TEXT, &[])), FILES[5..7]);
    assert_eq!(found(&query(CUT_TEXT, &[("XQ", FULL_TEXT)])), [FILES[5]]);
    assert_eq!(found(&deflated(CUT_TEXT, FULL_TEXT)), [FILES[5]]);
    assert_eq!(found(&deflated(CUT_TEXT, &[b'x'; 100_000])), FILES[5..7]);
}

#[test]
fn whats_new_gives_the_three_newest_files_and_never_matches_its_keyword() {
    assert_eq!(found(&query("WhatIsNewXOXO", &[("WH", &[1])])), FILES[5..]);
    assert_eq!(found(&query("whatisnewxoxo", &[])), FILES[5..]);
    assert_eq!(found(&query("harbour", &[("WH", &[1]), ("M", &[0x04])])), [FILES[0], FILES[5], FILES[6]]);
}

fn takers(us: &mut VirtualNode, from: LinkId, query: &Message, links: &[LinkId]) -> Vec<Option<u8>> {
    us.send(from, query);
    us.pass(Duration::from_secs(5));
    links.iter().map(|&link| us.take(link, Kind::QUERY).pop().map(|query| query.ttl)).collect()
}

#[test]
fn the_full_text_routes_a_query() {
    let mut us = VirtualNode::new(Config::default(), 0);
    let from = us.call(&Script::ultrapeer());
    let links = [Script::leaf(), Script::ultrapeer(), Script::leaf()].map(|script| us.call(&script));
    for (link, word) in links.into_iter().zip(["lighthouse", "lighthouse", "lightho"]) {
        us.send_table(link, &[word]);
    }
    for query in [query("lightho", &[("XQ", b"lighthouse")]), deflated("lightho", b"lighthouse")] {
        assert_eq!(takers(&mut us, from, &query, &links), [Some(1), Some(1), None]);
    }
}

#[test]
fn whats_new_goes_to_those_that_announce_it() {
    let mut us = VirtualNode::new(Config::default(), 0);
    let mut features = Message::new(Kind::VENDOR, 1, []);
    Features::write(&[vendor::WHATS_NEW], &mut features.payload);
    let ultrapeer = Script::ultrapeer().header("Vendor-Message", "0.2");
    let [asking_leaf, early, late, unaware] = [(); 4].map(|()| us.call(&Script::leaf()));
    let [asking_peer, peer, unaware_peer] = [(); 3].map(|()| us.call(&ultrapeer));
    us.send(early, &features);
    for link in [early, late, unaware, peer, unaware_peer] {
        us.send_table(link, &["whatisnewxoxo"]);
    }
    us.send(late, &features);
    us.send(peer, &features);

    let whats_new = || query("WhatIsNewXOXO", &[("WH", &[1])]);
    let links = [early, late, peer, unaware, unaware_peer];
    assert_eq!(takers(&mut us, asking_peer, &whats_new(), &links), [Some(1), Some(1), Some(1), None, None]);
    // Everyone answers it, so a leaf's goes only one ultrapeer further.
    let ttls = takers(&mut us, asking_leaf, &whats_new().at(4, 0), &links[..3]);
    assert_eq!(ttls, [Some(3), Some(3), Some(1)]);

    let announces = |message: &Message| matches!(message.as_vendor(), Some(Vendor::Features(ours)) if ours.contains(vendor::WHATS_NEW));
    assert!(us.take(peer, Kind::VENDOR).iter().any(announces));
}

const IPV4: &str = "198.51.100.1:6346";
const IPV6: &str = "[2001:db8::1]:6346";

fn call_at(us: &mut VirtualNode, local: &str) -> LinkId {
    let peer = addr(if local == IPV4 { "203.0.113.5:5000" } else { "[2001:db8:5::5]:5000" });
    us.call_as(Opening { peer, local: addr(local), dial: None }, &Script::ultrapeer()).0
}

/// The address and the GGEP `6` of our hit for a query that comes to `local`.
fn place(us: &mut VirtualNode, local: &str, i6: Option<&[u8]>) -> Option<(SocketAddr, Option<Vec<u8>>)> {
    let link = call_at(us, local);
    us.send(link, &query("gulls", &Vec::from_iter(i6.map(|data| ("I6", data)))));
    let hit = us.take(link, Kind::HIT).pop();
    us.node.handle_closed(us.now, link, "it left");
    let hit = Hit::parse(&hit.as_ref()?.payload).unwrap();
    Some((hit.addr, ggep::find(hit.ggep, b"6").map(|entry| entry.data().unwrap())))
}

#[test]
fn a_hit_gives_both_addresses_and_honours_i6() {
    let six = Some("2001:db8::1".parse::<Ipv6Addr>().unwrap().octets().to_vec());
    let (both, only_ipv6) = (Some((addr(IPV4), six.clone())), Some((addr(IPV6), six)));
    for listening in [&[IPV4, IPV6][..], &["0.0.0.0:6346", "[::]:6346"], &["[::]:6346"]] {
        let mut us = share(VirtualNode::listening(Config::default(), 0, listening));
        // Only a link shows which addresses "any" stands for.
        place(&mut us, IPV4, None);
        for local in [IPV6, IPV4] {
            assert_eq!(place(&mut us, local, None), both);
            assert_eq!(place(&mut us, local, Some(&[])), both);
            assert_eq!(place(&mut us, local, Some(&[1])), only_ipv6);
        }
    }

    let mut us = share(VirtualNode::listening(Config::default(), 0, &[IPV4]));
    assert_eq!([&[][..], &[1]].map(|i6| place(&mut us, IPV4, Some(i6))), [Some((addr(IPV4), None)), None]);
    let mut us = share(VirtualNode::listening(Config::default(), 0, &[IPV6]));
    assert_eq!(place(&mut us, IPV4, None), None);
    assert_eq!(place(&mut us, IPV4, Some(&[])), only_ipv6);
    assert_eq!(place(&mut us, IPV6, None), only_ipv6);
}

#[test]
fn our_own_query_says_when_ipv6_is_welcome() {
    for (listening, local, expected) in
        [(&[IPV4, IPV6][..], IPV4, None), (&[IPV4, IPV6], IPV6, Some(vec![])), (&[IPV6], IPV6, Some(vec![1]))]
    {
        let mut us = VirtualNode::listening(Config::default(), 0, listening);
        let link = call_at(&mut us, local);
        us.node.search(us.now, fresh_guid(), &query("gulls", &[]).payload, Style::Flood { ttl: 3 });
        us.pass(Duration::from_secs(1));
        let sent = us.take(link, Kind::QUERY).remove(0);
        let i6 = Query::parse(&sent.payload).unwrap().extensions.ggep(b"I6");
        assert_eq!(i6.map(|entry| entry.data().unwrap()), expected);
    }
}
