//! The links that the user has asked for, by `--peer` or while the relay runs.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Relay;
use super::hub::{Hub, Peer};
use super::inbox::Command;
use super::listeners::canonical;
use crate::overlay::{Dial, Neighbour, Outcome, Spared};
use crate::wire::DEFAULT_PORT;
use crate::wire::handshake::parse_endpoint;

/// A little longer than a handshake may take.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(12);
/// How long a disconnect waits for links to end, and for a call that was under way to become one.
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a host that the user has disconnected is not called to make up the degree.
const REST_AFTER_DISCONNECT: Duration = Duration::from_secs(3600);
const POLL: Duration = Duration::from_millis(10);

/// Why [`Relay::connect`] made no link.
#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("{0}")]
    LookUp(io::Error),
    #[error("it is blocked")]
    Blocked,
    #[error("it is not on loopback, which alone we listen on: see --listen")]
    OffLoopback,
    #[error("no host can have that address")]
    NoHost,
    #[error("{}", explain(*.0))]
    Ended(Option<Outcome>),
}

fn explain(outcome: Option<Outcome>) -> String {
    match outcome {
        None => "it did not answer".into(),
        Some(Outcome::Failed) => "no servent is listening there, or it blocks our address".into(),
        Some(Outcome::HungUp | Outcome::Lasted(_)) => "it hung up".into(),
        Some(Outcome::Refused(409)) => {
            "it refused us with 409: it is this very servent, or linked already".into()
        }
        Some(Outcome::Refused(503)) => {
            "it refused us with 503: it is full, or takes no link of our kind".into()
        }
        Some(Outcome::Refused(code)) => format!("it refused us with {code}"),
    }
}

/// `HOST:PORT` in its usual form, if `text` is that or a bare host.
pub fn peer_name(text: &str) -> Option<String> {
    let (host, port) = match (parse_endpoint(text), text.rsplit_once(':')) {
        (Some(addr), _) if addr.port() != 0 => return Some(addr.to_string()),
        (_, Some((host, port))) => (host, port.parse().unwrap_or(0)),
        (_, None) => (text, DEFAULT_PORT),
    };
    (is_host_name(host) && port != 0).then(|| format!("{host}:{port}"))
}

/// Where a program on this machine reaches a socket that listens on `addr`.
pub fn from_this_machine(addr: SocketAddr) -> SocketAddr {
    match addr.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, addr.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, addr.port()).into(),
        _ => addr,
    }
}

pub fn is_host_name(text: &str) -> bool {
    // A resolver would take a bare number for an address.
    !text.bytes().all(|byte| byte.is_ascii_digit())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

impl Peer {
    /// Where it is, unless that takes a look-up.
    pub fn address(&self) -> Option<SocketAddr> {
        parse_endpoint(&self.name)
    }

    fn look_up(&self) -> io::Result<Vec<SocketAddr>> {
        let found = match self.address() {
            Some(addr) => return Ok(vec![addr]),
            None if self.name.contains(':') => self.name.to_socket_addrs()?,
            None => (self.name.as_str(), DEFAULT_PORT).to_socket_addrs()?,
        };
        let mut addrs: Vec<_> = found.map(canonical).collect();
        addrs.sort();
        Ok(addrs)
    }

    /// Those of its addresses that may be called: at least one. It may look up a name.
    pub fn callable(&self, hub: &Hub) -> Result<Vec<SocketAddr>, ConnectError> {
        let addrs = self.look_up().map_err(ConnectError::LookUp)?;
        addrs.iter().for_each(|addr| hub.spare(addr.ip(), Spared::Peer));
        let reach = hub.shared.overlay.lock().reach.clone();
        let callable: Vec<_> = addrs.iter().copied().filter(|&addr| reach.allows(addr)).collect();
        match addrs.first() {
            _ if !callable.is_empty() => Ok(callable),
            Some(addr) if reach.blocklist.contains(addr.ip()) => Err(ConnectError::Blocked),
            Some(addr) if reach.loopback_only && !addr.ip().is_loopback() => Err(ConnectError::OffLoopback),
            _ => Err(ConnectError::NoHost),
        }
    }
}

impl Hub {
    /// The peer that the dialler knows by this number.
    pub fn peer(&self, number: usize) -> Arc<Peer> {
        self.peers.lock()[number].clone()
    }
}

impl Relay {
    /// Keeps a link to `HOST:PORT` from now on, as to a `--peer`. Returns its number with the dialler,
    /// and whether it is new.
    pub fn keep_peer(&self, name: &str) -> (usize, bool) {
        let mut peers = self.hub().peers.lock();
        let dialler = &mut self.hub().shared.overlay.lock().dialler;
        if let Some(number) = (0..peers.len()).find(|&at| dialler.is_kept(at) && peers[at].name == name) {
            dialler.call_again(number);
            return (number, false);
        }
        let (number, peer) = (dialler.add_peer(), Peer::new(name.to_owned()));
        match peers.get_mut(number) {
            Some(reused) => *reused = peer,
            None => peers.push(peer),
        }
        (number, true)
    }

    /// Calls `HOST:PORT` and waits for the link, which is then kept as to a `--peer`. Returns its
    /// far end. After an error nothing is kept.
    pub fn connect(&self, name: &str) -> Result<SocketAddr, ConnectError> {
        let addrs = Peer::new(name.to_owned()).callable(self.hub())?;
        let (number, is_new) = self.keep_peer(name);
        let linked = self.await_link(number, &addrs);
        if linked.is_err() && is_new {
            self.hub().shared.overlay.lock().dialler.drop_peer(number);
        }
        linked.map_err(ConnectError::Ended)
    }

    /// Ends the links to or from `HOST:PORT`, and stops calling it. Returns how many links there
    /// were, or `None` if we were not even calling it.
    pub fn disconnect(&self, name: &str) -> Option<usize> {
        let hub = self.hub();
        let addrs = self.with_listening_ports(Peer::new(name.to_owned()).look_up().unwrap_or_default());
        let dropped = self.drop_peers(name, &addrs);
        let is_it = |known: &&Neighbour| {
            dropped.iter().any(|&number| known.dial == Some(Dial::Peer(number)))
                || addrs.iter().any(|&addr| is_at(known, addr))
        };
        let mut ended = Vec::new();
        let deadline = Instant::now() + DISCONNECT_TIMEOUT;
        loop {
            let mut overlay = hub.shared.overlay.lock();
            let links: Vec<_> =
                overlay.roster.all().filter(is_it).map(|known| (known.link, known.listens)).collect();
            for addr in links.iter().filter_map(|&(_, listens)| listens).filter(|addr| addrs.contains(addr)) {
                overlay.dialler.rest(addr, hub.now() + REST_AFTER_DISCONNECT);
            }
            let is_calling = dropped.iter().any(|&number| overlay.dialler.is_busy(number));
            drop(overlay);
            if (links.is_empty() && !is_calling) || Instant::now() > deadline {
                return (!ended.is_empty() || !dropped.is_empty()).then_some(ended.len());
            }
            for (link, _) in links {
                if !ended.contains(&link) {
                    ended.push(link);
                    hub.inboxes[link.worker()].command(Command::Disconnect(link));
                }
            }
            std::thread::sleep(POLL);
        }
    }

    /// A servent that called us is known by two ports. Adds the one that it listens on.
    fn with_listening_ports(&self, mut addrs: Vec<SocketAddr>) -> Vec<SocketAddr> {
        let roster = &self.hub().shared.overlay.lock().roster;
        let callers = roster.all().filter(|known| addrs.contains(&known.addr));
        let ports: Vec<_> =
            callers.filter_map(|known| known.listens.filter(|&addr| is_at(known, addr))).collect();
        addrs.extend(ports);
        addrs
    }

    /// Stops calling the peers with this name or one of these addresses, and returns their numbers.
    fn drop_peers(&self, name: &str, addrs: &[SocketAddr]) -> Vec<usize> {
        let peers = self.hub().peers.lock();
        let dialler = &mut self.hub().shared.overlay.lock().dialler;
        let is_it = |&at: &usize| {
            peers[at].name == name || dialler.peer_addr(at).is_some_and(|addr| addrs.contains(&addr))
        };
        let dropped: Vec<_> = (0..peers.len()).filter(|&at| dialler.is_kept(at)).filter(is_it).collect();
        dropped.iter().for_each(|&number| dialler.drop_peer(number));
        dropped
    }

    /// The error is how the last call ended.
    fn await_link(&self, number: usize, addrs: &[SocketAddr]) -> Result<SocketAddr, Option<Outcome>> {
        let is_it = |known: &&Neighbour| {
            known.dial == Some(Dial::Peer(number)) || addrs.iter().any(|&addr| is_at(known, addr))
        };
        let deadline = Instant::now() + CONNECT_TIMEOUT;
        loop {
            let overlay = self.hub().shared.overlay.lock();
            if let Some(neighbour) = overlay.roster.all().find(is_it) {
                return Ok(neighbour.addr);
            }
            let (calls, last) = overlay.dialler.calls_to(number);
            drop(overlay);
            // A host that hangs up on the 0.6 handshake gets a second call with 0.4.
            let calls_each = if last == Some(Outcome::HungUp) { 2 } else { 1 };
            if calls >= calls_each * addrs.len() || Instant::now() > deadline {
                return Err(last);
            }
            std::thread::sleep(POLL);
        }
    }
}

/// Whether the link comes from that address, or leads to the servent that listens there.
fn is_at(neighbour: &Neighbour, addr: SocketAddr) -> bool {
    neighbour.addr == addr || (neighbour.listens == Some(addr) && neighbour.addr.ip() == addr.ip())
}
