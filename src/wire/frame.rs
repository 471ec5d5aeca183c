//! The 23-byte header, and cutting a stream into messages.

use super::Guid;

/// Bytes in a message header.
pub const HEADER_LEN: usize = 23;
/// The longest payload accepted. The stream has no sync marker, so a longer one ends the link.
pub const MAX_PAYLOAD: usize = 64 * 1024;

/// A message's type byte. Any value may arrive, so this is not an enum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Kind(pub u8);

impl Kind {
    pub const PING: Kind = Kind(0x00);
    pub const PONG: Kind = Kind(0x01);
    pub const BYE: Kind = Kind(0x02);
    pub const QRP: Kind = Kind(0x30);
    pub const VENDOR: Kind = Kind(0x31);
    pub const STANDARD_VENDOR: Kind = Kind(0x32);
    pub const PUSH: Kind = Kind(0x40);
    /// Only in datagrams.
    pub const DHT: Kind = Kind(0x44);
    pub const QUERY: Kind = Kind(0x80);
    pub const HIT: Kind = Kind(0x81);
}

/// A message header, less the payload's length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub guid: Guid,
    pub kind: Kind,
    pub ttl: u8,
    pub hops: u8,
}

impl Header {
    /// The header of a message that starts here.
    pub fn new(guid: Guid, kind: Kind, ttl: u8) -> Header {
        Header { guid, kind, ttl, hops: 0 }
    }

    /// The type of the message that starts `bytes`. Panics if they are shorter than a header.
    #[inline]
    pub(crate) fn kind_of(bytes: &[u8]) -> Kind {
        Kind(bytes[16])
    }

    /// The whole length of the message that starts `bytes`, which must have been checked.
    #[inline]
    pub(crate) fn len_of(bytes: &[u8]) -> usize {
        wanted(bytes).expect("a checked header")
    }

    /// The header one hop on. Its TTL is at least 1, since some servents count 0 as an offence;
    /// whether the message goes on at all is the caller's decision.
    #[must_use]
    pub fn relayed(self) -> Header {
        Header { ttl: self.ttl.saturating_sub(1).max(1), hops: self.hops.saturating_add(1), ..self }
    }

    /// Appends a whole message.
    #[inline]
    pub fn write(self, out: &mut Vec<u8>, payload: &[u8]) {
        out.extend_from_slice(&self.to_bytes(payload.len()));
        out.extend_from_slice(payload);
    }

    /// Appends a whole message whose payload is what `payload` appends.
    pub fn write_with(self, out: &mut Vec<u8>, payload: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        out.extend_from_slice(&[0; HEADER_LEN]);
        payload(out);
        let header = self.to_bytes(out.len() - start - HEADER_LEN);
        out[start..start + HEADER_LEN].copy_from_slice(&header);
    }

    /// The header as it goes before a payload of this length.
    #[inline]
    pub fn to_bytes(self, payload_len: usize) -> [u8; HEADER_LEN] {
        let mut bytes = [0; HEADER_LEN];
        bytes[..16].copy_from_slice(&self.guid.0);
        bytes[16..19].copy_from_slice(&[self.kind.0, self.ttl, self.hops]);
        bytes[19..].copy_from_slice(&(payload_len as u32).to_le_bytes());
        bytes
    }
}

/// A header announced more than [`MAX_PAYLOAD`] bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a message of {0} bytes is over the limit of {MAX_PAYLOAD}")]
pub struct Oversized(pub u32);

/// One whole message, borrowed from the bytes that it came in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    bytes: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The message at the start of `bytes`, if all of it is there.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Option<Frame<'a>>, Oversized> {
        Ok(bytes.get(..wanted(bytes)?).map(|bytes| Frame { bytes }))
    }

    /// A message that we have put together or checked ourselves.
    #[inline]
    pub(crate) fn whole(bytes: &'a [u8]) -> Frame<'a> {
        debug_assert_eq!(wanted(bytes), Ok(bytes.len()));
        Frame { bytes }
    }

    #[inline]
    pub fn header(self) -> Header {
        let bytes: &[u8; HEADER_LEN] = self.bytes.first_chunk().expect("a frame has a header");
        let [guid @ .., kind, ttl, hops, _, _, _, _] = *bytes;
        Header { guid: Guid(guid), kind: Kind(kind), ttl, hops }
    }

    /// The header's GUID, without a copy.
    #[inline]
    pub(crate) fn guid(self) -> &'a [u8; 16] {
        self.bytes.first_chunk().expect("a frame has a header")
    }

    #[inline]
    pub fn payload(self) -> &'a [u8] {
        &self.bytes[HEADER_LEN..]
    }

    /// Header and payload together.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }
}

/// The length of the message that starts `bytes`, or of a header while that is incomplete.
#[inline]
fn wanted(bytes: &[u8]) -> Result<usize, Oversized> {
    let Some(&[.., a, b, c, d]) = bytes.first_chunk::<HEADER_LEN>() else {
        return Ok(HEADER_LEN);
    };
    match u32::from_le_bytes([a, b, c, d]) {
        len if len as usize > MAX_PAYLOAD => Err(Oversized(len)),
        len => Ok(HEADER_LEN + len as usize),
    }
}

/// The whole messages at the start of a slice; the field is what has not been read.
#[derive(Clone, Debug)]
pub struct Frames<'a>(pub &'a [u8]);

impl<'a> Iterator for Frames<'a> {
    type Item = Frame<'a>;

    #[inline]
    fn next(&mut self) -> Option<Frame<'a>> {
        let frame = Frame::parse(self.0).ok()??;
        self.0 = &self.0[frame.bytes.len()..];
        Some(frame)
    }
}

/// Cuts a stream into messages. It copies only a message that is split between two reads.
#[derive(Debug, Default)]
pub struct Framer {
    partial: Vec<u8>,
}

impl Framer {
    /// Room for any query, so that where a stream happens to be cut causes no allocation.
    const USUAL: usize = 2048;

    /// A framer that will not allocate for messages of the usual sizes.
    pub fn preallocated() -> Framer {
        Framer { partial: Vec::with_capacity(Self::USUAL) }
    }

    /// Calls `each` for every message that `bytes` completes. After an error the stream is lost.
    #[inline]
    pub fn feed(&mut self, bytes: &[u8], mut each: impl FnMut(Frame<'_>)) -> Result<(), Oversized> {
        self.feed_together(bytes, |frames| frames.for_each(&mut each))
    }

    /// Like [`Framer::feed`], for a taker that looks ahead. It must take all the messages it is given.
    #[inline]
    pub(crate) fn feed_together(
        &mut self,
        mut bytes: &[u8],
        mut take: impl FnMut(&mut Frames<'_>),
    ) -> Result<(), Oversized> {
        while !self.partial.is_empty() {
            let missing = wanted(&self.partial)? - self.partial.len();
            if missing == 0 {
                take(&mut Frames(&self.partial));
                self.partial.clear();
            } else if bytes.is_empty() {
                return Ok(());
            } else {
                let (head, rest) = bytes.split_at(missing.min(bytes.len()));
                self.partial.extend_from_slice(head);
                bytes = rest;
            }
        }
        let mut frames = Frames(bytes);
        take(&mut frames);
        wanted(frames.0)?;
        self.partial.extend_from_slice(frames.0);
        Ok(())
    }

    /// Gives back the memory that one large message took.
    pub fn shrink(&mut self) {
        self.partial.shrink_to(Self::USUAL);
    }
}
