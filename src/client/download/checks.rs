//! Checking pieces against a Tiger tree as they arrive.
//!
//! Nothing ties a tree to the file's SHA-1, so a tree may be false. Bytes that don't match it are
//! fetched again, and their source is only set aside as a suspect. Once the SHA-1 is right, whoever
//! sent other bytes than the file has is a liar. If the SHA-1 is wrong although all matches the tree,
//! or the suspects are all that is left, the tree is given up and the suspects come back.

use std::io;
use std::ops::Range;

use parking_lot::MutexGuard;

use super::member::{Fault, Status};
use super::plan::{PIECE, Plan, SourceId};
use super::swarm::{State, Swarm};
use super::tree::{Check, Mismatch, Rejected, Spans, Tree, TreeOffer};
use crate::wire::transfer::TigerHash;

impl State {
    /// Counts the roots again. A tree that has been outvoted is dropped.
    pub fn recount(&mut self) {
        let in_use = self.spans.as_ref().map(|spans| spans.tree().root());
        let leader = self.votes.count(&self.members, in_use);
        if in_use.is_some() && leader != in_use {
            self.drop_tree();
        }
    }

    /// The tree that `id` should fetch, if it can have the one that we lack.
    pub(super) fn tree_to_fetch(&mut self, id: SourceId) -> Option<TreeOffer> {
        let member = &self.members[usize::from(id.0)];
        let offer = member.tree.as_ref().filter(|_| member.has_served && member.is_active())?;
        (self.spans.is_none() && self.votes.start_fetch(offer)).then(|| offer.clone())
    }

    /// Ends a fetch by `id`. A source that could not supply its tree is not asked for it again.
    pub fn receive_tree(&mut self, id: SourceId, tree: Option<Tree>) {
        self.votes.end_fetch();
        match (tree, &mut self.plan) {
            (Some(tree), Some(plan))
                if self.spans.is_none()
                    && !self.closed
                    && self.votes.leader() == Some(tree.root())
                    && tree.size() == plan.size =>
            {
                // The tree finds wrong bytes at less cost than a trial.
                plan.put_on_trial(None);
                plan.align_claims(tree.span_pieces());
                self.spans = Some(Spans::new(tree, plan));
            }
            (Some(_), _) => {}
            (None, _) => self.member(id).tree.iter_mut().for_each(|offer| offer.has_failed = true),
        }
        self.recount();
    }

    /// Whether a tree may soon tell more about the pieces that are there.
    pub fn has_checks_to_come(&self) -> bool {
        self.spans.as_ref().map_or(self.votes.is_tree_awaited(), Spans::has_checks_to_come)
    }

    pub fn has_suspects(&self) -> bool {
        self.members.iter().any(|member| matches!(member.status, Status::Suspected))
    }

    /// Takes the tree in use for false. Says whether there was one.
    pub fn give_up_tree(&mut self) -> bool {
        let Some(spans) = &self.spans else { return false };
        self.votes.strike_out(spans.tree().root());
        self.drop_tree();
        self.recount();
        true
    }

    pub fn drop_tree(&mut self) {
        self.spans = None;
        for member in &mut self.members {
            member.matches_tree = false;
            if matches!(member.status, Status::Suspected) {
                member.status = Status::Waiting;
            }
        }
    }

    fn suspect(&mut self, id: SourceId) {
        if id != SourceId::UNKNOWN && matches!(self.member(id).status, Status::Running) {
            log::debug!("{} sent bytes that don't match the tree", self.member(id).source.url.host);
            self.retire(id, Status::Suspected);
        }
    }

    fn accept(&mut self, check: &Check, hashes: &[TigerHash]) {
        let Some(plan) = &self.plan else { return };
        for sender in check.pieces.clone().filter_map(|piece| plan.sender(piece)) {
            if let Some(member) = self.members.get_mut(usize::from(sender.0)) {
                member.matches_tree = true;
            }
        }
        // Now that the span is right, we can see who spoilt it before.
        let earlier = self.rejected.iter().filter(|rejected| check.pieces.contains(&rejected.piece));
        let wrong = earlier.filter(|rejected| rejected.hash != hashes[rejected.piece - check.pieces.start]);
        for sender in wrong.map(|rejected| rejected.sender).collect::<Vec<_>>() {
            self.suspect(sender);
        }
    }

    fn reject(&mut self, check: &Check, hashes: &[TigerHash]) {
        let (Some(plan), Some(spans)) = (&mut self.plan, &mut self.spans) else { return };
        let mut senders = Vec::new();
        for (piece, &hash) in check.pieces.clone().zip(hashes) {
            let sender = plan.sender(piece).unwrap_or(SourceId::UNKNOWN);
            self.rejected.extend((sender != SourceId::UNKNOWN).then_some(Rejected { piece, sender, hash }));
            if !senders.contains(&sender) {
                senders.push(sender);
            }
        }
        plan.discard(check.pieces.clone());
        let is_from_one = matches!(senders[..], [only] if only != SourceId::UNKNOWN);
        match spans.note_mismatch(check, is_from_one) {
            Mismatch::TryAgain => {}
            Mismatch::SuspectSenders => senders.into_iter().for_each(|sender| self.suspect(sender)),
            Mismatch::Hopeless => {
                self.give_up_tree();
            }
        }
    }
}

impl Swarm {
    /// Sees to the check of the span that `id` may just have completed.
    ///
    /// Its own thread does that before it takes more bytes, so that a liar costs one span. Only a source
    /// that has been right before may leave it to an idle checker, since hashing is slower than receiving.
    /// If it is the only source, it may also outrun the checker, which always takes the newest span.
    pub fn check_after(&self, id: SourceId, state: &mut MutexGuard<'_, State>) -> io::Result<()> {
        let Some(spans) = state.spans.as_ref().filter(|spans| spans.has_ready()) else { return Ok(()) };
        let may_go_on = spans.unchecked() == 1 || state.members.len() == 1;
        if may_go_on && state.member(id).matches_tree {
            self.changed.notify_all();
            return Ok(());
        }
        self.check_next(state)
    }

    /// Checks the span that was completed last, if any waits. The lock is let go while it hashes.
    fn check_next(&self, state: &mut MutexGuard<'_, State>) -> io::Result<()> {
        let Some(check) = state.spans.as_mut().and_then(Spans::start_check) else { return Ok(()) };
        let (hashes, is_match) = MutexGuard::unlocked(state, || {
            let hashes = self.hash_pieces(check.pieces.clone(), check.tree().size())?;
            let is_match = check.tree().matches(check.span, &hashes);
            io::Result::Ok((hashes, is_match))
        })?;
        if state.closed || !state.spans.as_mut().is_some_and(|spans| spans.end_check(&check, is_match)) {
            return Ok(());
        }
        if is_match {
            state.accept(&check, &hashes);
        } else {
            state.reject(&check, &hashes);
            self.partial.unrecord(check.pieces.clone())?;
        }
        let was_last = !state.has_checks_to_come() && state.plan.as_ref().is_some_and(Plan::is_complete);
        if !is_match || was_last {
            self.changed.notify_all();
        }
        Ok(())
    }

    /// Checks the spans that sources leave to it, and those that were there before the tree.
    pub fn keep_checking(&self) {
        let mut state = self.state.lock();
        while !state.closed {
            if !state.spans.as_ref().is_some_and(Spans::has_ready) {
                self.changed.wait(&mut state);
            } else if let Err(error) = self.check_next(&mut state) {
                self.abort(&mut state, error);
            }
        }
    }

    /// The file's SHA-1 is right, so those whose rejected pieces differ from it have lied.
    pub fn convict_by_rejected(&self, state: &mut State) -> io::Result<()> {
        let size = state.plan.as_ref().map_or(0, |plan| plan.size);
        for Rejected { piece, sender, hash } in std::mem::take(&mut state.rejected) {
            let is_named = matches!(state.member(sender).status, Status::Failed(Fault::WrongBytes));
            if !is_named && self.hash_pieces(piece..piece + 1, size)? != [hash] {
                state.fail(sender, Fault::WrongBytes);
            }
        }
        // The others were wronged by a false tree.
        state.drop_tree();
        Ok(())
    }

    fn hash_pieces(&self, pieces: Range<usize>, size: u64) -> io::Result<Vec<TigerHash>> {
        let mut buffer = vec![0; PIECE as usize];
        let hash = |piece: usize| {
            let offset = piece as u64 * PIECE;
            let bytes = &mut buffer[..PIECE.min(size - offset) as usize];
            self.partial.read(bytes, offset)?;
            Ok(TigerHash::of(bytes))
        };
        pieces.map(hash).collect()
    }
}
