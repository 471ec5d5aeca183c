//! The DHT's messages. Each is one datagram, and its numbers are big-endian but for the length.
//!
//! They never pass through a worker, so unlike the other messages they are owned.

mod contact;
mod value;

use std::net::SocketAddr;

pub use self::contact::{Contact, Kuid};
use self::contact::{read_address, write_address};
pub use self::value::{Aloc, Value, ValueType};
use super::reader::Reader;
use super::{Guid, Header, Kind, Malformed, ggep};

const BAD: Malformed = Malformed("DHT message");
/// It changes when a node's address does. gtk-gnutella always sends 1.
const INSTANCE: u8 = 1;
const PASSIVE: u8 = 0x01;
const LEAVING: u8 = 0x02;
/// The status of a value that a node has taken.
pub const STORED: u16 = 1;

/// What a node wants to see again in a `Store`, as proof of our address.
pub type Token = Vec<u8>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// A reply repeats that of its request.
    pub id: Guid,
    pub sender: Contact,
    /// The sender answers no requests.
    pub passive: bool,
    /// The sender is shutting down.
    pub leaving: bool,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Ping,
    Pong {
        seen_as: SocketAddr,
    },
    Store {
        token: Token,
        values: Vec<Value>,
    },
    Stored(Vec<Receipt>),
    FindNode(Kuid),
    /// It also answers a `FindValue` for which the node has nothing.
    Nodes {
        token: Token,
        contacts: Vec<Contact>,
    },
    /// With `creators`, only their values are wanted.
    FindValue {
        key: Kuid,
        creators: Vec<Kuid>,
        kind: ValueType,
    },
    /// `more` are the creators of the values that did not fit.
    Values {
        values: Vec<Value>,
        more: Vec<Kuid>,
    },
}

/// What became of one value of a `Store`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    pub key: Kuid,
    pub creator: Kuid,
    pub status: u16,
}

impl Message {
    pub fn parse(datagram: &[u8]) -> Result<Message, Malformed> {
        let mut reader = Reader::new(datagram, BAD.0);
        let (id, [kind, _major, _minor], len) = (Guid(reader.array()?), reader.array()?, reader.u32()?);
        if Kind(kind) != Kind::DHT || len as usize != reader.rest.len() {
            return Err(BAD);
        }
        let (operation, sender, [_instance, flags]) =
            (reader.u8()?, Contact::read(&mut reader)?, reader.array()?);
        skip_text(&mut reader)?;
        let body = Body::read(operation, &mut reader)?;
        Ok(Message { id, sender, passive: flags & PASSIVE != 0, leaving: flags & LEAVING != 0, body })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut datagram = Vec::new();
        // The version, 0.0, stands where TTL and hops would.
        Header::new(self.id, Kind::DHT, 0).write_with(&mut datagram, |out| {
            out.push(self.body.operation());
            self.sender.write(out);
            let flags = (u8::from(self.passive) * PASSIVE) | (u8::from(self.leaving) * LEAVING);
            out.extend([INSTANCE, flags, 0, 0]);
            self.body.write(out);
        });
        datagram
    }
}

impl Body {
    fn operation(&self) -> u8 {
        match self {
            Body::Ping => 1,
            Body::Pong { .. } => 2,
            Body::Store { .. } => 3,
            Body::Stored(_) => 4,
            Body::FindNode(_) => 5,
            Body::Nodes { .. } => 6,
            Body::FindValue { .. } => 7,
            Body::Values { .. } => 8,
        }
    }

    fn read(operation: u8, reader: &mut Reader<'_>) -> Result<Body, Malformed> {
        let kuid = |reader: &mut Reader<'_>| reader.array().map(Kuid);
        let token = |reader: &mut Reader<'_>| read_list(reader, Reader::u8);
        Ok(match operation {
            1 => Body::Ping,
            2 => Body::Pong { seen_as: read_address(reader)? },
            3 => Body::Store { token: token(reader)?, values: read_list(reader, Value::read)? },
            4 => Body::Stored(read_list(reader, Receipt::read)?),
            5 => Body::FindNode(kuid(reader)?),
            6 => Body::Nodes { token: token(reader)?, contacts: read_list(reader, Contact::read)? },
            7 => Body::FindValue {
                key: kuid(reader)?,
                creators: read_list(reader, kuid)?,
                kind: ValueType(reader.array()?),
            },
            8 => {
                let _load = reader.bytes(4)?;
                let values = read_list(reader, Value::read)?;
                // Some nodes leave out the count of an empty list.
                let more = if reader.rest.is_empty() { Vec::new() } else { read_list(reader, kuid)? };
                Body::Values { values, more }
            }
            _ => return Err(BAD),
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let kuid = |kuid: &Kuid, out: &mut Vec<u8>| out.extend(kuid.0);
        let byte = |&byte: &u8, out: &mut Vec<u8>| out.push(byte);
        match self {
            Body::Ping => {}
            Body::Pong { seen_as } => {
                write_address(*seen_as, out);
                // The number of nodes, of which we have no estimate.
                out.extend([1, 0]);
            }
            Body::Store { token, values } => {
                write_list(token, out, byte);
                write_list(values, out, Value::write);
            }
            Body::Stored(receipts) => write_list(receipts, out, Receipt::write),
            Body::FindNode(target) => kuid(target, out),
            Body::Nodes { token, contacts } => {
                write_list(token, out, byte);
                write_list(contacts, out, Contact::write);
            }
            Body::FindValue { key, creators, kind } => {
                kuid(key, out);
                write_list(creators, out, kuid);
                out.extend(kind.0);
            }
            Body::Values { values, more } => {
                let load = 0f32;
                out.extend(load.to_be_bytes());
                write_list(values, out, Value::write);
                write_list(more, out, kuid);
            }
        }
    }
}

impl Receipt {
    fn read(reader: &mut Reader<'_>) -> Result<Receipt, Malformed> {
        let (key, creator, status) = (Kuid(reader.array()?), Kuid(reader.array()?), reader.array()?);
        skip_text(reader)?;
        Ok(Receipt { key, creator, status: u16::from_be_bytes(status) })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.key.0);
        out.extend(self.creator.0);
        out.extend(self.status.to_be_bytes());
        out.extend([0, 0]);
    }
}

/// Passes over a two-byte length and that many bytes.
fn skip_text(reader: &mut Reader<'_>) -> Result<(), Malformed> {
    let len = u16::from_be_bytes(reader.array()?);
    reader.bytes(len.into()).map(drop)
}

fn read_list<'a, T>(
    reader: &mut Reader<'a>,
    read: impl Fn(&mut Reader<'a>) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    (0..reader.u8()?).map(|_| read(reader)).collect()
}

fn write_list<T>(items: &[T], out: &mut Vec<u8>, write: impl Fn(&T, &mut Vec<u8>)) {
    out.push(items.len().try_into().expect("a list has at most 255 items"));
    items.iter().for_each(|item| write(item, out));
}

/// Whether the payload of a Gnutella pong says that its host is an active node.
pub fn is_active_node(pong: &[u8]) -> bool {
    const PONG_FIELDS_LEN: usize = 14;
    const ACTIVE: u8 = 1;
    let field = pong.get(PONG_FIELDS_LEN..).and_then(|block| ggep::find(block, b"DHT")?.short_data());
    field.is_some_and(|field| matches!(field[..], [_major, _minor, ACTIVE, ..]))
}
