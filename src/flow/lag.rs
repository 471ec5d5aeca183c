//! How far a worker is behind with one link's input.

use std::time::Duration;

use crate::tick::Tick;

/// A link that we have not caught up with for this long sends more than we can relay. Its pongs and
/// hits are stuck behind its queries, so those are shed until we have caught up.
const OVERLOAD_AFTER: Duration = Duration::from_millis(200);
/// Even then one read in this many is relayed, which keeps the worker as busy as before.
const RELAYED_READS: u32 = 8;
/// A read smaller than this is not part of a flood.
const LARGE_READ: usize = 4096;
/// A link that has been quiet for this long has no backlog.
const QUIET: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub struct Lag {
    since: Option<Tick>,
    last_read: Tick,
    last_was_short: bool,
    overloaded_reads: u32,
    shedding: bool,
}

impl Lag {
    pub fn get(&self, now: Tick) -> Duration {
        self.since.filter(|_| now - self.last_read < QUIET).map_or(Duration::ZERO, |since| now - since)
    }

    /// Decides whether the queries in these `len` bytes are shed.
    pub fn on_input(&mut self, now: Tick, len: usize) {
        let overloaded = len >= LARGE_READ && self.get(now) > OVERLOAD_AFTER;
        self.overloaded_reads = self.overloaded_reads.wrapping_add(overloaded.into());
        self.shedding = overloaded && !self.overloaded_reads.is_multiple_of(RELAYED_READS);
    }

    #[inline]
    pub fn is_shedding(&self) -> bool {
        self.shedding
    }

    /// One short read proves nothing: the backlog may be in the sender's kernel, held up by ours.
    pub fn on_read_end(&mut self, now: Tick, more: bool) {
        if now - self.last_read >= QUIET || (!more && self.last_was_short) {
            self.since = None;
        }
        if more {
            self.since.get_or_insert(now);
        }
        (self.last_read, self.last_was_short) = (now, !more);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads once a millisecond, and counts the reads that are relayed.
    fn read(lag: &mut Lag, millis: std::ops::Range<u64>, len: usize, more: impl Fn(u64) -> bool) -> usize {
        let relayed = millis.filter(|&at| {
            let now = Tick::from_micros(at * 1000);
            lag.on_input(now, len);
            lag.on_read_end(now, more(at));
            !lag.is_shedding()
        });
        relayed.count()
    }

    #[test]
    fn only_a_lasting_backlog_is_shed() {
        let mut lag = Lag::default();
        assert_eq!(read(&mut lag, 0..201, 32_768, |_| true), 201);
        assert_eq!(read(&mut lag, 201..281, 32_768, |at| at % 3 != 0), 10);
        assert_eq!(read(&mut lag, 281..283, 64, |_| false), 2);
        assert_eq!(read(&mut lag, 283..483, 32_768, |_| true), 200);
        assert_eq!(read(&mut lag, 700..800, 32_768, |_| true), 100);
    }
}
