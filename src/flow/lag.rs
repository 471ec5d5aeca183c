//! How far a worker is behind with one link's input.

use std::time::Duration;

use crate::base::tick::Tick;

/// A link whose input waits this long sends more than we can relay. Its pongs and hits are stuck
/// behind its queries, so those are shed.
const OVERLOAD_AFTER: Duration = Duration::from_millis(250);
/// Until that long has passed without shedding, the overload is taken to go on, and input may wait
/// only this long. Hits must get through before the flood has pushed out their routes.
const OVERLOADED_WAIT: Duration = Duration::from_millis(20);
/// Even then one read in this many is relayed, which keeps the worker as busy as before.
const RELAYED_READS: u32 = 8;
/// A read smaller than this is not part of a flood.
const LARGE_READ: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct Lag {
    since: Option<Tick>,
    last_read: Tick,
    last_was_short: bool,
    overloaded_reads: u32,
    overloaded_until: Tick,
}

impl Lag {
    pub fn get(&self, now: Tick) -> Duration {
        self.since.filter(|_| !self.is_quiet(now)).map_or(Duration::ZERO, |since| now - since)
    }

    /// Whether the link has paused, and so has no backlog. After a full read the pause is ours.
    fn is_quiet(&self, now: Tick) -> bool {
        self.last_was_short && now - self.last_read >= OVERLOAD_AFTER / 2
    }

    /// Decides whether the queries in these `len` bytes are shed. A worker that is catching up has been
    /// behind for longer than its input waits, which the `unanswered` time of the link's oldest ping bounds.
    pub fn sheds(&mut self, now: Tick, len: usize, unanswered: Duration) -> bool {
        let patience = if now < self.overloaded_until { OVERLOADED_WAIT } else { OVERLOAD_AFTER };
        if len < LARGE_READ || self.get(now).min(unanswered) <= patience {
            return false;
        }
        self.overloaded_until = now + OVERLOAD_AFTER;
        self.overloaded_reads = self.overloaded_reads.wrapping_add(1);
        !self.overloaded_reads.is_multiple_of(RELAYED_READS)
    }

    /// One short read proves nothing: the backlog may be in the sender's kernel, held up by ours.
    pub fn on_read_end(&mut self, now: Tick, more: bool) {
        if self.is_quiet(now) || (!more && self.last_was_short) {
            self.since = None;
        }
        if more {
            self.since.get_or_insert(now);
        }
        self.last_read = now;
        self.last_was_short = !more;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads once a millisecond, and counts the reads that are relayed.
    fn read(lag: &mut Lag, millis: std::ops::Range<u64>, len: usize, more: impl Fn(u64) -> bool) -> usize {
        let relayed = millis.filter(|&at| {
            let now = Tick::from_micros(at * 1000);
            let shed = lag.sheds(now, len, Duration::MAX);
            lag.on_read_end(now, more(at));
            !shed
        });
        relayed.count()
    }

    #[test]
    fn only_a_lasting_backlog_is_shed() {
        let mut lag = Lag::default();
        assert_eq!(read(&mut lag, 0..251, 32_768, |_| true), 251);
        assert_eq!(read(&mut lag, 251..331, 32_768, |at| at % 3 != 2), 10);
        assert_eq!(read(&mut lag, 331..333, 64, |_| false), 2);
        assert_eq!(read(&mut lag, 333..354, 32_768, |_| true), 21);
        assert_eq!(read(&mut lag, 354..434, 32_768, |_| true), 10, "a relapse is shed sooner");
        assert_eq!(read(&mut lag, 600..680, 32_768, |at| at < 679), 10, "a slow round is no pause");
        assert_eq!(read(&mut lag, 1000..1250, 32_768, |_| true), 250);
    }

    #[test]
    fn nothing_is_shed_while_pongs_get_through_in_time() {
        let mut lag = Lag::default();
        for now in (0..1000).map(|at| Tick::from_micros(at * 1000)) {
            assert!(!lag.sheds(now, 32_768, OVERLOAD_AFTER));
            lag.on_read_end(now, true);
        }
    }
}
