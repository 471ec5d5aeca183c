//! What makes a rule safe. We send a *notice*, four bytes of digest, for each copy that we withhold.
//! A neighbour that does not get the query some other way *pulls* it, and the rule goes.

use std::collections::VecDeque;
use std::ops::Range;

use super::rules::RuleKey;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::wire::bonchi::Digest;

/// The bytes of withheld queries that a worker keeps for pulls.
const SHELF_BYTES: usize = 512 * 1024;
/// The notices that a link remembers having sent, and those that it waits on.
const REMEMBERED: usize = 1024;

/// The latest queries that a worker has withheld from any link.
#[derive(Debug, Default)]
pub struct Shelf {
    bytes: VecDeque<u8>,
    /// How many bytes have made way.
    dropped: u64,
    /// The last message asked for, in one piece.
    found: Vec<u8>,
}

impl Shelf {
    /// Returns where the message lies.
    pub fn put(&mut self, message: &[u8]) -> Range<u64> {
        let excess = (self.bytes.len() + message.len()).saturating_sub(SHELF_BYTES);
        self.bytes.drain(..excess);
        self.dropped += excess as u64;
        let start = self.dropped + self.bytes.len() as u64;
        self.bytes.extend(message);
        start..start + message.len() as u64
    }

    /// The message, unless it has made way.
    pub fn get(&mut self, place: Range<u64>) -> Option<&[u8]> {
        let start = place.start.checked_sub(self.dropped)? as usize;
        let end = (place.end - self.dropped) as usize;
        self.found.clear();
        self.found.extend(self.bytes.range(start..end));
        Some(&self.found)
    }
}

/// A copy that a link was not sent.
#[derive(Clone, Debug)]
pub struct Withheld {
    pub digest: Digest,
    pub source: LinkId,
    /// Where the [`Shelf`] has it.
    pub place: Range<u64>,
    /// `None` if its path claimed that the neighbour has had it.
    pub rule: Option<RuleKey>,
}

/// One link's notices, in both directions.
#[derive(Debug, Default)]
pub struct Notices {
    /// Oldest first. The neighbour has yet to be told of the last `untold`.
    withheld: VecDeque<Withheld>,
    untold: usize,
    untold_since: Tick,
    /// Queries that the neighbour has withheld and we have not had, and when we heard of each.
    awaited: VecDeque<(Tick, Digest)>,
}

impl Notices {
    pub fn withhold(&mut self, now: Tick, copy: Withheld) {
        if self.withheld.len() == REMEMBERED {
            self.withheld.pop_front();
        }
        self.withheld.push_back(copy);
        if self.untold == 0 {
            self.untold_since = now;
        }
        self.untold += 1;
    }

    /// How many notices have yet to be sent, and since when.
    pub fn untold(&self) -> (usize, Tick) {
        (self.untold, self.untold_since)
    }

    pub fn take_untold(&mut self) -> impl Iterator<Item = Digest> {
        let first = self.withheld.len() - std::mem::take(&mut self.untold);
        self.withheld.range(first..).map(|copy| copy.digest)
    }

    /// A copy can be pulled once, so pulls never make us send more than a flood would.
    pub fn pull(&mut self, digest: Digest) -> Option<Withheld> {
        let told = self.withheld.len() - self.untold;
        let at = self.withheld.range(..told).rposition(|copy| copy.digest == digest)?;
        self.withheld.remove(at)
    }

    pub fn wait_for(&mut self, now: Tick, digest: Digest) {
        self.awaited.push_back((now, digest));
    }

    /// The next query that is `overdue`, given when we heard of it, or for which there is no room to wait.
    pub fn take_overdue(&mut self, overdue: impl Fn(Tick) -> bool) -> Option<Digest> {
        let crowded = self.awaited.len() > REMEMBERED;
        self.awaited.pop_front_if(|&mut (since, _)| crowded || overdue(since)).map(|(_, digest)| digest)
    }
}
