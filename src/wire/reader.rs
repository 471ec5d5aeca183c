//! Checked reading of fields, and the address layout that several messages share.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::ggep;

/// A payload that does not fit its type. It names the field at fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed {0}")]
pub struct Malformed(pub &'static str);

pub(super) struct Reader<'a> {
    pub rest: &'a [u8],
    what: &'static str,
}

impl<'a> Reader<'a> {
    pub fn new(rest: &'a [u8], what: &'static str) -> Self {
        Reader { rest, what }
    }

    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.rest.split_off(..len).ok_or(Malformed(self.what))
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (array, rest) = self.rest.split_first_chunk().ok_or(Malformed(self.what))?;
        self.rest = rest;
        Ok(*array)
    }

    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_le_bytes)
    }

    /// The bytes before the next NUL, which is consumed too.
    pub fn until_nul(&mut self) -> Result<&'a [u8], Malformed> {
        let end = memchr::memchr(0, self.rest).ok_or(Malformed(self.what))?;
        Ok(&self.bytes(end + 1)?[..end])
    }
}

/// In an IPv4 field this means "see the GGEP extension `6`".
pub(super) const NO_IPV4: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 0);

pub(super) fn ipv4_field(addr: SocketAddr) -> [u8; 4] {
    match addr.ip() {
        IpAddr::V4(ip) => ip.octets(),
        IpAddr::V6(_) => NO_IPV4.octets(),
    }
}

/// Adds the extension that goes with [`ipv4_field`], if `addr` needs one.
pub(super) fn add_ipv6(block: &mut ggep::Writer<'_>, addr: SocketAddr) {
    if let IpAddr::V6(ip) = addr.ip() {
        block.add(b"6", &ip.octets());
    }
}

/// The address that an IPv4 field and the GGEP block beside it stand for.
pub(super) fn address(ipv4: [u8; 4], port: u16, block: &[u8]) -> SocketAddr {
    let ipv4 = Ipv4Addr::from(ipv4);
    let ipv6 = (ipv4 == NO_IPV4 || ipv4.is_unspecified())
        .then(|| ggep::find(block, b"6")?.short_data()?.first_chunk().copied())
        .flatten();
    let ip = ipv6.map_or(IpAddr::V4(ipv4), |octets| Ipv6Addr::from(octets).to_canonical());
    SocketAddr::new(ip, port)
}
