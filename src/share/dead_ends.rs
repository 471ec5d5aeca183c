//! The addresses that pushes have had us call in vain. Anyone can forge a push, and could otherwise
//! keep our few callers waiting on a host that never answers.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Short, since the downloader may be opening its port meanwhile.
const LIFETIME: Duration = Duration::from_secs(120);
const CAPACITY: usize = 256;

/// Each with the time of its failure, oldest first.
#[derive(Debug, Default)]
pub struct DeadEnds(Mutex<VecDeque<(SocketAddr, Instant)>>);

impl DeadEnds {
    pub fn note(&self, addr: SocketAddr, now: Instant) {
        let mut failures = self.0.lock();
        if failures.len() == CAPACITY {
            failures.pop_front();
        }
        failures.push_back((addr, now));
    }

    pub fn contains(&self, addr: SocketAddr, now: Instant) -> bool {
        self.0.lock().iter().any(|&(failed, at)| failed == addr && now < at + LIFETIME)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_is_remembered_for_one_port_and_for_a_while() {
        let (dead_ends, now) = (DeadEnds::default(), Instant::now());
        let addr = |port| SocketAddr::from(([127, 0, 0, 1], port));
        dead_ends.note(addr(1), now);
        assert!(dead_ends.contains(addr(1), now + LIFETIME / 2));
        assert!(!dead_ends.contains(addr(2), now) && !dead_ends.contains(addr(1), now + LIFETIME));
        (2..1000).for_each(|port| dead_ends.note(addr(port), now));
        assert_eq!(dead_ends.0.lock().len(), CAPACITY);
    }
}
