//! BONCHI beside flooding: while it learns, after a failure, and under churn.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use filbert::node::Style;

use crate::chart::{Chart, Scale, Series};
use crate::host::Host;
use crate::network::Network;
use crate::progress::{run_all, shown};
use crate::report::{Cell, Report, Row, Table};
use crate::setup::Setup;
use crate::tap::{Overhead, Summary, Trace, mean};
use crate::topology::Graph;

/// How long a node that leaves stays away, before a new one takes its place in the graph.
const DOWNTIME: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routing {
    Flooding,
    Bonchi,
}

impl Routing {
    fn name(self) -> &'static str {
        match self {
            Routing::Flooding => "flooding",
            Routing::Bonchi => "BONCHI",
        }
    }
}

/// What befalls the nodes. Origins are spared, so that the queries go on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    None,
    /// Halfway through the queries.
    Failure,
    Churn,
}

/// One network's queries, and the overhead up to the start of each and up to the end.
pub struct Run {
    pub traces: Vec<Trace>,
    overhead: Vec<Overhead>,
}

impl Run {
    pub fn new(setup: &Setup, graph: &Graph, routing: Routing, trouble: Trouble) -> Run {
        let mut host = Host::new(setup);
        host.config.bonchi = routing == Routing::Bonchi;
        let texts = setup.texts();
        let nodes = setup.pick(setup.nodes, "origins");
        let (origins, others) = nodes.split_at(setup.origins);
        let mut network = Network::start(setup, graph, |node| {
            let has_it = others[others.len() - setup.holders..].contains(&node);
            Host { files: if has_it { texts.clone() } else { Vec::new() }, ..host.clone() }
        });
        let (mut styles, mut churn) = (setup.rng("styles"), setup.rng("churn"));
        let mut away = VecDeque::new();
        let mut overhead = vec![network.tap.overhead];

        for query in shown("queries", 0..setup.queries) {
            if trouble == Trouble::Failure && query == setup.queries / 2 {
                others.iter().take(setup.share_of_nodes(setup.fail)).for_each(|&node| network.fail(node));
            } else if trouble == Trouble::Churn {
                let leaves = setup.interval().as_secs_f64() / setup.lifetime as f64;
                for &node in others {
                    if churn.f64() < leaves && network.is_alive(node) {
                        network.fail(node);
                        away.push_back((network.now() + DOWNTIME, node));
                    }
                }
                let due = away.partition_point(|&(back, _)| back <= network.now());
                away.drain(..due).for_each(|(_, node)| network.replace(node, graph.neighbours(node)));
            }
            let style =
                if styles.f64() < setup.dynamic { Style::Dynamic } else { Style::Flood { ttl: setup.ttl } };
            network.search(origins[query % origins.len()], &texts[query], style);
            network.run_for(setup.interval());
            overhead.push(network.tap.overhead);
        }
        network.finish_queries();
        // What the last queries cost comes after they have been sent.
        overhead[setup.queries] = network.tap.overhead;
        Run { traces: network.tap.take_traces(), overhead }
    }
}

/// The runs of all seeds with one routing.
struct Pool {
    routing: Routing,
    has_holders: bool,
    runs: Vec<Run>,
}

impl Pool {
    fn new(setup: &Setup, routing: Routing, trouble: Trouble) -> Pool {
        Pool {
            routing,
            has_holders: setup.holders > 0,
            runs: run_all(setup.each_seed(), |setup| Run::new(&setup, &setup.graph(), routing, trouble)),
        }
    }

    fn both(setup: &Setup, trouble: Trouble) -> Vec<Pool> {
        run_all([Routing::Flooding, Routing::Bonchi], |routing| Pool::new(setup, routing, trouble))
    }

    fn summary(&self, queries: Range<usize>) -> Summary {
        Summary::of(self.runs.iter().flat_map(|run| &run.traces[queries.clone()]))
    }

    /// A part of the overhead that came with these queries, for each of them.
    fn overhead(&self, queries: Range<usize>, count: fn(Overhead) -> u64) -> f64 {
        let spent = |run: &Run| count(run.overhead[queries.end]) - count(run.overhead[queries.start]);
        mean(self.runs.iter().map(|run| spent(run) as f64)) / queries.len() as f64
    }

    fn bytes(&self, queries: Range<usize>) -> f64 {
        self.summary(queries.clone()).bytes + self.overhead(queries, |overhead| overhead.bytes)
    }

    fn row(&self, phase: &str, queries: Range<usize>) -> Row {
        let summary = self.summary(queries.clone());
        let mut row = vec![
            ("queries", Cell::text(phase)),
            ("routing", Cell::text(self.routing.name())),
            ("messages", Cell::Number(summary.messages)),
            ("duplicates", Cell::Share(summary.duplicate_share)),
            ("control", Cell::Number(self.overhead(queries.clone(), |overhead| overhead.control_messages))),
            ("bytes", Cell::Number(self.bytes(queries))),
            ("reach", Cell::Share(summary.reach)),
            ("least reach", Cell::Share(summary.least_reach)),
            ("delay ms", Cell::Number(summary.delay_ms)),
        ];
        if self.has_holders {
            row.push(("answered", Cell::Share(summary.answered)));
            row.push(("first hit ms", Cell::Number(summary.first_hit_ms)));
        }
        row
    }
}

/// Means per query in each phase that has any.
fn table(title: String, pools: &[Pool], phases: &[(&str, Range<usize>)]) -> Table {
    let phases = phases.iter().filter(|(_, queries)| !queries.is_empty());
    let rows = phases.flat_map(|(phase, queries)| pools.iter().map(|pool| pool.row(phase, queries.clone())));
    Table::new("runs", title, rows)
}

/// A line for each pool, with a point for every `step` queries.
fn lines(pools: &[Pool], step: usize, point: impl Fn(usize, Summary) -> (f64, f64)) -> Vec<Series> {
    let line = |pool: &Pool| {
        let steps = 0..pool.runs[0].traces.len() / step;
        Series::new(
            pool.routing.name(),
            steps.map(|n| point(n * step, pool.summary(n * step..(n + 1) * step))),
        )
    };
    pools.iter().map(line).collect()
}

fn messages_chart(name: &'static str, title: &'static str, setup: &Setup, pools: &[Pool]) -> Chart {
    let point = |query, summary: Summary| ((query / setup.origins + 1) as f64, summary.messages);
    Chart {
        name,
        title,
        x_label: "queries from each origin",
        y_label: "messages a query",
        y_scale: Scale::Linear,
        series: lines(pools, setup.origins, point),
    }
}

pub fn flood(setup: &Setup) -> Report {
    let pools = [Pool::new(setup, Routing::Flooding, Trouble::None)];
    Report {
        tables: vec![table(format!("Flooding: {setup}"), &pools, &[("all", 0..setup.queries)])],
        charts: vec![messages_chart("flood", "Flooding", setup, &pools)],
        ..Report::default()
    }
}

pub fn learning(setup: &Setup) -> Report {
    let (pools, end) = (Pool::both(setup, Trouble::None), setup.queries);
    let phases = [("first quarter", 0..end / 4), ("last quarter", end - end / 4..end), ("all", 0..end)];
    Report {
        tables: vec![table(format!("BONCHI: {setup}"), &pools, &phases)],
        charts: vec![messages_chart("bonchi", "BONCHI learns which copies are redundant", setup, &pools)],
        ..Report::default()
    }
}

pub fn failure(setup: &Setup) -> Report {
    let (pools, failure) = (Pool::both(setup, Trouble::Failure), setup.queries / 2);
    let at = |seconds: u64| (failure + (1000 * seconds).div_ceil(setup.interval) as usize).min(setup.queries);
    let phases = [
        ("before", failure / 2..failure - failure / 4),
        ("0 to 1 s after", at(0)..at(1)),
        ("1 to 2 s after", at(1)..at(2)),
        ("2 to 4 s after", at(2)..at(4)),
        ("later", at(4)..setup.queries),
    ];
    let how = if setup.silent { "go silent" } else { "fail" };
    let seconds = |query| (query as f64 - failure as f64) * setup.interval().as_secs_f64();
    let chart = Chart {
        name: "failure",
        title: "Reach when many nodes fail at once",
        x_label: "seconds from the failure to the query's start",
        y_label: "living nodes reached, %",
        y_scale: Scale::Linear,
        series: lines(&pools, 2, |query, summary| (seconds(query), 100.0 * summary.reach)),
    };
    let title = format!("{:.0}% of the nodes {how}: {setup}", 100.0 * setup.fail);
    Report { tables: vec![table(title, &pools, &phases)], charts: vec![chart], ..Report::default() }
}

pub fn churn(setup: &Setup) -> Report {
    let pools = Pool::both(setup, Trouble::Churn);
    let title = format!("Nodes live {} s on average: {setup}", setup.lifetime);
    Report {
        tables: vec![table(title, &pools, &[("all", 0..setup.queries)])],
        charts: vec![messages_chart("churn", "BONCHI under churn", setup, &pools)],
        ..Report::default()
    }
}
