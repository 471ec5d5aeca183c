//! The query-routing table that draws queries to our files.

use super::terms::{Words, is_unspaced, windows};
use crate::wire::Sha1Urn;
use crate::wire::qrp::{TABLE_BITS, Table, WordHash};
use crate::wire::words::with_prefixes;

const MIN_BITS: u8 = 16;
/// A table that is this sparse lets few queries through by chance.
const SLOTS_PER_WORD: usize = 64;
/// Ultrapeers look a query's word up whole, so the parts of a word without spaces are entered too:
/// up to this many characters, the shortest first, until a quarter of the largest table is taken.
const LONGEST_PART: usize = 12;
const MAX_WITH_PARTS: usize = 1 << 19;

pub fn build(urns: impl ExactSizeIterator<Item = Sha1Urn>, words: &Words) -> Table {
    if urns.len() == 0 {
        return Table::new(*TABLE_BITS.start());
    }
    let mut finest = Table::new(*TABLE_BITS.end());
    let mut unspaced = Vec::new();
    for (urn, words) in urns.zip(words.iter()) {
        finest.insert(WordHash::of_urn(urn));
        for word in words.split_ascii_whitespace() {
            with_prefixes(word).for_each(|term| finest.insert(WordHash::of(term)));
            if word.starts_with(is_unspaced) {
                unspaced.push(word);
            }
        }
    }
    for len in 1..=LONGEST_PART {
        if unspaced.is_empty() || finest.set_count() > MAX_WITH_PARTS {
            break;
        }
        unspaced
            .iter()
            .flat_map(|word| windows(word, len))
            .for_each(|part| finest.insert(WordHash::of(part)));
    }

    let bits = (finest.set_count() * SLOTS_PER_WORD).next_power_of_two().ilog2() as u8;
    let mut table = Table::new(bits.clamp(MIN_BITS, finest.bits()));
    table.merge(&finest);
    table
}
