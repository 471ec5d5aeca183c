//! Figures of runs that took turns. The machine's speed drifts, so only runs of one round are divided.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use crate::report::outcome::Outcome;
use crate::report::table::or_dash;

/// Something that a run may have measured.
pub type Figure = fn(&Outcome) -> Option<f64>;

pub fn median(values: impl Iterator<Item = Option<f64>>) -> Option<f64> {
    let mut values: Vec<f64> = values.flatten().filter(|value| value.is_finite()).collect();
    values.sort_by(f64::total_cmp);
    Some(values.get(values.len() / 2)?.midpoint(values[(values.len() - 1) / 2]))
}

/// One contestant's figure over another's, for each round.
#[derive(Debug, Serialize)]
pub struct Ratios(Vec<Option<f64>>);

impl Ratios {
    pub fn of(figure: Figure, runs: &[Outcome], over: &[Outcome]) -> Ratios {
        let ratio = |(run, over)| Some(figure(run)? / figure(over)?).filter(|ratio| ratio.is_finite());
        Ratios(runs.iter().zip(over).map(ratio).collect())
    }

    pub fn median(&self) -> Option<f64> {
        median(self.0.iter().copied())
    }
}

impl Display for Ratios {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let cells: Vec<_> = self.0.iter().map(|ratio| or_dash(ratio.map(|x| format!("{x:.2}")))).collect();
        f.write_str(&cells.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drift_between_rounds_cancels_and_a_round_without_a_figure_is_left_out() {
        let runs = |rates: [f64; 4]| {
            rates.map(|rate| {
                let mut run = Outcome::default();
                run.offered_per_second = rate;
                run
            })
        };
        let (ours, theirs) = (runs([1.0, 30.0, 200.0, 5.0]), runs([2.0, 10.0, 100.0, 0.0]));
        let ratios = Ratios::of(|run| Some(run.offered_per_second), &ours, &theirs);
        assert_eq!((ratios.to_string(), ratios.median()), ("0.50 3.00 2.00 -".to_owned(), Some(2.0)));
    }
}
