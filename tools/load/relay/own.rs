//! A Filbert of our own, inside a child process.

use std::io;
use std::net::SocketAddr;
use std::os::fd::RawFd;

use filbert::flow::WindowMode;
use filbert::net::{self, RelayConfig};
use filbert::node::Config;
use filbert::overlay::Role;
use serde::{Deserialize, Serialize};

use super::{Orders, meter};
use crate::Result;

/// What a Filbert of our own has received so far.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Intake {
    /// Its links to ultrapeers, and the queries that came by those.
    pub peers: usize,
    pub copies: u64,
    /// On all its connections, as the kernel has counted them, with the packets' headers.
    pub bytes: u64,
}

/// Prints the address that it listens on, and then its [`Intake`] for each line of input.
pub(super) fn serve(orders: &Orders, listen: SocketAddr) -> Result<()> {
    env_logger::init();
    // A link that churns calls again before the relay has seen it go.
    let (defaults, slots) = (Config::default(), 2 * orders.links);
    let node = Config {
        degree: 0,
        batch_delay: orders.batch_delay,
        max_peers: defaults.max_peers.max(slots),
        max_leaves: defaults.max_leaves.max(slots),
        window: orders.settings.window.map_or(WindowMode::Auto, WindowMode::Fixed),
        bonchi: !orders.settings.without_bonchi,
        ..defaults
    };
    let relay = net::Relay::start(RelayConfig {
        node,
        listen: vec![listen],
        workers: orders.workers,
        peers: orders.settings.peers.iter().map(SocketAddr::to_string).collect(),
        ..RelayConfig::default()
    })?;
    println!("{}", relay.local_addrs()[0]);
    for _ in io::stdin().lines().map_while(io::Result::ok) {
        let snapshot = relay.snapshot();
        let peers = || snapshot.links().filter(|link| link.role != Role::Leaf);
        let copies = peers().map(|link| link.queries).sum();
        let intake = Intake { peers: peers().count(), copies, bytes: bytes_received() };
        println!("{}", serde_json::to_string(&intake)?);
    }
    // Nobody is left to say Bye to.
    std::process::exit(0)
}

fn bytes_received() -> u64 {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let descriptors = entries.filter_map(|entry| entry.file_name().to_str()?.parse::<RawFd>().ok());
    descriptors.filter_map(|fd| meter::read(&fd)).map(meter::Reading::on_the_wire).sum()
}
