//! The command line.

use std::path::PathBuf;

use argh::FromArgs;

use crate::scenario::Scenario;
use crate::setup::{Repairs, Setup};
use crate::topology::Topology;

/// Runs Filbert's nodes on a simulated network. The same seed gives the same output.
#[derive(FromArgs)]
#[argh(
    help_triggers("-h", "--help", "help"),
    example = "{command_name} bonchi --nodes 500 --jitter 1 --svg charts",
    note = "Each scenario has its own defaults, which its report states:
  flood      plain flooding alone
  bonchi     BONCHI beside flooding
  failure    the same, while a share of the nodes fails at once
  churn      the same, while nodes come and go
  congestion the same, on lines too slow for the queries
  dcma       DCMA rewires a ring
  selection  neighbour selection among interest groups
  walk       the weighted walk beside flooding, on mixed capacities
  dht        publishing and finding files, among dead nodes and liars
  papers     the three papers' figures beside the published ones"
)]
pub struct Options {
    /// what to simulate; see the notes below
    #[argh(positional)]
    pub scenario: Scenario,
    /// print one JSON object instead of tables
    #[argh(switch)]
    pub json: bool,
    /// draw the charts into this folder
    #[argh(option, arg_name = "dir")]
    pub svg: Option<PathBuf>,
    /// the seed of all randomness (1)
    #[argh(option)]
    seed: Option<u64>,
    /// pool the runs of this many seeds in a row (1)
    #[argh(option)]
    seeds: Option<u64>,
    /// ring, chords, random, small-world, power-law, mesh or bridged
    #[argh(option)]
    topology: Option<Topology>,
    /// the number of nodes
    #[argh(option)]
    nodes: Option<usize>,
    /// links per node
    #[argh(option)]
    degree: Option<usize>,
    /// dcma and selection: the links that a node takes beyond its degree
    #[argh(option)]
    spare: Option<usize>,
    /// the mean one-way delay of a link, in milliseconds
    #[argh(option)]
    delay: Option<u64>,
    /// how far links differ from the mean delay, from 0 to 1
    #[argh(option)]
    spread: Option<f64>,
    /// each packet takes up to this many times its link's delay on top
    #[argh(option)]
    jitter: Option<f64>,
    /// each node's line in kbit/s, both directions together; 0 is unlimited
    #[argh(option)]
    bandwidth: Option<u64>,
    /// the share of nodes that speak plain Gnutella only
    #[argh(option)]
    plain: Option<f64>,
    /// leaves for each node; with any, ultrapeers exchange routing tables, and leaves ask the dynamic queries
    #[argh(option)]
    leaves: Option<usize>,
    /// the share of the leaves whose tables match the queries
    #[argh(option)]
    matching: Option<f64>,
    /// the number of nodes that have the file that is sought
    #[argh(option)]
    holders: Option<usize>,
    /// the number of queries; for dcma, of each period
    #[argh(option)]
    queries: Option<usize>,
    /// the number of nodes that take turns to ask
    #[argh(option)]
    origins: Option<usize>,
    /// milliseconds between queries
    #[argh(option)]
    interval: Option<u64>,
    /// the TTL of flooded queries
    #[argh(option)]
    ttl: Option<u8>,
    /// the share of queries that are dynamic, not flooded
    #[argh(option)]
    dynamic: Option<f64>,
    /// failure: the share of the nodes that fails
    #[argh(option)]
    fail: Option<f64>,
    /// churn: a node's mean lifetime in seconds
    #[argh(option)]
    lifetime: Option<u64>,
    /// nodes that fail go silent, and their links stay open
    #[argh(switch)]
    silent: bool,
    /// how BONCHI heals: reset, lists or both
    #[argh(option)]
    repair: Option<Repairs>,
    /// dcma: the number of periods
    #[argh(option)]
    periods: Option<usize>,
    /// whether links are deflated: true or false
    #[argh(option)]
    compress: Option<bool>,
    /// how long a query may wait for company on a deflated link, in milliseconds
    #[argh(option)]
    batch_delay: Option<u64>,
    /// count 22 bytes of TLS for each packet
    #[argh(switch)]
    tls: bool,
    /// dcma and selection: run beside BONCHI
    #[argh(switch)]
    bonchi: bool,
}

impl Options {
    /// The scenario's defaults, with what the flags change.
    pub fn setup(&self) -> Result<Setup, String> {
        let mut setup =
            Setup { silent: self.silent, bonchi: self.bonchi, tls: self.tls, ..self.scenario.defaults() };
        macro_rules! apply {
            ($($flag:ident),*) => { $(setup.$flag = self.$flag.unwrap_or(setup.$flag);)* };
        }
        apply!(seed, seeds, topology, nodes, degree, spare, delay, spread, jitter, bandwidth, plain);
        apply!(queries, origins, interval, ttl, dynamic, fail, lifetime, repair, periods);
        apply!(compress, batch_delay, leaves, matching, holders);
        let most_links = setup.nodes.saturating_sub(1);
        if setup.topology == Topology::Mesh || (self.degree.is_none() && setup.degree > most_links) {
            setup.degree = most_links;
        }
        if self.origins.is_none() {
            setup.origins = setup.origins.min(setup.nodes);
        }
        setup.check()?;
        Ok(setup)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn setup(line: &str) -> Result<Setup, String> {
        let args: Vec<_> = line.split(' ').collect();
        Options::from_args(&["filbert-sim"], &args).map_err(|exit| exit.output)?.setup()
    }

    #[test]
    fn flags_change_the_scenarios_defaults() {
        let setup = setup("dcma --nodes 40 --topology small-world").unwrap();
        assert_eq!(
            (setup.nodes, setup.topology, setup.ttl, setup.origins),
            (40, Topology::SmallWorld, 3, 40)
        );
    }

    #[test]
    fn a_bad_flag_is_named() {
        for flag in [
            "--nodes 1",
            "--degree 200",
            "--plain 1.5",
            "--jitter NaN",
            "--ttl 0",
            "--origins 0",
            "--seeds 0",
        ] {
            let error = setup(&format!("bonchi {flag}")).unwrap_err();
            assert!(error.starts_with(flag.split(' ').next().unwrap()), "{error}");
        }
    }
}
