//! Pings and pongs.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use filbert::wire::{Kind, Pong};

use crate::support::{Listener, Message, Peer, Script, eventually, settle};
use crate::{NOTHING, expect_drops, peers, servents};

/// The hosts named by the pongs that the servent itself gives for a ping.
fn hosts_for(peer: &Peer, ping: &Message) -> BTreeSet<SocketAddr> {
    peer.send(ping);
    // The first pong can overtake replies that wait for the window.
    peer.sync();
    peer.sync();
    let pongs = peer.take(|pong| pong.guid == ping.guid);
    pongs.iter().map(|pong| Pong::parse(&pong.payload).unwrap().addr).collect()
}

#[test]
fn every_ttl_1_ping_is_answered_and_goes_no_further() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::plain());
        let mut pings = Vec::from_iter((0..200).map(|_| Message::ping(1)));
        pings.push(pings[0].clone());
        a.send_all(&pings);
        for ping in &pings {
            let pong = a.next(Kind::PONG);
            assert_eq!((pong.guid, pong.ttl, pong.hops), (ping.guid, 1, 0));
            assert_eq!(Pong::parse(&pong.payload).unwrap().addr, servent.addr);
        }
        assert_eq!(settle(&a, [&b]), [NOTHING]);
        assert_eq!(settle(&b, [&a]), [NOTHING]);
    }
}

#[test]
fn a_ping_is_broadcast_to_neighbours_without_a_cache_and_pongs_retrace_it() {
    for servent in servents(&[]) {
        let [a, b] = peers(&servent, Script::plain());
        let old = Script::version_04().call(servent.addr);
        let [caching, leaf] =
            [Script::ultrapeer(), Script::leaf()].map(|script| script.call(servent.addr).sharing(&[]));
        let ping = Message::ping(4);
        assert!(hosts_for(&a, &ping).contains(&servent.addr));
        let relayed = vec![ping.stepped()];
        assert_eq!(settle(&a, [&b, &old, &caching, &leaf]), [relayed.clone(), relayed, vec![], vec![]]);

        let pong = ping.stepped().pong(b.addr);
        b.send_all([&ping, &pong]);
        assert_eq!(settle(&b, [&a, &old, &caching]), [vec![pong.stepped()], vec![], vec![]]);
        expect_drops(&servent, "duplicate", 1);
    }
}

#[test]
fn broadcast_pings_are_limited_per_link() {
    for servent in servents(&[]) {
        let [flooder, modest, watcher] = peers(&servent, Script::plain());
        flooder.send_all(&Vec::from_iter((0..100).map(|_| Message::ping(4))));
        let [relayed] = settle(&flooder, [&watcher]);
        assert!((1..=10).contains(&relayed.len()), "{relayed:?}");
        expect_drops(&servent, "rate_limited", 100 - relayed.len() as u64);

        let ping = Message::ping(4);
        modest.send(&ping);
        assert_eq!(settle(&modest, [&watcher]), [[ping.stepped()]]);
    }
}

#[test]
fn pings_are_answered_from_pongs_seen_before() {
    for servent in servents(&[]) {
        let (source, far) = (Script::ultrapeer().call(servent.addr), Listener::fresh());
        let ping =
            source.wait_for("a ping that asks for hosts", |ping| ping.kind == Kind::PING && ping.ttl > 1);
        source.send(&ping.pong(far.addr).at(1, 1));
        source.sync();

        eventually("the cached pong", || {
            let asker = Script::ultrapeer().call(servent.addr);
            hosts_for(&asker, &Message::ping(3)).contains(&far.addr).then_some(())
        });
        assert_eq!(source.take(|ping| ping.kind == Kind::PING && ping.hops > 0), NOTHING);
    }
}

#[test]
fn a_crawler_ping_lists_the_neighbours() {
    for servent in servents(&[]) {
        let hosts = [(); 2].map(|()| Listener::fresh());
        let _links = hosts.each_ref().map(|host| Script::ultrapeer().listening(host).call(servent.addr));
        let mut listed = hosts_for(&Script::leaf().call(servent.addr), &Message::ping(2));
        listed.remove(&servent.addr);
        assert_eq!(listed, hosts.each_ref().map(|host| host.addr).into());
    }
}
