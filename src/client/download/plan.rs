//! Which source fetches which pieces, and who sent the ones that we have.

use std::ops::Range;

pub const PIECE: u64 = 64 * 1024;
/// A source's word on the size costs us a byte a piece, so there has to be a limit.
pub const MAX_SIZE: u64 = 1 << 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourceId(pub u8);

impl SourceId {
    /// Stands for whoever sent the pieces of an earlier run.
    pub const EARLIER: SourceId = SourceId(u8::MAX);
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
}

impl Plan {
    /// `present` says for each piece whether an earlier run left it.
    pub fn new(size: u64, present: impl IntoIterator<Item = bool>) -> Plan {
        let mut senders: Vec<_> = present.into_iter().map(|is| is.then_some(SourceId::EARLIER)).collect();
        senders.resize(size.div_ceil(PIECE) as usize, None);
        let mut plan = Plan { size, senders, claims: Vec::new(), on_trial: None, first_wanted: 0, wanted: 0 };
        plan.put_on_trial(None);
        plan
    }

    pub fn bytes_of(&self, pieces: Range<usize>) -> Range<u64> {
        (pieces.start as u64 * PIECE).min(self.size)..(pieces.end as u64 * PIECE).min(self.size)
    }

    pub fn is_complete(&self) -> bool {
        self.wanted == 0
    }

    /// How much of the file's start is there, and will stay as it is.
    pub fn settled_bytes(&self) -> u64 {
        self.bytes_of(0..self.first_wanted).end
    }

    pub fn present_bytes(&self) -> u64 {
        self.bytes_of(0..self.senders.len() - self.wanted).end
    }

    pub fn wants(&self, piece: usize, from: SourceId) -> bool {
        self.on_trial.is_none_or(|tried| tried == from) && self.is_wanted(piece)
    }

    /// Gives `source` up to `most` pieces in a row, in place of those that it had. Once all are taken
    /// it gets the far half of someone else's, so that a slow source can't hold up the end.
    pub fn claim(&mut self, source: SourceId, most: usize) -> Option<Range<usize>> {
        self.release(source);
        let rivals = |piece| self.claims.iter().filter(|(_, claim)| claim.contains(&piece)).count();
        let mut wanted = (self.first_wanted..self.senders.len()).filter(|&piece| self.wants(piece, source));
        let all_wanted = wanted.clone();
        let first = wanted
            .find(|&piece| rivals(piece) == 0)
            .or_else(|| all_wanted.min_by_key(|&piece| rivals(piece)))?;
        let alike = (first..).take_while(|&piece| self.is_wanted(piece) && rivals(piece) == rivals(first));
        let claim = if rivals(first) == 0 {
            first..first + alike.take(most).count()
        } else {
            let len = alike.count();
            first + len - len.div_ceil(2).min(most)..first + len
        };
        self.claims.push((source, claim.clone()));
        Some(claim)
    }

    pub fn release(&mut self, source: SourceId) {
        self.claims.retain(|(claimant, _)| *claimant != source);
    }

    /// Records a piece that [`wants`](Self::wants) allowed.
    pub fn record(&mut self, piece: usize, sender: SourceId) {
        self.senders[piece] = Some(sender);
        self.wanted -= 1;
        self.skip_to_wanted();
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
        assert_eq!(plan.claim(A, 6), Some(1..7));
        assert_eq!(plan.claim(B, 6), Some(7..10));
        (7..10).for_each(|piece| plan.record(piece, B));
        assert_eq!(plan.claim(B, 6), Some(4..7));
        assert_eq!(plan.settled_bytes(), PIECE);
        plan.withdraw(A);
        assert_eq!(plan.claim(B, 9), Some(1..7));
    }

    #[test]
    fn a_source_on_trial_replaces_what_others_sent() {
        let mut plan = Plan::new(3 * PIECE, [true]);
        plan.record(1, A);
        plan.record(2, B);
        assert!(plan.is_complete() && plan.sole_sender().is_none());
        plan.put_on_trial(Some(B));
        assert_eq!((plan.claim(A, 9), plan.claim(B, 9)), (None, Some(0..2)));
        (0..2).for_each(|piece| plan.record(piece, B));
        assert_eq!((plan.is_complete(), plan.sole_sender()), (true, Some(B)));
    }
}
