//! What a link has been seen to carry, and whether it has stalled.

use std::time::Duration;

use crate::base::tick::Tick;

/// A link that has something to send and gets nowhere for this long is closed.
pub const STALL_LIMIT: Duration = Duration::from_secs(30);
/// The period over which a link's rate is taken.
pub(super) const EPOCH: Duration = Duration::from_millis(500);

/// How a link did during one epoch, in bytes a second.
#[derive(Clone, Copy, Debug)]
pub enum Load {
    /// Messages waited throughout, and it carried this.
    Full { rate: f64 },
    /// It had time to spare, and the slowest of its bursts went at this rate.
    Spare { drain_rate: f64 },
}

/// An epoch that has ended.
#[derive(Clone, Copy, Debug)]
pub struct Epoch {
    pub(super) bytes: usize,
    pub(super) took: Duration,
    /// `None` if the link was seen to carry nothing.
    pub(super) load: Option<Load>,
}

#[derive(Debug)]
pub(super) struct Meter {
    epoch_start: Tick,
    /// When the last bytes before this epoch were confirmed. A rate between confirmations is exact.
    measured_from: Tick,
    bytes: usize,
    slowest_drain: f64,
    /// When the neighbour was last seen to take bytes.
    confirmed_at: Tick,
    /// When it last did that, or had none to take.
    unstalled_at: Tick,
}

impl Meter {
    pub fn new(now: Tick) -> Meter {
        Meter {
            epoch_start: now,
            measured_from: now,
            bytes: 0,
            slowest_drain: f64::INFINITY,
            confirmed_at: now,
            unstalled_at: now,
        }
    }

    /// The neighbour has taken `bytes`, at `drain_rate` bytes a second if that is known.
    pub fn confirm(&mut self, now: Tick, bytes: usize, drain_rate: Option<f64>) {
        self.bytes += bytes;
        self.slowest_drain = self.slowest_drain.min(drain_rate.unwrap_or(f64::INFINITY));
        self.confirmed_at = now;
        self.unstalled_at = now;
    }

    /// The link has nothing to send.
    pub fn rest(&mut self, now: Tick) {
        self.unstalled_at = now;
    }

    pub fn is_stalled(&self, now: Tick) -> bool {
        now - self.unstalled_at > STALL_LIMIT
    }

    /// Ends the epoch if it is over. Messages have waited for the link since `waiting_since`.
    pub fn end_epoch(&mut self, now: Tick, waiting_since: Option<Tick>) -> Option<Epoch> {
        let took = Some(now - self.epoch_start).filter(|&took| took >= EPOCH)?;
        let load = match waiting_since.filter(|&since| since <= self.epoch_start) {
            Some(since) => {
                let measured = (self.confirmed_at - self.measured_from.max(since)).max(EPOCH / 2);
                Load::Full { rate: self.bytes as f64 / measured.as_secs_f64() }
            }
            None => Load::Spare { drain_rate: self.slowest_drain },
        };
        let epoch = Epoch { bytes: self.bytes, took, load: (self.bytes > 0).then_some(load) };
        self.epoch_start = now;
        self.measured_from = self.confirmed_at;
        self.bytes = 0;
        self.slowest_drain = f64::INFINITY;
        Some(epoch)
    }
}
