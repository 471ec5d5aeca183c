//! A token bucket, for whatever a peer may do only so often.

use crate::base::tick::Tick;

/// How much is allowed over time, and how much at once.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    pub per_second: f64,
    pub burst: f64,
}

/// What has been spent of an [`Allowance`]. It starts full.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bucket {
    spent: f64,
    at: Tick,
}

impl Bucket {
    /// What may be spent now.
    pub fn left(&mut self, now: Tick, allowance: Allowance) -> f64 {
        self.spent = (self.spent - (now - self.at).as_secs_f64() * allowance.per_second).max(0.0);
        self.at = self.at.max(now);
        allowance.burst - self.spent
    }

    /// Spends without asking. A negative amount is a refund.
    pub fn spend(&mut self, amount: f64) {
        self.spent += amount;
    }

    pub fn try_spend(&mut self, now: Tick, allowance: Allowance, amount: f64) -> bool {
        let allowed = self.left(now, allowance) >= amount;
        if allowed {
            self.spend(amount);
        }
        allowed
    }
}
