//! One copy of a run of queries, for all the links on which it must wait.
//!
//! When a flood starts, every window is shut at once. A copy for each link would then cost more
//! than relaying, mostly in page faults, just when the worker has to be quick to open them.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::budget::{Budget, Lease};
use crate::wire::{Frame, Frames};

/// Parcels are cut from blocks. A block is used again once none of its parcels waits anywhere.
const BLOCK: usize = 1024 * 1024;
const MAX_BLOCKS: usize = 32;

/// A run of whole messages.
#[derive(Clone, Debug, Default)]
pub(super) struct Parcel {
    /// Empty if there was no room for them.
    pub bytes: Bytes,
    pub messages: usize,
    /// Their hop count, if all have the same.
    pub hops: Option<u8>,
}

impl Parcel {
    #[inline]
    pub fn is(&self, other: &Parcel) -> bool {
        std::ptr::eq::<[u8]>(&*self.bytes, &*other.bytes)
    }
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

    /// A parcel that holds `run`, which is the last one again if it can be.
    #[inline]
    pub fn holding(&mut self, run: &[u8]) -> &Parcel {
        if self.last.bytes != run {
            self.wrap(run);
        }
        self.used = true;
        &self.last
    }

    fn wrap(&mut self, run: &[u8]) {
        self.last = Parcel::default();
        let (mut messages, mut hops) = (0, None);
        for header in Frames(run).map(Frame::header) {
            hops = (messages == 0 || hops == Some(header.hops)).then_some(header.hops);
            messages += 1;
        }
        let bytes = self.block_with_room(run.len()).map_or_else(Bytes::new, |block| {
            block.extend_from_slice(run);
            block.split().freeze()
        });
        self.last = Parcel { bytes, messages, hops };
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
