//! A leaf cannot have out-of-band hits sent to a stranger.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use filbert::flow::DropReason;
use filbert::node::Config;
use filbert::wire::vendor::Vendor;
use filbert::wire::{Extensions, Kind, Query, ggep};

use crate::support::{Message, Script};
use crate::virtual_node::{VirtualNode, addr};

const LEAF: [u8; 4] = [198, 51, 100, 7];
const STRANGER: [u8; 4] = [198, 51, 100, 66];
const NO_IPV4: [u8; 4] = [127, 0, 0, 0];

fn query(named: [u8; 4], flag: u16, entries: &[(&str, &[u8])]) -> Message {
    let mut extensions = b"urn:\x1C".to_vec();
    let mut block = ggep::Writer::new(&mut extensions);
    entries.iter().for_each(|(id, data)| block.add_without_nul(id.as_bytes(), data));
    block.add(b"M", &[4]);
    let query =
        Query { flags: Query::HAS_FLAGS | flag, text: b"harbour", extensions: Extensions(&extensions) };
    let mut message = Message::query_of(query, 3);
    message.guid.0[..4].copy_from_slice(&named);
    message
}

fn in_band() -> Vec<u8> {
    query(LEAF, 0, &[]).payload
}

fn ipv6(text: &str) -> [u8; 16] {
    let IpAddr::V6(ip) = text.parse().unwrap() else { panic!("{text} is no IPv6 address") };
    ip.octets()
}

/// The payloads that an ultrapeer and another leaf are sent when `sender` sends `message`.
fn relayed(from: SocketAddr, sender: &Script, message: &Message) -> Vec<Vec<u8>> {
    let mut us = VirtualNode::new(Config::default(), 0);
    let [peer, other_leaf] = [Script::ultrapeer(), Script::leaf()].map(|script| us.call(&script));
    us.send_table(other_leaf, &["harbour"]);
    let (sender, _) = us.call_from(from, sender);
    us.send(sender, message);
    us.pass(Duration::from_secs(1));
    let queries = [peer, other_leaf].into_iter().flat_map(|link| us.take(link, Kind::QUERY));
    let payloads = Vec::from_iter(queries.map(|query| query.payload));
    assert_eq!(us.node.counters().dropped(DropReason::Malformed), u64::from(payloads.is_empty()));
    payloads
}

fn from_leaf(message: &Message) -> Vec<Vec<u8>> {
    relayed((LEAF, 5000).into(), &Script::leaf(), message)
}

#[test]
fn a_request_for_another_address_is_removed_in_all_its_forms() {
    let elsewhere = ipv6("2001:db8::66");
    for message in [
        query(STRANGER, Query::OUT_OF_BAND, &[]),
        query(STRANGER, 0, &[("SO", &[])]),
        query(STRANGER, Query::OUT_OF_BAND, &[("SO", &[]), ("SO", &[])]),
        query(LEAF, 0, &[("6", &elsewhere)]),
    ] {
        assert_eq!(from_leaf(&message), [in_band(), in_band()], "{message:?}");
    }
}

#[test]
fn a_request_hidden_in_other_text_drops_the_query() {
    let mut message = query(STRANGER, 0, &[]);
    message.payload.extend(b"\x1Cjunk\xC3\x82SO\x40");
    assert_eq!(from_leaf(&message), [[0; 0]; 0]);
}

#[test]
fn a_leaf_on_ipv6_may_name_only_that_address() {
    let from_there = |message: &Message| relayed(addr("[2001:db8::7]:5000"), &Script::leaf(), message);
    let [own, other] = ["2001:db8::7", "2001:db8::66"].map(ipv6);
    let flags = Query::OUT_OF_BAND | Query::LEAF_GUIDED;
    let honest = query(NO_IPV4, flags, &[("6", &own)]);
    assert_eq!(from_there(&honest)[0], honest.payload);
    for (named, named_6) in [(NO_IPV4, other), (STRANGER, own)] {
        assert_eq!(from_there(&query(named, Query::OUT_OF_BAND, &[("6", &named_6)]))[0], in_band());
    }
}

#[test]
fn a_leafs_own_address_and_an_ultrapeers_query_pass_unchanged() {
    let flags = Query::OUT_OF_BAND | Query::LEAF_GUIDED;
    let own = query(LEAF, flags, &[("SO", &[])]);
    assert_eq!(from_leaf(&own), [own.payload.clone(), own.payload]);
    let passed_on = query(STRANGER, flags, &[("SO", &[])]);
    assert_eq!(relayed((LEAF, 5000).into(), &Script::ultrapeer(), &passed_on)[0], passed_on.payload);
}

#[test]
fn a_leafs_walker_is_checked_too() {
    let Message { guid, payload, .. } = query(STRANGER, Query::OUT_OF_BAND, &[("SO", &[])]);
    let walker = Message::vendor(&Vendor::Walk { steps_left: 5, hops: 0, query: &payload }).with_guid(guid);
    let leaf = Script::leaf().header("X-Filbert-Walk", "0.1");
    assert_eq!(relayed((LEAF, 5000).into(), &leaf, &walker), [in_band(), in_band()]);
}
