//! Owned messages, to send and to compare with what arrives.

use std::fmt;
use std::net::SocketAddr;

use filbert::wire::qrp::{Table, WordHash};
use filbert::wire::vendor::{Selector, Supported, Vendor};
use filbert::wire::{
    Bye, ByeCode, FileRecord, Frame, Guid, Header, Kind, Pong, Push, Query, Responder, ServentId, Sha1Urn,
};

/// The text of the queries that [`settle`](super::settle) sends.
pub const MARKER: &str = "marker";

pub fn fresh_guid() -> Guid {
    Guid::from_random(fastrand::u128(..))
}

/// A table of 2^16 slots that holds these folded words and [`MARKER`].
pub fn table_of(words: &[&str]) -> Table {
    let mut table = Table::new(16);
    words.iter().chain([&MARKER]).for_each(|word| table.insert(WordHash::of(word)));
    table
}

#[derive(Clone, PartialEq, Eq)]
pub struct Message {
    pub guid: Guid,
    pub kind: Kind,
    pub ttl: u8,
    pub hops: u8,
    pub payload: Vec<u8>,
}

impl Message {
    /// A message with a fresh GUID and no hops.
    pub fn new(kind: Kind, ttl: u8, payload: impl Into<Vec<u8>>) -> Message {
        Message { guid: fresh_guid(), kind, ttl, hops: 0, payload: payload.into() }
    }

    fn written(kind: Kind, ttl: u8, write: impl FnOnce(&mut Vec<u8>)) -> Message {
        let mut message = Message::new(kind, ttl, []);
        write(&mut message.payload);
        message
    }

    pub fn ping(ttl: u8) -> Message {
        Message::new(Kind::PING, ttl, [])
    }

    pub fn query(text: &str, ttl: u8) -> Message {
        Message::query_of(Query::new(text), ttl)
    }

    pub fn query_of(query: Query<'_>, ttl: u8) -> Message {
        Message::written(Kind::QUERY, ttl, |out| query.write(out))
    }

    pub fn push(push: Push, ttl: u8) -> Message {
        Message::written(Kind::PUSH, ttl, |out| push.write(out))
    }

    pub fn vendor(vendor: &Vendor<'_>) -> Message {
        Message::written(Kind::VENDOR, 1, |out| vendor.write(out))
    }

    pub fn supported(selectors: &[Selector]) -> Message {
        Message::written(Kind::VENDOR, 1, |out| Supported::write(selectors, out))
    }

    pub fn bye(code: u16) -> Message {
        Message::written(Kind::BYE, 1, |out| Bye { code: ByeCode(code), reason: b"Done" }.write(out))
    }

    /// A pong that answers this ping.
    pub fn pong(&self, addr: SocketAddr) -> Message {
        let pong = Pong { addr, files: 1, kibibytes: 8 };
        Message::written(Kind::PONG, self.hops + 1, |out| pong.write(out)).with_guid(self.guid)
    }

    /// A hit that answers this query, with one made-up file for each name.
    pub fn hit(&self, addr: SocketAddr, servent: ServentId, names: &[&str]) -> Message {
        let urn = || Sha1Urn(std::array::from_fn(|_| fastrand::u8(..)));
        let files: Vec<_> = names
            .iter()
            .zip(1..)
            .map(|(name, index)| FileRecord { index, size: 1000, name, urn: urn() })
            .collect();
        let responder = Responder { addr, servent, speed_kbps: 100, needs_push: false };
        Message::written(Kind::HIT, self.hops + 2, |out| responder.write_hit(out, &files))
            .with_guid(self.guid)
    }

    pub fn with_guid(self, guid: Guid) -> Message {
        Message { guid, ..self }
    }

    /// A copy with this TTL and hop count.
    pub fn at(&self, ttl: u8, hops: u8) -> Message {
        Message { ttl, hops, ..self.clone() }
    }

    /// The copy that a relay passes on.
    pub fn stepped(&self) -> Message {
        self.at(self.ttl - 1, self.hops + 1)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let header = Header { guid: self.guid, kind: self.kind, ttl: self.ttl, hops: self.hops };
        [&header.to_bytes(self.payload.len())[..], &self.payload].concat()
    }

    /// A ping for the neighbour alone: a keep-alive, or the end of a flow-control window.
    pub fn is_link_ping(&self) -> bool {
        (self.kind, self.ttl, self.hops) == (Kind::PING, 1, 0)
    }

    pub fn as_vendor(&self) -> Option<Vendor<'_>> {
        (self.kind == Kind::VENDOR).then(|| Vendor::parse(&self.payload).unwrap())?
    }
}

impl From<Frame<'_>> for Message {
    fn from(frame: Frame<'_>) -> Message {
        let Header { guid, kind, ttl, hops } = frame.header();
        Message { guid, kind, ttl, hops, payload: frame.payload().to_vec() }
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Message { guid, kind: Kind(kind), ttl, hops, payload } = self;
        let start = payload[..payload.len().min(40)].escape_ascii();
        write!(f, "<{kind:#04x} {guid:?} ttl {ttl} hops {hops}, {} bytes: {start}>", payload.len())
    }
}
