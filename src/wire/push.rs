//! Pushes.

use std::net::SocketAddr;

use super::address::{add_ipv6, address, ipv4_field};
use super::reader::{Malformed, Reader};
use super::{ServentId, ggep};

/// A push's payload: asks a firewalled servent to call `addr` and serve a file there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Push {
    pub servent: ServentId,
    pub index: u32,
    pub addr: SocketAddr,
}

impl Push {
    pub fn parse(payload: &[u8]) -> Result<Push, Malformed> {
        let mut reader = Reader::new(payload, "push");
        let (servent, index, ipv4, port) = (reader.array()?, reader.u32()?, reader.array()?, reader.u16()?);
        Ok(Push { servent: ServentId(servent), index, addr: address(ipv4, port, reader.rest) })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.servent.0);
        out.extend_from_slice(&self.index.to_le_bytes());
        out.extend_from_slice(&ipv4_field(self.addr));
        out.extend_from_slice(&self.addr.port().to_le_bytes());
        add_ipv6(&mut ggep::Writer::new(out), self.addr);
    }
}
