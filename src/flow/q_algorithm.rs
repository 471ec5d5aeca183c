//! The Q-algorithm: pass on only as many of a link's requests as it can carry the replies to.

use std::time::Duration;

use arrayvec::ArrayVec;

use super::meter::{EPOCH, Load};
use crate::base::bucket::{Allowance, Bucket};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;

/// What is kept of the counts each epoch. They then span about four seconds, which is long enough
/// for a reply to be counted against much the same requests that caused it.
const MEMORY: f64 = 0.88;
/// The part of the link that replies may be planned to take.
const REPLY_SHARE: f64 = 0.5;
/// The most that one source adds to the estimate, in bytes a request.
const SOURCE_CAP: f64 = 2048.0;
/// A source past this is flooding. Fewer requests would not stop it, so it is left to the fair
/// queue and adds nothing.
const FLOODING: f64 = 8192.0;
const TRACKED_SOURCES: usize = 8;
/// How long a measured capacity stands before signs of more are believed.
const HOLD: Duration = Duration::from_secs(3);
/// A capacity that has grown past this, in bytes a second, is no limit.
const UNLIMITED: f64 = 1e10;
const MAX_HOPS: f64 = 7.0;

#[derive(Debug, Default)]
pub(super) struct QAlgorithm {
    requests: f64,
    /// Reply bytes from the largest sources, and from all others.
    sources: ArrayVec<(LinkId, f64), TRACKED_SOURCES>,
    others: f64,
    /// Bytes a second, and when the link was last seen full.
    capacity: Option<(f64, Tick)>,
    /// Requests a second.
    limit: Option<f64>,
    passed: Bucket,
}

impl QAlgorithm {
    pub fn limit(&self) -> Option<f64> {
        self.limit
    }

    pub fn capacity(&self) -> Option<f64> {
        self.capacity.map(|(rate, _)| rate)
    }

    #[inline]
    pub fn admit(&mut self, now: Tick, hops: u8) -> bool {
        if let Some(per_second) = self.limit {
            // Each hop must leave more in the bucket, so the highest counts run dry first.
            let per_hop = (per_second / 20.0).max(0.5);
            let allowance = Allowance { per_second, burst: 1.0 + (MAX_HOPS + 1.0) * per_hop };
            if self.passed.left(now, allowance) < 1.0 + f64::from(hops).min(MAX_HOPS) * per_hop {
                return false;
            }
            self.passed.spend(1.0);
        }
        self.requests += 1.0;
        true
    }

    /// Counts a reply that was meant for the link, whether or not it will fit.
    pub fn on_reply(&mut self, source: LinkId, len: usize) {
        let len = len as f64;
        if let Some((_, bytes)) = self.sources.iter_mut().find(|(known, _)| *known == source) {
            *bytes += len;
        } else if self.sources.try_push((source, len)).is_err() {
            let smallest =
                self.sources.iter_mut().min_by(|a, b| a.1.total_cmp(&b.1)).expect("the list is full");
            self.others += std::mem::replace(smallest, (source, len)).1;
        }
    }

    pub fn on_epoch(&mut self, now: Tick, load: Option<Load>) {
        self.capacity = match (load, self.capacity) {
            (Some(Load::Full { rate }), Some((known, at))) if now - at < 2 * EPOCH => {
                Some(((rate + known) / 2.0, now))
            }
            (Some(Load::Full { rate }), _) => Some((rate, now)),
            (Some(Load::Spare { drain_rate }), Some((known, at)))
                if drain_rate > 2.0 * known && now - at > HOLD =>
            {
                (known < UNLIMITED).then_some((2.0 * known, at))
            }
            (_, unchanged) => unchanged,
        };
        let per_request = self.bytes_per_request();
        self.limit =
            self.capacity().filter(|_| per_request > 0.0).map(|rate| REPLY_SHARE * rate / per_request);

        self.requests *= MEMORY;
        self.others *= MEMORY;
        self.sources.iter_mut().for_each(|(_, bytes)| *bytes *= MEMORY);
    }

    fn bytes_per_request(&self) -> f64 {
        let requests = self.requests.max(1.0);
        let tracked = self.sources.iter().map(|(_, bytes)| bytes / requests);
        let tracked: f64 = tracked.filter(|&share| share < FLOODING).map(|share| share.min(SOURCE_CAP)).sum();
        tracked + (self.others / requests).min(TRACKED_SOURCES as f64 * SOURCE_CAP)
    }
}
