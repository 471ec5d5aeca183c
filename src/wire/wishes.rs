//! What a query asks for, once its extensions have been read.

use arrayvec::ArrayVec;

use super::{Extension, Query, Sha1Urn, ggep, words};

/// The text of a query for the newest files. Old servents send it without GGEP `WH`.
const WHATS_NEW: &[u8] = b"WhatIsNewXOXO";
/// A longer `XQ` is ignored.
const MAX_FULL_TEXT: usize = 1024;

/// The addresses that a searcher can call, from GGEP `I6`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Families {
    #[default]
    Ipv4,
    Both,
    Ipv6,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Wishes<'a> {
    pub urn: Option<Sha1Urn>,
    /// It wants the newest files, and its text means nothing.
    pub whats_new: bool,
    pub families: Families,
    text: &'a [u8],
    media: Option<ggep::Entry<'a>>,
    /// GGEP `XQ`. LimeWire cuts the text itself to 30 characters.
    full_text: Option<ggep::Entry<'a>>,
}

impl<'a> Wishes<'a> {
    /// Reads the extensions in one pass.
    #[inline]
    pub fn of(query: Query<'a>) -> Wishes<'a> {
        let whats_new = query.text.eq_ignore_ascii_case(WHATS_NEW);
        let mut wishes = Wishes { text: query.text, whats_new, ..Wishes::default() };
        for extension in query.extensions.iter() {
            match extension {
                Extension::Text(text) => wishes.urn = wishes.urn.or_else(|| Sha1Urn::parse(text)),
                Extension::Ggep(block) => ggep::entries(block).for_each(|entry| wishes.note(entry)),
            }
        }
        wishes
    }

    #[inline]
    fn note(&mut self, entry: ggep::Entry<'a>) {
        let data = || entry.short_data().unwrap_or_default();
        match entry.id {
            b"H" => self.urn = self.urn.or_else(|| Sha1Urn::from_ggep(&data())),
            b"M" => self.media = Some(entry),
            b"WH" => self.whats_new = true,
            b"XQ" => self.full_text = Some(entry),
            b"I6" if data().first().is_some_and(|&only| only != 0) => self.families = Families::Ipv6,
            b"I6" => self.families = Families::Both,
            _ => {}
        }
    }

    /// The data of GGEP `M`, a mask of media types. It is empty if any will do.
    pub fn media(&self) -> ArrayVec<u8, 64> {
        self.media.and_then(|entry| entry.short_data()).unwrap_or_default()
    }

    /// Gives `then` the text to look for. Does not allocate.
    #[inline]
    pub fn with_text<R>(&self, then: impl FnOnce(&[u8]) -> R) -> R {
        match self.full_text {
            _ if self.whats_new => then(&[]),
            Some(entry) => self.with_full_text(entry, then),
            None => then(self.text),
        }
    }

    #[cold]
    fn with_full_text<R>(&self, entry: ggep::Entry<'_>, then: impl FnOnce(&[u8]) -> R) -> R {
        let text = entry.data_within::<MAX_FULL_TEXT>().filter(|text| !text.is_empty());
        then(text.as_deref().unwrap_or(self.text))
    }

    /// Leaves the words to look for in `folded`.
    pub fn fold(&self, folded: &mut String) {
        self.with_text(|text| words::fold(text, folded));
    }
}
