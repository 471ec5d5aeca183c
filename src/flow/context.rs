//! What the links of one worker have in common.

use std::sync::Arc;
use std::time::Duration;

use super::deflate::Packer;
use super::{Budget, Counters, Ring, Store};
use crate::base::tick::Tick;

/// A worker that has had no idle moment for this long stops compressing until it has one.
const HURRY_AFTER: Duration = Duration::from_millis(20);
/// This many bytes of queries deflate to about one full packet.
const FULL_PACKET: usize = 2200;

/// What all the links of one worker share while sending.
#[derive(Debug)]
pub struct Context {
    pub now: Tick,
    pub counters: Counters,
    pub store: Store,
    /// How long the worker's last turn took. So much of a round trip may be our own doing.
    pub(super) own_delay: Duration,
    pub(super) packer: Packer,
    /// An empty ring, lent to each link that keeps up.
    pub(super) hot_ring: Ring,
}

impl Context {
    pub fn new(budget: &Arc<Budget>) -> Context {
        Context {
            now: Tick::ZERO,
            counters: Counters::default(),
            store: Store::new(budget),
            own_delay: Duration::ZERO,
            packer: Packer::default(),
            hot_ring: Ring::new(budget),
        }
    }

    /// The bytes of requests that wait for no more company. A hurried worker saves system calls.
    #[inline]
    pub(super) fn full_batch(&self) -> usize {
        if self.packer.is_hurried() { 3 * FULL_PACKET } else { FULL_PACKET }
    }

    /// Gives back memory that has not been needed since the last call.
    pub fn trim(&mut self) {
        self.store.trim();
        self.hot_ring.trim();
    }

    /// Notes how long the worker's last turn took.
    pub fn on_turn_end(&mut self, took: Duration) {
        self.own_delay = took;
    }

    /// Notes for how long the worker has had no idle moment.
    #[inline]
    pub fn on_busy(&mut self, busy_for: Duration) {
        self.packer.set_hurried(busy_for >= HURRY_AFTER);
    }
}
