//! What the DHT stores: the sources of files, and the push proxies of servents.

use std::net::SocketAddr;

use arrayvec::ArrayVec;

use super::contact::{Contact, Kuid, endpoint, parse_endpoint};
use crate::wire::reader::Reader;
use crate::wire::transfer::TigerHash;
use crate::wire::{MAX_PROXIES, Malformed, ServentId, ggep};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ValueType(pub [u8; 4]);

impl ValueType {
    /// A source of a file.
    pub const ALOC: ValueType = ValueType(*b"ALOC");
    /// A servent's own list of its push proxies.
    pub const PROX: ValueType = ValueType(*b"PROX");
    /// The creator is a push proxy of that servent.
    pub const NOPE: ValueType = ValueType(*b"NOPE");
    /// In a request, any type.
    pub const ANY: ValueType = ValueType(*b"****");
}

/// Nothing is signed, so all of it is the word of the node that sends it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    pub creator: Contact,
    pub key: Kuid,
    pub kind: ValueType,
    pub version: [u8; 2],
    /// One GGEP block.
    pub data: Vec<u8>,
}

/// What an `ALOC` says: this servent has the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Aloc {
    pub servent: ServentId,
    pub addr: SocketAddr,
    pub firewalled: bool,
    pub size: Option<u64>,
    pub tiger_root: Option<TigerHash>,
}

impl Value {
    /// The address of a source is always its creator's, so only the port of `aloc.addr` is written.
    pub fn of_source(creator: Contact, key: Kuid, aloc: &Aloc) -> Value {
        let mut data = Vec::new();
        let mut block = ggep::Writer::new(&mut data);
        block.add(b"client-id", &aloc.servent.0);
        block.add(b"firewalled", &[aloc.firewalled.into()]);
        if let Some(size) = aloc.size {
            block.add(b"length", &size.to_le_bytes()[..=size.max(1).ilog2() as usize / 8]);
        }
        block.add(b"port", &aloc.addr.port().to_be_bytes());
        if let Some(root) = &aloc.tiger_root {
            block.add(b"ttroot", &root.0);
        }
        Value { creator, key, kind: ValueType::ALOC, version: [0, 1], data }
    }

    pub fn of_proxies(creator: Contact, servent: ServentId, proxies: &[SocketAddr]) -> Value {
        let mut list = Vec::new();
        for endpoint in proxies.iter().take(MAX_PROXIES).map(|&proxy| endpoint(proxy)) {
            list.push(endpoint.len() as u8);
            list.extend(endpoint);
        }
        let mut data = Vec::new();
        let mut block = ggep::Writer::new(&mut data);
        block.add(b"client-id", &servent.0);
        block.add(b"features", &[0]);
        block.add(b"fwt-version", &[0]);
        block.add(b"port", &creator.addr.port().to_be_bytes());
        block.add(b"proxies", &list);
        Value { creator, key: servent.into(), kind: ValueType::PROX, version: [0, 0], data }
    }

    /// `None` unless it is a well-formed `ALOC`.
    pub fn source(&self) -> Option<Aloc> {
        let size = self.field(b"length").filter(|bytes| bytes.len() <= 8);
        (self.kind == ValueType::ALOC).then_some(Aloc {
            servent: ServentId(self.array(b"client-id")?),
            addr: self.creator_addr(),
            firewalled: self.array(b"firewalled").is_some_and(|[flag]| flag != 0),
            size: size.map(|bytes| bytes.iter().rfold(0, |size, &byte| size << 8 | u64::from(byte))),
            tiger_root: self.array(b"ttroot").map(TigerHash),
        })
    }

    /// The push proxies that it names for `servent`.
    pub fn proxies_of(&self, servent: ServentId) -> Vec<SocketAddr> {
        let is_named = |id: &[u8]| self.array(id) == Some(servent.0);
        match self.kind {
            ValueType::NOPE if is_named(b"guid") => vec![self.creator_addr()],
            ValueType::PROX if is_named(b"client-id") => {
                let list = ggep::find(&self.data, b"proxies").and_then(|entry| entry.data().ok());
                let mut reader = Reader::new(list.as_deref().unwrap_or_default(), "proxies");
                let next =
                    || reader.u8().and_then(|len| reader.bytes(len.into())).ok().and_then(parse_endpoint);
                std::iter::from_fn(next).take(MAX_PROXIES).collect()
            }
            _ => Vec::new(),
        }
    }

    /// With the port at which it takes calls, which behind NAT need not be that of its datagrams.
    fn creator_addr(&self) -> SocketAddr {
        let port = self.array(b"port").map_or(self.creator.addr.port(), u16::from_be_bytes);
        SocketAddr::new(self.creator.addr.ip(), port)
    }

    fn field(&self, id: &[u8]) -> Option<ArrayVec<u8, 64>> {
        ggep::find(&self.data, id)?.short_data()
    }

    fn array<const LEN: usize>(&self, id: &[u8]) -> Option<[u8; LEN]> {
        self.field(id)?.as_slice().try_into().ok()
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Value, Malformed> {
        let (creator, key) = (Contact::read(reader)?, Kuid(reader.array()?));
        let (kind, version, len) = (ValueType(reader.array()?), reader.array()?, reader.array()?);
        Ok(Value {
            creator,
            key,
            kind,
            version,
            data: reader.bytes(u16::from_be_bytes(len).into())?.to_vec(),
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        self.creator.write(out);
        out.extend(self.key.0);
        out.extend(self.kind.0);
        out.extend(self.version);
        out.extend((self.data.len() as u16).to_be_bytes());
        out.extend(&self.data);
    }
}
