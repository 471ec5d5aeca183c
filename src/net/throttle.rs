//! `--max-upload`: one allowance for all that we send, in which the relay comes first.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::bucket::{Allowance, Bucket};
use crate::base::tick::Tick;

/// The bucket holds this much time's worth.
const BURST: Duration = Duration::from_millis(50);
/// The part of the bucket that one link, or one transfer, takes in a turn.
const TURN: f64 = 1.0 / 8.0;

#[derive(Debug)]
struct Limit {
    allowance: Allowance,
    bucket: Mutex<Bucket>,
    started: Instant,
}

/// Without a limit it takes no lock.
#[derive(Debug, Default)]
pub struct Throttle(Option<Limit>);

impl Limit {
    /// Takes up to a turn's worth of `wanted`, if that leaves the part `reserve` of the bucket.
    fn take(&self, wanted: usize, reserve: f64) -> usize {
        let amount = (wanted as f64).min(self.allowance.burst * TURN).ceil();
        let allowance = Allowance { burst: self.allowance.burst * (1.0 - reserve), ..self.allowance };
        let granted = self.bucket.lock().try_spend(Tick::ZERO + self.started.elapsed(), allowance, amount);
        if granted { amount as usize } else { 0 }
    }
}

impl Throttle {
    pub fn new(bytes_per_second: Option<u64>) -> Throttle {
        Throttle(bytes_per_second.map(|rate| {
            let per_second = rate.max(1) as f64;
            let burst = (per_second * BURST.as_secs_f64()).max(64.0);
            Limit {
                allowance: Allowance { per_second, burst },
                bucket: Mutex::default(),
                started: Instant::now(),
            }
        }))
    }

    /// How much of `wanted` a link may write now.
    #[inline]
    pub(super) fn take_for_relay(&self, wanted: usize) -> usize {
        self.0.as_ref().map_or(wanted, |limit| limit.take(wanted, 0.0))
    }

    /// Gives back what a link has not used, or charges what TLS has added.
    #[inline]
    pub(super) fn settle(&self, granted: usize, used: usize) {
        if let Some(limit) = &self.0 {
            limit.bucket.lock().spend(used as f64 - granted as f64);
        }
    }

    /// Counts a datagram, which can't be sent in part. Links and transfers then wait the longer.
    pub(super) fn charge(&self, bytes: usize) {
        if let Some(limit) = &self.0 {
            limit.bucket.lock().spend(bytes as f64);
        }
    }

    /// Whether a link would get a whole turn.
    pub(super) fn has_room(&self) -> bool {
        let granted = self.take_for_relay(usize::MAX);
        self.settle(granted, 0);
        granted > 0
    }

    /// Waits until a file transfer may send `bytes`. It draws only on the top half of the bucket,
    /// which a relay that wants more never lets fill.
    pub fn take_for_transfer(&self, mut bytes: usize) {
        let Some(limit) = &self.0 else { return };
        while bytes > 0 {
            match limit.take(bytes, 0.5) {
                0 => std::thread::sleep(BURST.mul_f64(TURN)),
                granted => bytes -= granted,
            }
        }
    }

    /// The most that a transfer should write at once, for the rate to be even.
    pub fn piece(&self) -> usize {
        self.0.as_ref().map_or(usize::MAX, |limit| limit.allowance.burst as usize)
    }
}
