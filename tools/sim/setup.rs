//! The parameters of a run.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use argh::FromArgValue;
use fastrand::Rng;
use serde::Serialize;

use crate::pipe::PACKET_HEADERS;
use crate::topology::{Graph, Topology};

const VOCABULARY: usize = 1000;
/// The header, type and tag of a record of TLS 1.3.
const TLS_RECORD: usize = 22;

/// The highest TTL for which a path stack has room.
pub const MAX_TTL: u8 = filbert::wire::bonchi::MAX_STACK as u8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromArgValue, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Repairs {
    Reset,
    Lists,
    Both,
}

/// Each field is the flag of that name in [`Options`](crate::options::Options), in its units.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Setup {
    pub seed: u64,
    pub seeds: u64,
    pub topology: Topology,
    pub nodes: usize,
    pub degree: usize,
    pub spare: usize,
    pub delay: u64,
    pub spread: f64,
    pub jitter: f64,
    pub bandwidth: u64,
    pub plain: f64,
    pub leaves: usize,
    pub matching: f64,
    pub holders: usize,
    pub queries: usize,
    pub origins: usize,
    pub interval: u64,
    pub ttl: u8,
    pub dynamic: f64,
    pub fail: f64,
    pub lifetime: u64,
    pub silent: bool,
    pub repair: Repairs,
    pub periods: usize,
    pub bonchi: bool,
    pub compress: bool,
    pub batch_delay: u64,
    pub tls: bool,
}

impl Default for Setup {
    fn default() -> Setup {
        Setup {
            seed: 1,
            seeds: 1,
            topology: Topology::Random,
            nodes: 200,
            degree: 6,
            spare: 2,
            delay: 20,
            spread: 0.5,
            jitter: 0.0,
            bandwidth: 0,
            plain: 0.0,
            leaves: 0,
            matching: 1.0,
            holders: 0,
            queries: 100,
            origins: 10,
            interval: 50,
            ttl: 7,
            dynamic: 0.0,
            fail: 0.1,
            lifetime: 600,
            silent: false,
            repair: Repairs::Both,
            periods: 70,
            bonchi: false,
            compress: false,
            batch_delay: 100,
            tls: false,
        }
    }
}

impl Setup {
    pub fn check(&self) -> Result<(), String> {
        fn within<T: PartialOrd + fmt::Display>(
            flag: &str,
            value: T,
            least: T,
            most: T,
        ) -> Result<(), String> {
            let fits = least <= value && value <= most;
            fits.then_some(())
                .ok_or_else(|| format!("--{flag} is {value}, but must be from {least} to {most}"))
        }
        within("nodes", self.nodes, 3, 1_000_000)?;
        within("degree", self.degree, 2, (self.nodes - 1).min(10_000))?;
        within("spare", self.spare, 0, 10_000)?;
        within("origins", self.origins, 1, self.nodes)?;
        within("leaves", self.leaves, 0, 1000)?;
        within("holders", self.holders, 0, self.nodes - self.origins)?;
        within("matching", self.matching, 0.0, 1.0)?;
        within("queries", self.queries, 1, 10_000_000)?;
        within("seeds", self.seeds, 1, 10_000)?;
        within("periods", self.periods, 1, 10_000)?;
        within("ttl", self.ttl, 1, MAX_TTL)?;
        within("delay", self.delay, 1, 1000)?;
        within("interval", self.interval, 1, 60_000)?;
        within("batch-delay", self.batch_delay, 0, 5000)?;
        within("lifetime", self.lifetime, 1, 1_000_000)?;
        within("jitter", self.jitter, 0.0, 10.0)?;
        within("fail", self.fail, 0.0, 0.9)?;
        within("spread", self.spread, 0.0, 1.0)?;
        within("plain", self.plain, 0.0, 1.0)?;
        within("dynamic", self.dynamic, 0.0, 1.0)
    }

    /// One setup for each seed.
    pub fn each_seed(self) -> impl Iterator<Item = Setup> + Clone {
        (0..self.seeds).map(move |n| Setup { seed: self.seed.wrapping_add(n), seeds: 1, ..self })
    }

    /// A generator for one `purpose`, so that runs which are compared get the same graph, the same
    /// queries and the same failures, whatever else they draw.
    pub fn rng(&self, purpose: &str) -> Rng {
        let stir = |mut rng: Rng, byte| Rng::with_seed(rng.u64(..) ^ u64::from(byte));
        purpose.bytes().fold(Rng::with_seed(self.seed), stir)
    }

    /// The words that queries are made of. They have six or eight letters, as on the field load.
    pub fn vocabulary(&self) -> Vec<String> {
        let mut rng = self.rng("vocabulary");
        let mut word = |len| (0..len).map(|_| rng.lowercase()).collect();
        (0..VOCABULARY).map(|rank| word([6, 8][rank % 2])).collect()
    }

    /// Three words for each query. One text for all would deflate to nothing.
    pub fn texts(&self) -> Vec<String> {
        let (words, mut rng) = (self.vocabulary(), self.rng("texts"));
        let mut text = || [(); 3].map(|()| words[rng.usize(..VOCABULARY)].as_str()).join(" ");
        (0..self.queries).map(|_| text()).collect()
    }

    pub fn graph(&self) -> Graph {
        self.topology.build(self.nodes, self.degree, &mut self.rng("graph"))
    }

    /// Leaves are numbered after the nodes of the graph, which are their ultrapeers.
    pub fn leaves_of(&self, node: usize) -> Range<usize> {
        self.nodes + node * self.leaves..self.nodes + (node + 1) * self.leaves
    }

    /// `None` if it is no leaf.
    pub fn ultrapeer_of(&self, leaf: usize) -> Option<usize> {
        leaf.checked_sub(self.nodes)?.checked_div(self.leaves)
    }

    /// `count` different nodes.
    pub fn pick(&self, count: usize, purpose: &str) -> Vec<usize> {
        let mut nodes: Vec<_> = (0..self.nodes).collect();
        self.rng(purpose).shuffle(&mut nodes);
        nodes.truncate(count);
        nodes
    }

    pub fn share_of_nodes(&self, share: f64) -> usize {
        (share * self.nodes as f64).round() as usize
    }

    /// The same for every link between these two, in every run with this seed.
    pub fn delay_between(&self, a: usize, b: usize) -> Duration {
        let pair = (a.min(b) * self.nodes + a.max(b)) as u64;
        let deviation = 2.0 * Rng::with_seed(self.rng("delays").u64(..) ^ pair).f64() - 1.0;
        Duration::from_millis(self.delay).mul_f64(1.0 + self.spread * deviation)
    }

    /// What a packet costs beyond its payload. TLS is only counted, as one record a packet.
    pub fn packet_headers(&self) -> usize {
        PACKET_HEADERS + if self.tls { TLS_RECORD } else { 0 }
    }

    /// Longer than any hop.
    pub fn lull(&self) -> Duration {
        Duration::from_millis(2 * self.delay).mul_f64(1.0 + self.jitter)
            + Duration::from_millis(650 + self.batch_delay)
    }

    pub fn interval(&self) -> Duration {
        Duration::from_millis(self.interval)
    }
}

impl fmt::Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Setup { topology, nodes, degree, delay, ttl, queries, origins, interval, seed, .. } = self;
        let topology = serde_json::json!(topology);
        write!(
            f,
            "{}, {nodes} nodes, degree {degree}, delay {delay} ms",
            topology.as_str().unwrap_or_default()
        )?;
        for (name, share) in [("jitter", self.jitter), ("plain", self.plain), ("dynamic", self.dynamic)] {
            if share > 0.0 {
                write!(f, ", {name} {:.0}%", 100.0 * share)?;
            }
        }
        if self.leaves > 0 {
            write!(f, ", leaves {} a node of which {:.0}% match", self.leaves, 100.0 * self.matching)?;
        }
        if self.compress {
            write!(f, ", deflated in batches of {} ms", self.batch_delay)?;
        }
        if self.bandwidth > 0 {
            write!(f, ", {} kbit/s", self.bandwidth)?;
        }
        write!(f, "\n{queries} queries with TTL {ttl} from {origins} origins, {interval} ms apart; ")?;
        match self.seeds {
            1 => write!(f, "seed {seed}"),
            seeds => write!(f, "{seeds} seeds from {seed}"),
        }
    }
}
