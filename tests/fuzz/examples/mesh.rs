//! Whatever downloaders say in the mesh headers, others are told only a few sources, all fit to call.
#![no_main]

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use filbert::share::mesh::{Gossip, Mesh, Visit};
use filbert::wire::Sha1Urn;
use filbert::wire::handshake::{Block, BlockWriter};
use filbert::wire::transfer::Firewalled;

/// Text that random bytes would seldom make up.
const WORDS: [&str; 12] = [
    "\r\nX-Alt: ",
    "\r\nX-Nalt: ",
    "\r\nX-Falt: ",
    "\r\nX-Features: fwalt/0.1",
    "0a0d310247c23d8c9ba78a4788be820",
    "192.0.2.",
    "127.0.0.1",
    "[2001:db8::1]",
    "[::ffff:127.0.0.1]",
    ":6346",
    "tls=",
    "\r\n ",
];

libfuzzer_sys::fuzz_target!(|requests: Vec<(u8, u8, &[u8])>| {
    let (mut mesh, mut now) = (Mesh::default(), Instant::now());
    let mut connections: [Gossip; 4] = Default::default();
    let is_fit = |addr: SocketAddr| !addr.ip().to_canonical().is_loopback();
    for (who, minutes, text) in requests {
        let mut request = b"GET / HTTP/1.1".to_vec();
        for byte in text {
            let word = WORDS.get(usize::from(!byte));
            request.extend(word.map_or(std::slice::from_ref(byte), |word| word.as_bytes()));
        }
        now += Duration::from_secs(60 * u64::from(minutes));
        let (urn, peer) = (Sha1Urn([who >> 7; 20]), IpAddr::from([198, who % 4, 100, 1]));
        let mut visit = Visit { urn, peer, now, gossip: &mut connections[usize::from(who % 4)], is_fit };
        let mut head = BlockWriter::new(format_args!("HTTP/1.1 200 OK"));
        mesh.learn(&mut visit, &Block::parse(&request));
        mesh.tell(&mut visit, &mut head);

        let head = head.finish();
        assert!(head.len() < 4096 && head.iter().filter(|&&byte| byte == b'\n').count() <= 4);
        let told = Block::parse(&head);
        assert_eq!(told.items("X-Alt").count(), told.endpoints("X-Alt").filter(|&it| is_fit(it)).count());
        assert!(told.items("X-Alt").count() <= 10 && told.items("X-Falt").count() <= 10);
        for source in told.items("X-Falt").map(|item| Firewalled::parse(item).unwrap()) {
            assert!(!source.proxies.is_empty() && source.proxies.into_iter().chain(source.host).all(is_fit));
        }
    }
});
