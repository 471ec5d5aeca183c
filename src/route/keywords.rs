//! What a query asks of a query-routing table.

use arrayvec::ArrayVec;

use crate::wire::qrp::{Table, WordHash};
use crate::wire::words::{MIN_ROUTED_WORD, fold};
use crate::wire::{Query, Sha1Urn};

/// Words past this many are not looked at.
pub(super) const MAX_WORDS: usize = 15;

/// A query's hashes, computed once and then tried against any number of tables.
#[derive(Clone, Debug, Default)]
pub struct Keywords {
    pub(super) words: ArrayVec<WordHash, MAX_WORDS>,
    pub(super) urn: Option<WordHash>,
}

impl Keywords {
    /// `folded` is the query's text after [`fold`].
    pub fn new(folded: &str, urn: Option<Sha1Urn>) -> Keywords {
        let mut words = ArrayVec::new();
        for hash in folded.split(' ').filter(|word| word.len() >= MIN_ROUTED_WORD).map(WordHash::of) {
            if !words.contains(&hash) && words.try_push(hash).is_err() {
                break;
            }
        }
        Keywords { words, urn: urn.map(WordHash::of_urn) }
    }

    /// The keywords of a query with this payload. Its folded text is left in `folded`.
    pub fn of_query(payload: &[u8], folded: &mut String) -> Keywords {
        let Ok(query) = Query::parse(payload) else { return Keywords::default() };
        fold(query.text, folded);
        Keywords::new(folded, query.extensions.sha1())
    }

    /// All of one or two words must be present, and two thirds of more.
    pub(super) fn misses_allowed(&self) -> usize {
        self.words.len() / 3
    }

    pub fn match_table(&self, table: &Table) -> bool {
        let misses = self.words.iter().filter(|&&word| !table.contains(word)).count();
        (!self.words.is_empty() && misses <= self.misses_allowed())
            || self.urn.is_some_and(|urn| table.contains(urn))
    }
}
