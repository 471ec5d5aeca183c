//! DCMA rewires a network, period by period.

use filbert::node::Style;
use filbert::overlay::dcma::DcmaConfig;

use crate::chart::{Chart, Scale, Series};
use crate::host::Host;
use crate::network::{Network, UNANSWERED};
use crate::progress::{run_all, shown};
use crate::report::{Cell, Report, Row, Table};
use crate::setup::Setup;
use crate::tap::{Summary, mean};

#[derive(Clone, Copy, Debug)]
struct Period {
    queries: Summary,
    degree: f64,
    /// The share of the links that was dropped.
    dropped: f64,
    split: bool,
}

fn run(setup: &Setup, config: DcmaConfig) -> Vec<Period> {
    let period = setup.interval() * setup.queries as u32 + setup.lull();
    let mut host = Host::dialling(setup);
    host.config.dcma = Some(DcmaConfig { min_period: period, max_period: period, ..config });
    let mut network = Network::start(setup, &setup.graph(), |_| host.clone());
    let mut origins = setup.pick(setup.origins, "origins").into_iter().cycle();
    let mut one_period = || {
        network.tell_random_hosts();
        let (replaced, mut split) = (network.tap.overhead.replaced_links, false);
        for (query, origin) in origins.by_ref().take(setup.queries).enumerate() {
            network.search(origin, UNANSWERED, Style::Flood { ttl: setup.ttl });
            network.run_for(setup.interval());
            split |= query % 50 == 0 && !network.graph().is_connected();
        }
        network.run_for(setup.lull());
        let graph = network.graph();
        Period {
            queries: Summary::of(&network.tap.take_traces()),
            degree: graph.mean_degree(),
            dropped: (network.tap.overhead.replaced_links - replaced) as f64 / graph.links().count() as f64,
            split: split || !graph.is_connected(),
        }
    };
    shown("periods", 0..setup.periods + 1).map(|_| one_period()).collect()
}

pub fn report(setup: &Setup) -> Report {
    let runs = run_all(setup.each_seed(), |setup| run(&setup, DcmaConfig::default()));
    let at = |period: usize, value: fn(&Period) -> f64| mean(runs.iter().map(|run| value(&run[period])));
    let row = |period: usize| -> Row {
        vec![
            ("period", Cell::count(period)),
            ("messages", Cell::Number(at(period, |period| period.queries.messages))),
            ("duplicates", Cell::Share(at(period, |period| period.queries.duplicate_share))),
            ("nodes reached", Cell::Number(at(period, |period| period.queries.nodes_reached))),
            ("mean degree", Cell::Number(at(period, |period| period.degree))),
            ("links dropped", Cell::Share(at(period, |period| period.dropped))),
        ]
    };
    let dropped = || runs.iter().flatten().map(|period| period.dropped);
    let totals = vec![
        ("runs", Cell::count(runs.len())),
        (
            "runs that split",
            Cell::count(runs.iter().filter(|run| run.iter().any(|period| period.split)).count()),
        ),
        ("mean dropped a period", Cell::Share(mean(dropped()))),
        ("most dropped a period", Cell::Share(dropped().fold(0.0, f64::max))),
    ];
    let line =
        |name, value| Series::new(name, (0..=setup.periods).map(|period| (period as f64, at(period, value))));
    let chart = Chart {
        name: "dcma",
        title: "DCMA trades duplicates for reach",
        x_label: "period",
        y_label: "per query",
        y_scale: Scale::Linear,
        series: vec![
            line("duplicates, %", |period| 100.0 * period.queries.duplicate_share),
            line("nodes reached", |period| period.queries.nodes_reached),
        ],
    };
    let step = setup.periods.div_ceil(10);
    let listed = (0..=setup.periods).filter(|&period| period % step == 0 || period == setup.periods);
    let title = format!("DCMA {} BONCHI: {setup}", if setup.bonchi { "beside" } else { "without" });
    Report {
        tables: vec![
            Table::new("periods", title, listed.map(row)),
            Table::new("totals", "All periods", [totals]),
        ],
        charts: vec![chart],
        ..Report::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::Scenario;
    use crate::topology::Topology;

    fn small(topology: Topology, nodes: usize, periods: usize) -> Setup {
        Setup { topology, nodes, origins: nodes, queries: nodes, periods, ..Scenario::Dcma.defaults() }
    }

    /// It drops links from the first period on, and on little evidence.
    fn eager() -> DcmaConfig {
        DcmaConfig { first_threshold: 0.0, min_requests: 10, ..DcmaConfig::default() }
    }

    #[test]
    fn a_ring_loses_duplicates_and_gains_reach() {
        let first = run(&small(Topology::Ring, 300, 0), DcmaConfig::default())[0].queries;
        let last = run(&small(Topology::Ring, 300, 10), eager())[10].queries;
        assert!(first.duplicate_share > 0.7 && last.duplicate_share < 0.35, "{first:?} {last:?}");
        assert!(last.nodes_reached > 4.0 * first.nodes_reached, "{last:?}");
    }

    #[test]
    fn over_50_seeds_the_only_bridge_is_never_cut() {
        for setup in (Setup { seeds: 50, ..small(Topology::Bridged, 40, 3) }).each_seed() {
            let periods = run(&setup, eager());
            assert!(periods.iter().any(|period| period.dropped > 0.0), "seed {}", setup.seed);
            assert!(periods.iter().all(|period| !period.split), "seed {}", setup.seed);
        }
    }

    #[test]
    fn a_random_graph_is_left_alone() {
        let periods = run(&Setup { queries: 350, ..small(Topology::Random, 500, 8) }, DcmaConfig::default());
        let dropped: Vec<_> = periods.iter().map(|period| period.dropped).collect();
        assert!(dropped.iter().all(|&share| share < 0.01), "{dropped:?}");
    }
}
