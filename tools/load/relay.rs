//! The relay under load. Our own run as child processes, so that their CPU and memory are theirs alone.

use std::io::{self, BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};

use filbert::flow::WindowMode;
use filbert::net::{self, RelayConfig};
use filbert::node::Config;
use serde::{Deserialize, Serialize};

use crate::args::Args;
use crate::plan::Plan;
use crate::process::{self, Process};
use crate::{Result, blind};

/// The first argument of a child. The second is its [`Orders`].
pub const CHILD_FLAG: &str = "--serve-as-child";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    Filbert,
    Blind,
    Target { addr: SocketAddr, process: Option<Process> },
}

/// A relay that is running. If it is ours, it ends when this is dropped.
pub struct Relay {
    pub name: String,
    pub addr: SocketAddr,
    pub process: Option<Process>,
    child: Option<Child>,
}

impl Drop for Relay {
    fn drop(&mut self) {
        if let Some(child) = &mut self.child {
            // Waiting closes its input, which tells it to end. If this fails it is gone already.
            let _ = child.wait();
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Orders {
    blind: bool,
    workers: usize,
    cores: Vec<usize>,
    links: usize,
    window: Option<usize>,
    peer: Option<SocketAddr>,
}

/// Starts relays, on other cores than the generator's.
pub struct Bench {
    orders: Orders,
    file_limit: u64,
}

impl Bench {
    /// Pins the calling thread to the last core, and keeps the others for relays.
    pub fn new(args: &Args) -> Result<Bench> {
        let mut cores = if args.no_pin { Vec::new() } else { process::allowed_cores() };
        let own_relay = args.compare || args.target.is_empty();
        if own_relay && cores.len() > 1 {
            let last = cores.len() - 1;
            process::pin(&cores[last..]).map_err(|error| format!("cannot pin ({error}); try --no-pin"))?;
        }
        cores.truncate(args.workers);
        let orders = Orders { workers: args.workers, cores, ..Orders::default() };
        Ok(Bench { orders, file_limit: process::raise_file_limit() })
    }

    /// A relay for `plan`. `window` and `peer` are settings for a Filbert of our own.
    pub fn start(
        &self,
        subject: &Subject,
        plan: &Plan,
        window: Option<usize>,
        peer: Option<SocketAddr>,
    ) -> Result<Relay> {
        let (links, limit) = (plan.link_count(), self.file_limit);
        if links as u64 + 64 > limit {
            return Err(format!("{links} links need more than {limit} open files; raise `ulimit -Hn`").into());
        }
        if let Subject::Target { addr, process } = *subject {
            return Ok(Relay { name: addr.to_string(), addr, process, child: None });
        }
        let blind = *subject == Subject::Blind;
        let name = if blind { "blind" } else { "filbert" };
        let orders = Orders { blind, links, window, peer, ..self.orders.clone() };
        let mut child = Command::new(std::env::current_exe()?)
            .args([CHILD_FLAG, &serde_json::to_string(&orders)?])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .map_err(|error| format!("cannot start the {name} relay: {error}"))?;
        let mut line = String::new();
        BufReader::new(child.stdout.take().expect("its output is piped")).read_line(&mut line)?;
        let addr = line.trim().parse().map_err(|_| format!("the {name} relay did not start"))?;
        Ok(Relay { name: name.to_owned(), addr, process: Some(Process(child.id())), child: Some(child) })
    }
}

/// The child's side: prints the address that it listens on, and relays until its input closes,
/// which it does however the parent ends.
pub fn serve(orders: &str) -> Result<()> {
    let orders: Orders = serde_json::from_str(orders)?;
    process::pin(&orders.cores)?;
    std::thread::spawn(|| std::process::exit(io::copy(&mut io::stdin(), &mut io::sink()).map_or(2, |_| 0)));
    let loopback = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    if orders.blind {
        let listener = TcpListener::bind(loopback)?;
        println!("{}", listener.local_addr()?);
        return Ok(blind::serve(listener)?);
    }

    env_logger::init();
    // A link that churns calls again before the relay has seen it go.
    let (defaults, slots) = (Config::default(), 2 * orders.links);
    let node = Config {
        degree: 0,
        max_peers: defaults.max_peers.max(slots),
        max_leaves: defaults.max_leaves.max(slots),
        window: orders.window.map_or(WindowMode::Auto, WindowMode::Fixed),
        ..defaults
    };
    let relay = net::Relay::start(RelayConfig {
        node,
        listen: vec![loopback],
        workers: orders.workers,
        peers: orders.peer.iter().map(SocketAddr::to_string).collect(),
        ..RelayConfig::default()
    })?;
    println!("{}", relay.local_addrs()[0]);
    loop {
        std::thread::park();
    }
}
