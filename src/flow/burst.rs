//! Requests that wait a moment, in the order in which they came.
//!
//! When traffic jumps, every window is shut until its pongs come. Sorting each request into each
//! link's fair queue would then cost more than relaying it, and the worker would never catch up.
//! So the worker holds a run once, and a link only notes which runs it owes.

use std::collections::VecDeque;
use std::ops::Range;

use super::parcels::Parcel;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;

const MAX_HELD: usize = 64 * 1024;
/// A link's own runs, and any that it does not want, cut what it owes into stretches.
const MAX_STRETCHES: usize = 512;

#[derive(Debug)]
pub(super) struct Run {
    pub source: LinkId,
    pub since: Tick,
    pub parcel: Parcel,
    owed_by: usize,
}

/// The runs that one worker's links owe, numbered in order.
#[derive(Debug, Default)]
pub(super) struct Held {
    runs: VecDeque<Run>,
    first: u64,
}

impl Held {
    /// Returns the run's number, which is `at_least` or higher.
    #[inline]
    fn hold(&mut self, now: Tick, source: LinkId, parcel: &Parcel, at_least: u64) -> Option<u64> {
        let next = self.first + self.runs.len() as u64;
        if let Some(last) = self.runs.back_mut()
            && next > at_least
            && last.source == source
            && last.parcel.is(parcel)
        {
            last.owed_by += 1;
            return Some(next - 1);
        }
        (self.runs.len() < MAX_HELD).then(|| {
            self.runs.push_back(Run { source, since: now, parcel: parcel.clone(), owed_by: 1 });
            next
        })
    }

    #[inline]
    fn release(&mut self, number: u64) {
        let run = &mut self.runs[(number - self.first) as usize];
        run.owed_by -= 1;
        if run.owed_by == 0 {
            run.parcel = Parcel::default();
            while self.runs.pop_front_if(|run| run.owed_by == 0).is_some() {
                self.first += 1;
            }
        }
    }

    pub fn trim(&mut self) {
        self.runs.shrink_to(4 * self.runs.len());
    }
}

/// What one link owes. It must be emptied before it is dropped.
#[derive(Debug, Default)]
pub(super) struct Burst {
    stretches: VecDeque<Range<u64>>,
    /// How much of the oldest run has left.
    taken: usize,
    bytes: usize,
}

impl Burst {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns false if there is no room.
    #[inline]
    pub fn push(&mut self, held: &mut Held, now: Tick, source: LinkId, parcel: &Parcel) -> bool {
        if parcel.bytes.is_empty() || self.stretches.len() == MAX_STRETCHES {
            return false;
        }
        let end = self.stretches.back().map_or(0, |last| last.end);
        let Some(number) = held.hold(now, source, parcel, end) else { return false };
        match self.stretches.back_mut() {
            Some(last) if last.end == number => last.end += 1,
            _ => self.stretches.push_back(number..number + 1),
        }
        self.bytes += parcel.bytes.len();
        true
    }

    /// The oldest run, and what is left of it.
    #[inline]
    pub fn front<'a>(&self, held: &'a Held) -> Option<(&'a Run, &'a [u8])> {
        let run = &held.runs[(self.stretches.front()?.start - held.first) as usize];
        Some((run, &run.parcel.bytes[self.taken..]))
    }

    /// Removes `len` bytes of the oldest run.
    #[inline]
    pub fn consume(&mut self, held: &mut Held, len: usize) {
        let (_, rest) = self.front(held).expect("a run to consume");
        self.bytes -= len;
        self.taken += len;
        if len == rest.len() {
            self.taken = 0;
            let stretch = &mut self.stretches[0];
            held.release(stretch.start);
            stretch.start += 1;
            self.stretches.pop_front_if(|stretch| stretch.is_empty());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::Budget;
    use crate::flow::parcels::Parcels;
    use crate::wire::{Guid, Header, Kind};

    #[test]
    fn each_link_gets_its_own_runs_in_order_and_nothing_stays_held() {
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut parcels, mut held) = (Parcels::new(&Budget::new(8 << 20)), Held::default());
            let mut links = [(); 4].map(|()| (Burst::default(), Vec::new()));
            for step in 0..600 {
                // Few different runs, so that the same one often comes twice in a row.
                let mut run = Vec::new();
                Header::new(Guid::from_random(rng.u128(..2)), Kind::QUERY, 1).write(&mut run, &[7; 40]);
                for (burst, model) in &mut links {
                    if step < 200 && rng.bool() {
                        let parcel = parcels.holding(&run);
                        assert!(burst.push(&mut held, Tick::ZERO, LinkId::LOCAL, parcel));
                        model.extend_from_slice(&run);
                    } else if let Some((_, rest)) = burst.front(&held) {
                        let len = rest.len().min(rng.usize(1..100));
                        assert!(model.drain(..len).eq(rest[..len].iter().copied()), "seed {seed}");
                        burst.consume(&mut held, len);
                    }
                    assert_eq!(burst.bytes(), model.len(), "seed {seed}");
                }
            }
            assert!(held.runs.is_empty(), "seed {seed}");
        }
    }
}
