//! The vendor messages of connect-backs, out-of-band hits and HEAD pings.

use super::selectors::{CLAIM, HEAD_PING, HEAD_PONG, OFFER, PROXY_VETO, UDP_CONNECT_BACK, begin};
use super::{HeadPing, Token, token};
use crate::wire::reader::Reader;
use crate::wire::vendor::Selector;
use crate::wire::{Guid, Malformed, ggep};

/// The version of out-of-band hits that has tokens. Anyone can forge the hits of earlier ones.
const SECURE: u16 = 3;

/// A vendor message's payload. In an offer and a claim, the header's GUID is the query's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UdpVendor {
    /// Send a ping with this GUID, or else with the header's, to the sender's address at this port.
    ConnectBack {
        port: u16,
        guid: Option<Guid>,
    },
    /// The sender has this many results. It says too whether any datagram can reach it.
    Offer {
        results: u8,
        open: bool,
    },
    /// Send at most this many results, with this token. 255 means all.
    Claim {
        results: u8,
        token: Token,
    },
    /// Whether a leaf forbids its ultrapeer to take hits in its place.
    Veto(bool),
    HeadPing(HeadPing),
    /// We only pass it on. [`HeadPing::write_pong`] writes one.
    HeadPong,
}

impl UdpVendor {
    /// `None` for any other message, and for offers and claims before version 3.
    pub fn parse(payload: &[u8]) -> Result<Option<UdpVendor>, Malformed> {
        let mut reader = Reader::new(payload, "vendor message");
        let (selector, version) = (Selector(reader.array()?, reader.u16()?), reader.u16()?);
        Ok(Some(match selector {
            UDP_CONNECT_BACK => UdpVendor::ConnectBack {
                port: reader.u16()?,
                guid: if version < 2 { Some(Guid(reader.array()?)) } else { None },
            },
            OFFER if version >= SECURE => {
                UdpVendor::Offer { results: reader.u8()?, open: reader.u8()? & 1 != 0 }
            }
            CLAIM if version >= SECURE => UdpVendor::Claim {
                results: reader.u8()?,
                token: ggep::find(reader.rest, b"SO").and_then(token).ok_or(Malformed("claim"))?,
            },
            PROXY_VETO => UdpVendor::Veto(reader.u8().ok().is_none_or(|up_to| u16::from(up_to) >= SECURE)),
            HEAD_PING => UdpVendor::HeadPing(HeadPing::read(version, reader)?),
            HEAD_PONG => UdpVendor::HeadPong,
            _ => return Ok(None),
        }))
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        match self {
            UdpVendor::ConnectBack { port, guid } => {
                begin(out, UDP_CONNECT_BACK, if guid.is_some() { 1 } else { 2 });
                out.extend_from_slice(&port.to_le_bytes());
                out.extend(guid.iter().flat_map(|guid| guid.0));
            }
            UdpVendor::Offer { results, open } => {
                begin(out, OFFER, SECURE);
                out.extend_from_slice(&[*results, u8::from(*open)]);
            }
            UdpVendor::Claim { results, token } => {
                begin(out, CLAIM, SECURE);
                out.push(*results);
                ggep::Writer::new(out).add(b"SO", token);
            }
            UdpVendor::Veto(forbidden) => {
                begin(out, PROXY_VETO, 1);
                out.push(if *forbidden { SECURE as u8 } else { 0 });
            }
            UdpVendor::HeadPing(ping) => ping.write(out),
            UdpVendor::HeadPong => begin(out, HEAD_PONG, 2),
        }
    }
}
