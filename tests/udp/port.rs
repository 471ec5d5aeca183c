//! The UDP port itself.

use std::net::UdpSocket;

use filbert::net::{Relay, RelayConfig};
use filbert::node::Config;
use filbert::wire::Kind;

use crate::support::{Message, PATIENCE, Script, Servent, fresh_ip};

fn relay(node: Config) -> Relay {
    let listen = vec!["127.0.0.1:0".parse().unwrap()];
    Relay::start(RelayConfig { node, listen, ..RelayConfig::default() }).unwrap()
}

#[test]
fn the_dht_shares_the_gnutella_port() {
    let relay = relay(Config::default());
    let (port, node) = (relay.local_addrs()[0], UdpSocket::bind((fresh_ip(), 0)).unwrap());
    node.set_read_timeout(Some(PATIENCE)).unwrap();
    let request = Message::new(Kind::DHT, 0, *b"request").to_bytes();
    node.send_to(&Message::new(Kind(0x41), 1, []).to_bytes(), port).unwrap();
    node.send_to(&request, port).unwrap();

    let datagram = relay.dht_datagrams().recv_timeout(PATIENCE).unwrap();
    assert_eq!((datagram.from, datagram.bytes), (node.local_addr().unwrap(), request));
    assert!(relay.send_datagram(datagram.from, b"reply"));
    assert_eq!(node.recv_from(&mut [0; 16]).unwrap(), (5, port));
}

#[test]
fn with_udp_off_the_port_stays_free() {
    let relay = relay(Config { udp: false, ..Config::default() });
    assert!(!relay.has_udp());
    assert!(!relay.send_datagram(relay.local_addrs()[0], b"nothing"));
}

#[test]
fn a_flood_of_datagrams_is_left_to_the_kernel_while_the_links_go_on() {
    let servent = Servent::start(&[]);
    let [sender, receiver] = [(); 2].map(|()| Script::plain().call(servent.addr));
    let (flooder, ping) = (UdpSocket::bind((fresh_ip(), 0)).unwrap(), Message::ping(1).to_bytes());
    for _ in 0..20 {
        (0..2500).for_each(|_| drop(flooder.send_to(&ping, servent.addr)));
        let query = Message::query("harbour", 2);
        sender.send(&query);
        receiver.expect(&query.stepped());
    }
    let status = servent.status();
    let (read, uptime) =
        (status["udp"]["datagrams_in"].as_f64().unwrap(), status["uptime_seconds"].as_f64().unwrap());
    assert!((1.0..=64.0 + 20_000.0 * uptime).contains(&read), "{read} in {uptime} s");
    assert!(status["udp"]["datagrams_out"].as_f64().unwrap() <= 8.0 + uptime);
}

#[test]
fn a_hit_goes_from_one_servent_to_another_past_the_relay_between_them() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("harbour dawn.ogg"), "sound").unwrap();
    let between = Servent::start(&["--last-hop-routing", "off"]);
    let peer = between.addr.to_string();
    let far =
        Servent::start(&["--peer", &peer, "--workers", "2", "--share", folder.path().to_str().unwrap()]);
    let near = Servent::start(&["--peer", &peer, "--workers", "2"]);
    far.wait_status("its file", |status| status["transfers"]["files"] == 1);
    near.wait_status("a proof of UDP", |status| status["udp"]["takes_hits"] == true);
    between.wait_links(2);

    let (leaf, query) = (Script::leaf().call(near.addr), Message::query("harbour", 4));
    leaf.send(&query);
    assert_eq!(leaf.next(Kind::HIT).guid, query.guid);
    assert_eq!(near.status()["udp"]["hits_in"], 1);
    assert_eq!(between.status()["traffic"]["hit"]["messages_in"], 0);
}
