//! What a query asks of a query-routing table.

use arrayvec::ArrayVec;

use crate::wire::qrp::{Table, WordHash};
use crate::wire::words::{MIN_ROUTED_WORD, fold};
use crate::wire::{Query, Sha1Urn, Wishes};

/// Words past this many are not looked at.
pub(super) const MAX_WORDS: usize = 15;

/// A query's hashes, computed once and then tried against any number of tables.
#[derive(Clone, Debug, Default)]
pub struct Keywords {
    pub(super) words: ArrayVec<WordHash, MAX_WORDS>,
    pub(super) urn: Option<WordHash>,
    /// It asks for the newest files, of which a table says nothing, so it matches any.
    pub whats_new: bool,
}

impl Keywords {
    /// `folded` is the query's text after [`fold`].
    pub fn new(folded: &str, urn: Option<Sha1Urn>) -> Keywords {
        let mut keywords = Keywords::of_urn(urn);
        let routed = folded.split(' ').filter(|word| word.len() >= MIN_ROUTED_WORD);
        routed.for_each(|word| keywords.add(WordHash::of(word)));
        keywords
    }

    #[inline]
    fn of_urn(urn: Option<Sha1Urn>) -> Keywords {
        Keywords { words: ArrayVec::new(), urn: urn.map(WordHash::of_urn), whats_new: false }
    }

    /// The keywords of a query with this payload. `scratch` is for folding its text.
    #[inline]
    pub fn of_query(payload: &[u8], scratch: &mut String) -> Keywords {
        let Ok(query) = Query::parse(payload) else { return Keywords::default() };
        let wishes = Wishes::of(query);
        let mut keywords = wishes.with_text(|text| Keywords::of_text(text, wishes.urn, scratch));
        keywords.whats_new = wishes.whats_new;
        keywords
    }

    #[inline]
    fn of_text(text: &[u8], urn: Option<Sha1Urn>, scratch: &mut String) -> Keywords {
        if !text.is_ascii() {
            fold(text, scratch);
            return Keywords::new(scratch, urn);
        }
        // Most queries are ASCII, whose words can be hashed where they lie.
        let mut keywords = Keywords::of_urn(urn);
        WordHash::of_ascii_words(text, MIN_ROUTED_WORD, |word| keywords.add(word));
        keywords
    }

    #[inline]
    fn add(&mut self, word: WordHash) {
        if !self.words.is_full() && !self.words.contains(&word) {
            self.words.push(word);
        }
    }

    /// All of one or two words must be present, and two thirds of more.
    pub(super) fn misses_allowed(&self) -> usize {
        self.words.len() / 3
    }

    /// It takes no branch that depends on the table, so the look-ups of many queries overlap.
    #[inline]
    pub fn match_table(&self, table: &Table) -> bool {
        let found: usize = self.words.iter().map(|&word| usize::from(table.contains(word))).sum();
        (found >= (self.words.len() - self.misses_allowed()).max(1))
            | self.urn.is_some_and(|urn| table.contains(urn))
            | self.whats_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ascii_is_hashed_as_if_it_had_been_folded() {
        let (mut rng, mut folded) = (fastrand::Rng::with_seed(1), String::new());
        for _ in 0..10_000 {
            let mut byte = |_| if rng.u8(..4) == 0 { rng.u8(..128) } else { rng.alphanumeric() as u8 };
            let text: Vec<u8> = (0..usize::from(byte(0)) * 2).map(byte).collect();
            let in_place = Keywords::of_text(&text, None, &mut folded);
            fold(&text, &mut folded);
            assert_eq!(in_place.words, Keywords::new(&folded, None).words, "{folded}");
        }
    }
}
