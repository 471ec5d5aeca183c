//! Out-of-band hits: as responder, as searcher, and as a leaf's proxy.

use std::net::SocketAddr;

use filbert::node::Config;
use filbert::wire::datagram::{Token, UdpVendor, cut_hit, return_address, token_of, with_return_address};
use filbert::wire::vendor::{self, STOP_QUERY, Vendor};
use filbert::wire::{Extensions, Frames, Guid, Hit, Kind, Push, Query, ServentId};

use crate::rig::{Rig, US, addr, as_udp_vendor, only, seconds, udp_vendor};
use crate::support::{Message, Script, fresh_guid};

const FAR: &str = "192.0.2.7:6346";
const FAR_ID: ServentId = ServentId([7; 16]);

/// A query that has come some way, and wants its hits at this address.
pub fn query_for(searcher: &str) -> Message {
    let mut payload = Vec::new();
    Query::new("harbour").write_out_of_band(&mut payload);
    let guid = with_return_address(fresh_guid(), searcher.parse().unwrap());
    Message::new(Kind::QUERY, 1, payload).with_guid(guid).at(1, 2)
}

pub fn claim(guid: Guid, results: u8) -> Message {
    udp_vendor(&UdpVendor::Claim { results, token: Token::from([0; 16]) }).with_guid(guid)
}

pub fn results(hits: &[Message]) -> usize {
    hits.iter().map(|hit| Hit::parse(&hit.payload).unwrap().records().count()).sum()
}

/// Offers results, and returns the token of the claim if one comes.
fn offer(rig: &mut Rig, from: SocketAddr, guid: Guid, results: u8) -> Option<Token> {
    let claim =
        rig.ask(from, &udp_vendor(&UdpVendor::Offer { results, open: true }).with_guid(guid)).pop()?;
    let Some(UdpVendor::Claim { results: wanted, token }) = as_udp_vendor(&claim) else {
        panic!("{claim:?}")
    };
    assert_eq!((claim.guid, wanted), (guid, results.min(254)));
    Some(token)
}

fn hit_with(token: &[u8], guid: Guid, names: &[&str]) -> Message {
    let plain = Message::query("", 1).with_guid(guid).hit(addr(FAR), FAR_ID, names).at(1, 0).to_bytes();
    let mut marked = Vec::new();
    cut_hit(Frames(&plain).next().unwrap(), usize::MAX, Some(token), &mut marked).unwrap();
    only(Frames(&marked).map(Message::from).collect())
}

#[test]
fn hits_are_offered_and_go_paced_to_the_searcher_alone_with_its_token() {
    let (mut rig, peer) = Rig::open();
    rig.share(30, 100);
    let (query, searcher) = (query_for(FAR), addr(FAR));
    rig.send(peer, &query);
    let offer = only(rig.sent_to(searcher));
    assert_eq!(as_udp_vendor(&offer), Some(UdpVendor::Offer { results: 30, open: true }));
    assert_eq!(rig.ask(addr("192.0.2.8:6346"), &claim(query.guid, 255)), []);

    let mut hits = rig.ask(searcher, &claim(query.guid, 25));
    assert_eq!(hits.len(), 1);
    assert_eq!(rig.ask(searcher, &claim(query.guid, 25)), [], "a second claim");
    rig.pass(seconds(5));
    hits.extend(rig.sent_to(searcher));
    assert_eq!(results(&hits), 25);
    for hit in hits {
        assert_eq!((hit.guid, hit.ttl, hit.hops), (query.guid, 1, 0));
        assert_eq!(token_of(&Hit::parse(&hit.payload).unwrap()), Some(Token::from([0; 16])));
    }
    assert_eq!(rig.take(peer, Kind::HIT), []);
}

#[test]
fn hits_that_are_unclaimed_or_over_the_budget_go_by_the_links() {
    let (mut rig, peer) = Rig::open();
    rig.share(50, 200);
    rig.send(peer, &query_for(FAR));
    assert_eq!((rig.sent_to(addr(FAR)).len(), rig.take(peer, Kind::HIT)), (1, vec![]));
    rig.pass(seconds(4));
    assert_eq!(results(&rig.take(peer, Kind::HIT)), 50);

    for query in [(); 4].map(|()| query_for(FAR)) {
        rig.send(peer, &query);
        rig.datagram(addr(FAR), &claim(query.guid, 255));
    }
    rig.pass(seconds(4));
    let mut by_udp = rig.sent_to(addr(FAR));
    assert!(by_udp.iter().map(|message| message.to_bytes().len()).sum::<usize>() <= (16 + 4) * 1024);
    by_udp.retain(|message| message.kind == Kind::HIT);
    assert_eq!(results(&by_udp) + results(&rig.take(peer, Kind::HIT)), 200);
}

#[test]
fn some_queries_are_answered_on_the_link_at_once() {
    let (mut rig, peer) = Rig::open();
    rig.share(1, 20);
    let version_2 = Query { flags: Query::HAS_FLAGS | Query::OUT_OF_BAND, ..Query::new("harbour") };
    let version_2 = Message { payload: Message::query_of(version_2, 1).payload, ..query_for(FAR) };
    let unfit =
        ["198.51.100.1:6346", US, "192.168.1.1:6346", "192.0.2.7:53", "224.0.0.1:6346"].map(query_for);
    for query in unfit.into_iter().chain([query_for(FAR).at(1, 0), version_2]) {
        rig.send(peer, &query);
        assert_eq!((rig.take(peer, Kind::HIT).len(), rig.all_sent()), (1, vec![]), "{query:?}");
    }
    // With no proxy, a push could find us only by the way of our hit.
    let mut rig = Rig::new(Config::default());
    rig.share(1, 20);
    let peer = rig.link("198.51.100.1:6346", &Script::ultrapeer(), true);
    rig.send(peer, &query_for(FAR));
    assert_eq!((rig.take(peer, Kind::HIT).len(), rig.all_sent()), (1, vec![]));
}

#[test]
fn a_search_takes_only_the_hits_that_it_claimed() {
    let (mut rig, peer) = Rig::open();
    let (guid, far) = (rig.search("harbour"), addr(FAR));
    let sent = only(rig.take(peer, Kind::QUERY));
    let query = Query::parse(&sent.payload).unwrap();
    assert!(query.has_flag(Query::OUT_OF_BAND) && query.takes_offers());
    assert_eq!(return_address(sent.guid).to_string(), US);

    let token = offer(&mut rig, far, guid, 3).unwrap();
    assert_eq!(offer(&mut rig, far, guid, 3), None, "once for each source");
    assert_eq!(offer(&mut rig, far, fresh_guid(), 3), None);
    rig.datagram(far, &hit_with(b"guessed", guid, &["a"]));
    rig.datagram(addr("192.0.2.8:6346"), &hit_with(&token, guid, &["a"]));
    assert_eq!(rig.own_hits(), []);
    (0..2).for_each(|_| rig.datagram(far, &hit_with(&token, guid, &["a", "b"])));
    assert_eq!(rig.own_hits(), [far], "the second is beyond the count");

    rig.nodes[0].push(rig.now, Push { servent: FAR_ID, index: 1, addr: addr(US) });
    rig.exchange();
    assert_eq!(only(rig.sent_to(far)).kind, Kind::PUSH);
    assert!(offer(&mut rig, addr("192.0.2.9:6346"), guid, 255).is_some());
    rig.nodes[0].guide(rig.now, guid, STOP_QUERY);
    assert_eq!(offer(&mut rig, addr("192.0.2.10:6346"), guid, 1), None);
}

#[test]
fn without_a_proof_of_udp_no_query_asks_for_out_of_band_hits() {
    let mut rig = Rig::new(Config { detect_firewall: false, ..Config::default() });
    let peer = rig.link("198.51.100.1:6346", &Script::ultrapeer(), true);
    let (leaf, query) = (rig.leaf("198.51.100.50:6346"), Message::query("harbour", 3));
    rig.search("harbour");
    rig.send(leaf, &query);
    let payloads: Vec<_> = rig.take(peer, Kind::QUERY).into_iter().map(|query| query.payload).collect();
    assert_eq!(payloads, [query.payload.clone(), query.payload]);
}

#[test]
fn a_leaf_gets_its_hits_under_its_own_guid_whichever_way_they_come() {
    let (mut rig, peer) = Rig::open();
    let (leaf, far) = (rig.leaf("198.51.100.50:6346"), addr(FAR));
    rig.send(leaf, &Message::supported(&[vendor::STATUS_REQUEST]));
    rig.take(leaf, Kind::VENDOR);
    // With a second peer the search has another step to come, and so asks the leaf how it fares.
    let other = rig.link("198.51.100.2:6346", &Script::ultrapeer(), false);
    let query = Message::query_of(Query { flags: 0x8000 | 0x1000 | 0x0100, ..Query::new("dawn") }, 3);
    rig.send(leaf, &query);
    let sent = only([peer, other].map(|link| rig.take(link, Kind::QUERY)).concat());
    assert_eq!(sent.guid, with_return_address(query.guid, US.parse().unwrap()));
    assert_eq!(sent.payload, b"\x94\0dawn\0\xC3\x82SO\x40");
    assert_eq!(
        only(rig.take(leaf, Kind::VENDOR)),
        Message::vendor(&Vendor::StatusRequest).with_guid(query.guid)
    );

    let token = offer(&mut rig, far, sent.guid, 1).unwrap();
    let (by_udp, by_tcp) = (hit_with(&token, sent.guid, &["a"]), sent.hit(far, ServentId([8; 16]), &["b"]));
    rig.datagram(far, &by_udp);
    rig.send(peer, &by_tcp);
    assert_eq!(
        rig.take(leaf, Kind::HIT),
        [by_udp.at(1, 1), by_tcp.stepped()].map(|it| it.with_guid(query.guid))
    );
    rig.send(leaf, &Message::push(Push { servent: FAR_ID, index: 1, addr: addr("198.51.100.50:6346") }, 4));
    assert_eq!(only(rig.sent_to(far)).kind, Kind::PUSH);

    rig.send(leaf, &Message::vendor(&Vendor::StatusResponse(STOP_QUERY)).with_guid(query.guid));
    assert_eq!(offer(&mut rig, addr("192.0.2.8:6346"), sent.guid, 1), None);
}

#[test]
fn a_leaf_can_do_without_our_help() {
    let (mut rig, peer) = Rig::open();
    let leaf = rig.leaf("198.51.100.50:6346");
    let is_proxied = |rig: &mut Rig, query: Message| {
        rig.send(leaf, &query);
        let sent = only(rig.take(peer, Kind::QUERY));
        (sent.guid, sent.payload) != (query.guid, query.payload)
    };
    let with = |extensions| Query { extensions: Extensions(extensions), ..Query::new("dawn") };
    assert!(!is_proxied(&mut rig, Message::query_of(with(b"\xC3\x82NP\x40"), 3)));
    assert!(!is_proxied(&mut rig, Message::query(&"long ".repeat(50), 3)));
    let mut own = query_for("198.51.100.50:6346").at(3, 0);
    own.payload[0] |= 0x10;
    assert!(!is_proxied(&mut rig, own.clone()));
    assert_eq!(offer(&mut rig, addr(FAR), own.guid, 1), None);
    for vetoed in [true, false] {
        rig.send(leaf, &udp_vendor(&UdpVendor::Veto(vetoed)));
        assert_eq!(is_proxied(&mut rig, Message::query("dawn", 3)), !vetoed);
    }
}
