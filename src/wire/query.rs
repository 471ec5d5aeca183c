//! Queries.

use super::extensions::SEPARATOR;
use super::reader::{Malformed, Reader};
use super::{Extension, Extensions, ggep};

/// The longest query payload that we answer or relay.
pub const MAX_QUERY: usize = 1024;

/// A query's payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query<'a> {
    pub flags: u16,
    /// Meant to be UTF-8, but old servents send other encodings.
    pub text: &'a [u8],
    pub extensions: Extensions<'a>,
}

impl<'a> Query<'a> {
    /// The field holds flags, not a minimum speed. gtk-gnutella drops a query without it.
    pub const HAS_FLAGS: u16 = 0x8000;
    /// The sender cannot accept connections.
    pub const FIREWALLED: u16 = 0x4000;
    /// The leaf will say how many results it kept.
    pub const LEAF_GUIDED: u16 = 0x1000;

    /// A query for `text`, which must hold no NUL.
    pub fn new(text: &'a str) -> Query<'a> {
        Query { flags: Self::HAS_FLAGS, text: text.as_bytes(), extensions: Extensions::default() }
    }

    /// A query for the file with this URN, as [`Sha1Urn::to_ascii`](super::Sha1Urn::to_ascii) gives it.
    pub fn by_hash(urn: &'a [u8; 41]) -> Query<'a> {
        Query { extensions: Extensions(urn), ..Query::new("\\") }
    }

    #[inline]
    pub fn parse(payload: &'a [u8]) -> Result<Query<'a>, Malformed> {
        let mut reader = Reader::new(payload, "query");
        let flags = u16::from_be_bytes(reader.array()?);
        let text = reader.until_nul()?;
        Ok(Query { flags, text, extensions: Extensions(reader.rest) })
    }

    /// Whether [`Query::parse`] would succeed. Most queries end in a NUL, and need no search for one.
    #[inline]
    pub fn check(payload: &[u8]) -> Result<(), Malformed> {
        if matches!(payload, [_, _, .., 0]) { Ok(()) } else { Query::parse(payload).map(drop) }
    }

    pub fn has_flag(&self, flag: u16) -> bool {
        self.flags & Self::HAS_FLAGS != 0 && self.flags & flag != 0
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.flags.to_be_bytes());
        out.extend_from_slice(self.text);
        out.push(0);
        out.extend_from_slice(self.extensions.0);
    }

    /// Appends the payload with one GGEP block at its end: the extensions whose ids we `keep`, and
    /// those that we `add`.
    pub(crate) fn write_edited(
        &self,
        out: &mut Vec<u8>,
        keep: impl Fn(&[u8]) -> bool,
        add: impl FnOnce(&mut ggep::Writer<'_>),
    ) {
        Query { extensions: Extensions::default(), ..*self }.write(out);
        let start = out.len();
        for extension in self.extensions.iter() {
            if let Extension::Text(text) = extension {
                out.extend_from_slice(text);
                out.push(SEPARATOR);
            }
        }
        let texts_end = out.len();
        let mut block = ggep::Writer::new(out);
        for extension in self.extensions.iter() {
            if let Extension::Ggep(old) = extension {
                ggep::entries(old).filter(|entry| keep(entry.id)).for_each(|entry| block.copy(entry));
            }
        }
        add(&mut block);
        // gtk-gnutella drops a query that has a separator with nothing after it.
        if out.len() == texts_end && texts_end > start {
            out.pop();
        }
    }
}
