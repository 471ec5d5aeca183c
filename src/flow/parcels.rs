//! One copy of a run of queries, for all the links on which it must wait.
//!
//! When a flood starts, every window is shut at once. A copy for each link would then cost more
//! than relaying, mostly in page faults, just when the worker has to be quick to open them.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::budget::{Budget, Lease};
use crate::wire::Frames;

/// A shorter run is no larger than a note of it, and a note can't describe a longer one.
const RUN_SIZES: std::ops::RangeInclusive<usize> = 128..=u16::MAX as usize;
/// Parcels are cut from blocks. A block is used again once none of its parcels waits anywhere.
const BLOCK: usize = 1024 * 1024;
const MAX_BLOCKS: usize = 8;

/// Whole messages with one hop count.
#[derive(Debug, Default)]
pub(super) struct Parcel {
    pub bytes: Bytes,
    pub messages: usize,
    pub hops: u8,
}

/// One worker's parcels.
#[derive(Debug)]
pub(super) struct Parcels {
    /// The last one is being filled.
    blocks: VecDeque<BytesMut>,
    last: Parcel,
    lease: Lease,
    used: bool,
}

impl Parcels {
    pub fn new(budget: &Arc<Budget>) -> Parcels {
        Parcels { blocks: VecDeque::new(), last: Parcel::default(), lease: Lease::new(budget), used: false }
    }

    /// A parcel that holds `run`, which is the last one again if it can be. `None` if the run does
    /// not suit one. Its bytes are empty if there is no room for them.
    pub fn holding(&mut self, run: &[u8]) -> Option<&Parcel> {
        if self.last.bytes != run {
            self.last = Parcel::default();
            let hops = Frames(run).next().filter(|_| RUN_SIZES.contains(&run.len()))?.header().hops;
            let messages =
                Frames(run).try_fold(0, |count, frame| (frame.header().hops == hops).then_some(count + 1))?;
            let bytes = self.block_with_room(run.len()).map_or_else(Bytes::new, |block| {
                block.extend_from_slice(run);
                block.split().freeze()
            });
            self.last = Parcel { bytes, messages, hops };
        }
        self.used = true;
        Some(&self.last)
    }

    fn block_with_room(&mut self, len: usize) -> Option<&mut BytesMut> {
        if self.blocks.back().is_none_or(|block| block.capacity() < len) {
            let count = self.blocks.len();
            let block = match self.blocks.iter_mut().position(|block| block.try_reclaim(BLOCK)) {
                Some(free) => self.blocks.remove(free)?,
                None if count < MAX_BLOCKS && self.lease.grow_to((count + 1) * BLOCK) => {
                    BytesMut::with_capacity(BLOCK)
                }
                None => return None,
            };
            self.blocks.push_back(block);
        }
        self.blocks.back_mut()
    }

    /// Gives back the free blocks if no run has waited since the last call.
    pub fn trim(&mut self) {
        if !std::mem::take(&mut self.used) {
            self.last = Parcel::default();
            self.blocks.retain_mut(|block| !block.try_reclaim(BLOCK));
            self.lease.shrink_to(self.blocks.len() * BLOCK);
        }
    }
}
