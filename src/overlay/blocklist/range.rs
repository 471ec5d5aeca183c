//! A range of addresses, in the ways that people write one.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use ipnet::{IpNet, IpSubnets, Ipv4Subnets, Ipv6Subnets};

/// The addresses from one to another of the same family, both included.
///
/// It parses from an address, `ip/bits`, `ip/netmask`, `first-last` or `192.0.2.*`, and displays in
/// the shortest of the first, second and fourth form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IpRange {
    pub(super) first: IpAddr,
    pub(super) last: IpAddr,
}

/// Why a text is no range. It reads as the rest of a sentence that starts with that text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadRange {
    #[error("is not an address, a CIDR block or a range")]
    Unknown,
    #[error("has several addresses: write a range as FIRST-LAST, or give each its own line")]
    SeveralAddresses,
    #[error("ends before it starts")]
    Backwards,
    #[error("mixes IPv4 and IPv6")]
    MixedFamilies,
    #[error("has a port, and only whole addresses can be blocked")]
    HasPort,
    #[error("blocks a host name, and only addresses can be blocked")]
    HostName,
}

impl IpRange {
    pub fn new(first: IpAddr, last: IpAddr) -> Result<IpRange, BadRange> {
        let (first, last) = (first.to_canonical(), last.to_canonical());
        if first.is_ipv4() != last.is_ipv4() {
            return Err(BadRange::MixedFamilies);
        }
        if first > last {
            return Err(BadRange::Backwards);
        }
        Ok(IpRange { first, last })
    }

    #[inline]
    pub fn contains(self, ip: IpAddr) -> bool {
        (self.first..=self.last).contains(&ip.to_canonical())
    }

    pub fn first(self) -> IpAddr {
        self.first
    }

    /// The address, if it is the only one.
    pub(super) fn single(self) -> Option<IpAddr> {
        (self.first == self.last).then_some(self.first)
    }

    fn as_block(self) -> Option<IpNet> {
        let mut blocks: IpSubnets = match (self.first, self.last) {
            (IpAddr::V4(first), IpAddr::V4(last)) => Ipv4Subnets::new(first, last, 0).into(),
            (IpAddr::V6(first), IpAddr::V6(last)) => Ipv6Subnets::new(first, last, 0).into(),
            _ => return None,
        };
        blocks.next().filter(|block| block.broadcast() == self.last)
    }
}

impl FromStr for IpRange {
    type Err = BadRange;

    fn from_str(text: &str) -> Result<IpRange, BadRange> {
        let ends = parse_ends(text)
            .or_else(|| parse_block(text))
            .or_else(|| parse_ip(text).map(|ip| (ip, ip)))
            .or_else(|| parse_stars(text));
        match ends {
            Some((first, last)) => IpRange::new(first, last),
            None if text.trim().parse::<std::net::SocketAddr>().is_ok() => Err(BadRange::HasPort),
            None => Err(BadRange::Unknown),
        }
    }
}

impl fmt::Display for IpRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.single(), self.as_block()) {
            (Some(ip), _) => write!(f, "{ip}"),
            (None, Some(block)) => write!(f, "{block}"),
            (None, None) => write!(f, "{}-{}", self.first, self.last),
        }
    }
}

/// Reads `first-last`. Word processors and web pages turn the hyphen into a dash.
pub(super) fn parse_ends(text: &str) -> Option<(IpAddr, IpAddr)> {
    let (first, last) = text.split_once(['-', '–', '—'])?;
    Some((parse_ip(first)?, parse_ip(last)?))
}

/// Reads `ip/bits`, or `ip/netmask` as in gtk-gnutella's lists.
fn parse_block(text: &str) -> Option<(IpAddr, IpAddr)> {
    let (ip, size) = text.split_once('/')?;
    let block = match size.trim().parse() {
        Ok(bits) => IpNet::new(parse_ip(ip)?, bits),
        Err(_) => IpNet::with_netmask(parse_ip(ip)?, parse_ip(size)?),
    };
    block.ok().map(|block| (block.network(), block.broadcast()))
}

/// Reads `192.0.*.*`, as in LimeWire's lists.
fn parse_stars(text: &str) -> Option<(IpAddr, IpAddr)> {
    let fixed = text.trim().strip_suffix(".*")?.trim_end_matches(".*");
    if fixed.contains(['*', ':']) {
        return None;
    }
    Some((parse_ip(&text.replace('*', "0"))?, parse_ip(&text.replace('*', "255"))?))
}

/// Published lists pad with zeros (`010.000.000.001`) and mean decimal, which `IpAddr` refuses.
pub(super) fn parse_ip(text: &str) -> Option<IpAddr> {
    let text = text.trim();
    if text.contains(':') {
        return text.trim_matches(['[', ']']).parse().ok();
    }
    let mut parts = text.split('.');
    let mut octet = || parts.next()?.parse().ok();
    let ip = Ipv4Addr::new(octet()?, octet()?, octet()?, octet()?);
    parts.next().is_none().then_some(ip.into())
}
