//! Everything on its way in on one link.

use std::ops::AddAssign;
use std::time::Duration;

use super::lag::Lag;
use super::meter::Epoch;
use super::q_algorithm::QAlgorithm;
use super::{Decoder, FlowStatus, LinkSize};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;

/// What one link may add to the batches of a worker that is behind, before it must wait for it.
const CROWDING_LIMIT: usize = 4096;

/// What input makes a worker do. The unit is the cost of one delivery: one request for one link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Work(usize);

impl Work {
    /// What one link, or one batch from another worker, may cause in a turn: about a millisecond's worth.
    pub const SHARE: Work = Work(32 * 1024);
    /// Searching our own files for a query, or starting a dynamic query.
    pub const SEARCH: Work = Work(256);

    pub fn of_deliveries(count: usize) -> Work {
        Work(count)
    }

    /// Inflating, framing and looking up this many bytes of messages.
    pub fn of_reading(bytes: usize) -> Work {
        Work(bytes / 8)
    }
}

impl AddAssign for Work {
    #[inline]
    fn add_assign(&mut self, more: Work) {
        self.0 += more.0;
    }
}

/// The receiving side of a link.
#[derive(Debug, Default)]
pub struct Ingress {
    /// Lent out while the link is being read.
    decoder: Decoder,
    /// The work that it has caused in this turn.
    caused: Work,
    /// The bytes that it has posted to other workers since they fell behind.
    crowding: usize,
    lag: Lag,
    q: QAlgorithm,
    heard_at: Tick,
}

impl Ingress {
    pub fn new(now: Tick, size: LinkSize, deflated: bool) -> Ingress {
        Ingress { decoder: Decoder::new(size, deflated), heard_at: now, ..Ingress::default() }
    }

    pub fn decoder(&self) -> &Decoder {
        &self.decoder
    }

    /// Lends out the decoder, so that the link stays within reach while its messages are handled.
    pub fn begin_turn(&mut self, now: Tick, others_are_behind: bool) -> Decoder {
        self.heard_at = now;
        self.caused = Work::default();
        if !others_are_behind {
            self.crowding = 0;
        }
        std::mem::take(&mut self.decoder)
    }

    /// Counts work that it has caused here, and bytes that it has posted to workers that are behind.
    /// Returns whether its turn goes on.
    pub fn charge(&mut self, work: Work, crowding: usize) -> bool {
        self.caused += work;
        self.crowding += crowding;
        self.caused < Work::SHARE && !self.has_crowded()
    }

    pub fn end_turn(&mut self, decoder: Decoder) {
        self.decoder = decoder;
    }

    /// Whether it must not be read until the other workers have caught up.
    pub fn has_crowded(&self) -> bool {
        self.crowding >= CROWDING_LIMIT
    }

    pub fn heard_at(&self) -> Tick {
        self.heard_at
    }

    /// How long the worker has been behind with this link's input.
    pub fn lag(&self, now: Tick) -> Duration {
        self.lag.get(now)
    }

    /// Whether the queries of the turn that starts with `len` new bytes must be dropped, because the
    /// link sends more than we can relay. Our oldest ping to it has been out for `unanswered`.
    pub fn is_overloading(&mut self, now: Tick, len: usize, unanswered: Duration) -> bool {
        self.lag.sheds(now, self.decoder.unread() + len, unanswered)
    }

    /// A turn has ended, with or without `more` input waiting.
    pub fn on_read_end(&mut self, now: Tick, more: bool) {
        self.lag.on_read_end(now, more);
    }

    /// Whether a request may be passed on, given what the link can carry of replies.
    #[inline]
    pub fn admit_request(&mut self, now: Tick, hops: u8) -> bool {
        self.q.admit(now, hops)
    }

    /// Counts a reply that is meant for this link.
    pub fn on_reply(&mut self, source: LinkId, len: usize) {
        self.q.on_reply(source, len);
    }

    /// Revises how many requests are passed on, given how the link's sending side has done.
    pub fn on_epoch(&mut self, now: Tick, epoch: Epoch) {
        self.q.on_epoch(now, epoch.load);
    }

    /// Adds the Q-algorithm's figures to the sending side's.
    pub fn status(&self, sending: FlowStatus) -> FlowStatus {
        FlowStatus { capacity: self.q.capacity(), request_limit: self.q.limit(), ..sending }
    }

    pub fn trim(&mut self) {
        self.decoder.trim();
    }
}
