//! Scenarios: plans with slow, distant and greedy neighbours, and what must hold in each.

mod flow;
mod isolation;

use std::ops::Range;
use std::time::Duration;

use crate::report::condition::Condition;
use crate::report::outcome::Outcome;
use crate::traffic::plan::{Habits, Links, Plan};

/// A 56k modem, in bytes a second.
const MODEM_SPEED: u32 = 7_000;
const FLOOD_RATE: f64 = 2_000.0;

pub fn all() -> impl Iterator<Item = &'static Scenario> {
    flow::ALL.iter().chain(&isolation::ALL)
}

pub struct Scenario {
    pub name: &'static str,
    pub about: &'static str,
    /// The fixed window that the relay must have, if any.
    pub window: Option<usize>,
    pub plan: fn(&mut Plan),
    pub conditions: fn(&Outcome) -> Vec<Condition>,
}

const fn scenario(
    name: &'static str,
    about: &'static str,
    plan: fn(&mut Plan),
    conditions: fn(&Outcome) -> Vec<Condition>,
) -> Scenario {
    Scenario { name, about, window: None, plan, conditions }
}

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn seconds(range: Range<u64>) -> Range<Duration> {
    Duration::from_secs(range.start)..Duration::from_secs(range.end)
}

fn fast(plan: &mut Plan, name: &'static str) -> Links {
    plan.add(name, 1, Habits::default())
}

fn modem(plan: &mut Plan, until: u64) -> Links {
    plan.add("modem", 1, Habits { slow: Some((MODEM_SPEED, seconds(0..until))), ..Habits::default() })
}

const FOR_EVER: u64 = u64::MAX;
