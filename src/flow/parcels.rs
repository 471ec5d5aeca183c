//! One copy of a run of queries, for all the links on which it must wait.
//!
//! When a flood starts, every window is shut at once. A copy for each link would then cost more
//! than relaying, mostly in page faults, just when the worker has to be quick to open them.

use std::collections::VecDeque;
use std::sync::Arc;

use super::budget::{Budget, Lease};
use crate::wire::Frames;

/// Parcels come in powers of two between these. A shorter run is no larger than a note of it.
const SMALLEST: usize = 128;
const LARGEST: usize = 32 * 1024;
const SIZES: usize = (LARGEST / SMALLEST).ilog2() as usize + 1;
/// The most that the parcels of one size take.
const MAX_SHELF: usize = 8 * 1024 * 1024;

/// Whole messages with one hop count.
#[derive(Debug)]
pub struct Parcel {
    pub(super) bytes: Vec<u8>,
    pub(super) messages: usize,
    pub(super) hops: u8,
}

/// The parcels of one size, least recently filled first. One that no queue holds is free.
#[derive(Debug)]
struct Shelf {
    parcels: VecDeque<Arc<Parcel>>,
    lease: Lease,
    filled: usize,
}

impl Shelf {
    fn take(&mut self, size: usize) -> Option<Arc<Parcel>> {
        // The second try gets past a parcel that one slow link still holds.
        for _ in 0..self.parcels.len().min(2) {
            if let Some(free) = self.parcels.pop_front_if(|oldest| Arc::strong_count(oldest) == 1) {
                return Some(free);
            }
            self.parcels.rotate_left(1);
        }
        let bytes = (self.parcels.len() + 1) * size;
        let granted = bytes <= MAX_SHELF && self.lease.grow_to(bytes);
        granted.then(|| Arc::new(Parcel { bytes: Vec::with_capacity(size), messages: 0, hops: 0 }))
    }
}

/// One worker's parcels, which are reused.
#[derive(Debug)]
pub(super) struct Parcels([Shelf; SIZES]);

impl Parcels {
    pub fn new(budget: &Arc<Budget>) -> Parcels {
        Parcels(std::array::from_fn(|_| Shelf {
            parcels: VecDeque::new(),
            lease: Lease::new(budget),
            filled: 0,
        }))
    }

    /// A parcel that holds `run`, which is the last one again if it can be. `None` if the run does
    /// not suit one or there is no room, and then each link copies it.
    pub fn holding(&mut self, run: &[u8]) -> Option<&Arc<Parcel>> {
        let size = Some(run.len()).filter(|len| (SMALLEST..=LARGEST).contains(len))?.next_power_of_two();
        let shelf = &mut self.0[(size / SMALLEST).ilog2() as usize];
        if shelf.parcels.back().is_none_or(|last| last.bytes != run) {
            let hops = Frames(run).next()?.header().hops;
            let messages =
                Frames(run).try_fold(0, |count, frame| (frame.header().hops == hops).then_some(count + 1))?;
            let mut shared = shelf.take(size)?;
            let parcel = Arc::get_mut(&mut shared).expect("a free parcel");
            run.clone_into(&mut parcel.bytes);
            (parcel.messages, parcel.hops) = (messages, hops);
            shelf.parcels.push_back(shared);
            shelf.filled += 1;
        }
        shelf.parcels.back()
    }

    /// Gives back the free parcels that have not been needed since the last call.
    pub fn trim(&mut self) {
        for (at, shelf) in self.0.iter_mut().enumerate() {
            let mut surplus = shelf.parcels.len().saturating_sub(std::mem::take(&mut shelf.filled));
            shelf.parcels.retain(|parcel| {
                let goes = surplus > 0 && Arc::strong_count(parcel) == 1;
                surplus -= usize::from(goes);
                !goes
            });
            shelf.lease.shrink_to(shelf.parcels.len() * (SMALLEST << at));
        }
    }
}
