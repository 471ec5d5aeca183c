//! Connect-backs, asked and answered, and what follows from them.

use filbert::base::link_id::LinkId;
use filbert::node::Config;
use filbert::overlay::Access;
use filbert::wire::datagram::{UdpVendor, serves_guess};
use filbert::wire::vendor::Vendor;
use filbert::wire::{Guid, Hit, Kind, transfer};

use crate::rig::{HELPFUL, OUR_ID, Rig, addr, as_udp_vendor, only, seconds, udp_vendor};
use crate::support::{Message, Script, Servent, fresh_guid, http};

const PEER: &str = "198.51.100.1:6346";

fn dialling(config: Config) -> (Rig, LinkId) {
    let mut rig = Rig::new(config);
    rig.share(1, 20);
    let peer = rig.link(PEER, &Script::ultrapeer(), true);
    rig.send(peer, &Message::supported(HELPFUL));
    (rig, peer)
}

fn verdicts(rig: &Rig) -> (Access, Access) {
    (rig.reachable().tcp, rig.reachable().udp)
}

fn hit_for(rig: &mut Rig, peer: LinkId) -> Message {
    rig.send(peer, &Message::query("harbour", 1));
    only(rig.take(peer, Kind::HIT))
}

#[test]
fn until_a_call_comes_our_hits_ask_for_a_push_and_name_proxies() {
    let (mut rig, peer) = dialling(Config::default());
    let asked = rig.take(peer, Kind::VENDOR);
    assert!(asked.iter().any(|message| message.as_vendor() == Some(Vendor::ConnectBack(6346))));
    let request = asked.iter().find(|message| message.as_vendor() == Some(Vendor::ProxyRequest));
    assert_eq!(request.unwrap().guid, Guid(OUR_ID.0));
    rig.send(peer, &Message::vendor(&Vendor::ProxyAck(addr(PEER))));

    let hit = hit_for(&mut rig, peer);
    let hit = Hit::parse(&hit.payload).unwrap();
    assert!(hit.needs_push);
    assert_eq!(transfer::Firewalled::of_hit(&hit).proxies, [addr(PEER)]);
    assert_eq!(verdicts(&rig), (Access::Unknown, Access::Unknown));
    rig.pass(seconds(31));
    assert_eq!(verdicts(&rig), (Access::Firewalled, Access::Firewalled));

    for inside in ["127.0.0.1:5000", "192.168.1.7:5000", "203.0.113.1:5000"] {
        rig.call_from(inside);
    }
    assert_eq!(rig.reachable().tcp, Access::Firewalled);
    rig.call_from("198.51.100.77:5000");
    assert_eq!(verdicts(&rig), (Access::Open, Access::Firewalled));
    assert!(!Hit::parse(&hit_for(&mut rig, peer).payload).unwrap().needs_push);
}

#[test]
fn a_port_that_closes_or_opens_is_noticed() {
    let (mut rig, peer) = Rig::open();
    assert_eq!(verdicts(&rig), (Access::Open, Access::Open));
    rig.pass(seconds(640));
    assert_eq!(verdicts(&rig), (Access::Firewalled, Access::Firewalled));
    assert_eq!(rig.shared().reachability.return_address(), None);
    assert!(rig.take(peer, Kind::VENDOR).iter().any(|it| it.as_vendor() == Some(Vendor::ProxyRequest)));

    rig.pass(seconds(30));
    let guid = rig.asked_for_ping(peer).expect("another test");
    rig.datagram(addr(PEER), &Message::ping(1).with_guid(guid));
    assert_eq!(verdicts(&rig), (Access::Firewalled, Access::Open));
}

#[test]
fn only_our_own_guid_from_an_address_that_we_have_not_written_to_proves_udp() {
    let (mut rig, peer) = dialling(Config::default());
    let proof = Message::ping(1).with_guid(rig.asked_for_ping(peer).unwrap());
    // Our pong opens a NAT for that address.
    assert_eq!(rig.ask(addr(PEER), &Message::ping(1)).len(), 1);
    assert_eq!(rig.ask(addr(PEER), &proof), []);
    assert_eq!(rig.reachable().udp, Access::Unknown);
    // LimeWire has another host send it.
    rig.datagram(addr("198.51.100.2:6346"), &proof);
    assert_eq!(rig.reachable().udp, Access::Open);
}

#[test]
fn a_ping_that_proves_nothing_fails_no_test() {
    let (mut rig, peer) = dialling(Config::default());
    let proof = Message::ping(1).with_guid(rig.asked_for_ping(peer).unwrap());
    rig.send(peer, &udp_vendor(&UdpVendor::ConnectBack { port: 6346, guid: None }));
    rig.datagram(addr(PEER), &proof);
    rig.pass(seconds(170));
    assert_eq!((rig.reachable().udp, rig.asked_for_ping(peer)), (Access::Unknown, None));
    rig.pass(seconds(15));
    assert!(rig.asked_for_ping(peer).is_some(), "a NAT would have forgotten by now");
}

#[test]
fn a_forwarded_port_spares_pushes_only_once_its_outside_address_is_known() {
    let mut rig = Rig::new(Config::default());
    rig.local = addr("192.168.1.2:6346");
    rig.link(PEER, &Script::ultrapeer(), true);
    rig.call_from("198.51.100.1:5000");
    assert!(rig.reachable().tcp == Access::Open && rig.shared().reachability.needs_push());
    for (outside, needs_push) in [("100.64.0.9", true), ("203.0.113.1", false)] {
        rig.shared().on_port_mapped(outside.parse().unwrap());
        rig.pass(seconds(1));
        assert_eq!(rig.shared().reachability.needs_push(), needs_push);
    }
}

#[test]
fn we_announce_ourselves_only_as_what_we_can_be() {
    let own_pongs = |rig: &mut Rig, peer, ttl| {
        rig.send(peer, &Message::ping(ttl));
        Vec::from_iter(rig.take(peer, Kind::PONG).iter().map(|pong| serves_guess(&pong.payload)))
    };
    let (mut rig, peer) = dialling(Config::default());
    assert_eq!(own_pongs(&mut rig, peer, 3), [false]);
    rig.pass(seconds(31));
    assert!(own_pongs(&mut rig, peer, 3).is_empty());
    assert_eq!(own_pongs(&mut rig, peer, 1).len(), 1, "it still shows that the link is alive");
    let (mut rig, peer) = Rig::open();
    assert_eq!(own_pongs(&mut rig, peer, 3), [true]);

    for (flags, version) in
        [(&[][..], Some("0.2")), (&["--udp", "off"], None), (&["--firewalled", "on"], None)]
    {
        let servent = Servent::start(flags);
        assert_eq!(Script::ultrapeer().call(servent.addr).handshake.get("X-Guess"), version);
    }
}

#[test]
fn on_and_off_are_taken_at_their_word() {
    for (firewalled, expected) in [(true, Access::Firewalled), (false, Access::Open)] {
        let (mut rig, peer) = dialling(Config { firewalled, detect_firewall: false, ..Config::default() });
        rig.call_from("198.51.100.77:5000");
        rig.pass(seconds(40));
        assert_eq!(verdicts(&rig), (expected, expected));
        assert_eq!(Hit::parse(&hit_for(&mut rig, peer).payload).unwrap().needs_push, firewalled);
        assert_eq!(rig.shared().reachability.return_address(), None, "no ping has come");
    }
    let (mut rig, peer) = dialling(Config { udp: false, ..Config::default() });
    assert_eq!(rig.reachable().udp, Access::Off);
    assert!(rig.take(peer, Kind::VENDOR).iter().all(|message| as_udp_vendor(message).is_none()));
}

#[test]
fn a_neighbour_is_pinged_back_at_its_own_address_and_only_so_often() {
    let (mut rig, peer) = Rig::open();
    let (guid, target) = (fresh_guid(), addr("198.51.100.1:7000"));
    rig.send(peer, &udp_vendor(&UdpVendor::ConnectBack { port: 7000, guid: Some(guid) }));
    rig.send(peer, &udp_vendor(&UdpVendor::ConnectBack { port: 7000, guid: None }).with_guid(guid));
    assert_eq!(rig.sent_to(target), [(); 2].map(|()| Message::ping(1).with_guid(guid)));
    for port in [53, 7000, 7000] {
        rig.send(peer, &udp_vendor(&UdpVendor::ConnectBack { port, guid: None }));
    }
    assert_eq!(rig.all_sent(), []);
}

#[test]
fn the_status_says_whether_we_can_be_reached() {
    let open = Servent::start(&["--udp", "off"]);
    let reachability = &open.status()["reachability"];
    assert_eq!([&reachability["tcp"], &reachability["udp"]], ["open", "off"]);
    assert!(http(open.admin(), "/metrics", &[]).1.contains("filbert_reachable{protocol=\"tcp\"} 1"));

    let closed = Servent::start(&["--firewalled", "on"]);
    let output =
        crate::support::filbert(&["status", "--admin", &closed.admin().to_string()]).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(text.contains("TCP firewalled, UDP firewalled") && text.contains("--firewalled auto"), "{text}");
}
