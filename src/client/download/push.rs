//! Asking a firewalled source to call us.
//!
//! The push goes along the hit's route, and by UDP to the source and its proxies. Neither is
//! acknowledged, so if no call comes, the proxies are asked by HTTP, one after another.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::client::http::Url;
use crate::client::uplink::{Awaited, Calls, Uplink};
use crate::overlay::may_dial;
use crate::sys::tcp::Stream;
use crate::wire::transfer::Firewalled;
use crate::wire::{Guid, Header, Kind, Push};

/// How long each way of pushing gets before the next is tried, as in other servents.
const STEP: Duration = Duration::from_secs(5);
const LEAST_WAIT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(20);
/// Enough for a proxy to pass it on to its leaf.
const DATAGRAM_TTL: u8 = 2;

/// The way that a hit came.
#[derive(Clone)]
pub struct Route {
    pub uplink: Uplink,
    pub index: u32,
}

/// Pushes `source`, and waits for its call. We must be allowed to reach all its addresses.
pub fn push(source: &Firewalled, route: Option<&Route>, servent: Option<&Uplink>) -> io::Result<Stream> {
    if servent.is_some_and(Uplink::is_firewalled) {
        return Err(both_firewalled());
    }
    let started = Instant::now();
    let uplink = servent.or(route.map(|route| &route.uplink));
    let targets: Vec<_> = source.proxies.iter().copied().chain(source.host).collect();
    let mut door = Door::new(uplink.map_or_else(Arc::default, |uplink| uplink.calls().clone()), source);
    let by_route = route.and_then(|route| Some(route.uplink.relay().snapshot().links().next()?.advertised));
    let direct = targets.iter().find_map(|&target| door.open_to(target, uplink).ok());
    if by_route.is_none() && direct.is_none() {
        return Err(io::Error::other(
            "it is firewalled, and we know no push proxy or ultrapeer that leads to it",
        ));
    }
    let addr = by_route.into_iter().chain(direct).find(|&ours| could_call(source, ours));
    let index = route.map_or(0, |route| route.index);
    let push = Push { servent: source.servent, index, addr: addr.ok_or_else(both_firewalled)? };
    match uplink {
        Some(uplink) => uplink.relay().push_through(push, &targets),
        None => send_datagrams(push, &targets),
    }

    let mut refusals = Vec::new();
    let mut is_sent = true;
    for &proxy in &source.proxies {
        if let Some(stream) = door.wait(if is_sent { STEP } else { Duration::ZERO }) {
            return Ok(stream);
        }
        let asked = ask_proxy(push, proxy);
        is_sent = asked.is_ok();
        refusals.extend(asked.err().map(|error| format!("; proxy {proxy}: {error}")));
    }
    let is_hopeless = by_route.is_none() && source.host.is_none() && refusals.len() == source.proxies.len();
    let last_wait =
        if is_hopeless { Duration::ZERO } else { LEAST_WAIT.saturating_sub(started.elapsed()).max(STEP) };
    let unanswered =
        || io::Error::new(ErrorKind::TimedOut, format!("it did not answer a push{}", refusals.concat()));
    door.wait(last_wait).ok_or_else(unanswered)
}

fn both_firewalled() -> io::Error {
    io::Error::other(
        "it is behind a firewall and so are we, so neither can call the other; forward a port to the servent",
    )
}

/// A source with a public address or public proxies can't call a private address of ours.
fn could_call(source: &Firewalled, ours: SocketAddr) -> bool {
    let known: Vec<_> = source.host.iter().chain(&source.proxies).collect();
    known.is_empty() || known.iter().any(|theirs| may_dial(ours.ip(), theirs.ip()))
}

/// All have one GUID, so that the source calls once however many reach it.
fn send_datagrams(push: Push, targets: &[SocketAddr]) {
    let mut bits = [0; 16];
    getrandom::fill(&mut bits).expect("the system has randomness");
    let header = Header::new(Guid::from_random(u128::from_ne_bytes(bits)), Kind::PUSH, DATAGRAM_TTL);
    let mut datagram = Vec::new();
    header.write_with(&mut datagram, |payload| push.write(payload));
    for &target in targets {
        if let Err(error) = socket_to(target).and_then(|socket| socket.send(&datagram)) {
            log::debug!("cannot send a push to {target}: {error}");
        }
    }
}

fn ask_proxy(push: Push, proxy: SocketAddr) -> io::Result<()> {
    let url = Url::at(proxy, format!("/gnet/push-proxy?guid={}&file={}", push.servent, push.index));
    let mut connection = url.dial_within(STEP, |_| true)?;
    connection.set_deadline(Some(Instant::now() + STEP))?;
    let mut request = url.get();
    request.header("X-Node", push.addr).header("Connection", "close");
    let response = connection.ask(request)?;
    if response.code / 100 == 2 { Ok(()) } else { Err(response.refusal()) }
}

/// Connecting a UDP socket sends nothing, and picks the address of ours that leads to `target`.
fn socket_to(target: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr =
        if target.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(target)?;
    Ok(socket)
}

/// Where the source's call comes in.
struct Door {
    calls: Arc<Calls>,
    awaited: Awaited,
    /// A port for this one push, when we are not on the network.
    listener: Option<TcpListener>,
}

impl Door {
    fn new(calls: Arc<Calls>, source: &Firewalled) -> Door {
        Door { awaited: calls.expect(source.servent), calls, listener: None }
    }

    /// The address at which `target`, and so the source behind it, should call.
    fn open_to(&mut self, target: SocketAddr, uplink: Option<&Uplink>) -> io::Result<SocketAddr> {
        let local_ip = socket_to(target)?.local_addr()?.ip();
        if let Some(uplink) = uplink {
            return uplink.address_at(local_ip).ok_or(ErrorKind::AddrNotAvailable.into());
        }
        let listener = self.listener.insert(TcpListener::bind((local_ip, 0))?);
        listener.set_nonblocking(true)?;
        listener.local_addr()
    }

    fn wait(&self, time: Duration) -> Option<Stream> {
        let deadline = Instant::now() + time;
        loop {
            if let Some((stream, _)) = self.listener.as_ref().and_then(|listener| listener.accept().ok())
                && stream.set_nonblocking(false).is_ok()
            {
                self.calls.take(Box::new(stream), Vec::new());
            }
            let call = self.awaited.wait(POLL);
            if call.is_some() || Instant::now() >= deadline {
                return call;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::ServentId;

    #[test]
    fn a_source_on_the_internet_cannot_call_a_private_address() {
        let could = |addresses: &str, ours: &str| {
            let source = Firewalled::parse(&format!("{};{addresses}", ServentId([1; 16]))).unwrap();
            could_call(&source, ours.parse().unwrap())
        };
        assert!(!could("9.9.9.9:1", "192.168.0.2:1") && !could("1:9.9.9.9", "127.0.0.1:1"));
        assert!(
            could("9.9.9.9:1", "8.8.8.8:1")
                && could("192.168.0.1:1", "192.168.0.2:1")
                && could("", "10.0.0.1:1")
        );
    }
}
