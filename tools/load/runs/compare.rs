//! Several relays under one load, in turns, so that a noisy machine treats them alike.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::rounds::{Figure, Ratios, median};
use super::search;
use crate::Result;
use crate::args::{Args, Load};
use crate::relay::{Bench, Subject};
use crate::report::outcome::{Outcome, percent};
use crate::report::table::{Table, or_dash, rounded};

const CPU: Figure = |run| Some(run.relay_cpu?.ns_per_delivery);
const P99: Figure = |run| Some(run.latency_ms?.p99);

#[derive(Serialize)]
pub struct Comparison {
    pub load: Load,
    /// Whether each relay ran at its own highest lossless rate, rather than all at one rate.
    pub at_peak: bool,
    pub relays: Vec<Standing>,
    pub passed: bool,
}

/// One relay's figures, each the median of its runs.
#[derive(Serialize)]
pub struct Standing {
    pub relay: String,
    pub offered_per_second: f64,
    pub deliveries_per_second: f64,
    pub delivered_share: f64,
    pub ns_per_delivery: Option<f64>,
    pub ns_per_query: Option<f64>,
    pub bytes_per_delivery: Option<f64>,
    pub packets_per_delivery: Option<f64>,
    pub pings_per_delivery: Option<f64>,
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
    /// The medians of its ratios to the baseline, round by round.
    pub cpu_ratio: Option<f64>,
    pub p99_ratio: Option<f64>,
    pub runs: Vec<Outcome>,
}

pub fn run(args: &Args, bench: &Bench, subjects: &[Subject]) -> Result<Comparison> {
    let mut runs: Vec<Vec<Outcome>> = subjects.iter().map(|_| Vec::new()).collect();
    for round in 1..=if args.find_max { 1 } else { args.rounds } {
        for (subject, runs) in subjects.iter().zip(&mut runs) {
            let run = search::measure(args, bench, subject)?;
            eprintln!("round {round}, {}: {}", run.relay, run.summary());
            runs.push(run);
        }
    }

    let blind =
        &runs[subjects.iter().position(|subject| *subject == Subject::Blind).expect("it is compared")];
    let ratios = |own: &Vec<Outcome>| [CPU, P99].map(|figure| Ratios::of(figure, own, blind).median());
    let ratios: Vec<_> = runs.iter().map(ratios).collect();
    let passed = runs.iter().flatten().all(|run| run.passed);
    let relays = runs.into_iter().zip(ratios).map(|(runs, ratios)| Standing::new(runs, ratios)).collect();
    Ok(Comparison { load: args.load, at_peak: args.find_max, relays, passed })
}

impl Standing {
    fn new(runs: Vec<Outcome>, [cpu_ratio, p99_ratio]: [Option<f64>; 2]) -> Standing {
        let typical = |of: fn(&Outcome) -> f64| median(runs.iter().map(of).map(Some)).unwrap_or(0.0);
        let figure = |of: Figure| median(runs.iter().map(of));
        Standing {
            relay: runs[0].relay.clone(),
            offered_per_second: typical(|run| run.offered_per_second),
            deliveries_per_second: typical(|run| run.deliveries_per_second),
            delivered_share: typical(|run| run.delivered_share),
            ns_per_delivery: figure(CPU),
            ns_per_query: figure(|run| Some(run.relay_cpu?.ns_per_query)),
            bytes_per_delivery: figure(|run| Some(run.per_delivery?.bytes)),
            packets_per_delivery: figure(|run| Some(run.per_delivery?.packets)),
            pings_per_delivery: figure(|run| Some(run.per_delivery?.pings)),
            p50_ms: figure(|run| Some(run.latency_ms?.p50)),
            p99_ms: figure(P99),
            cpu_ratio,
            p99_ratio,
            runs,
        }
    }
}

/// A head, how many decimals its figures have, and the figure.
type Column = (&'static str, usize, fn(&Standing) -> Option<f64>);

const FLOOD_COLUMNS: &[Column] = &[
    ("ns a delivery", 2, |standing| standing.ns_per_delivery),
    ("x blind", 2, |standing| standing.cpu_ratio),
    ("p99 ms", 2, |standing| standing.p99_ms),
    ("x blind", 2, |standing| standing.p99_ratio),
];

const FIELD_COLUMNS: &[Column] = &[
    ("bytes", 1, |standing| standing.bytes_per_delivery),
    ("packets", 3, |standing| standing.packets_per_delivery),
    ("pings", 3, |standing| standing.pings_per_delivery),
    ("p50 ms", 1, |standing| standing.p50_ms),
    ("p99 ms", 1, |standing| standing.p99_ms),
    ("ns a query", 0, |standing| standing.ns_per_query),
    ("x floor", 2, |standing| standing.cpu_ratio),
];

impl Comparison {
    fn table(&self) -> Table {
        let columns = if self.load == Load::Field { FIELD_COLUMNS } else { FLOOD_COLUMNS };
        let mut heads = vec!["relay", "queries/s", "deliveries/s", "delivered"];
        heads.extend(columns.iter().map(|&(head, ..)| head));
        let mut table = Table::new(1, &heads);
        for standing in &self.relays {
            let first = [
                standing.relay.clone(),
                rounded(standing.offered_per_second),
                rounded(standing.deliveries_per_second),
                percent(standing.delivered_share),
            ];
            let cell = |&(_, decimals, figure): &Column| {
                or_dash(figure(standing).map(|x| format!("{x:.decimals$}")))
            };
            table.add(first.into_iter().chain(columns.iter().map(cell)));
        }
        table
    }
}

impl Display for Comparison {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let table = self.table();
        match self.at_peak {
            true => writeln!(f, "Each relay at its highest rate without loss\n\n{table}")?,
            false => writeln!(f, "Medians of {} rounds\n\n{table}", self.relays[0].runs.len())?,
        }
        if self.load == Load::Field {
            writeln!(f, "  Bytes, packets and pings are for one delivery.")?;
        }
        let [ours, others @ ..] = &self.relays[..] else { return Ok(()) };
        for other in others.iter().filter(|_| !self.at_peak) {
            let [cpu, p99] = [CPU, P99].map(|figure| Ratios::of(figure, &ours.runs, &other.runs));
            writeln!(f, "  {} over {}, by round: CPU {cpu}; p99 {p99}", ours.relay, other.relay)?;
        }
        for (round, run) in self.relays.iter().flat_map(|standing| (1..).zip(&standing.runs)) {
            run.write_doubts(f, &run.relay, round)?;
        }
        Ok(())
    }
}
