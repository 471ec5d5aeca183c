//! Neighbour selection in a network of interest groups.

use filbert::node::Style;
use filbert::overlay::selection::{Selection, SelectionConfig};

use crate::chart::{Chart, Scale, Series};
use crate::host::Host;
use crate::network::Network;
use crate::progress::{run_all, shown};
use crate::report::{Cell, Report, Row, Table};
use crate::setup::Setup;
use crate::tap::{Summary, Trace, mean};

const GROUP_SIZE: usize = 20;
const TOPICS: usize = 20;
/// The share of its group's topics that a member has files on.
const HELD: f64 = 0.3;
const EXTENSIONS: [&str; 4] = ["ogg", "webm", "png", "pdf"];

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    selects: bool,
    /// The graph starts with as many more links as selection may add.
    denser: bool,
    /// Nodes ask for their own group's topics, and not for any group's.
    interests: bool,
}

const CASES: [Case; 4] = [
    Case { name: "no selection", selects: false, denser: false, interests: true },
    Case { name: "selection", selects: true, denser: false, interests: true },
    Case { name: "random links instead", selects: false, denser: true, interests: true },
    Case { name: "selection, no interests", selects: true, denser: false, interests: false },
];

fn file_name(group: usize, topic: usize) -> String {
    format!("g{group}t{topic}x.{}", EXTENSIONS[group % EXTENSIONS.len()])
}

/// The queries, and the mean degree at the end.
fn run(setup: &Setup, case: Case) -> (Vec<Trace>, f64) {
    let added =
        if case.denser { 2 * Selection::new(SelectionConfig::default()).max_links(setup.degree) } else { 0 };
    let setup = &Setup { degree: (setup.degree + added).min(setup.nodes - 1), ..*setup };
    let groups = setup.nodes.div_ceil(GROUP_SIZE);
    let mut rng = setup.rng("interests");
    let held: Vec<Vec<_>> =
        (0..setup.nodes).map(|_| (0..TOPICS).filter(|_| rng.f64() < HELD).collect()).collect();
    let mut network = Network::start(setup, &setup.graph(), |node| {
        let mut host = Host::dialling(setup);
        host.config.selection = case.selects.then(SelectionConfig::default);
        host.files = held[node].iter().map(|&topic| file_name(node % groups, topic)).collect();
        host
    });
    network.tell_random_hosts();
    let origins = setup.pick(setup.origins, "origins");
    for query in shown("queries", 0..setup.queries) {
        let origin = origins[query % origins.len()];
        let group = if case.interests { origin % groups } else { rng.usize(..groups) };
        network.search(origin, &file_name(group, rng.usize(..TOPICS)), Style::Flood { ttl: setup.ttl });
        network.run_for(setup.interval());
    }
    network.finish_queries();
    (network.tap.take_traces(), network.graph().mean_degree())
}

pub fn report(setup: &Setup) -> Report {
    let results =
        run_all(CASES, |case| (case, setup.each_seed().map(|setup| run(&setup, case)).collect::<Vec<_>>()));
    let summary = |runs: &[(Vec<Trace>, f64)], from: usize, to: usize| {
        Summary::of(runs.iter().flat_map(|(traces, _)| &traces[from..to]))
    };
    let rows = results.iter().map(|(case, runs)| -> Row {
        let last = summary(runs, setup.queries * 3 / 4, setup.queries);
        vec![
            ("case", Cell::text(case.name)),
            ("first hit hops", Cell::Number(last.first_hit_hops)),
            ("first hit ms", Cell::Number(last.first_hit_ms)),
            ("answered", Cell::Share(last.answered)),
            ("messages", Cell::Number(last.messages)),
            ("nodes reached", Cell::Number(last.nodes_reached)),
            ("mean degree", Cell::Number(mean(runs.iter().map(|&(_, degree)| degree)))),
        ]
    });
    let lines = results.iter().map(|(case, runs)| {
        let hops = |round| summary(runs, (round - 1) * setup.origins, round * setup.origins).first_hit_hops;
        Series::new(case.name, (1..=setup.queries / setup.origins).map(|round| (round as f64, hops(round))))
    });
    let chart = Chart {
        name: "selection",
        title: "Neighbour selection brings answers closer",
        x_label: "queries from each origin",
        y_label: "hops to the first hit",
        y_scale: Scale::Linear,
        series: lines.collect(),
    };
    let title = format!("Neighbour selection, the last quarter of the queries: {setup}");
    Report { tables: vec![Table::new("runs", title, rows)], charts: vec![chart], ..Report::default() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::Scenario;

    #[test]
    fn selection_cuts_the_hops_to_the_first_hit_by_a_third() {
        let setup = Setup { origins: 30, queries: 600, interval: 20, ..Scenario::Selection.defaults() };
        let [without, with] = [CASES[0], CASES[1]].map(|case| Summary::of(&run(&setup, case).0[450..]));
        assert!(with.first_hit_hops <= without.first_hit_hops * 2.0 / 3.0, "{without:?} {with:?}");
        assert!(with.answered >= without.answered);
    }
}
