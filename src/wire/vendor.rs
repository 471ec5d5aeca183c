//! Vendor messages: the common ones that we speak, and our own.

use std::net::{Ipv6Addr, SocketAddr};

use super::VENDOR_CODE;
use super::address::ipv4_field;
use super::bonchi::{Digest, MAX_DIGESTS, NodeId, PathStack};
use super::reader::{Malformed, Reader};

/// Names one kind of vendor message, whatever its version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector(pub [u8; 4], pub u16);

pub const SUPPORTED: Selector = Selector([0; 4], 0);
pub const FEATURES: Selector = Selector([0; 4], 10);
pub const HOPS_FLOW: Selector = Selector(*b"BEAR", 4);
pub const CONNECT_BACK: Selector = Selector(*b"BEAR", 7);
pub const STATUS_REQUEST: Selector = Selector(*b"BEAR", 11);
pub const STATUS_RESPONSE: Selector = Selector(*b"BEAR", 12);
pub const PROXY_REQUEST: Selector = Selector(*b"LIME", 21);
pub const PROXY_ACK: Selector = Selector(*b"LIME", 22);
pub const STOP: Selector = Selector(VENDOR_CODE, 1);
pub const RESET: Selector = Selector(VENDOR_CODE, 2);
pub const NEIGHBOURS: Selector = Selector(VENDOR_CODE, 3);
pub const WALK: Selector = Selector(VENDOR_CODE, 4);
pub const NOTICES: Selector = Selector(VENDOR_CODE, 5);
pub const PULL: Selector = Selector(VENDOR_CODE, 6);

/// The feature of answering "what's new?".
pub const WHATS_NEW: [u8; 4] = *b"WHAT";

/// In a query status response: the leaf wants no more results.
pub const STOP_QUERY: u16 = 0xFFFF;

impl Selector {
    fn write(self, out: &mut Vec<u8>) {
        let version: u16 = match self {
            SUPPORTED | FEATURES => 0,
            PROXY_ACK => 2,
            _ => 1,
        };
        out.extend_from_slice(&self.0);
        out.extend_from_slice(&self.1.to_le_bytes());
        out.extend_from_slice(&version.to_le_bytes());
    }
}

/// The body of Messages Supported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Supported<'a>(&'a [[u8; 8]]);

impl Supported<'_> {
    pub fn contains(&self, selector: Selector) -> bool {
        self.0.iter().any(|item| item[..4] == selector.0 && item[4..6] == selector.1.to_le_bytes())
    }

    /// Appends the payload that announces `selectors`.
    pub fn write(selectors: &[Selector], out: &mut Vec<u8>) {
        SUPPORTED.write(out);
        out.extend_from_slice(&(selectors.len() as u16).to_le_bytes());
        selectors.iter().for_each(|selector| selector.write(out));
    }
}

/// The body of Features Supported: four letters and a version for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Features<'a>(&'a [[u8; 6]]);

impl Features<'_> {
    pub fn contains(&self, feature: [u8; 4]) -> bool {
        self.0.iter().any(|item| item[..4] == feature)
    }

    /// Appends the payload that announces version 1 of `features`.
    pub fn write(features: &[[u8; 4]], out: &mut Vec<u8>) {
        FEATURES.write(out);
        out.extend_from_slice(&(features.len() as u16).to_le_bytes());
        features.iter().for_each(|feature| out.extend(feature.iter().chain(&[1, 0])));
    }
}

/// The body of a neighbour list: 16 address bytes (IPv4 mapped) and a port for each neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbours<'a>(&'a [[u8; 18]]);

impl Neighbours<'_> {
    pub fn iter(&self) -> impl Iterator<Item = SocketAddr> {
        self.0.iter().map(|&[ip @ .., low, high]| {
            SocketAddr::new(Ipv6Addr::from(ip).to_canonical(), u16::from_le_bytes([low, high]))
        })
    }

    /// Appends the payload that lists `addrs`.
    pub fn write(addrs: impl Iterator<Item = SocketAddr>, out: &mut Vec<u8>) {
        NEIGHBOURS.write(out);
        for addr in addrs {
            let ip = match addr {
                SocketAddr::V4(addr) => addr.ip().to_ipv6_mapped(),
                SocketAddr::V6(addr) => *addr.ip(),
            };
            out.extend_from_slice(&ip.octets());
            out.extend_from_slice(&addr.port().to_le_bytes());
        }
    }
}

/// The body of a message of notices, or of a pull.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digests<'a>(&'a [[u8; 4]]);

impl<'a> Digests<'a> {
    fn parse(body: &'a [u8]) -> Result<Digests<'a>, Malformed> {
        match body.as_chunks() {
            (digests, []) if digests.len() <= MAX_DIGESTS => Ok(Digests(digests)),
            _ => Err(Malformed("list of digests")),
        }
    }

    fn bytes(self) -> &'a [u8] {
        self.0.as_flattened()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Digest> {
        self.0.iter().map(|&digest| Digest(u32::from_le_bytes(digest)))
    }

    /// Appends the payload of a vendor message that lists `digests`.
    pub fn write(selector: Selector, digests: &[Digest], out: &mut Vec<u8>) {
        selector.write(out);
        digests.iter().for_each(|digest| out.extend_from_slice(&digest.0.to_le_bytes()));
    }
}

/// A vendor message's payload.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Vendor<'a> {
    Supported(Supported<'a>),
    Features(Features<'a>),
    /// Send only queries with fewer hops than this.
    HopsFlow(u8),
    /// Call the sender on this port.
    ConnectBack(u16),
    /// How many results has the leaf kept? The header's GUID is the query's.
    StatusRequest,
    StatusResponse(u16),
    /// Be the sender's push proxy. The header's GUID is its servent id.
    ProxyRequest,
    ProxyAck(SocketAddr),
    /// BONCHI: withhold queries whose path ends in `redundant`, since they also come by `kept`.
    Stop {
        redundant: PathStack,
        kept: PathStack,
    },
    /// BONCHI: clear the rules that rest on `lost`, or all, and tell the nodes within `radius` hops.
    Reset {
        radius: u8,
        lost: Option<NodeId>,
    },
    /// BONCHI: the sender's neighbours.
    Neighbours(Neighbours<'a>),
    /// BONCHI: the sender has withheld these copies.
    Notices(Digests<'a>),
    /// BONCHI: send these copies after all.
    Pull(Digests<'a>),
    /// A walked query. The header's GUID is the query's.
    Walk {
        steps_left: u8,
        hops: u8,
        query: &'a [u8],
    },
}

impl<'a> Vendor<'a> {
    /// `None` for a message that we don't speak.
    pub fn parse(payload: &'a [u8]) -> Result<Option<Vendor<'a>>, Malformed> {
        let mut reader = Reader::new(payload, "vendor message");
        let (selector, _version) = (Selector(reader.array()?, reader.u16()?), reader.u16()?);
        Ok(Some(match selector {
            SUPPORTED => {
                let count = usize::from(reader.u16()?);
                Vendor::Supported(Supported(reader.bytes(8 * count)?.as_chunks().0))
            }
            FEATURES => {
                let count = usize::from(reader.u16()?);
                Vendor::Features(Features(reader.bytes(6 * count)?.as_chunks().0))
            }
            HOPS_FLOW => Vendor::HopsFlow(reader.u8()?),
            CONNECT_BACK => Vendor::ConnectBack(reader.u16()?),
            STATUS_REQUEST => Vendor::StatusRequest,
            STATUS_RESPONSE => Vendor::StatusResponse(reader.u16()?),
            PROXY_REQUEST => Vendor::ProxyRequest,
            PROXY_ACK => Vendor::ProxyAck((reader.array::<4>()?, reader.u16()?).into()),
            STOP => {
                let (rest, kept) = PathStack::split_off(reader.rest)?;
                Vendor::Stop { redundant: PathStack::split_off(rest)?.1, kept }
            }
            RESET => Vendor::Reset {
                radius: reader.u8()?,
                lost: reader.array().ok().map(u32::from_le_bytes).map(NodeId),
            },
            NEIGHBOURS => Vendor::Neighbours(Neighbours(reader.rest.as_chunks().0)),
            NOTICES => Vendor::Notices(Digests::parse(reader.rest)?),
            PULL => Vendor::Pull(Digests::parse(reader.rest)?),
            WALK => Vendor::Walk { steps_left: reader.u8()?, hops: reader.u8()?, query: reader.rest },
            _ => return Ok(None),
        }))
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let mut put = |selector: Selector, fields: &[&[u8]]| {
            selector.write(out);
            fields.iter().for_each(|field| out.extend_from_slice(field));
        };
        match self {
            Vendor::Supported(list) => {
                put(SUPPORTED, &[&(list.0.len() as u16).to_le_bytes(), list.0.as_flattened()])
            }
            Vendor::Features(list) => {
                put(FEATURES, &[&(list.0.len() as u16).to_le_bytes(), list.0.as_flattened()])
            }
            Vendor::HopsFlow(limit) => put(HOPS_FLOW, &[&[*limit]]),
            Vendor::ConnectBack(port) => put(CONNECT_BACK, &[&port.to_le_bytes()]),
            Vendor::StatusRequest => put(STATUS_REQUEST, &[]),
            Vendor::StatusResponse(kept) => put(STATUS_RESPONSE, &[&kept.to_le_bytes()]),
            Vendor::ProxyRequest => put(PROXY_REQUEST, &[]),
            Vendor::ProxyAck(addr) => put(PROXY_ACK, &[&ipv4_field(*addr), &addr.port().to_le_bytes()]),
            Vendor::Reset { radius, lost: None } => put(RESET, &[&[*radius]]),
            Vendor::Reset { radius, lost: Some(lost) } => put(RESET, &[&[*radius], &lost.0.to_le_bytes()]),
            Vendor::Neighbours(list) => put(NEIGHBOURS, &[list.0.as_flattened()]),
            Vendor::Notices(digests) => put(NOTICES, &[digests.bytes()]),
            Vendor::Pull(digests) => put(PULL, &[digests.bytes()]),
            Vendor::Walk { steps_left, hops, query } => put(WALK, &[&[*steps_left, *hops], query]),
            Vendor::Stop { redundant, kept } => {
                put(STOP, &[]);
                redundant.write(out);
                kept.write(out);
            }
        }
    }
}
