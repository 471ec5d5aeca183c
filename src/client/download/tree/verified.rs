//! The spans that match a tree, in a form that uploads can read without the download's lock.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use super::Tree;
use crate::wire::transfer::ByteRanges;

#[derive(Debug)]
pub struct Verified {
    tree: Tree,
    is_good: Vec<AtomicBool>,
}

impl Verified {
    pub fn new(tree: Tree) -> Verified {
        Verified { is_good: (0..tree.spans()).map(|_| AtomicBool::new(false)).collect(), tree }
    }

    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    pub fn set(&self, span: usize, is_good: bool) {
        self.is_good[span].store(is_good, Ordering::SeqCst);
    }

    pub fn ranges(&self) -> ByteRanges {
        let (span_bytes, size) = (self.tree.hashes().span(), self.tree.size());
        let good = (0..self.tree.spans() as u64).filter(|&span| self.is_good(span));
        good.map(|span| span * span_bytes..size.min((span + 1) * span_bytes)).collect()
    }

    pub fn covers(&self, bytes: Range<u64>) -> bool {
        let span_bytes = self.tree.hashes().span();
        (bytes.start / span_bytes..bytes.end.div_ceil(span_bytes)).all(|span| self.is_good(span))
    }

    fn is_good(&self, span: u64) -> bool {
        self.is_good.get(span as usize).is_some_and(|is_good| is_good.load(Ordering::SeqCst))
    }
}
