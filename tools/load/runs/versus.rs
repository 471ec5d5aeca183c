//! One relay under a load and variants of it, in turns: what a feature, more leaves or more workers cost.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::rounds::{Figure, Ratios, median};
use super::search;
use crate::Result;
use crate::args::Args;
use crate::relay::{Bench, Subject};
use crate::report::outcome::{Outcome, percent};
use crate::report::table::{Table, or_dash, rounded};

/// What the first row is called.
const AS_GIVEN: &str = "as given";

const RATE: Figure = |run| Some(run.offered_per_second);
const CPU: Figure = |run| Some(run.relay_cpu?.ns_per_query);
const MEMORY: Figure = |run| Some(run.relay_peak_rss_bytes? as f64);

#[derive(Serialize)]
pub struct Versus {
    /// Whether each variant ran at its own highest lossless rate.
    at_peak: bool,
    /// The load as it was given comes first.
    variants: Vec<Variant>,
    pub passed: bool,
}

/// Its ratios are to the load as it was given. CPU is for one query.
#[derive(Serialize)]
struct Variant {
    flags: String,
    rate_ratios: Ratios,
    cpu_ratios: Ratios,
    memory_ratios: Ratios,
    runs: Vec<Outcome>,
}

/// `variants` are the arguments for each `--versus`, and `cores` those that the process started with.
pub fn run(args: &Args, variants: &[Args], cores: &[usize], subject: &Subject) -> Result<Versus> {
    let names: Vec<&str> = [AS_GIVEN].into_iter().chain(args.versus.iter().map(String::as_str)).collect();
    let mut runs: Vec<Vec<Outcome>> = names.iter().map(|_| Vec::new()).collect();
    for round in 1..=args.rounds {
        for ((args, name), runs) in [args].into_iter().chain(variants).zip(&names).zip(&mut runs) {
            let run = search::measure(args, &Bench::new(args, cores)?, subject)?;
            eprintln!("round {round}, {name}: {}", run.summary());
            runs.push(run);
        }
    }

    let passed = runs.iter().flatten().all(|run| run.passed);
    let ratios = |own: &Vec<Outcome>| [RATE, CPU, MEMORY].map(|figure| Ratios::of(figure, own, &runs[0]));
    let ratios: Vec<_> = runs.iter().map(ratios).collect();
    let variants = names.into_iter().zip(ratios).zip(runs).map(|((flags, ratios), runs)| {
        let [rate_ratios, cpu_ratios, memory_ratios] = ratios;
        Variant { flags: flags.to_owned(), rate_ratios, cpu_ratios, memory_ratios, runs }
    });
    Ok(Versus { at_peak: args.find_max, variants: variants.collect(), passed })
}

impl Variant {
    fn cells(&self) -> [String; 9] {
        let typical =
            |figure: Figure, show: fn(f64) -> String| or_dash(median(self.runs.iter().map(figure)).map(show));
        let ratio = |ratios: &Ratios| or_dash(ratios.median().map(|ratio| format!("{ratio:.2}")));
        [
            self.flags.clone(),
            typical(RATE, rounded),
            ratio(&self.rate_ratios),
            typical(|run| Some(run.delivered_share), percent),
            typical(|run| Some(run.latency_ms?.p99), |ms| format!("{ms:.1}")),
            typical(CPU, rounded),
            ratio(&self.cpu_ratios),
            typical(MEMORY, |bytes| rounded(bytes / f64::from(1 << 20))),
            ratio(&self.memory_ratios),
        ]
    }
}

impl Display for Versus {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let heads = ["load", "queries/s", "x", "delivered", "p99 ms", "ns a query", "x", "MiB", "x"];
        let mut table = Table::new(1, &heads);
        self.variants.iter().for_each(|variant| table.add(variant.cells()));
        let rates = if self.at_peak { ", each load at its highest rate without loss" } else { "" };
        writeln!(f, "Medians of {} rounds{rates}\n\n{table}", self.variants[0].runs.len())?;

        for Variant { flags, rate_ratios, cpu_ratios, .. } in &self.variants[1..] {
            let (figure, ratios) = if self.at_peak { ("rate", rate_ratios) } else { ("CPU", cpu_ratios) };
            writeln!(f, "  {flags} over the load {AS_GIVEN}, by round: {figure} {ratios}")?;
        }
        for variant in &self.variants {
            (1..)
                .zip(&variant.runs)
                .try_for_each(|(round, run)| run.write_doubts(f, &variant.flags, round))?;
        }
        Ok(())
    }
}
