//! Which source fetches which pieces, and who sent the ones that we have.

use std::ops::Range;

use crate::wire::transfer::ByteRanges;

pub const PIECE: u64 = 64 * 1024;
/// A source's word on the size costs us a byte a piece, so there has to be a limit.
pub const MAX_SIZE: u64 = 1 << 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourceId(pub u8);

impl SourceId {
    /// Stands for whoever sent a piece in an earlier run, or in parts.
    pub const UNKNOWN: SourceId = SourceId(u8::MAX);
}

#[derive(Debug)]
pub struct Plan {
    pub size: u64,
    senders: Vec<Option<SourceId>>,
    claims: Vec<(SourceId, Range<usize>)>,
    /// While a source is on trial, it alone fetches, and only its own pieces count as there.
    on_trial: Option<SourceId>,
    first_wanted: usize,
    wanted: usize,
    /// Claims end at a multiple of this many pieces where they can.
    alignment: usize,
    /// The first piece that has been discarded since anyone asked.
    first_discarded: Option<usize>,
}

impl Plan {
    /// `present` says for each piece whether an earlier run left it.
    pub fn new(size: u64, present: impl IntoIterator<Item = bool>) -> Plan {
        let mut senders: Vec<_> = present.into_iter().map(|is| is.then_some(SourceId::UNKNOWN)).collect();
        senders.resize(size.div_ceil(PIECE) as usize, None);
        let mut plan = Plan {
            size,
            senders,
            claims: Vec::new(),
            on_trial: None,
            first_wanted: 0,
            wanted: 0,
            alignment: 1,
            first_discarded: None,
        };
        plan.put_on_trial(None);
        plan
    }

    pub fn bytes_of(&self, pieces: Range<usize>) -> Range<u64> {
        (pieces.start as u64 * PIECE).min(self.size)..(pieces.end as u64 * PIECE).min(self.size)
    }

    pub fn is_complete(&self) -> bool {
        self.wanted == 0
    }

    /// How much of the file's start is there. It stays as it is unless pieces are discarded.
    pub fn settled_bytes(&self) -> u64 {
        self.bytes_of(0..self.first_wanted).end
    }

    pub fn present_bytes(&self) -> u64 {
        self.bytes_of(0..self.senders.len() - self.wanted).end
    }

    pub fn wants(&self, piece: usize, from: SourceId) -> bool {
        self.on_trial.is_none_or(|tried| tried == from) && self.is_wanted(piece)
    }

    /// The pieces that `source` could send us, if it has them.
    pub fn wanted_of(&self, source: SourceId) -> impl Iterator<Item = usize> + Clone {
        (self.first_wanted..self.senders.len()).filter(move |&piece| self.wants(piece, source))
    }

    /// Gives `source` up to `most` pieces in a row that nobody is fetching, in place of those that it
    /// had. `held` is what it has, unless it has the whole file.
    pub fn claim_free(
        &mut self,
        source: SourceId,
        most: usize,
        held: Option<&ByteRanges>,
    ) -> Option<Range<usize>> {
        self.release(source);
        let is_free = |&piece: &usize| self.can_send(piece, source, held) && self.rivals(piece) == 0;
        let first = self.wanted_of(source).find(is_free)?;
        let end = (first + most).next_multiple_of(self.alignment);
        let claim = first..first + (first..end).take_while(is_free).count();
        self.claims.push((source, claim.clone()));
        Some(claim)
    }

    /// The same for the far half of someone else's pieces, so that a slow source can't hold up the end.
    pub fn claim_taken(
        &mut self,
        source: SourceId,
        most: usize,
        held: Option<&ByteRanges>,
    ) -> Option<Range<usize>> {
        self.release(source);
        let can_send = |&piece: &usize| self.can_send(piece, source, held);
        let first = self.wanted_of(source).filter(can_send).min_by_key(|&piece| self.rivals(piece))?;
        let len = (first..)
            .take_while(|piece| can_send(piece) && self.rivals(*piece) == self.rivals(first))
            .count();
        let claim = first + len - len.div_ceil(2).min(most)..first + len;
        self.claims.push((source, claim.clone()));
        Some(claim)
    }

    fn can_send(&self, piece: usize, source: SourceId, held: Option<&ByteRanges>) -> bool {
        self.wants(piece, source) && held.is_none_or(|held| held.covers(&self.bytes_of(piece..piece + 1)))
    }

    fn rivals(&self, piece: usize) -> usize {
        self.claims.iter().filter(|(_, claim)| claim.contains(&piece)).count()
    }

    pub fn release(&mut self, source: SourceId) {
        self.claims.retain(|(claimant, _)| *claimant != source);
    }

    /// Records a piece that [`wants`](Self::wants) allowed.
    pub fn record(&mut self, piece: usize, sender: SourceId) {
        self.senders[piece] = Some(sender);
        self.wanted -= usize::from(!self.is_wanted(piece));
        self.skip_to_wanted();
    }

    /// Makes pieces wanted again. No source may be on trial.
    pub fn discard(&mut self, pieces: Range<usize>) {
        self.wanted += self.senders[pieces.clone()].iter_mut().filter_map(Option::take).count();
        self.first_wanted = self.first_wanted.min(pieces.start);
        self.first_discarded = Some(self.first_discarded.unwrap_or(usize::MAX).min(pieces.start));
    }

    /// The offset from which bytes may have changed since the last call.
    pub fn take_changed_from(&mut self) -> Option<u64> {
        self.first_discarded.take().map(|piece| piece as u64 * PIECE)
    }

    /// A span of this many pieces that comes from one source has one culprit if it is wrong.
    pub fn align_claims(&mut self, pieces: usize) {
        self.alignment = pieces;
    }

    pub fn has_all(&self, pieces: Range<usize>) -> bool {
        // From the end, since pieces mostly come in order.
        self.senders[pieces].iter().rev().all(Option::is_some)
    }

    pub fn sender(&self, piece: usize) -> Option<SourceId> {
        self.senders[piece]
    }

    pub fn pieces_from(&self, source: SourceId) -> usize {
        self.senders.iter().filter(|&&sender| sender == Some(source)).count()
    }

    pub fn sole_sender(&self) -> Option<SourceId> {
        (*self.senders.first()?).filter(|&first| self.pieces_from(first) == self.senders.len())
    }

    pub fn put_on_trial(&mut self, source: Option<SourceId>) {
        self.on_trial = source;
        self.claims.clear();
        self.wanted = (0..self.senders.len()).filter(|&piece| self.is_wanted(piece)).count();
        self.first_wanted = 0;
        self.skip_to_wanted();
    }

    /// `source` will send nothing for now.
    pub fn withdraw(&mut self, source: SourceId) {
        self.release(source);
        if self.on_trial == Some(source) {
            self.put_on_trial(None);
        }
    }

    fn is_wanted(&self, piece: usize) -> bool {
        let counts = |sender| self.on_trial.is_none_or(|tried| tried == sender);
        self.senders.get(piece).is_some_and(|sender| !sender.is_some_and(counts))
    }

    fn skip_to_wanted(&mut self) {
        while self.first_wanted < self.senders.len() && !self.is_wanted(self.first_wanted) {
            self.first_wanted += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: SourceId = SourceId(0);
    const B: SourceId = SourceId(1);

    #[test]
    fn sources_share_the_work_and_then_help_each_other() {
        let mut plan = Plan::new(10 * PIECE - 1, [true]);
        assert_eq!(plan.claim_free(A, 6, None), Some(1..7));
        assert_eq!(plan.claim_free(B, 6, None), Some(7..10));
        (7..10).for_each(|piece| plan.record(piece, B));
        assert_eq!((plan.claim_free(B, 6, None), plan.claim_taken(B, 6, None)), (None, Some(4..7)));
        assert_eq!(plan.settled_bytes(), PIECE);
        plan.withdraw(A);
        assert_eq!(plan.claim_free(B, 9, None), Some(1..7));
    }

    #[test]
    fn a_partial_source_gets_only_pieces_that_it_has_whole() {
        let mut plan = Plan::new(10 * PIECE - 1, []);
        let held = [PIECE / 2..3 * PIECE + 1, 9 * PIECE..10 * PIECE - 1].into_iter().collect();
        assert_eq!(plan.claim_free(A, 6, Some(&held)), Some(1..3));
        assert_eq!(plan.claim_free(B, 6, Some(&held)), Some(9..10));
    }

    #[test]
    fn a_source_on_trial_replaces_what_others_sent() {
        let mut plan = Plan::new(3 * PIECE, [true]);
        plan.record(1, A);
        plan.record(2, B);
        assert!(plan.is_complete() && plan.sole_sender().is_none());
        plan.put_on_trial(Some(B));
        assert_eq!((plan.claim_free(A, 9, None), plan.claim_free(B, 9, None)), (None, Some(0..2)));
        (0..2).for_each(|piece| plan.record(piece, B));
        assert_eq!((plan.is_complete(), plan.sole_sender()), (true, Some(B)));
    }
}
