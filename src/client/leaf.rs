//! A short stay on the network as a leaf, for one query and the pushes that follow from it.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use super::http::servent_host;
use crate::net::{self, Handoff, Relay, RelayConfig};
use crate::node::{Config, Mode, Style};
use crate::overlay::Outcome;
use crate::wire::handshake::block_len;
use crate::wire::{Push, Query, ServentId};

const JOIN_TIMEOUT: Duration = Duration::from_secs(8);
/// How long the other peers get once one has taken us.
const STRAGGLERS: Duration = Duration::from_millis(500);
/// A peer says whether it walks in its first message, just after the handshake.
const WALK_NOTICE: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(5);
const PUSH_TIMEOUT: Duration = Duration::from_secs(10);
const GIV_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_GIV: usize = 2048;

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

pub struct Leaf {
    search: net::Search,
    walking: bool,
    pusher: Pusher,
}

/// Asks firewalled servents to call us, for as long as its leaf lives.
#[derive(Clone)]
pub struct Pusher {
    relay: Relay,
    awaited: Arc<Awaited>,
}

type Awaited = Mutex<HashMap<ServentId, Sender<TcpStream>>>;

impl Leaf {
    /// Joins `peers` and sends the query.
    pub fn ask(peers: &[String], query: Query<'_>, walk: bool) -> Result<Leaf, JoinError> {
        let relay = join(peers)?;
        let pusher = Pusher { relay: relay.clone(), awaited: Arc::default() };
        let (handoffs, awaited) = (relay.handoffs().clone(), pusher.awaited.clone());
        thread::Builder::new().name("giv".into()).spawn(move || take_calls(&handoffs, &awaited))?;

        let walking = walk && wait_until(WALK_NOTICE, || relay.can_walk());
        let mut payload = Vec::new();
        Query { flags: query.flags | Query::LEAF_GUIDED, ..query }.write(&mut payload);
        let search = relay.search(payload, if walking { Style::Walk } else { Style::Dynamic });
        Ok(Leaf { search, walking, pusher })
    }

    /// A hit's payload, and the peer that it came by.
    pub fn next_hit(&self, timeout: Duration) -> Option<(Vec<u8>, IpAddr)> {
        let hit = self.search.hits().recv_timeout(timeout).ok()?;
        Some((hit.payload().to_vec(), hit.via.ip()))
    }

    pub fn report_kept(&self, results: usize) {
        self.search.report_kept(results);
    }

    pub fn is_walking(&self) -> bool {
        self.walking
    }

    pub fn is_linked(&self) -> bool {
        self.pusher.relay.peer_count() > 0
    }

    pub fn pusher(&self) -> Pusher {
        self.pusher.clone()
    }
}

impl Drop for Leaf {
    fn drop(&mut self) {
        self.pusher.awaited.lock().clear();
        self.pusher.relay.shutdown();
    }
}

impl Pusher {
    /// Sends a push and waits for the call.
    pub fn push(&self, servent: ServentId, index: u32) -> io::Result<TcpStream> {
        let addr = self.relay.snapshot().links().next().map(|link| link.advertised);
        let addr = addr.ok_or_else(|| io::Error::other("no ultrapeer is left to take a push to it"))?;
        let (sender, call) = crossbeam_channel::bounded(1);
        self.awaited.lock().insert(servent, sender);
        self.relay.push(Push { servent, index, addr });
        call.recv_timeout(PUSH_TIMEOUT)
            .map_err(|_| io::Error::new(ErrorKind::TimedOut, "it did not answer a push"))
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

/// Gives each GIV to whoever awaits that servent, and closes every other call.
fn take_calls(handoffs: &Receiver<Handoff>, awaited: &Awaited) {
    for handoff in handoffs {
        if let Handoff::Giv { mut stream, head, .. } = handoff
            && let Some(servent) = read_giv(&mut stream, head)
            && let Some(waiter) = awaited.lock().remove(&servent)
        {
            let _ = waiter.send(stream);
        }
    }
}

/// Only the id counts: the index and the name are often dummies.
fn read_giv(stream: &mut TcpStream, mut giv: Vec<u8>) -> Option<ServentId> {
    let deadline = Instant::now() + GIV_TIMEOUT;
    while block_len(&giv, 0).is_none() {
        stream.set_read_timeout(Some(deadline.checked_duration_since(Instant::now())?)).ok()?;
        let mut buffer = [0; 512];
        let len = stream.read(&mut buffer).ok().filter(|&len| len > 0 && giv.len() < MAX_GIV)?;
        giv.extend_from_slice(&buffer[..len]);
    }
    String::from_utf8_lossy(&giv).split_once(':')?.1.get(..32)?.parse().ok()
}
