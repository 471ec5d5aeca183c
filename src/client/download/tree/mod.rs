//! A Tiger tree in terms of a download's pieces, each of which is itself a node of the tree.

mod offer;
mod spans;
mod verified;

use std::ops::Range;

pub use self::offer::TreeOffer;
pub use self::spans::{Check, Mismatch, Rejected, Spans};
pub use self::verified::Verified;
use super::plan::PIECE;
use crate::wire::transfer::{HashTree, TigerHash};

/// A tree whose lowest nodes each cover one or more whole pieces: a span.
#[derive(Debug)]
pub struct Tree(HashTree);

impl Tree {
    /// Reads a THEX message, if it leads to `root` for a file of `size` bytes.
    pub fn parse(message: &[u8], size: u64, root: TigerHash) -> Option<Tree> {
        let levels =
            std::iter::successors(HashTree::from_thex(message, size, root).ok(), HashTree::shallower);
        levels.into_iter().find(|tree| tree.span() >= PIECE || tree.nodes().len() == 1).map(Tree)
    }

    pub fn hashes(&self) -> &HashTree {
        &self.0
    }

    pub fn root(&self) -> TigerHash {
        self.0.root()
    }

    pub fn size(&self) -> u64 {
        self.0.size()
    }

    pub fn spans(&self) -> usize {
        self.0.nodes().len()
    }

    pub fn span_pieces(&self) -> usize {
        self.0.span().div_ceil(PIECE) as usize
    }

    pub fn pieces_of(&self, span: usize) -> Range<usize> {
        let first = span * self.span_pieces();
        first..(first + self.span_pieces()).min(self.size().div_ceil(PIECE) as usize)
    }

    pub fn matches(&self, span: usize, pieces: &[TigerHash]) -> bool {
        TigerHash::over(pieces.iter().copied()) == self.0.nodes()[span]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tree_of_any_depth_checks_whole_pieces() {
        let mut file = vec![0; 3 * PIECE as usize + 5];
        fastrand::Rng::with_seed(1).fill(&mut file);
        let pieces: Vec<_> = file.chunks(PIECE as usize).map(TigerHash::of).collect();
        for (node_bytes, spans) in [(1024, 4), (2 * PIECE as usize, 2), (file.len(), 1)] {
            let served =
                HashTree::new(file.len() as u64, file.chunks(node_bytes).map(TigerHash::of).collect())
                    .unwrap();
            let tree = Tree::parse(&served.to_thex(), served.size(), served.root()).unwrap();
            assert_eq!(tree.spans(), spans);
            assert!((0..spans).all(|span| tree.matches(span, &pieces[tree.pieces_of(span)])));
        }
    }
}
