//! One newcomer publishes a file and another looks for it, in a DHT with losses, dead nodes and liars.

mod nodes;
#[cfg(test)]
mod tests;
mod visit;

use std::time::Duration;

use filbert::dht::{TIME_LIMIT, TURN};
use filbert::wire::Sha1Urn;

use self::nodes::{Conduct, Nodes, random_id};
use self::visit::World;
use crate::progress::{run_all, shown};
use crate::report::{Cell, Report, Row, Table};
use crate::setup::Setup;
use crate::tap::mean;

/// What is wrong with a network.
#[derive(Clone, Copy)]
struct Trouble {
    name: &'static str,
    loss: f64,
    /// The shares of the nodes that are not honest.
    faulty: &'static [(Conduct, f64)],
}

const NONE: Trouble = Trouble { name: "none", loss: 0.0, faulty: &[] };
const TROUBLES: [Trouble; 7] = [
    NONE,
    Trouble { name: "10% of datagrams lost", loss: 0.1, faulty: &[] },
    Trouble { name: "40% dead", loss: 0.0, faulty: &[(Conduct::Dead, 0.4)] },
    Trouble { name: "10% name false nodes", loss: 0.0, faulty: &[(Conduct::Decoy, 0.1)] },
    Trouble { name: "10% name accomplices", loss: 0.0, faulty: &[(Conduct::Eclipse, 0.1)] },
    Trouble { name: "10% forge sources", loss: 0.0, faulty: &[(Conduct::Forger, 0.1)] },
    Trouble {
        name: "10% lost, 30% dead, 9% lie",
        loss: 0.1,
        faulty: &[
            (Conduct::Dead, 0.3),
            (Conduct::Decoy, 0.03),
            (Conduct::Eclipse, 0.03),
            (Conduct::Forger, 0.03),
        ],
    },
];

#[derive(Debug)]
struct Trial {
    holders: usize,
    publish_requests: u64,
    search_requests: u64,
    found_after: Option<Duration>,
    search_took: Duration,
    /// Datagrams to private addresses, and sources at such that were taken for callable.
    astray: usize,
}

fn world(setup: &Setup, trouble: Trouble) -> World {
    let faulty =
        trouble.faulty.iter().flat_map(|&(conduct, share)| vec![conduct; setup.share_of_nodes(share)]);
    let conducts = faulty.chain(std::iter::repeat(Conduct::Honest)).take(setup.nodes).collect();
    let nodes = Nodes::new(conducts, setup.rng("nodes"));
    World {
        nodes,
        loss: trouble.loss,
        delay: Duration::from_millis(setup.delay),
        rng: setup.rng("datagrams"),
    }
}

fn trial(world: &mut World) -> Trial {
    let urn = Sha1Urn(random_id(&mut world.rng).0);
    let mut publisher = world.newcomer(vec![urn]);
    publisher.run_for(world, Duration::from_secs(1));
    let joining = publisher.dht.stats(publisher.now()).requests;
    publisher.run_for(world, TIME_LIMIT + TURN);

    let mut searcher = world.newcomer(Vec::new());
    let findings = searcher.search(world, urn, Vec::new());
    let true_source = findings.sources.iter().find(|(source, _)| source.addr == publisher.servent.addr);
    let called = findings.sources.iter().filter(|(source, _)| !source.firewalled);
    let private = called.filter(|(source, _)| !filbert::overlay::is_public(source.addr.ip())).count();
    Trial {
        holders: world.nodes.holders(urn.into()),
        publish_requests: publisher.dht.stats(publisher.now()).requests - joining,
        search_requests: findings.requests,
        found_after: true_source.map(|&(_, after)| after),
        search_took: findings.took,
        astray: publisher.sent_astray + searcher.sent_astray + private,
    }
}

fn run(setup: &Setup, trouble: Trouble) -> Vec<Trial> {
    let mut world = world(setup, trouble);
    shown("files", 0..setup.queries).map(|_| trial(&mut world)).collect()
}

fn found(trials: &[Trial]) -> f64 {
    mean(trials.iter().map(|trial| f64::from(trial.found_after.is_some())))
}

pub fn report(setup: &Setup) -> Report {
    let rows = run_all(TROUBLES, |trouble| -> Row {
        let trials: Vec<_> = setup.each_seed().flat_map(|setup| run(&setup, trouble)).collect();
        let of = |value: fn(&Trial) -> f64| Cell::Number(mean(trials.iter().map(value)));
        let waits = trials.iter().filter_map(|trial| Some(trial.found_after?.as_secs_f64()));
        vec![
            ("trouble", Cell::text(trouble.name)),
            ("found", Cell::Share(found(&trials))),
            ("found after s", Cell::Number(mean(waits))),
            ("ended after s", of(|trial| trial.search_took.as_secs_f64())),
            ("search requests", of(|trial| trial.search_requests as f64)),
            ("publish requests", of(|trial| trial.publish_requests as f64)),
            ("holders", of(|trial| trial.holders as f64)),
            ("astray", Cell::count(trials.iter().map(|trial| trial.astray).sum())),
        ]
    });
    let Setup { nodes, delay, queries, seed, .. } = setup;
    let title = format!("The DHT: {nodes} active nodes, delay {delay} ms, {queries} files; seed {seed}");
    Report { tables: vec![Table::new("runs", title, rows)], ..Report::default() }
}
