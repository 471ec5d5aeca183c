//! Pongs. A ping has no fields of its own.

use std::net::SocketAddr;

use super::ggep;
use super::reader::{Malformed, Reader, add_ipv6, address, ipv4_field};

/// A pong's payload: one host, and how much it shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pong {
    pub addr: SocketAddr,
    pub files: u32,
    pub kibibytes: u32,
}

impl Pong {
    pub fn parse(payload: &[u8]) -> Result<Pong, Malformed> {
        let mut reader = Reader::new(payload, "pong");
        let (port, ipv4, files, kibibytes) = (reader.u16()?, reader.array()?, reader.u32()?, reader.u32()?);
        Ok(Pong { addr: address(ipv4, port, reader.rest), files, kibibytes })
    }

    /// Marks the host as an ultrapeer, by rounding its size up to a power of two of at least 8.
    #[must_use]
    pub fn marked_ultrapeer(self) -> Pong {
        Pong { kibibytes: self.kibibytes.clamp(8, 1 << 31).next_power_of_two(), ..self }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.addr.port().to_le_bytes());
        out.extend_from_slice(&ipv4_field(self.addr));
        out.extend_from_slice(&self.files.to_le_bytes());
        out.extend_from_slice(&self.kibibytes.to_le_bytes());
        add_ipv6(&mut ggep::Writer::new(out), self.addr);
    }
}
