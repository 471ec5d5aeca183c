use super::*;
use crate::network::UNANSWERED;
use crate::setup::{MAX_TTL, Repairs};
use crate::topology::Topology;

fn traces(setup: &Setup, routing: Routing, trouble: Trouble) -> Vec<Trace> {
    Run::new(setup, &setup.graph(), routing, trouble).traces
}

fn costs(setup: &Setup, routing: Routing) -> Vec<usize> {
    traces(setup, routing, Trouble::None).iter().map(|trace| trace.copies).collect()
}

/// Overlapping queries from several origins, on links whose delays vary from packet to packet.
fn jittery() -> Setup {
    Setup {
        nodes: 80,
        degree: 4,
        jitter: 1.0,
        origins: 5,
        queries: 50,
        interval: 20,
        seeds: 8,
        ..Setup::default()
    }
}

#[test]
fn regular_graphs_settle_from_the_cost_of_a_flood_to_n_minus_1_within_six_queries() {
    use Topology::*;
    for (topology, n, m) in [
        (Ring, 7, 4),
        (Mesh, 30, 29),
        (Ring, 60, 6),
        (Random, 100, 3),
        (SmallWorld, 120, 8),
        (Random, 200, 6),
    ] {
        let alone = Setup {
            topology,
            nodes: n,
            degree: m,
            origins: 1,
            interval: 500,
            ttl: MAX_TTL,
            queries: 8,
            seeds: 3,
            ..Setup::default()
        };
        for setup in alone.each_seed() {
            assert_eq!(
                costs(&Setup { queries: 1, spread: 0.0, ..setup }, Routing::Flooding),
                [n * m - n + 1],
                "{setup}"
            );
            let costs = costs(&setup, Routing::Bonchi);
            assert_eq!(costs[5..], [n - 1; 3], "{costs:?} {setup}");
        }
    }
}

#[test]
fn with_ttl_to_spare_every_query_reaches_every_node_and_the_cost_settles() {
    for topology in [Topology::Random, Topology::SmallWorld, Topology::PowerLaw] {
        for setup in (Setup { topology, ttl: MAX_TTL, queries: 80, ..jittery() }).each_seed() {
            let traces = traces(&setup, Routing::Bonchi, Trouble::None);
            assert_eq!(Summary::of(&traces).least_reach, 1.0, "{setup}");
            assert!(Summary::of(&traces[70..]).messages <= 1.05 * 79.0, "{setup}");
        }
    }
}

#[test]
fn mean_reach_is_no_worse_than_floodings_while_learning_too() {
    for (ttl, plain, dynamic) in
        [(4, 0.0, 0.0), (7, 0.0, 0.0), (4, 0.3, 0.0), (7, 0.3, 0.5), (4, 0.0, 0.5), (4, 0.0, 1.0)]
    {
        let setup = Setup { ttl, plain, dynamic, ..jittery() };
        let pools = Pool::both(&setup, Trouble::None);
        for queries in [0..15, 15..50] {
            let [flooding, bonchi] = [0, 1].map(|pool| pools[pool].summary(queries.clone()).reach);
            assert!(bonchi >= flooding, "{bonchi} < {flooding} for {queries:?} of {setup}");
        }
    }
}

#[test]
fn reach_is_back_within_two_seconds_of_a_tenth_of_the_nodes_failing() {
    for silent in [false, true] {
        let setup = Setup { silent, interval: 100, queries: 80, seeds: 4, ..jittery() };
        let pools = Pool::both(&setup, Trouble::Failure);
        for queries in [60..65, 65..80] {
            let [flooding, bonchi] = [0, 1].map(|pool| pools[pool].summary(queries.clone()).reach);
            assert!(bonchi >= flooding, "{bonchi} < {flooding} for {queries:?}, silent: {silent}");
        }
    }
}

/// How many nodes a query of node 0 reaches two seconds after `failing` has failed, once settled.
fn reach_after_failure(graph: &Graph, failing: usize, repair: Repairs, silent: bool) -> usize {
    let setup = Setup { nodes: graph.nodes(), repair, silent, ..Setup::default() };
    let mut host = Host::new(&setup);
    host.config.bonchi = true;
    let mut network = Network::start(&setup, graph, |_| host.clone());
    for query in 0..8 {
        if query == 7 {
            network.fail(failing);
            network.run_for(Duration::from_secs(2));
        }
        network.search(0, UNANSWERED, Style::Flood { ttl: 7 });
        network.finish_queries();
    }
    let traces = network.tap.take_traces();
    assert_eq!(traces[6].copies, graph.nodes() - 1);
    traces[7].reach
}

/// Node 4 is served by the short way, through 2, and node 5 holds the rule that spares it the long
/// way. No query that 5 gets has passed a neighbour of 2, so no flag on one could tell it of 2's
/// failure: the paper's figure 10.
#[test]
fn either_repair_alone_heals_a_failure_far_from_the_rule() {
    let ring = Graph::of(9, (0..9).map(|node| (node, (node + 1) % 9)));
    for repair in [Repairs::Reset, Repairs::Lists, Repairs::Both] {
        for silent in [false, true] {
            assert_eq!(reach_after_failure(&ring, 2, repair, silent), 7, "{repair:?}, silent: {silent}");
        }
    }
}

#[test]
fn only_neighbour_lists_mend_a_network_that_a_failure_has_cut_in_two() {
    let chain = Graph::of(5, (0..4).map(|node| (node, node + 1)));
    let reach = [Repairs::Reset, Repairs::Lists, Repairs::Both]
        .map(|repair| reach_after_failure(&chain, 2, repair, false));
    assert_eq!(reach, [1, 3, 3]);
}

/// BONCHI's bytes over flooding's, and how many points less it reaches, learning included.
fn beside_flooding(setup: Setup, trouble: Trouble) -> (f64, f64) {
    let pools = Pool::both(&Setup { compress: true, ..setup }, trouble);
    let [flooding, bonchi] =
        [0, 1].map(|pool| (pools[pool].bytes(0..setup.queries), pools[pool].summary(0..setup.queries)));
    (bonchi.0 / flooding.0, 100.0 * (flooding.1.reach - bonchi.1.reach))
}

#[test]
fn leaves_searches_cost_half_the_copies_on_the_ring_of_16() {
    let ring = Setup { topology: Topology::Chords, nodes: 16, origins: 4, leaves: 1, ..Setup::default() };
    let setup = Setup { queries: 64, interval: 1000, dynamic: 1.0, compress: true, holders: 1, ..ring };
    let pools = Pool::both(&setup, Trouble::None);
    let [flooding, bonchi] = [0, 1].map(|pool| pools[pool].summary(48..64));
    assert!(bonchi.messages <= flooding.messages / 2.0, "{bonchi:?} {flooding:?}");
    assert_eq!((bonchi.least_reach, bonchi.answered), (1.0, 1.0));
    assert!(bonchi.first_hit_ms <= 2.0 * flooding.first_hit_ms + 1000.0, "{bonchi:?} {flooding:?}");
    assert!(pools[1].bytes(0..64) <= pools[0].bytes(0..64));
}

#[test]
fn dynamic_queries_pay_at_a_high_degree() {
    let dense = Setup { nodes: 30, degree: 16, origins: 2, jitter: 1.0, dynamic: 1.0, ..Setup::default() };
    let (bytes, reach_lost) = beside_flooding(Setup { queries: 60, interval: 200, ..dense }, Trouble::None);
    assert!(bytes <= 0.6 && reach_lost <= 2.0, "{bytes} {reach_lost}");
}

#[test]
fn where_rules_cannot_pay_it_costs_about_what_flooding_does() {
    let small = Setup { nodes: 30, queries: 200, ..Setup::default() };
    for (setup, trouble) in [
        (Setup { queries: 40, interval: 1000, ..small }, Trouble::None),
        (Setup { queries: 20, interval: 20_000, ..small }, Trouble::None),
        (Setup { lifetime: 20, ..small }, Trouble::Churn),
        (Setup { bandwidth: 32, queries: 400, ..small }, Trouble::None),
        (Setup { plain: 0.5, queries: 60, ..small }, Trouble::None),
    ] {
        let (bytes, reach_lost) = beside_flooding(setup, trouble);
        assert!(bytes <= 1.1 && reach_lost <= 2.0, "{bytes} {reach_lost} {setup}");
    }
}
