//! The layout of an address that pongs, hits and pushes share: four bytes, and GGEP for IPv6.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::ggep;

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
