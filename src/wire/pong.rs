//! Pongs. A ping has no fields of its own.

use std::net::SocketAddr;

use super::address::{add_ipv6, address, ipv4_field};
use super::ggep;
use super::reader::{Malformed, Reader};

/// A pong's payload: one host, and how much it shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pong {
    pub addr: SocketAddr,
    pub files: u32,
    pub kibibytes: u32,
}

/// Extensions that were meant for the pong's first reader, or that name other hosts.
const NOT_PASSED_ON: [&[u8]; 9] =
    [b"IP", b"QK", b"IPP", b"IPP6", b"IPP_TLS", b"IPP6_TLS", b"DHTIPP", b"PHC", b"UDPHC"];

impl Pong {
    /// The bytes before any GGEP block.
    pub(crate) const LEN: usize = 14;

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
        self.write_cached(out, &[]);
    }

    /// Appends the payload, with what the GGEP `block` that it came with says of its host.
    pub(crate) fn write_cached(&self, out: &mut Vec<u8>, block: &[u8]) {
        out.extend_from_slice(&self.addr.port().to_le_bytes());
        out.extend_from_slice(&ipv4_field(self.addr));
        out.extend_from_slice(&self.files.to_le_bytes());
        out.extend_from_slice(&self.kibibytes.to_le_bytes());
        let mut writer = ggep::Writer::new(out);
        add_ipv6(&mut writer, self.addr);
        let is_written = |id| id == b"6" && self.addr.is_ipv6();
        ggep::entries(block)
            .filter(|entry| !NOT_PASSED_ON.contains(&entry.id) && !is_written(entry.id))
            .for_each(|entry| writer.copy(entry));
    }
}
