//! The three papers' tables and figures, recomputed.

use filbert::base::link_id::LinkId;
use filbert::base::tick::Tick;
use filbert::flow::WindowMode;
use filbert::overlay::dcma::{Dcma, DcmaConfig, DcmaLink, Decision, Ledger};

use super::bonchi::{Routing, Run, Trouble};
use super::modem::{self, NO_FLOW_CONTROL};
use crate::chart::{Chart, Scale, Series};
use crate::progress::run_all;
use crate::report::{Cell, Report, Row, Table};
use crate::setup::{MAX_TTL, Setup};
use crate::topology::{Graph, Topology};

/// Zhuang's Table 1: the links that carried each request, with `*` before the node's own.
const TABLE_1: &str = "*ABC C ABC A AB BC ABC AB ABC BC C *ABC AB C ABC *ABC AB BC";
const SIZES: [usize; 10] = [10, 20, 30, 40, 50, 60, 70, 80, 90, 100];

/// The curves of Ishida's figure 12.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Curve {
    Mesh,
    Log2,
    Three,
}

impl Curve {
    const ALL: [Curve; 3] = [Curve::Mesh, Curve::Log2, Curve::Three];

    fn name(self) -> &'static str {
        match self {
            Curve::Mesh => "m = n - 1",
            Curve::Log2 => "m = log2 n",
            Curve::Three => "m = 3",
        }
    }

    fn degree(self, nodes: usize) -> f64 {
        match self {
            Curve::Mesh => (nodes - 1) as f64,
            Curve::Log2 => (nodes as f64).log2(),
            Curve::Three => 3.0,
        }
    }

    /// A random regular graph, with links added at random where the degree has a fraction.
    fn graph(self, setup: &Setup) -> Graph {
        let (nodes, degree, mut rng) = (setup.nodes, self.degree(setup.nodes), setup.rng("graph"));
        let topology = if self == Curve::Mesh { Topology::Mesh } else { Topology::Random };
        let mut graph = topology.build(nodes, degree as usize, &mut rng);
        while graph.links().count() < (degree * nodes as f64 / 2.0).round() as usize {
            graph.link(rng.usize(..nodes), rng.usize(..nodes));
        }
        graph
    }
}

/// The messages of one origin's queries, each asked when the one before is over.
struct Costs {
    flooding: usize,
    bonchi: Vec<usize>,
}

impl Costs {
    fn new(seed: u64, nodes: usize, graph: impl Fn(&Setup) -> Graph) -> Costs {
        let setup =
            Setup { seed, nodes, spread: 0.0, origins: 1, interval: 500, ttl: MAX_TTL, ..Setup::default() };
        let graph = graph(&setup);
        let copies = |routing, queries| {
            let run = Run::new(&Setup { queries, ..setup }, &graph, routing, Trouble::None);
            run.traces.iter().map(|trace| trace.copies).collect::<Vec<_>>()
        };
        Costs { flooding: copies(Routing::Flooding, 1)[0], bonchi: copies(Routing::Bonchi, 7) }
    }

    fn settled(&self) -> usize {
        self.bonchi[self.bonchi.len() - 1]
    }

    fn saving(&self) -> Cell {
        Cell::Share(1.0 - self.settled() as f64 / self.flooding as f64)
    }
}

fn table_1() -> Decision {
    let config = DcmaConfig { min_requests: 18, ..DcmaConfig::default() };
    let (mut ledger, mut dcma) = (Ledger::default(), Dcma::new(config));
    let link = |name: u8| LinkId::new(0, u16::from(name - b'A'), 0);
    let links = b"ABC".map(|name| DcmaLink { id: link(name), since: Tick::ZERO, protected: false });
    links.iter().for_each(|link| ledger.open(link.id));
    dcma.decide(Tick::ZERO, &links, true, true);
    for request in TABLE_1.split(' ') {
        if let Some(names) = request.strip_prefix('*') {
            ledger.own_request();
            names.bytes().for_each(|name| ledger.own_copy(link(name)));
        } else {
            let mut carriers = request.bytes().map(link);
            let mut sole_carrier = carriers.next().inspect(|&first| ledger.first_copy(first));
            carriers.for_each(|link| ledger.later_copy(link, sole_carrier.take()));
        }
    }
    dcma.absorb(&mut ledger);
    dcma.decide(Tick::ZERO + dcma.period(), &links, true, true).expect("the period is over")
}

/// A figure's JSON key and name, and its published and our value.
type Figure = (&'static str, &'static str, Cell, Cell);

fn add_figures(report: &mut Report, key: &'static str, title: &str, figures: Vec<Figure>) {
    let rows = figures.into_iter().map(|(key, name, published, ours)| {
        report.fields.insert(key.into(), ours.to_json());
        vec![("figure", Cell::text(name)), ("published", published), ("filbert", ours)]
    });
    report.tables.push(Table::new(key, title, rows));
}

fn zhuang(report: &mut Report) {
    let decision = table_1();
    let without = |link: usize| Cell::Share(decision.without[link].measure.f());
    let dropped = decision.drop.map_or("none", |link| ["A", "B", "C"][link.slot()]);
    let figures = vec![
        ("dcma_overall", "f with all links", Cell::text("65%"), Cell::Share(decision.overall.f())),
        ("dcma_discard_a", "f without A", Cell::text("79%"), without(0)),
        ("dcma_discard_b", "f without B", Cell::text("86%"), without(1)),
        ("dcma_discard_c", "f without C", Cell::text("74%"), without(2)),
        ("dcma_dropped", "the link to drop", Cell::text("B"), Cell::text(dropped)),
    ];
    add_figures(report, "zhuang", "Zhuang et al.: Table 1", figures);
}

fn ishida(report: &mut Report, seed: u64) {
    let ring = Costs::new(seed, 7, |setup| Topology::Ring.build(7, 4, &mut setup.rng("graph")));
    let four = Costs::new(seed, 4, |setup| Curve::Mesh.graph(setup));
    let curves =
        run_all(Curve::ALL, |curve| SIZES.map(|nodes| Costs::new(seed, nodes, |setup| curve.graph(setup))));
    let [mesh, log2, three] = [0, 1, 2].map(|curve| &curves[curve][SIZES.len() - 1]);
    let count = Cell::count;

    let redundant = ("mesh_4_redundant", "redundant copies, mesh of 4", count(6), count(four.flooding - 3));
    add_figures(report, "zhuang_figure_1", "Zhuang et al.: figure 1", vec![redundant]);
    let figures = vec![
        ("ring_7_4_flooding", "ring of 7, degree 4: flooding", count(22), count(ring.flooding)),
        ("ring_7_4_bonchi", "ring of 7, degree 4: BONCHI", count(6), count(ring.settled())),
        ("mesh_100_flooding", "mesh of 100: flooding", count(9801), count(mesh.flooding)),
        ("mesh_100_bonchi", "mesh of 100: BONCHI", count(99), count(mesh.settled())),
        ("saving_100_mesh", "saving at n = 100, m = n - 1", Cell::Share(0.99), mesh.saving()),
        ("saving_100_log2", "saving at n = 100, m = log2 n", Cell::Share(0.825), log2.saving()),
        ("saving_100_degree_3", "saving at n = 100, m = 3", Cell::Share(0.507), three.saving()),
    ];
    add_figures(report, "ishida", "Ishida et al.: messages a query", figures);

    let by_query = ring.bonchi.iter().enumerate().map(|(query, &messages)| -> Row {
        let published = if query == 0 { 22 } else { 6 };
        vec![("query", count(query + 1)), ("published", count(published)), ("filbert", count(messages))]
    });
    report.tables.push(Table::new("ishida_learning", "Ishida et al.: learning on the ring of 7", by_query));

    let points = || Curve::ALL.iter().zip(&curves);
    let rows = points().flat_map(|(curve, costs)| {
        SIZES.iter().zip(costs).map(|(&nodes, costs)| -> Row {
            vec![
                ("curve", Cell::text(curve.name())),
                ("n", count(nodes)),
                ("published flooding", Cell::Number((curve.degree(nodes) - 1.0) * nodes as f64 + 1.0)),
                ("flooding", count(costs.flooding)),
                ("published bonchi", count(nodes - 1)),
                ("bonchi", count(costs.settled())),
            ]
        })
    });
    report.tables.push(Table::new("ishida_curves", "Ishida et al.: figure 12, nm - n + 1 and n - 1", rows));

    let line = |name: &str, cost: &dyn Fn(usize) -> usize| {
        Series::new(name, SIZES.iter().enumerate().map(|(at, &nodes)| (nodes as f64, cost(at) as f64)))
    };
    let mut series: Vec<_> = points()
        .map(|(curve, costs)| line(&format!("flooding, {}", curve.name()), &|at| costs[at].flooding))
        .collect();
    series.push(line("BONCHI, all three", &|at| {
        curves.iter().map(|costs| costs[at].settled()).max().unwrap_or(0)
    }));
    report.charts.push(Chart {
        name: "papers",
        title: "Ishida's figure 12, measured",
        x_label: "nodes",
        y_label: "messages a query",
        y_scale: Scale::Logarithmic,
        series,
    });
}

fn ehlers(report: &mut Report, seed: u64) {
    let demand = Cell::Number(modem::run(seed, 0, NO_FLOW_CONTROL).kbps);
    let figure =
        ("modem_demand_kbps", "kbit/s for 10 queries a second on 3 links", Cell::Number(67.2), demand);
    add_figures(report, "ehlers", "Ehlers: the demand on a modem", vec![figure]);

    let windows = [
        ("none", NO_FLOW_CONTROL),
        ("512-byte window", WindowMode::Fixed(512)),
        ("adaptive window", WindowMode::Auto),
    ];
    let rows = windows.map(|(name, window)| -> Row {
        let outcome = modem::run(seed, 56, window);
        vec![
            ("flow control", Cell::text(name)),
            ("answered", Cell::Share(outcome.late_queries.answered)),
            ("first hit ms", Cell::Number(outcome.late_queries.first_hit_ms)),
        ]
    });
    let title = "Ehlers: that demand on 56 kbit/s, in the last 30 s of two minutes";
    report.tables.push(Table::new("ehlers_modem", title, rows));
}

pub fn report(seed: u64) -> Report {
    let mut report = Report::default();
    zhuang(&mut report);
    ishida(&mut report, seed);
    ehlers(&mut report, seed);
    report
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_published_figures_come_out() {
        let json = report(1).to_json();
        let counts = ["ring_7_4_flooding", "ring_7_4_bonchi", "mesh_100_flooding", "mesh_100_bonchi"];
        assert_eq!(counts.map(|key| json[key].as_u64().unwrap()), [22, 6, 9801, 99]);
        let percent = |key: &str, digits| format!("{:.digits$}", 100.0 * json[key].as_f64().unwrap());
        let dcma = ["dcma_overall", "dcma_discard_a", "dcma_discard_b", "dcma_discard_c"];
        assert_eq!(dcma.map(|key| percent(key, 0)), ["65", "79", "86", "74"]);
        assert_eq!(json["dcma_dropped"], "B");
        let savings = ["saving_100_mesh", "saving_100_log2", "saving_100_degree_3"];
        assert_eq!(savings.map(|key| percent(key, 1)), ["99.0", "82.5", "50.7"]);
        for point in json["ishida_curves"].as_array().unwrap() {
            let figure = |key: &str| point[key].as_f64().unwrap();
            assert!((figure("flooding") - figure("published_flooding")).abs() <= 1.0, "{point}");
            assert_eq!(figure("bonchi"), figure("published_bonchi"), "{point}");
        }
    }
}
