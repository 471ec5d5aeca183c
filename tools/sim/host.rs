//! One simulated machine: a node's settings, its files and its line.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use filbert::catalog::Catalog;
use filbert::node::{self, Config, Mode, Node, Repair, Shared};
use filbert::wire::{DEFAULT_PORT, FileRecord, ServentId, Sha1Urn};

use crate::setup::{MAX_TTL, Repairs, Setup};

/// No socket is ever opened to these.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

pub fn address(node: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + node as u32), DEFAULT_PORT).into()
}

pub fn node_at(addr: SocketAddr) -> Option<usize> {
    let SocketAddr::V4(addr) = addr else { return None };
    addr.ip().to_bits().checked_sub(FIRST_ADDRESS.to_bits()).map(|node| node as usize)
}

#[derive(Clone, Debug)]
pub struct Host {
    pub config: Config,
    pub files: Vec<String>,
    /// 0 is unlimited.
    pub kbps: u64,
    pub packet_headers: usize,
}

impl Host {
    /// A node that floods, and keeps the links that it is given.
    pub fn new(setup: &Setup) -> Host {
        let config = Config {
            // It dials only to repair, or if it has no link left.
            degree: 1,
            max_peers: setup.nodes,
            max_ttl: setup.ttl.max(Config::default().max_ttl).min(MAX_TTL),
            compress: setup.compress,
            batch_delay: Duration::from_millis(setup.batch_delay),
            // It is the sockets' affair, and the pipes have none.
            tls: false,
            bonchi: false,
            repair: match setup.repair {
                Repairs::Reset => Repair::Reset,
                Repairs::Lists => Repair::Lists,
                Repairs::Both => Repair::Both,
            },
            dcma: None,
            selection: None,
            // Without leaves the tables are empty, and would keep every query from its last hop.
            last_hop_routing: setup.leaves > 0,
            routes: (2 * setup.queries).clamp(256, 2048),
            ..Config::default()
        };
        Host { config, files: Vec::new(), kbps: setup.bandwidth, packet_headers: setup.packet_headers() }
    }

    /// A node that keeps up the setup's degree, and has a few slots to spare for callers.
    pub fn dialling(setup: &Setup) -> Host {
        let mut host = Host::new(setup);
        (host.config.degree, host.config.max_peers) = (setup.degree, setup.degree + setup.spare);
        host.config.bonchi = setup.bonchi;
        host
    }

    /// A leaf whose table has these words, and which has no file with more than one of them.
    pub fn leaf(setup: &Setup, words: Vec<String>) -> Host {
        let mut host = Host::new(setup);
        host.config.mode = Mode::Leaf;
        Host { files: words, kbps: 0, ..host }
    }

    pub fn make_plain(&mut self) {
        (self.config.bonchi, self.config.dcma, self.config.selection) = (false, None, None);
    }

    pub fn boot(&self, node: usize, rng: &mut Rng) -> Node {
        let setup = node::Setup {
            workers: 1,
            listening: vec![address(node)],
            peers: 0,
            servent_id: ServentId(rng.u128(..).to_le_bytes()),
            seed: [rng.u64(..), rng.u64(..)],
        };
        let shared = Shared::new(self.config.clone(), setup);
        if !self.files.is_empty() {
            let records = (0..).zip(&self.files).map(|(index, name)| FileRecord {
                index,
                size: 1 << 20,
                name,
                urn: Sha1Urn(std::array::from_fn(|_| rng.u8(..))),
            });
            shared.set_catalog(Arc::new(Catalog::new(records)));
        }
        Node::new(shared, 0)
    }
}
