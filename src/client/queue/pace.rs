//! Two small clocks: when to try something again, and how fast bytes come.

use std::time::{Duration, Instant};

const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const RATE_PERIOD: Duration = Duration::from_secs(1);
/// Bytes are counted by the piece, so a slow source shows none for a while.
const LONGEST_RATE_PERIOD: Duration = Duration::from_secs(15);

/// Due at once, and then after pauses that double up to an hour.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retry {
    not_before: Option<Instant>,
    pub tries: u32,
}

impl Retry {
    /// How long until it is due.
    pub fn wait(&self, now: Instant) -> Duration {
        self.not_before.map_or(Duration::ZERO, |due| due.saturating_duration_since(now))
    }

    /// Counts a try that came to nothing.
    pub fn postpone(&mut self, now: Instant, first_pause: Duration) {
        let pause = first_pause.saturating_mul(2u32.saturating_pow(self.tries));
        self.not_before = Some(now + pause.min(LONGEST_PAUSE));
        self.tries = self.tries.saturating_add(1);
    }
}

/// The rate of a growing total, over the last whole period.
#[derive(Debug)]
pub struct Rate {
    since: Instant,
    total: u64,
    pub per_second: u64,
}

impl Rate {
    pub fn new(now: Instant) -> Rate {
        Rate { since: now, total: 0, per_second: 0 }
    }

    pub fn note(&mut self, now: Instant, total: u64) {
        let period = now - self.since;
        if period >= if total > self.total { RATE_PERIOD } else { LONGEST_RATE_PERIOD } {
            let per_second = ((total - self.total) as f64 / period.as_secs_f64()) as u64;
            *self = Rate { since: now, total, per_second };
        }
    }
}
