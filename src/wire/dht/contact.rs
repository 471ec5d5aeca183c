//! The DHT's ids, and how a node is named.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use data_encoding::HEXLOWER_PERMISSIVE;
use sha1::{Digest, Sha1};

use crate::wire::reader::Reader;
use crate::wire::{Malformed, ServentId, Sha1Urn, VENDOR_CODE};

/// A Kademlia id: that of a node, or the key of a value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Kuid(pub [u8; 20]);

impl Kuid {
    /// The XOR distance, which compares as a big-endian number does.
    pub fn distance(self, other: Kuid) -> [u8; 20] {
        std::array::from_fn(|at| self.0[at] ^ other.0[at])
    }
}

/// The key of a file's sources.
impl From<Sha1Urn> for Kuid {
    fn from(urn: Sha1Urn) -> Kuid {
        Kuid(urn.0)
    }
}

/// The key of a servent's push proxies.
impl From<ServentId> for Kuid {
    fn from(servent: ServentId) -> Kuid {
        Kuid(Sha1::digest(servent.0).into())
    }
}

impl fmt::Display for Kuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        HEXLOWER_PERMISSIVE.encode_write(&self.0, f)
    }
}

impl fmt::Debug for Kuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Kuid {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Kuid, Malformed> {
        let bytes = HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok();
        bytes.and_then(|bytes| bytes.try_into().ok()).map(Kuid).ok_or(Malformed("node id"))
    }
}

/// A node, as messages name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contact {
    pub vendor: [u8; 4],
    pub version: [u8; 2],
    pub id: Kuid,
    pub addr: SocketAddr,
}

impl Contact {
    /// With our vendor code. gtk-gnutella refuses a value unless the two halves of its creator's
    /// version are equal, so ours is 0.0.
    pub fn new(id: Kuid, addr: SocketAddr) -> Contact {
        Contact { vendor: VENDOR_CODE, version: [0, 0], id, addr }
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Contact, Malformed> {
        let (vendor, version, id) = (reader.array()?, reader.array()?, Kuid(reader.array()?));
        Ok(Contact { vendor, version, id, addr: read_address(reader)? })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.vendor);
        out.extend(self.version);
        out.extend(self.id.0);
        write_address(self.addr, out);
    }
}

/// The length of the IP address, and then an endpoint.
pub(super) fn read_address(reader: &mut Reader<'_>) -> Result<SocketAddr, Malformed> {
    let len = usize::from(reader.u8()?);
    parse_endpoint(reader.bytes(len + 2)?).ok_or(Malformed("DHT address"))
}

pub(super) fn write_address(addr: SocketAddr, out: &mut Vec<u8>) {
    let endpoint = endpoint(addr);
    out.push(endpoint.len() as u8 - 2);
    out.extend(endpoint);
}

/// An IP address and a big-endian port.
pub(super) fn endpoint(addr: SocketAddr) -> Vec<u8> {
    let port = addr.port().to_be_bytes();
    match addr.ip() {
        IpAddr::V4(ip) => [&ip.octets()[..], &port].concat(),
        IpAddr::V6(ip) => [&ip.octets()[..], &port].concat(),
    }
}

pub(super) fn parse_endpoint(bytes: &[u8]) -> Option<SocketAddr> {
    let (ip, &port) = bytes.split_last_chunk()?;
    let ipv4 = <[u8; 4]>::try_from(ip).map(IpAddr::from);
    let ip = ipv4.or_else(|_| <[u8; 16]>::try_from(ip).map(IpAddr::from)).ok()?;
    Some(SocketAddr::new(ip.to_canonical(), u16::from_be_bytes(port)))
}
