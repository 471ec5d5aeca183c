//! The UDP port itself.

use std::net::UdpSocket;

use filbert::net::{Relay, RelayConfig};
use filbert::node::Config;
use filbert::wire::Kind;

use crate::support::{Message, PATIENCE, fresh_ip};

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
