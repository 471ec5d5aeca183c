//! What other servents demand of a neighbour, on a virtual clock.

use std::net::SocketAddr;
use std::time::Duration;

use filbert::base::link_id::LinkId;
use filbert::flow::DropReason;
use filbert::node::{Config, Mode};
use filbert::wire::vendor::Vendor;
use filbert::wire::{Guid, Kind, Pong, Push, ServentId, ggep};

use crate::NOTHING;
use crate::support::{Message, Script};
use crate::virtual_node::{VirtualNode, addr};

const SECOND: Duration = Duration::from_secs(1);

fn node(mode: Mode) -> VirtualNode {
    VirtualNode::new(Config { mode, degree: 0, ..Config::default() }, 0)
}

fn far() -> SocketAddr {
    addr("198.51.100.9:7000")
}

fn link_pings(us: &mut VirtualNode, link: LinkId) -> usize {
    us.take(link, Kind::PING).iter().filter(|ping| ping.is_link_ping()).count()
}

#[test]
fn we_never_pause_for_long_however_much_we_hear() {
    let uncaching = Script::ultrapeer().without("Pong-Caching");
    for (mode, script, pause) in [
        (Mode::Ultrapeer, Script::ultrapeer(), 15),
        (Mode::Ultrapeer, Script::plain(), 15),
        (Mode::Ultrapeer, Script::leaf(), 60),
        (Mode::Leaf, uncaching, 60),
    ] {
        let mut us = node(mode);
        let link = us.call(&script);
        let mut sent_at = Vec::new();
        for second in 0..600 {
            us.send(link, &Message::new(Kind(0xCD), 1, []));
            us.pass(SECOND);
            sent_at.extend((!us.take(link, Kind::PING).is_empty()).then_some(second));
        }
        let longest = sent_at.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap();
        assert!((pause..=pause + 1).contains(&longest), "{longest} s to {script:?}");
    }
}

#[test]
fn a_link_that_carries_anything_else_gets_no_keep_alive() {
    let mut us = node(Mode::Ultrapeer);
    let link = us.call(&Script::plain());
    link_pings(&mut us, link);
    for _ in 0..20 {
        us.send(link, &Message::ping(1));
        us.pass(14 * SECOND);
    }
    assert_eq!(link_pings(&mut us, link), 0);
}

#[test]
fn a_neighbour_that_only_listens_is_not_taken_for_dead() {
    let mut us = node(Mode::Ultrapeer);
    let [talker, listener] = [(); 2].map(|()| us.call(&Script::plain()));
    for _ in 0..60 {
        us.send(talker, &Message::query("x", 3));
        us.pass(10 * SECOND);
    }
    assert_eq!((us.take(listener, Kind::BYE), us.node.link_count()), (vec![], 2));
}

#[test]
fn we_ask_for_hosts_no_more_often_than_gtk_gnutella_answers() {
    for (mode, its_gap) in [(Mode::Ultrapeer, 6), (Mode::Leaf, 120)] {
        // With no host known, it is as eager as it gets.
        let mut us = VirtualNode::new(Config { mode, ..Config::default() }, 0);
        let link = us.call(&Script::ultrapeer());
        let asked = Vec::from_iter((0..300).filter(|_| {
            us.pass(Duration::from_secs(1));
            us.take(link, Kind::PING).iter().any(|ping| ping.ttl > 1)
        }));
        assert!(asked.len() > 2 && asked.windows(2).all(|pair| pair[1] - pair[0] > its_gap), "{asked:?}");
    }
}

/// Links an ultrapeer that answers our ping for hosts with `far()` and this GGEP block.
fn teach(us: &mut VirtualNode, block: &[u8]) {
    let teacher = us.call(&Script::ultrapeer());
    let ping = us.take(teacher, Kind::PING).into_iter().find(|ping| ping.ttl > 1).unwrap();
    let mut pong = ping.pong(far());
    pong.payload.extend(block);
    us.send(teacher, &pong);
}

fn pongs_for(us: &mut VirtualNode, ttl: u8) -> Vec<Message> {
    let asker = us.call(&Script::ultrapeer());
    us.send(asker, &Message::ping(ttl));
    us.take(asker, Kind::PONG)
}

#[test]
fn a_leaf_sends_only_its_own_pong() {
    for ttl in [2, 3, 7] {
        let mut us = node(Mode::Leaf);
        us.call(&Script::ultrapeer().header("Listen-IP", "203.0.113.1:7000"));
        teach(&mut us, &[]);
        assert_eq!(Vec::from_iter(pongs_for(&mut us, ttl).iter().map(|pong| pong.hops)), [0]);
    }
}

#[test]
fn nothing_that_a_leaf_passes_on_is_learnt_or_relayed() {
    let mut us = node(Mode::Ultrapeer);
    let [peer, leaf] = [Script::plain(), Script::leaf()].map(|script| us.call(&script));
    let (ping, query, owner) = (Message::ping(3), Message::query("harbour", 3), ServentId([9; 16]));
    us.send(peer, &ping);
    us.send(leaf, &query);
    us.send(peer, &query.hit(far(), owner, &["harbour.txt"]));
    us.take(peer, Kind::PONG);

    us.send(leaf, &ping.pong(far()).at(3, 1));
    us.send(leaf, &Message::push(Push { servent: owner, index: 1, addr: far() }, 3).at(3, 1));
    assert_eq!([Kind::PONG, Kind::PUSH].map(|kind| us.take(peer, kind)), [NOTHING; 2]);
    assert_eq!(us.node.shared().snapshot(us.now).known_hosts, 0);
    assert_eq!(us.node.counters().dropped(DropReason::Unexpected), 2);
}

/// The headers of LimeWire's `isGoodLeaf`.
#[test]
fn limewire_would_count_us_a_good_leaf() {
    let (_, ours) = node(Mode::Leaf).call_from(far(), &Script::ultrapeer());
    let number = |name| ours.get(name).unwrap().parse::<f32>().unwrap();
    assert!(number("X-Ultrapeer-Query-Routing") >= 0.1 && number("X-Dynamic-Querying") >= 0.1);
    assert!(number("X-Degree") >= 15.0 && number("X-Max-TTL") < 5.0);
    assert_eq!(ours.flag("X-Requeries"), Some(false));
}

fn block_of(entries: &[(&str, &[u8])]) -> Vec<u8> {
    let mut block = Vec::new();
    let mut writer = ggep::Writer::new(&mut block);
    entries.iter().for_each(|(id, data)| writer.add(id.as_bytes(), data));
    block
}

#[test]
fn a_cached_pong_keeps_what_it_says_of_its_host() {
    let of_host: [(&str, &[u8]); 4] = [("UP", &[1, 9, 9]), ("GUE", &[2]), ("DHT", &[0, 0, 1]), ("NEW", b"?")];
    let for_us: [(&str, &[u8]); 3] = [("IP", &[1; 6]), ("QK", &[2; 4]), ("IPP", &[10, 0, 0, 1, 1, 1])];
    for (block, kept) in [
        (block_of(&of_host), block_of(&of_host)),
        (block_of(&[&of_host[..], &for_us].concat()), block_of(&of_host)),
        (block_of(&[("UP", &[1, 9, 9]), ("BIG", &[7; 1000])]), vec![]),
    ] {
        let mut us = node(Mode::Ultrapeer);
        teach(&mut us, &block);
        let cached = pongs_for(&mut us, 3).pop().unwrap();
        assert_eq!((Pong::parse(&cached.payload).unwrap().addr, &cached.payload[14..]), (far(), &kept[..]));
    }
}

#[test]
fn the_address_that_stands_for_no_ipv4_is_no_host() {
    let mut us = node(Mode::Ultrapeer);
    let script = Script::plain().header("X-Try-Ultrapeers", "127.0.0.0:7000");
    let (link, _) = us.call_from(addr("127.0.0.1:5000"), &script);
    us.send(link, &Message::ping(3).pong(addr("127.0.0.0:7001")));
    assert_eq!(us.node.shared().snapshot(us.now).known_hosts, 0);
    us.send(link, &Message::ping(3).pong(addr("127.0.0.2:7001")));
    assert_eq!(us.node.shared().snapshot(us.now).known_hosts, 1);
}

/// Two linked neighbours, and a ping, a hit, a pong and a push that each reach the second from the first.
fn relayable(us: &mut VirtualNode) -> ([LinkId; 2], [Message; 4]) {
    let [from, to] = [(); 2].map(|()| us.call(&Script::plain()));
    let (ping, query, own_query) = (Message::ping(3), Message::query("dawn", 3), Message::query("dusk", 3));
    let owner = ServentId([9; 16]);
    us.send(to, &ping);
    us.send(to, &query);
    us.send(from, &own_query);
    us.send(to, &own_query.hit(far(), owner, &["dusk.txt"]));
    us.take(to, Kind::PONG);
    let hit = query.hit(far(), ServentId([8; 16]), &["dawn.txt"]).at(5, 0);
    let push = Message::push(Push { servent: owner, index: 1, addr: far() }, 5);
    ([from, to], [Message::ping(5), hit, ping.pong(far()).at(5, 0), push])
}

fn relayed(us: &mut VirtualNode, [from, to]: [LinkId; 2], message: &Message) -> Option<Message> {
    us.send(from, message);
    us.pass(SECOND);
    us.take(to, message.kind).into_iter().find(|got| got.guid == message.guid)
}

#[test]
fn ttl_and_hops_of_a_reply_add_up_to_15_at_most() {
    for (came, leaves) in
        [((200, 0), Some((14, 1))), ((9, 13), Some((1, 14))), ((9, 14), None), ((9, 255), None)]
    {
        let mut us = node(Mode::Ultrapeer);
        let (links, [_, replies @ ..]) = relayable(&mut us);
        for reply in replies {
            let got = relayed(&mut us, links, &reply.at(came.0, came.1));
            assert_eq!(got.map(|got| (got.ttl, got.hops)), leaves, "{reply:?} with {came:?}");
        }
    }
    let mut us = node(Mode::Ultrapeer);
    let link = us.call(&Script::plain());
    us.send(link, &Message::ping(1).at(1, 200));
    assert_eq!(us.take(link, Kind::PONG)[0].ttl, 15);
}

#[test]
fn no_message_is_relayed_that_others_would_refuse_for_its_size() {
    for extra in [0, 1] {
        let mut us = node(Mode::Ultrapeer);
        let (links, messages) = relayable(&mut us);
        for mut message in messages {
            if message.kind == Kind::HIT {
                let trailer_end = message.payload.len() - 16;
                let padding = vec![b'x'; 16_384 + extra - message.payload.len()];
                message.payload.splice(trailer_end..trailer_end, padding);
            } else {
                message.payload.extend(block_of(&[("X", &vec![1; 1536 - 5 + extra])]));
            }
            assert_eq!(relayed(&mut us, links, &message).is_some(), extra == 0, "{message:?}");
        }
        assert_eq!(us.node.counters().dropped(DropReason::Oversized), 4 * extra as u64);
    }
}

#[test]
fn only_ggep_may_follow_the_fields_of_a_relayed_ping_pong_or_push() {
    let mut us = node(Mode::Ultrapeer);
    let (links, [ping, _, pong, push]) = relayable(&mut us);
    for mut message in [ping, pong, push] {
        message.payload.extend(b"junk");
        assert_eq!(relayed(&mut us, links, &message), None);
    }
}

#[test]
fn nobody_takes_over_the_pushes_of_a_leaf_that_we_proxy() {
    let mut us = node(Mode::Ultrapeer);
    let [leaf, rival] = [(); 2].map(|()| us.call(&Script::leaf()));
    let [thief, downloader] = [(); 2].map(|()| us.call(&Script::ultrapeer()));
    let (servent, query) = (ServentId([9; 16]), Message::query("harbour", 3));
    let request = Message::vendor(&Vendor::ProxyRequest).with_guid(Guid(servent.0));
    let takers = |us: &mut VirtualNode, links: &[LinkId]| {
        us.send(downloader, &Message::push(Push { servent, index: 1, addr: far() }, 5));
        Vec::from_iter(links.iter().map(|&link| us.take(link, Kind::PUSH).len()))
    };
    us.send(leaf, &request);
    us.send(rival, &request);
    us.send(downloader, &query);
    us.send(thief, &query.hit(far(), servent, &["harbour.txt"]));
    assert_eq!(takers(&mut us, &[leaf, rival, thief]), [1, 0, 0]);
    assert_eq!(us.take(rival, Kind::VENDOR), NOTHING);

    // The leaf calls again before we have noticed that its link is dead.
    let (again, _) = us.call_from(addr("203.0.113.1:5001"), &Script::leaf());
    us.send(again, &request);
    us.node.handle_closed(us.now, leaf, "it left");
    assert_eq!(takers(&mut us, &[again, rival, thief]), [1, 0, 0]);
}
