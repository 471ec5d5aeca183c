//! What a run asks of a relay, and whether it held.

use serde::Serialize;

use super::outcome::{Outcome, percent};

#[derive(Clone, Debug, Serialize)]
pub struct Condition {
    pub wanted: String,
    pub measured: String,
    /// `None` where it could not be measured.
    pub holds: Option<bool>,
}

impl Condition {
    pub fn new(wanted: impl Into<String>, holds: bool, measured: impl ToString) -> Condition {
        Condition { wanted: wanted.into(), measured: measured.to_string(), holds: Some(holds) }
    }

    /// That `share` is at least `least`; both are from 0 to 1.
    pub fn share(what: &str, least: f64, share: f64) -> Condition {
        let bound = if least < 1.0 { format!("at least {}%", least * 100.0) } else { "all".to_owned() };
        Condition::new(format!("{bound} of {what}"), share >= least, percent(share))
    }

    /// Stands for a condition on the relay's process, when we don't know which that is.
    pub fn needs_process(wanted: &str) -> Condition {
        Condition { wanted: wanted.to_owned(), measured: "needs --pid and /proc".to_owned(), holds: None }
    }

    /// What every run asks of a relay.
    pub fn orderly(outcome: &Outcome) -> [Condition; 2] {
        let (faults, closed) = (outcome.faults(), &outcome.closed);
        let first = closed.first().map(|why| format!(", first {why}")).unwrap_or_default();
        [
            Condition::new("nothing doubled, with a wrong TTL or on a wrong link", faults == 0, faults),
            Condition::new("no stable link closed", closed.is_empty(), format!("{}{first}", closed.len())),
        ]
    }
}
