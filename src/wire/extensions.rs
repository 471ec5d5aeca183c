//! The list of URNs, XML and GGEP that follows a query's text or a record's name.

use super::{Sha1Urn, ggep};

pub(super) const SEPARATOR: u8 = 0x1C;

/// One item of the list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extension<'a> {
    /// A URN or XML.
    Text(&'a [u8]),
    /// A whole GGEP block.
    Ggep(&'a [u8]),
}

/// A list of extensions; the field is what has not been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extensions<'a>(pub &'a [u8]);

impl<'a> Extensions<'a> {
    pub fn iter(self) -> impl Iterator<Item = Extension<'a>> {
        let mut rest = self.0;
        let ends_item = |byte: &u8| matches!(*byte, 0 | SEPARATOR);
        std::iter::from_fn(move || {
            rest = &rest[rest.iter().position(|byte| !ends_item(byte))?..];
            // GGEP data may hold a separator, so a block goes by its own length.
            if let Ok(len) = ggep::block_len(rest) {
                return rest.split_off(..len).map(Extension::Ggep);
            }
            let len = rest.iter().position(ends_item).unwrap_or(rest.len());
            rest.split_off(..len).map(Extension::Text)
        })
    }

    /// The first GGEP extension called `id`.
    pub fn ggep(self, id: &[u8]) -> Option<ggep::Entry<'a>> {
        self.iter().find_map(|extension| match extension {
            Extension::Ggep(block) => ggep::find(block, id),
            Extension::Text(_) => None,
        })
    }

    /// The first SHA-1, whether written as a URN or as GGEP `H`.
    pub fn sha1(self) -> Option<Sha1Urn> {
        self.iter().find_map(|extension| match extension {
            Extension::Text(text) => Sha1Urn::parse(text),
            Extension::Ggep(block) => Sha1Urn::from_ggep(&ggep::find(block, b"H")?.short_data()?),
        })
    }
}
