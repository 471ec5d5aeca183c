//! Ehlers' modem: a node with three links, through which ten queries a second pass.
//!
//! A query of 30 bytes crosses each link in a packet of 70, and queries are a quarter of all
//! traffic. Here the other three quarters are hits: one a query, which crosses two links.

use std::time::Duration;

use filbert::flow::WindowMode;
use filbert::node::Style;

use crate::host::Host;
use crate::network::Network;
use crate::setup::Setup;
use crate::tap::Summary;
use crate::topology::Graph;

const MODEM: usize = 0;
/// Ehlers counts no TCP timestamps.
const PACKET_HEADERS: usize = 40;
const QUERIES: usize = 1200;
const INTERVAL: Duration = Duration::from_millis(100);
/// Four letters make a query of 30 bytes.
const WORDS: [&str; 3] = ["dawn", "tide", "gull"];
/// Pads a file's name so that its hit fills a packet of 315 bytes.
const PADDING: usize = 150;
/// A window that never closes, which leaves the queueing to TCP.
pub const NO_FLOW_CONTROL: WindowMode = WindowMode::Fixed(4 << 20);

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// What the modem's line carried while the queries were being asked.
    pub kbps: f64,
    /// The last quarter of the queries, by when any backlog has built up.
    pub late_queries: Summary,
}

/// A `kbps` of 0 is an unlimited line, which shows the demand.
pub fn run(seed: u64, kbps: u64, window: WindowMode) -> Outcome {
    let setup = Setup { seed, nodes: 4, degree: 3, ..Setup::default() };
    let mut network = Network::start(&setup, &Graph::of(4, (1..4).map(|node| (MODEM, node))), |node| {
        let mut host = Host::new(&setup);
        host.config.window = window;
        match node {
            MODEM => Host { kbps, packet_headers: PACKET_HEADERS, ..host },
            _ => Host { files: vec![format!("{} {}", WORDS[node - 1], "x".repeat(PADDING))], ..host },
        }
    });
    let before = network.line_bytes(MODEM);
    for query in 0..QUERIES {
        network.search(1 + query % 3, WORDS[(query + 1) % 3], Style::Flood { ttl: 3 });
        network.run_for(INTERVAL);
    }
    let bytes = network.line_bytes(MODEM) - before;
    network.run_for(Duration::from_secs(60));
    Outcome {
        kbps: bytes as f64 / 125.0 / (INTERVAL * QUERIES as u32).as_secs_f64(),
        late_queries: Summary::of(&network.tap.take_traces()[QUERIES * 3 / 4..]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flow_control_keeps_an_overloaded_modem_prompt() {
        let demand = run(1, 0, NO_FLOW_CONTROL).kbps;
        assert!((demand - 67.2).abs() < 1.0, "{demand}");
        let [without, with] =
            [NO_FLOW_CONTROL, WindowMode::Auto].map(|window| run(1, 56, window).late_queries);
        assert!(without.first_hit_ms > 10_000.0, "{without:?}");
        assert!(with.first_hit_ms < without.first_hit_ms / 5.0 && with.answered > 0.5, "{with:?}");
    }
}
