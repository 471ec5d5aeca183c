//! The weighted walk beside flooding, on lines of mixed capacity.

use std::time::Duration;

use filbert::node::Style;

use crate::chart::{Chart, Scale, Series};
use crate::host::Host;
use crate::network::{Network, UNANSWERED};
use crate::progress::{run_all, shown};
use crate::report::{Cell, Report, Row, Table};
use crate::setup::Setup;
use crate::tap::{Summary, mean};

const MODEM: u64 = 56;
const FAST: u64 = 10_000;
/// The nodes take these lines in turn, in kbit/s.
const LINES: [u64; 5] = [MODEM, 1000, 1000, FAST, FAST];
/// The shares of the nodes that hold the file.
const HOLDERS: [f64; 4] = [0.002, 0.01, 0.05, 0.2];
/// Floods that fill the modems' links beforehand, since only a full link is measured.
const RUSH: usize = 300;
const RUSH_INTERVAL: Duration = Duration::from_millis(10);
const FILE: &str = "lighthouse.png";

#[derive(Clone, Copy, Debug)]
struct Outcome {
    queries: Summary,
    /// The kbit/s on a modem's line.
    modem_load: f64,
    /// The copies of a query that one node gets.
    modem_copies: f64,
    fast_copies: f64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Search {
    Flood,
    /// No link has been full, so all weigh the same.
    UnweightedWalk,
    WeightedWalk,
}

impl Search {
    const ALL: [Search; 3] = [Search::Flood, Search::UnweightedWalk, Search::WeightedWalk];

    fn name(self) -> &'static str {
        match self {
            Search::Flood => "flooding",
            Search::UnweightedWalk => "walk, unmeasured",
            Search::WeightedWalk => "walk, weighted",
        }
    }
}

fn run(setup: &Setup, search: Search, holders: f64) -> Outcome {
    let line = |node| LINES[node % LINES.len()];
    let nodes = setup.pick(setup.nodes, "holders");
    let (holders, others) = nodes.split_at(setup.share_of_nodes(holders).max(1));
    let origins = &others[..setup.origins.min(others.len())];
    let mut network = Network::start(setup, &setup.graph(), |node| {
        let files = holders.contains(&node).then(|| FILE.to_owned()).into_iter().collect();
        Host { kbps: line(node), files, ..Host::new(setup) }
    });
    let flood = Style::Flood { ttl: setup.ttl };
    if search == Search::WeightedWalk {
        for query in 0..RUSH {
            network.search(query % setup.nodes, UNANSWERED, flood);
            network.run_for(RUSH_INTERVAL);
        }
        network.finish_queries();
        network.tap.take_traces();
        network.tap.copies_by_node.fill(0);
    }
    let style = if search == Search::Flood { flood } else { Style::Walk };
    let on = |kbps| (0..setup.nodes).filter(move |&node| line(node) == kbps);
    let modem_kilobits =
        |network: &Network| mean(on(MODEM).map(|node| network.line_bytes(node) as f64 / 125.0));
    let (start, before) = (network.now(), modem_kilobits(&network));
    for query in shown("queries", 0..setup.queries) {
        network.search(origins[query % origins.len()], FILE, style);
        network.run_for(setup.interval());
    }
    let modem_load = (modem_kilobits(&network) - before) / (network.now() - start).as_secs_f64();
    network.finish_queries();

    let copies =
        |kbps| mean(on(kbps).map(|node| network.tap.copies_by_node[node] as f64)) / setup.queries as f64;
    let (modem_copies, fast_copies) = (copies(MODEM), copies(FAST));
    Outcome { queries: Summary::of(&network.tap.take_traces()), modem_load, modem_copies, fast_copies }
}

pub fn report(setup: &Setup) -> Report {
    let cases = HOLDERS.into_iter().flat_map(|holders| Search::ALL.map(|search| (holders, search)));
    let results = run_all(cases, |(holders, search)| {
        (
            holders,
            search.name(),
            setup.each_seed().map(|setup| run(&setup, search, holders)).collect::<Vec<_>>(),
        )
    });
    let rows = results.iter().map(|(holders, name, runs)| -> Row {
        let of = |value: fn(&Outcome) -> f64| mean(runs.iter().map(value));
        vec![
            ("holders", Cell::Share(*holders)),
            ("search", Cell::text(name)),
            ("messages", Cell::Number(of(|run| run.queries.messages))),
            ("answered", Cell::Share(of(|run| run.queries.answered))),
            ("first hit ms", Cell::Number(of(|run| run.queries.first_hit_ms))),
            ("modem kbps", Cell::Number(of(|run| run.modem_load))),
            ("modem copies", Cell::Number(of(|run| run.modem_copies))),
            ("fast node copies", Cell::Number(of(|run| run.fast_copies))),
        ]
    });
    let lines = Search::ALL.map(Search::name).map(|style| {
        let results = results.iter().filter(|&&(_, name, _)| name == style);
        let answered = |runs: &[Outcome]| mean(runs.iter().map(|run| 100.0 * run.queries.answered));
        Series::new(style, results.map(|(holders, _, runs)| (100.0 * holders, answered(runs))))
    });
    let chart = Chart {
        name: "walk",
        title: "A walk finds common files, and misses rare ones",
        x_label: "nodes that hold the file, %",
        y_label: "queries answered, %",
        y_scale: Scale::Linear,
        series: lines.into(),
    };
    let title = format!("The walk, on lines of 56 kbit/s (20%), 1 and 10 Mbit/s (40% each): {setup}");
    Report { tables: vec![Table::new("runs", title, rows)], charts: vec![chart], ..Report::default() }
}

#[cfg(test)]
mod tests {
    use filbert::route::walk::{MAX_LENGTH, MAX_WALKERS};

    use super::*;
    use crate::scenario::Scenario;

    #[test]
    fn a_walk_is_bounded_finds_a_common_file_and_spares_the_modems() {
        let setup = Setup { nodes: 200, queries: 200, ..Scenario::Walk.defaults() };
        let [flood, walk] = [Search::Flood, Search::WeightedWalk].map(|search| run(&setup, search, 0.05));
        assert!(walk.queries.messages <= (MAX_WALKERS * usize::from(MAX_LENGTH)) as f64);
        assert!(walk.queries.answered > 0.95, "{walk:?}");
        assert!(walk.modem_load < flood.modem_load / 2.0, "{walk:?} {flood:?}");
        assert!(walk.modem_copies < walk.fast_copies / 2.0, "{walk:?}");
    }
}
