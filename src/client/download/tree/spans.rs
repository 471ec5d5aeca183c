//! Which spans have been checked. A span is the pieces that one node of the tree covers.

use std::ops::Range;
use std::sync::Arc;

use super::super::plan::{Plan, SourceId};
use super::{Tree, Verified};
use crate::wire::transfer::TigerHash;

/// A wrong span from several sources blames none of them, until it has happened this often.
const MIXED_TRIES: u8 = 3;

#[derive(Debug)]
pub struct Spans {
    verified: Arc<Verified>,
    /// For each span, how often it was wrong when it came from several sources.
    mixed_failures: Vec<u8>,
    /// Whole and not yet checked, the latest last.
    ready: Vec<usize>,
    being_checked: usize,
}

/// A span that one thread is hashing.
pub struct Check {
    verified: Arc<Verified>,
    pub span: usize,
    pub pieces: Range<usize>,
}

impl Check {
    pub fn tree(&self) -> &Tree {
        self.verified.tree()
    }
}

/// A piece that was thrown away, and may yet prove who was right.
#[derive(Debug)]
pub struct Rejected {
    pub piece: usize,
    pub sender: SourceId,
    pub hash: TigerHash,
}

/// What follows from a span that does not match.
pub enum Mismatch {
    TryAgain,
    SuspectSenders,
    /// It fails whoever sends it.
    Hopeless,
}

impl Spans {
    pub fn new(tree: Tree, plan: &Plan) -> Spans {
        let ready = (0..tree.spans()).rev().filter(|&span| plan.has_all(tree.pieces_of(span))).collect();
        let mixed_failures = vec![0; tree.spans()];
        Spans { verified: Arc::new(Verified::new(tree)), mixed_failures, ready, being_checked: 0 }
    }

    pub fn tree(&self) -> &Tree {
        self.verified.tree()
    }

    pub fn verified(&self) -> &Arc<Verified> {
        &self.verified
    }

    /// `piece` has just been written.
    pub fn note_piece(&mut self, piece: usize, plan: &Plan) {
        let span = piece / self.tree().span_pieces();
        let is_whole = plan.has_all(self.tree().pieces_of(span));
        self.ready.extend(is_whole.then_some(span));
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// How many spans wait for their check or are having it.
    pub fn unchecked(&self) -> usize {
        self.ready.len() + self.being_checked
    }

    pub fn has_checks_to_come(&self) -> bool {
        self.unchecked() > 0
    }

    pub fn start_check(&mut self) -> Option<Check> {
        let span = self.ready.pop()?;
        self.being_checked += 1;
        Some(Check { verified: self.verified.clone(), span, pieces: self.tree().pieces_of(span) })
    }

    /// False if the check was against another tree, and so says nothing now.
    pub fn end_check(&mut self, check: &Check, is_match: bool) -> bool {
        let is_current = Arc::ptr_eq(&check.verified, &self.verified);
        if is_current {
            self.being_checked -= 1;
            self.verified.set(check.span, is_match);
        }
        is_current
    }

    pub fn note_mismatch(&mut self, check: &Check, is_from_one: bool) -> Mismatch {
        let failures = &mut self.mixed_failures[check.span];
        *failures += u8::from(!is_from_one);
        match *failures {
            failures if failures >= 2 * MIXED_TRIES => Mismatch::Hopeless,
            failures if failures >= MIXED_TRIES || is_from_one => Mismatch::SuspectSenders,
            _ => Mismatch::TryAgain,
        }
    }
}

/// Without the tree nothing counts as verified, for running uploads either.
impl Drop for Spans {
    fn drop(&mut self) {
        (0..self.tree().spans()).for_each(|span| self.verified.set(span, false));
    }
}
