//! Pings in datagrams, whose extensions ask questions, and the pongs that answer them.

use std::net::SocketAddr;

use arrayvec::ArrayVec;

use super::{Token, add_endpoints, endpoint, token};
use crate::wire::address::add_ipv6;
use crate::wire::{Malformed, Pong, ggep};

/// The most hosts that we name in a pong, or take from one.
pub const MAX_HOSTS: usize = 10;
/// The fields of a pong, before its GGEP block.
const PONG_LEN: usize = 14;
const GUESS_VERSION: u8 = 0x02;

/// What a ping asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UdpPing {
    /// `SCP`
    pub hosts: bool,
    /// `IP`: its own address, as we see it.
    pub address: bool,
    /// `QK`
    pub key: bool,
    /// `GUE`: GUESS servers. Beside `QK` it only introduces the sender as one.
    pub servers: bool,
}

impl UdpPing {
    pub fn parse(payload: &[u8]) -> Result<UdpPing, Malformed> {
        if !payload.is_empty() {
            ggep::block_len(payload)?;
        }
        let has = |id: &[u8]| ggep::find(payload, id).is_some();
        let key = has(b"QK");
        Ok(UdpPing { hosts: has(b"SCP"), address: has(b"IP"), key, servers: has(b"GUE") && !key })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let mut block = ggep::Writer::new(out);
        let questions = [(self.hosts, "SCP"), (self.address, "IP"), (self.key, "QK"), (self.servers, "GUE")];
        for (_, id) in questions.into_iter().filter(|&(asked, _)| asked) {
            block.add(id.as_bytes(), &[]);
        }
    }
}

/// A pong with its answers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UdpPong {
    pub pong: Pong,
    pub serves_guess: bool,
    /// The asker's address.
    pub seen_as: Option<SocketAddr>,
    pub key: Option<Token>,
    pub hosts: ArrayVec<SocketAddr, MAX_HOSTS>,
}

/// Whether a pong's payload says that its host is a GUESS server.
pub fn serves_guess(pong: &[u8]) -> bool {
    pong.get(PONG_LEN..).is_some_and(|block| ggep::find(block, b"GUE").is_some())
}

fn read_endpoint(bytes: &[u8]) -> Option<SocketAddr> {
    let (ip, &port) = bytes.split_last_chunk()?;
    let ipv4 = <[u8; 4]>::try_from(ip).map(Into::into);
    let ip = ipv4.or_else(|_| <[u8; 16]>::try_from(ip).map(Into::into)).ok()?;
    Some(SocketAddr::new(ip, u16::from_le_bytes(port)))
}

impl UdpPong {
    pub fn new(pong: Pong, serves_guess: bool) -> UdpPong {
        UdpPong { pong, serves_guess, seen_as: None, key: None, hosts: ArrayVec::new() }
    }

    pub fn parse(payload: &[u8]) -> Result<UdpPong, Malformed> {
        let pong = Pong::parse(payload)?;
        let find = |id: &[u8]| ggep::find(&payload[PONG_LEN..], id);
        let hosts = find(b"IPP").map(|entry| entry.data()).transpose()?.unwrap_or_default();
        Ok(UdpPong {
            pong,
            serves_guess: serves_guess(payload),
            seen_as: find(b"IP").and_then(|entry| read_endpoint(&entry.short_data()?)),
            key: find(b"QK").and_then(token),
            hosts: hosts.chunks_exact(6).filter_map(read_endpoint).take(MAX_HOSTS).collect(),
        })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        self.pong.write(out);
        // A pong has one block, so it is begun again.
        out.truncate(start + PONG_LEN);
        let mut block = ggep::Writer::new(out);
        add_ipv6(&mut block, self.pong.addr);
        if self.serves_guess {
            block.add(b"GUE", &[GUESS_VERSION]);
        }
        if let Some(addr) = self.seen_as {
            block.add(b"IP", &endpoint(addr));
        }
        if let Some(key) = &self.key {
            block.add(b"QK", key);
        }
        add_endpoints(&mut block, b"IPP", &self.hosts);
    }
}
