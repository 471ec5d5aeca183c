//! A short stay on the network as a leaf, for one query and the pushes that follow from it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::thread;
use std::time::{Duration, Instant};

use super::http::servent_host;
use super::uplink::Uplink;
use crate::net::{Handoff, Relay, RelayConfig};
use crate::node::{Config, Mode};
use crate::overlay::Outcome;

const JOIN_TIMEOUT: Duration = Duration::from_secs(8);
/// How long the other peers get once one has taken us.
const STRAGGLERS: Duration = Duration::from_millis(500);
/// A peer says whether it walks in its first message, just after the handshake.
const WALK_NOTICE: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(5);

/// Why we are not on the network.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JoinError {
    /// With the reason for each peer.
    #[error("no ultrapeer could be reached: {}", .0.join("; "))]
    Unreachable(Vec<String>),
    #[error("no ultrapeer kept the link open")]
    Dropped,
    /// The system has no port or thread for us.
    #[error("cannot join the network: {0}")]
    Io(#[from] io::Error),
}

/// Dropping it leaves the network.
pub struct Leaf {
    pub uplink: Uplink,
}

impl Leaf {
    /// Joins `peers`. For a `walk`, it gives them time to say whether they support that.
    pub fn join(peers: &[String], walk: bool) -> Result<Leaf, JoinError> {
        let leaf = Leaf { uplink: Uplink::new(join(peers)?) };
        let (handoffs, calls) = (leaf.uplink.relay().handoffs().clone(), leaf.uplink.calls().clone());
        thread::Builder::new().name("calls".into()).spawn(move || {
            for handoff in handoffs {
                if let Handoff::Giv { stream, head, .. } = handoff {
                    calls.take(stream, head);
                }
            }
        })?;
        if walk {
            wait_until(WALK_NOTICE, || leaf.uplink.relay().can_walk());
        }
        Ok(leaf)
    }
}

impl Drop for Leaf {
    fn drop(&mut self) {
        self.uplink.relay().shutdown();
    }
}

fn join(peers: &[String]) -> Result<Relay, JoinError> {
    let (mut names, mut addrs, mut reasons) = (Vec::new(), Vec::new(), Vec::new());
    for name in peers.iter().map(|peer| servent_host(peer)) {
        match name.to_socket_addrs().map(Vec::from_iter) {
            Ok(found) if found.iter().all(|addr| addr.port() == 0) => {
                reasons.push(format!("{name}: no such port"))
            }
            Ok(found) => {
                addrs.extend(found);
                names.push(name);
            }
            Err(error) => reasons.push(format!("{name}: {error}")),
        }
    }
    if names.is_empty() {
        reasons.extend(peers.is_empty().then(|| "none was named".into()));
        return Err(JoinError::Unreachable(reasons));
    }

    let node = Config {
        mode: Mode::Leaf,
        degree: 0,
        dcma: None,
        selection: None,
        routes: 1 << 14,
        ..Config::default()
    };
    let config =
        RelayConfig { node, listen: listen_addrs(&addrs), peers: names.clone(), ..RelayConfig::default() };
    let relay = Relay::start(config)?;
    // A name's addresses are tried in turn, so its first failure isn't the last word.
    let is_conclusive = addrs.len() == names.len();
    let failures = || relay.peer_outcomes().iter().flatten().count();
    wait_until(JOIN_TIMEOUT, || relay.peer_count() > 0 || (is_conclusive && failures() == names.len()));
    if relay.peer_count() == 0 {
        let outcomes = names.iter().zip(relay.peer_outcomes());
        reasons.extend(outcomes.map(|(name, outcome)| format!("{name}: {}", explain(outcome))));
        return Err(JoinError::Unreachable(reasons));
    }
    wait_until(STRAGGLERS, || relay.peer_count() + failures() >= names.len());
    Ok(relay)
}

fn explain(outcome: Option<Outcome>) -> String {
    match outcome {
        None => "it did not answer".into(),
        Some(Outcome::Failed) => "no ultrapeer is listening there".into(),
        Some(Outcome::HungUp | Outcome::Lasted(_)) => "it hung up".into(),
        Some(Outcome::Refused(code)) => format!("it refused us with {code}"),
    }
}

/// Free ports for answers to pushes, on loopback alone if the peers are.
fn listen_addrs(peers: &[SocketAddr]) -> Vec<SocketAddr> {
    let ips: Vec<IpAddr> = if !peers.iter().all(|peer| peer.ip().is_loopback()) {
        let ipv6 = peers.iter().any(SocketAddr::is_ipv6).then_some(Ipv6Addr::UNSPECIFIED.into());
        std::iter::once(Ipv4Addr::UNSPECIFIED.into()).chain(ipv6).collect()
    } else if peers.iter().any(SocketAddr::is_ipv4) {
        vec![Ipv4Addr::LOCALHOST.into()]
    } else {
        vec![Ipv6Addr::LOCALHOST.into()]
    };
    ips.into_iter().map(|ip| SocketAddr::new(ip, 0)).collect()
}

fn wait_until(timeout: Duration, holds: impl Fn() -> bool) -> bool {
    let deadline = Instant::now() + timeout;
    while !holds() {
        if Instant::now() > deadline {
            return false;
        }
        thread::sleep(POLL);
    }
    true
}
