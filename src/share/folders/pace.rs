//! How long a recurring chore rests.

use std::time::{Duration, Instant};

use crate::sys::process::thread_cpu_time;

const REST_PER_WORK: u32 = 20;
const LONGEST_REST: Duration = Duration::from_secs(10);

/// The rest is a multiple of the CPU time that the chore took, so a large share is looked at less often
/// rather than at a greater cost. Waiting for a slow drive earns none.
pub struct Pace {
    pub ended: Instant,
    pub rested: Instant,
}

impl Pace {
    pub fn new() -> Pace {
        Pace { ended: Instant::now(), rested: Instant::now() }
    }

    /// After a chore that began when [`thread_cpu_time`] was `started`.
    pub fn after(started: Duration) -> Pace {
        let rest = LONGEST_REST.min(thread_cpu_time().saturating_sub(started) * REST_PER_WORK);
        Pace { ended: Instant::now(), rested: Instant::now() + rest }
    }

    /// When the chore is due again, if it is wanted every `period`.
    pub fn due(&self, period: Duration) -> Instant {
        self.rested.max(self.ended + period)
    }
}
