//! What the links of one worker have in common.

use std::sync::Arc;
use std::time::Duration;

use super::burst::Held;
use super::deflate::Packer;
use super::parcels::Parcels;
use super::{Budget, Counters, Spool};
use crate::base::tick::Tick;

/// What all the links of one worker share while sending.
#[derive(Debug)]
pub struct Context {
    pub now: Tick,
    /// How long the worker's last turn took. So much of a round trip may be our own doing.
    pub own_delay: Duration,
    pub counters: Counters,
    pub spool: Spool,
    pub(super) parcels: Parcels,
    pub(super) held: Held,
    pub(super) waiting_links: usize,
    pub(super) packer: Packer,
    /// Messages that have left a queue and are about to enter a ring together.
    pub(super) staged: Vec<u8>,
}

impl Context {
    pub fn new(budget: &Arc<Budget>) -> Context {
        Context {
            now: Tick::ZERO,
            own_delay: Duration::ZERO,
            counters: Counters::default(),
            spool: Spool::default(),
            parcels: Parcels::new(budget),
            held: Held::default(),
            waiting_links: 0,
            packer: Packer::default(),
            staged: Vec::new(),
        }
    }

    /// Gives back memory that has not been needed since the last call.
    pub fn trim(&mut self) {
        self.parcels.trim();
        self.held.trim();
    }
}
