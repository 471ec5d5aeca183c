//! GUESS, as server and as client.

use std::net::SocketAddr;
use std::time::Duration;

use filbert::base::link_id::LinkId;
use filbert::wire::datagram::{Token, UdpPing, UdpPong, key_of};
use filbert::wire::{Kind, Pong, Query, ServentId};

use crate::out_of_band::{claim, query_for, results};
use crate::rig::{Rig, addr, only, seconds, udp_ping};
use crate::support::Message;

const CLIENT: &str = "192.0.2.7:6346";

pub fn keyed(query: &Message, key: &[u8]) -> Message {
    let mut payload = Vec::new();
    Query::parse(&query.payload).unwrap().write_with_key(&mut payload, key);
    Message { payload, ..query.at(1, 0) }
}

fn key_in(pong: &Message) -> Option<Token> {
    UdpPong::parse(&pong.payload).unwrap().key
}

fn key_for(rig: &mut Rig, client: SocketAddr) -> Token {
    key_in(&only(rig.ask(client, &udp_ping(UdpPing { key: true, ..UdpPing::default() })))).unwrap()
}

fn server_pong(request: &Message, server: SocketAddr, key: Option<&[u8]>) -> Message {
    let mut pong = UdpPong::new(Pong { addr: server, files: 0, kibibytes: 8 }, true);
    pong.key = key.map(|key| key.try_into().unwrap());
    let mut payload = Vec::new();
    pong.write(&mut payload);
    Message::new(Kind::PONG, 1, payload).with_guid(request.guid)
}

fn tell_of(rig: &mut Rig, peer: LinkId, server: &str) {
    rig.send(peer, &server_pong(&Message::ping(1), addr(server), None).at(1, 1));
}

#[test]
fn a_query_with_a_key_reaches_our_files_and_our_leaves_but_no_ultrapeer() {
    let (mut rig, peer) = Rig::open();
    rig.share(12, 200);
    let (client, leaf, query) = (addr(CLIENT), rig.leaf("198.51.100.50:6346"), Message::query("harbour", 1));
    let key = key_for(&mut rig, client);
    let answers = rig.ask(client, &keyed(&query, &key).at(7, 0));
    assert_eq!((answers[0].kind, answers[0].guid, key_in(&answers[0])), (Kind::PONG, query.guid, None));
    assert_eq!(results(&answers[1..]), 12);
    assert_eq!((rig.take(leaf, Kind::QUERY), rig.take(peer, Kind::QUERY)), (vec![query.at(1, 1)], vec![]));

    let hit = query.hit(addr("198.51.100.50:6346"), ServentId([7; 16]), &["harbour"]);
    rig.send(leaf, &hit);
    assert_eq!(rig.sent_to(client), [hit.at(1, 1)]);
    assert_eq!(only(rig.ask(client, &keyed(&query, &key))).kind, Kind::PONG, "a duplicate");

    let answered = (0..30).filter(|_| !rig.ask(client, &keyed(&Message::query("dawn", 1), &key)).is_empty());
    assert_eq!(answered.count(), 8, "ten in a burst");
}

#[test]
fn a_key_is_good_for_one_endpoint_and_one_to_two_days() {
    let (mut rig, _) = Rig::open();
    rig.share(1, 20);
    let (client, day) = (addr(CLIENT), Duration::from_secs(24 * 3600));
    let key = key_for(&mut rig, client);
    let ask = |rig: &mut Rig, from| rig.ask(from, &keyed(&Message::query("harbour", 1), &key));
    for other in ["192.0.2.7:6347", "192.0.2.8:6346"] {
        assert!(key_in(&only(ask(&mut rig, addr(other)))).is_some_and(|new| new != key));
    }
    rig.now += day;
    assert_eq!(ask(&mut rig, client).len(), 2);
    rig.now += day;
    assert!(key_in(&only(ask(&mut rig, client))).is_some());
}

#[test]
fn a_client_can_have_offers_made_only_to_itself() {
    let (mut rig, _) = Rig::open();
    rig.share(1, 20);
    let (client, leaf) = (addr(CLIENT), rig.leaf("198.51.100.50:6346"));
    let key = key_for(&mut rig, client);
    let kinds = |messages: Vec<Message>| messages.iter().map(|message| message.kind).collect::<Vec<_>>();

    let own = query_for(CLIENT);
    assert_eq!(kinds(rig.ask(client, &keyed(&own, &key))), [Kind::PONG, Kind::VENDOR]);
    assert_eq!(kinds(rig.ask(client, &claim(own.guid, 1))), [Kind::HIT]);
    assert_eq!(only(rig.take(leaf, Kind::QUERY)).payload, own.payload);

    assert_eq!(kinds(rig.ask(client, &keyed(&query_for("192.0.2.99:6346"), &key))), [Kind::PONG, Kind::HIT]);
    assert_eq!(only(rig.take(leaf, Kind::QUERY)).payload, Message::query("harbour", 1).payload);
    assert_eq!(rig.all_sent(), []);
}

#[test]
fn a_search_that_finds_little_visits_each_server_once() {
    let (mut rig, peer) = Rig::open();
    let (server, other) = (addr("192.0.2.20:6346"), addr("192.0.2.21:6346"));
    for host in ["192.0.2.20:6346", "198.51.100.1:6346", "10.0.0.1:6346"] {
        tell_of(&mut rig, peer, host);
    }
    let guid = rig.search("harbour");
    rig.pass(seconds(4));
    assert_eq!(rig.all_sent(), []);
    rig.pass(seconds(4));
    let (to, ping) = only(rig.all_sent());
    assert!(to == server && UdpPing::parse(&ping.payload).unwrap().key);

    let hit = Message::ping(1).with_guid(guid).hit(server, ServentId([7; 16]), &["harbour"]);
    rig.datagram(server, &hit);
    assert_eq!(rig.ask(server, &server_pong(&Message::ping(1), server, Some(b"fake"))), []);
    let query = only(rig.ask(server, &server_pong(&ping, server, Some(b"k\0ey"))));
    let key_used = |query: &Message| key_of(&Query::parse(&query.payload).unwrap()).unwrap().to_vec();
    assert_eq!((query.guid, query.ttl, query.hops, key_used(&query)), (guid, 1, 0, b"k\0ey".to_vec()));
    let again = only(rig.ask(server, &server_pong(&query, server, Some(b"newer"))));
    assert_eq!(rig.ask(server, &server_pong(&again, other, None)), []);
    rig.datagram(other, &hit);
    rig.datagram(server, &hit);
    assert_eq!(rig.own_hits(), [server]);
    rig.pass(seconds(5));
    assert_eq!(only(rig.all_sent()).0, other, "the acknowledgement named it");

    // The key is kept, and a search with results enough stays at home.
    let (_, content) = (rig.search("dawn"), rig.search("dusk"));
    rig.nodes[0].guide(rig.now, content, 25);
    rig.pass(seconds(8));
    assert_eq!(key_used(&only(rig.sent_to(server))), b"newer");
}
