//! What anyone may send: pings, pushes and HEAD pings, and what a forged one can cause.

use std::net::{Ipv4Addr, SocketAddr};

use filbert::node::{Event, Holdings};
use filbert::wire::datagram::{HeadPing, Holding, UdpPing, UdpPong, UdpVendor};
use filbert::wire::vendor::Vendor;
use filbert::wire::{Guid, Kind, Push, ServentId, Sha1Urn, ggep};

use crate::guess::keyed;
use crate::rig::{OUR_ID, Rig, US, addr, as_udp_vendor, only, seconds, udp_ping, udp_vendor, urn};
use crate::support::{Message, Script};

const STRANGER: &str = "192.0.2.7:6346";
const HOSTS: UdpPing = UdpPing { hosts: true, address: false, key: false, servers: false };

fn knowing_many_hosts() -> Rig {
    let (rig, _) = Rig::open();
    rig.shared().add_hosts([addr("10.0.0.1:6346")]);
    rig.shared().add_hosts((1..30).map(|n| SocketAddr::from(([198, 51, n, 9], 6346))));
    rig
}

fn head_ping(version: u16, urn: Sha1Urn, target: Option<ServentId>) -> Message {
    udp_vendor(&UdpVendor::HeadPing(HeadPing {
        version,
        urn,
        wants_ranges: true,
        wants_alternates: true,
        target,
    }))
}

fn head_field(pong: &Message, id: &str) -> Option<Vec<u8>> {
    ggep::find(&pong.payload[8..], id.as_bytes()).map(|entry| entry.data().unwrap())
}

/// Has the first file in part, with many other sources.
#[derive(Debug)]
struct Partial;

impl Holdings for Partial {
    fn holding(&self, wanted: Sha1Urn) -> Option<Holding> {
        let public = (1..50).map(|n| SocketAddr::from(([198, 51, 100, n], 80)));
        let alternates = [addr("10.0.0.1:80")].into_iter().chain(public).collect();
        let ranges = Some((0..50).map(|n| n << 32..(n << 32) + 256).collect());
        (wanted == urn(0)).then_some(Holding { ranges, queue: -2, alternates })
    }
}

#[test]
fn every_servent_is_a_host_cache_once_a_minute() {
    let (mut rig, stranger) = (knowing_many_hosts(), addr(STRANGER));
    let ping = udp_ping(UdpPing { address: true, ..HOSTS });
    let answer = only(rig.ask(stranger, &ping));
    let pong = UdpPong::parse(&answer.payload).unwrap();
    assert_eq!((answer.guid, answer.kind, answer.ttl, answer.hops), (ping.guid, Kind::PONG, 1, 0));
    assert_eq!((pong.pong.addr, pong.seen_as, pong.serves_guess), (addr(US), Some(stranger), true));
    assert_eq!((pong.hosts.len(), pong.hosts[0]), (10, addr("198.51.100.1:6346")));
    assert!(!pong.hosts.contains(&addr("10.0.0.1:6346")));

    assert_eq!(rig.ask(addr("192.0.2.7:7000"), &udp_ping(HOSTS)), []);
    rig.pass(seconds(61));
    assert_eq!(rig.ask(stranger, &udp_ping(HOSTS)).len(), 1);
}

#[test]
fn replies_junk_and_low_ports_get_no_answer_and_teach_us_nothing() {
    let (mut rig, _) = Rig::open();
    let (stranger, ping, hosts) =
        (addr(STRANGER), Message::ping(1), rig.shared().snapshot(rig.now).known_hosts);
    let whole = ping.to_bytes();
    let flagged = [&whole[..22], &[0x80]].concat();
    for bytes in [&[][..], &whole[..22], &[&whole[..], b"x"].concat(), &flagged, b"GTA\x02\0\0\x01\x01"] {
        rig.datagram_of(stranger, bytes);
    }
    let query = Message::query("harbour", 1);
    for message in [
        ping.pong(stranger),
        query.hit(stranger, ServentId([9; 16]), &["spam"]),
        query,
        Message::new(Kind::PING, 1, *b"not GGEP"),
        Message::new(Kind(0x41), 1, []),
        udp_vendor(&UdpVendor::HeadPong),
        udp_vendor(&UdpVendor::ConnectBack { port: 6346, guid: None }),
        udp_vendor(&UdpVendor::Offer { results: 5, open: true }),
    ] {
        rig.datagram(stranger, &message);
    }
    rig.datagram(addr("192.0.2.7:53"), &ping);
    assert_eq!((rig.all_sent(), &rig.events), (vec![], &vec![]));
    assert_eq!(rig.nodes[0].tallies().datagrams_refused, 14);
    assert_eq!(rig.shared().snapshot(rig.now).known_hosts, hosts);
    assert_eq!(rig.ask(stranger, &ping).len(), 1, "nor is the sender held to blame");
}

/// docs/udp.md states these bounds.
#[test]
fn one_datagram_brings_a_stranger_at_most_160_bytes_and_4_times_its_own() {
    let mut rig = knowing_many_hosts();
    rig.shared().holdings.set(Box::new(Partial)).unwrap();
    let pings = (0..16).map(|bits| {
        let [hosts, address, key, servers] = [1, 2, 4, 8].map(|bit| bits & bit != 0);
        udp_ping(UdpPing { hosts, address, key, servers })
    });
    let others =
        [head_ping(1, urn(0), None), head_ping(2, urn(0), None), keyed(&Message::query("", 1), b"k")];
    for (request, host) in pings.chain(others).zip(1..) {
        let (bytes_in, from) = (request.to_bytes().len(), SocketAddr::from(([192, 0, 2, host], 6346)));
        let bytes_out = only(rig.ask(from, &request)).to_bytes().len();
        assert!(bytes_out <= 160 && bytes_out <= 4 * bytes_in, "{bytes_out} for {request:?}");
    }
}

#[test]
fn a_flood_meets_the_budgets_of_an_address_of_a_network_and_of_all() {
    let request = head_ping(2, urn(0), None);
    // Each over one second, so the limit is the burst and one second's worth.
    for (addresses, kibibytes) in [(1, 16 + 1), (256, 64 + 4), (1 << 20, 64 + 32)] {
        let (mut rig, _) = Rig::open();
        rig.shared().holdings.set(Box::new(Partial)).unwrap();
        for round in 0..10 {
            for n in round * 150..(round + 1) * 150_u32 {
                let ip = Ipv4Addr::from_bits(0x0B00_0000 + n * 257 % addresses);
                rig.datagram((ip, 6346).into(), &request);
            }
            rig.pass(seconds(1) / 10);
        }
        let sent: usize = rig.all_sent().iter().map(|(_, message)| message.to_bytes().len()).sum();
        assert!((kibibytes * 900..=kibibytes * 1024).contains(&sent), "{sent} bytes to {addresses}");
    }
}

#[test]
fn a_push_for_us_is_taken_once_for_public_targets_and_a_few_times_each() {
    let (mut rig, _) = Rig::open();
    let push = |target| Message::push(Push { servent: OUR_ID, index: 1, addr: addr(target) }, 4);
    let first = push(STRANGER);
    for source in [STRANGER, "198.51.100.9:6346"] {
        rig.datagram(addr(source), &first);
        rig.datagram(addr(source), &push("192.168.1.1:80"));
    }
    rig.datagram(addr("192.168.1.9:6346"), &push("192.168.1.1:80"));
    assert_eq!(only(std::mem::take(&mut rig.events)), Event::Push(Push::parse(&first.payload).unwrap()));
    (0..10).for_each(|_| rig.datagram(addr(STRANGER), &push(STRANGER)));
    assert_eq!(rig.events.len(), 3);
}

#[test]
fn a_proxy_passes_on_pushes_and_head_pings_and_returns_the_pong() {
    let (mut rig, peer) = Rig::open();
    let (stranger, leaf, id) = (addr(STRANGER), rig.leaf("198.51.100.50:6346"), ServentId([7; 16]));
    let push = |servent| Message::push(Push { servent, index: 1, addr: stranger }, 4);
    rig.datagram(stranger, &push(id));
    assert_eq!(rig.take(leaf, Kind::PUSH), []);

    for (link, id) in [(leaf, id), (peer, ServentId([8; 16]))] {
        rig.send(link, &Message::vendor(&Vendor::ProxyRequest).with_guid(Guid(id.0)));
        let push = push(id);
        rig.datagram(stranger, &push);
        assert_eq!(rig.take(link, Kind::PUSH), [push.at(1, 1)]);
    }

    rig.take(leaf, Kind::VENDOR);
    let ping = head_ping(2, urn(0), Some(id));
    assert_eq!(rig.ask(stranger, &ping), []);
    assert_eq!(rig.take(leaf, Kind::VENDOR), [ping.at(1, 1)]);
    let pong = udp_vendor(&UdpVendor::HeadPong).with_guid(ping.guid);
    (0..2).for_each(|_| rig.send(leaf, &pong));
    assert_eq!(rig.sent_to(stranger), [pong.at(1, 1)]);
    assert_eq!(rig.ask(stranger, &head_ping(2, urn(0), Some(ServentId([9; 16])))), []);
}

#[test]
fn our_push_goes_to_the_host_and_its_proxies_under_one_guid() {
    let (mut rig, _) = Rig::open();
    let hosts = [addr(STRANGER), addr("198.51.100.9:6346")];
    let push = Push { servent: ServentId([7; 16]), index: 3, addr: addr(US) };
    rig.nodes[0].push_through(rig.now, push, &hosts);
    rig.exchange();
    let [direct, proxied] = hosts.map(|host| only(rig.sent_to(host)));
    assert_eq!((Push::parse(&direct.payload), &direct), (Ok(push), &proxied));
}

#[test]
fn head_pings_are_answered_by_udp_and_through_a_proxy() {
    let (mut rig, stranger) = (Rig::new(Default::default()), addr(STRANGER));
    rig.share(1, 20);
    let proxy = rig.link("198.51.100.1:6346", &Script::ultrapeer(), true);
    let code = |pong: Message| head_field(&pong, "C").unwrap();
    assert_eq!(code(only(rig.ask(stranger, &head_ping(2, urn(1), None)))), [0]);
    assert_eq!(only(rig.ask(stranger, &head_ping(1, urn(0), None))).payload[6..], *b"\x01\0\0\x05FLBT\0");

    let ping = head_ping(2, urn(0), Some(OUR_ID)).at(1, 1);
    rig.send(proxy, &ping);
    let pong = rig.take(proxy, Kind::VENDOR).pop().unwrap();
    assert_eq!((pong.guid, as_udp_vendor(&pong)), (ping.guid, Some(UdpVendor::HeadPong)));
    assert_eq!(code(pong), [1 | 4], "complete, and firewalled");

    rig.shared().holdings.set(Box::new(Partial)).unwrap();
    let pong = only(rig.ask(stranger, &head_ping(2, urn(0), None)));
    let field = |id| head_field(&pong, id).unwrap();
    assert_eq!((field("C"), field("Q"), field("V")), (vec![2 | 4], vec![0xFE], b"FLBT".to_vec()));
    assert_eq!((field("A").len(), &field("A")[..6]), (60, &[198, 51, 100, 1, 80, 0][..]));
    assert_eq!(field("R5")[10..20], [1, 0, 0, 0, 0, 1, 0, 0, 0, 255]);
}
