//! Finding the highest rate that a relay carries without loss, and offering it twice that.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use serde::Serialize;

use super::standard;
use crate::Result;
use crate::args::Args;
use crate::relay::{Bench, Subject};
use crate::report::condition::Condition;
use crate::report::outcome::{Outcome, percent};
use crate::report::table::rounded;

/// Beyond this p99 a relay isn't keeping up: buffers are hiding the loss until the run is over.
const MAX_P99: Duration = Duration::from_millis(250);
/// The bound rises to leave a relay this much beyond its batch delay.
const MARGIN: Duration = Duration::from_millis(150);
/// A servent that may wait for seconds is also held to this median, which a growing backlog soon passes.
const MAX_P50_MS: f64 = 1_000.0;
/// The search ends when the rates that did and didn't work are within this ratio.
const PRECISION: f64 = 1.05;
const RATES: std::ops::RangeInclusive<f64> = 10.0..=1e8;

#[derive(Serialize)]
pub struct Peak {
    pub queries_per_second: f64,
    /// At the next rate tried the generator fell behind, so the relay may manage more.
    pub limited_by_generator: bool,
    /// The bound on the p99 that this relay was held to.
    pub max_p99_ms: f64,
    pub run: Outcome,
}

/// One run: at the highest rate with `--find-max`, and else at the rate that was given.
pub fn measure(args: &Args, bench: &Bench, subject: &Subject) -> Result<Outcome> {
    match args.find_max {
        true => Ok(find_peak(args, bench, subject)?.run),
        false => standard::run(args, bench, subject, args.rate()),
    }
}

pub fn find_peak(args: &Args, bench: &Bench, subject: &Subject) -> Result<Peak> {
    let (mut best, mut limited_by_generator) = (None, false);
    let max_p99_ms = MAX_P99.max(args.allowed_wait(subject) + MARGIN).as_secs_f64() * 1e3;
    let found = bisect(args.rate(), |rate| {
        // A second try, since one hiccup of the machine would send the search the wrong way for good.
        for _ in 0..2 {
            let run = standard::run(args, bench, subject, rate)?;
            let p99 = run.latency_ms.map_or(f64::INFINITY, |latency| latency.p99);
            let p50 = run.latency_ms.map_or(f64::INFINITY, |latency| latency.p50);
            let share = percent(run.delivered_share);
            eprintln!(
                "{}: {} queries a second: {share} delivered, p50 {p50:.1}, p99 {p99:.1} ms",
                run.relay,
                rounded(rate)
            );
            if run.passed && p99 <= max_p99_ms && (p50 <= MAX_P50_MS || !args.wait_is_unknown(subject)) {
                best = Some(run);
                return Ok(true);
            }
            limited_by_generator = run.generator_was_limit();
            if run.delivered_share < 0.5 {
                break;
            }
        }
        Ok(false)
    })?;
    let (queries_per_second, run) =
        found.zip(best).ok_or("no rate passed; a run without a search shows why")?;
    Ok(Peak { queries_per_second, limited_by_generator, max_p99_ms, run })
}

/// Doubles or halves `rate` until the answer changes, and then narrows the gap.
fn bisect(mut rate: f64, mut works: impl FnMut(f64) -> Result<bool>) -> Result<Option<f64>> {
    let (mut good, mut bad) = (None, None);
    loop {
        *(if works(rate)? { &mut good } else { &mut bad }) = Some(rate);
        rate = match (good, bad) {
            (Some(good), Some(bad)) if bad / good <= PRECISION => return Ok(Some(good)),
            (Some(good), Some(bad)) => f64::sqrt(good * bad),
            (Some(_), None) => rate * 2.0,
            (None, _) => rate / 2.0,
        };
        if !RATES.contains(&rate) {
            return Ok(good);
        }
    }
}

impl Display for Peak {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (queries, deliveries) =
            (rounded(self.queries_per_second), rounded(self.run.deliveries_per_second));
        writeln!(
            f,
            "{}\nHighest rate without loss: {queries} queries a second ({deliveries} deliveries).",
            self.run
        )?;
        if self.limited_by_generator {
            writeln!(f, "Above it the generator fell behind, so the relay may manage more.")?;
        }
        Ok(())
    }
}

#[derive(Serialize)]
pub struct Overload {
    pub peak: Peak,
    /// For each round, the deliveries a second at twice the peak rate over those at the peak rate.
    pub kept: Vec<f64>,
    /// The median round, with conditions that cover all of them.
    pub overloaded: Outcome,
}

/// The machine's speed drifts, so the peak rate and twice that take turns.
pub fn overload(args: &Args, bench: &Bench, subject: &Subject) -> Result<Overload> {
    let peak = find_peak(args, bench, subject)?;
    let mut rounds = Vec::new();
    for round in 1..=args.rounds {
        let once = standard::run(args, bench, subject, peak.queries_per_second)?;
        let twice = standard::run(args, bench, subject, 2.0 * peak.queries_per_second)?;
        let [at_peak, overloaded] = [&once, &twice].map(|run| run.deliveries_per_second);
        eprintln!(
            "round {round}: {} deliveries a second, {} overloaded",
            rounded(at_peak),
            rounded(overloaded)
        );
        rounds.push((overloaded / at_peak, twice));
    }
    let kept = rounds.iter().map(|&(kept, _)| kept).collect();
    rounds.sort_by(|a, b| a.0.total_cmp(&b.0));
    let middle = (rounds.len() - 1) / 2;
    let mut conditions = vec![Condition::share("the peak rate is still delivered", 0.9, rounds[middle].0)];
    if *subject != Subject::Blind {
        let runs = || rounds.iter().map(|(_, run)| run);
        conditions.push(Condition::share(
            "the hits arrive",
            1.0,
            runs().map(Outcome::hit_share).fold(1.0, f64::min),
        ));
        let faults = |orderly: &[Condition]| orderly.iter().filter(|one| one.holds == Some(false)).count();
        conditions.extend(
            runs().map(Condition::orderly).max_by_key(|orderly| faults(orderly)).into_iter().flatten(),
        );
    }
    let (_, mut overloaded) = rounds.swap_remove(middle);
    overloaded.judge(conditions);
    Ok(Overload { peak, kept, overloaded })
}

impl Display for Overload {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let rounds = self.kept.len();
        write!(f, "{}\nAt twice that rate, in the median of {rounds} rounds: {}", self.peak, self.overloaded)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_ends_just_under_the_limit_from_either_side() {
        for limit in [4_900.0, 100_000.0, 730_000.0] {
            let found = bisect(100_000.0, |rate| Ok(rate <= limit)).unwrap().unwrap();
            assert!((limit / PRECISION..=limit).contains(&found), "{found} for {limit}");
        }
        assert_eq!(bisect(100_000.0, |_| Ok(false)).unwrap(), None);
    }
}
