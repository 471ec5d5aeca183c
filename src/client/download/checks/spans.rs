//! Which spans have been checked. A span is the pieces that one node of the tree covers.

use std::ops::Range;
use std::sync::Arc;

use super::super::plan::{PIECE, Plan};
use super::Tree;
use crate::wire::transfer::ByteRanges;

/// A wrong span from several sources blames none of them, until it has happened this often.
const MIXED_TRIES: u8 = 3;

#[derive(Debug)]
pub struct Spans {
    tree: Arc<Tree>,
    spans: Vec<Span>,
    /// Whole and not yet checked, the latest last.
    ready: Vec<usize>,
    being_checked: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct Span {
    is_good: bool,
    mixed_failures: u8,
}

/// A span that one thread is hashing.
pub struct Check {
    pub tree: Arc<Tree>,
    pub span: usize,
    pub pieces: Range<usize>,
}

/// What follows from a span that does not match.
pub enum Mismatch {
    TryAgain,
    SuspectSenders,
    /// It fails whoever sends it.
    Hopeless,
}

impl Spans {
    pub fn new(tree: Arc<Tree>, plan: &Plan) -> Spans {
        let ready = (0..tree.spans()).rev().filter(|&span| plan.has_all(tree.pieces_of(span))).collect();
        Spans { spans: vec![Span::default(); tree.spans()], tree, ready, being_checked: 0 }
    }

    pub fn tree(&self) -> &Arc<Tree> {
        &self.tree
    }

    /// `piece` has just been written.
    pub fn note_piece(&mut self, piece: usize, plan: &Plan) {
        let span = piece / self.tree.span_pieces();
        let is_whole = plan.has_all(self.tree.pieces_of(span));
        self.ready.extend(is_whole.then_some(span));
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn has_checks_to_come(&self) -> bool {
        self.has_ready() || self.being_checked > 0
    }

    pub fn start_check(&mut self) -> Option<Check> {
        let span = self.ready.pop()?;
        self.being_checked += 1;
        Some(Check { tree: self.tree.clone(), span, pieces: self.tree.pieces_of(span) })
    }

    /// False if the check was against another tree, and so says nothing now.
    pub fn end_check(&mut self, check: &Check, is_match: bool) -> bool {
        let is_current = Arc::ptr_eq(&check.tree, &self.tree);
        if is_current {
            self.being_checked -= 1;
            self.spans[check.span].is_good = is_match;
        }
        is_current
    }

    pub fn note_mismatch(&mut self, check: &Check, is_from_one: bool) -> Mismatch {
        let failures = &mut self.spans[check.span].mixed_failures;
        *failures += u8::from(!is_from_one);
        match *failures {
            failures if failures >= 2 * MIXED_TRIES => Mismatch::Hopeless,
            failures if failures >= MIXED_TRIES || is_from_one => Mismatch::SuspectSenders,
            _ => Mismatch::TryAgain,
        }
    }

    /// The bytes that match the tree.
    pub fn verified(&self) -> ByteRanges {
        let good = self.spans.iter().enumerate().filter(|(_, span)| span.is_good);
        let pieces = good.map(|(span, _)| self.tree.pieces_of(span));
        pieces
            .map(|pieces| pieces.start as u64 * PIECE..self.tree.size().min(pieces.end as u64 * PIECE))
            .collect()
    }
}
