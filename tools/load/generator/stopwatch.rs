//! Times the relay's pongs.

use std::time::{Duration, Instant};

use filbert::wire::Guid;

#[derive(Default)]
pub struct Stopwatch {
    /// The oldest first.
    unanswered: Vec<(Guid, Instant)>,
    last_ping: Option<Instant>,
    slowest: Duration,
}

impl Stopwatch {
    /// Says whether it is time for another ping, and if so starts to time it.
    pub fn start(&mut self, ping: Guid, now: Instant, every: Duration) -> bool {
        let due = self.last_ping.is_none_or(|last| now >= last + every);
        if due {
            self.last_ping = Some(now);
            self.unanswered.push((ping, now));
        }
        due
    }

    pub fn stop(&mut self, pong: Guid, now: Instant) {
        if let Some(place) = self.unanswered.iter().position(|&(ping, _)| ping == pong) {
            let (_, sent) = self.unanswered.remove(place);
            self.slowest = self.slowest.max(now - sent);
        }
    }

    /// A pong that never comes counts for as long as it has been awaited.
    pub fn longest_wait(&self, now: Instant) -> Duration {
        self.unanswered.first().map_or(self.slowest, |&(_, sent)| self.slowest.max(now - sent))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_and_missing_pongs_both_count() {
        let (mut stopwatch, start, ms) = (Stopwatch::default(), Instant::now(), Duration::from_millis);
        assert!(stopwatch.start(Guid([1; 16]), start, ms(50)));
        assert!(!stopwatch.start(Guid([2; 16]), start + ms(49), ms(50)));
        assert!(stopwatch.start(Guid([3; 16]), start + ms(50), ms(50)));
        stopwatch.stop(Guid([1; 16]), start + ms(70));
        assert_eq!(stopwatch.longest_wait(start + ms(80)), ms(70));
        assert_eq!(stopwatch.longest_wait(start + ms(950)), ms(900));
    }
}
