//! Parts of pieces. What a partial source has need not end where a piece does, so some pieces can
//! only be put together from several sources.

use std::collections::BTreeMap;
use std::ops::Range;

use super::plan::PIECE;
use crate::wire::transfer::ByteRanges;

/// Unfinished pieces that are kept, at 64 KiB each.
const MAX_PIECES: usize = 256;

#[derive(Debug, Default)]
pub struct Scraps {
    /// By where each starts.
    pieces: BTreeMap<u64, Unfinished>,
}

#[derive(Debug)]
struct Unfinished {
    bytes: Vec<u8>,
    filled: ByteRanges,
}

impl Scraps {
    /// A part of `piece` that is `held` by a source and that we lack, if there is room for it.
    pub fn wanted(&self, piece: Range<u64>, held: &ByteRanges) -> Option<Range<u64>> {
        match self.pieces.get(&piece.start) {
            Some(unfinished) => unfinished.filled.gaps_within(piece).find_map(|gap| held.within(gap).next()),
            None => held.within(piece).next().filter(|_| self.pieces.len() < MAX_PIECES),
        }
    }

    /// Adds `bytes`, which lie within `piece`, and returns the piece once it is whole.
    pub fn add(&mut self, piece: Range<u64>, offset: u64, bytes: &[u8]) -> Option<Vec<u8>> {
        let empty = || Unfinished {
            bytes: vec![0; (piece.end - piece.start) as usize],
            filled: ByteRanges::default(),
        };
        let unfinished = self.pieces.entry(piece.start).or_insert_with(empty);
        unfinished.bytes[(offset % PIECE) as usize..][..bytes.len()].copy_from_slice(bytes);
        unfinished.filled =
            unfinished.filled.iter().chain(Some(offset..offset + bytes.len() as u64)).collect();
        unfinished.filled.covers(&piece).then(|| self.pieces.remove(&piece.start))?.map(|whole| whole.bytes)
    }

    /// The piece that starts at `offset` has come in another way.
    pub fn forget(&mut self, offset: u64) {
        self.pieces.remove(&offset);
    }
}
