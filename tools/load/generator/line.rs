//! Slowness and distance, which loopback lacks.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Paces reading like a modem: in small pieces, with no credit saved up while the line is idle.
pub struct Modem {
    free_at: Instant,
    idle: bool,
}

impl Modem {
    const PIECES_PER_SECOND: u32 = 100;
    /// While bytes wait, the line is not charged for this much of the generator's own lateness.
    const SLACK: Duration = Duration::from_millis(20);

    pub fn new(now: Instant) -> Modem {
        Modem { free_at: now, idle: true }
    }

    /// How many bytes may be read now.
    pub fn allowance(&self, now: Instant, speed: u32) -> usize {
        if now < self.free_at { 0 } else { speed.div_ceil(Self::PIECES_PER_SECOND) as usize }
    }

    pub fn charge(&mut self, now: Instant, speed: u32, bytes: usize) {
        let idle = bytes < self.allowance(now, speed);
        let began = if self.idle { now } else { self.free_at.max(now - Self::SLACK) };
        *self = Modem { free_at: began + Duration::from_secs(bytes as u64) / speed, idle };
    }
}

/// Things on their way, which all take the same time.
pub struct InTransit<T>(VecDeque<(Instant, T)>);

impl<T> InTransit<T> {
    pub fn new() -> Self {
        InTransit(VecDeque::new())
    }

    pub fn push(&mut self, arrival: Instant, item: T) {
        self.0.push_back((arrival, item));
    }

    pub fn arrived(&self, now: Instant) -> Option<&T> {
        self.0.front().filter(|(arrival, _)| *arrival <= now).map(|(_, item)| item)
    }

    pub fn pop_arrived(&mut self, now: Instant) -> Option<T> {
        self.arrived(now)?;
        self.0.pop_front().map(|(_, item)| item)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_modem_keeps_its_speed_and_saves_nothing_up() {
        let start = Instant::now();
        let mut modem = Modem::new(start);
        let mut read_during = |millis: std::ops::Range<u64>| {
            let read = |now| {
                let bytes = modem.allowance(now, 7_000);
                if bytes > 0 {
                    modem.charge(now, 7_000, bytes);
                }
                bytes
            };
            millis.step_by(3).map(|ms| start + Duration::from_millis(ms)).map(read).sum::<usize>()
        };
        assert_eq!(read_during(60_000..60_010), 70);
        assert_eq!(read_during(60_010..61_000), 7_000 - 70);
    }
}
