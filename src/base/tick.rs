//! Time as a parameter, so that the simulator and the tests can supply their own.

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

/// A moment, counted from when the servent started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tick {
    micros: u64,
}

impl Tick {
    pub const ZERO: Tick = Tick { micros: 0 };
    pub const NEVER: Tick = Tick { micros: u64::MAX };

    pub const fn from_micros(micros: u64) -> Tick {
        Tick { micros }
    }

    pub const fn as_micros(self) -> u64 {
        self.micros
    }

    /// The last moment up to this one that is a whole number of `step`s from the start.
    #[inline]
    pub fn rounded_down(self, step: Duration) -> Tick {
        Tick { micros: self.micros - self.micros.checked_rem(step.as_micros() as u64).unwrap_or(0) }
    }
}

impl Add<Duration> for Tick {
    type Output = Tick;

    #[inline]
    fn add(self, later: Duration) -> Tick {
        Tick { micros: self.micros.saturating_add(later.as_micros().try_into().unwrap_or(u64::MAX)) }
    }
}

impl AddAssign<Duration> for Tick {
    fn add_assign(&mut self, later: Duration) {
        *self = *self + later;
    }
}

/// Zero if `earlier` is in fact later, as another worker's reading of the clock can be.
impl Sub for Tick {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Tick) -> Duration {
        Duration::from_micros(self.micros.saturating_sub(earlier.micros))
    }
}
