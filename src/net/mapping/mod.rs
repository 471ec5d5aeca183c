//! Port mapping: asking the router to forward our port, for as long as we run.

mod natpmp;
mod router;
mod status;
mod upnp;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, TryRecvError, bounded};
use parking_lot::Mutex;

use self::natpmp::NatPmp;
use self::router::{Mapping, Protocol, Router, Transport};
pub use self::status::MappingStatus;
use self::upnp::Upnp;
use crate::base::text::printable;
use crate::sys::gateway::default_gateway;

/// Short, since a router that restarts forgets its mappings until the next renewal.
const LEASE: Duration = Duration::from_secs(20 * 60);
/// After a failure. It doubles, up to the lease.
const FIRST_RETRY: Duration = Duration::from_secs(15);
/// How long the router is given to remove the mappings at the end.
const FAREWELL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct MappingConfig {
    /// Where the servent listens.
    pub listening: Vec<SocketAddr>,
    /// The port that others are told, if it is not ours.
    pub outside_port: Option<u16>,
    pub udp: bool,
    /// The one address to ask in both protocols, in place of the gateway and the multicast group.
    pub router: Option<SocketAddr>,
}

/// A thread that keeps the port mapped.
pub struct PortMapper {
    status: Arc<Mutex<MappingStatus>>,
    /// Dropped to stop the thread.
    stop: Mutex<Option<Sender<()>>>,
    /// Disconnects when the thread has ended.
    ended: Receiver<()>,
}

impl PortMapper {
    /// `on_mapped` is given the outside address of each new mapping.
    pub fn start(
        config: MappingConfig,
        on_mapped: impl Fn(SocketAddr) + Send + 'static,
    ) -> io::Result<PortMapper> {
        let status = Arc::new(Mutex::new(MappingStatus::Asking));
        let (stop, stopped) = bounded(0);
        let (running, ended) = bounded(0);
        let keeper = Keeper { config, status: status.clone(), stopped, on_mapped: Box::new(on_mapped) };
        // Never joined, since a request to the router can't be interrupted.
        std::thread::Builder::new().name("port-mapping".into()).spawn(move || {
            keeper.run();
            drop::<Sender<()>>(running);
        })?;
        Ok(PortMapper { status, stop: Mutex::new(Some(stop)), ended })
    }

    pub fn status(&self) -> MappingStatus {
        self.status.lock().clone()
    }

    /// Begins to remove the mappings. Dropping the result waits for that, until a second from now.
    pub fn stop(&self) -> Removal {
        self.stop.lock().take();
        Removal { ended: self.ended.clone(), deadline: Instant::now() + FAREWELL }
    }
}

pub struct Removal {
    ended: Receiver<()>,
    deadline: Instant,
}

impl Drop for Removal {
    fn drop(&mut self) {
        let _ = self.ended.recv_deadline(self.deadline);
    }
}

/// Mappings that a router has granted. Dropping it removes them.
struct Lease {
    router: Box<dyn Router>,
    granted: Vec<Mapping>,
}

impl Lease {
    /// Makes or renews all of `wanted`. Returns the status, and how long it holds.
    fn renew(&mut self, wanted: &[Mapping]) -> Result<(MappingStatus, Duration), String> {
        let mut shortest = LEASE;
        for &mapping in wanted {
            shortest = shortest.min(self.router.add(mapping, LEASE)?);
            if !self.granted.contains(&mapping) {
                self.granted.push(mapping);
            }
        }
        let outside = SocketAddr::new(self.router.outside_ip()?, wanted[0].outside_port);
        Ok((MappingStatus::Mapped { protocol: self.router.protocol(), outside }, shortest))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        for &mapping in &self.granted {
            let Mapping { transport, outside_port, .. } = mapping;
            match self.router.remove(mapping) {
                Ok(()) => log::info!("port mapping: removed {transport} port {outside_port}"),
                Err(why) => log::warn!(
                    "port mapping: cannot remove {transport} port {outside_port}: {}",
                    printable(&why)
                ),
            }
        }
    }
}

struct Keeper {
    config: MappingConfig,
    status: Arc<Mutex<MappingStatus>>,
    stopped: Receiver<()>,
    on_mapped: Box<dyn Fn(SocketAddr) + Send>,
}

impl Keeper {
    fn run(&self) {
        let local = match self.config.local() {
            Ok(local) => local,
            Err(reason) => return self.report(MappingStatus::Failed { reason: reason.into() }),
        };
        let mut retry = FIRST_RETRY;
        loop {
            let Err(reason) = self.hold(local, &mut retry) else { return };
            self.report(MappingStatus::Failed { reason: printable(&reason) });
            if self.stops_within(retry) {
                return;
            }
            retry = LEASE.min(2 * retry);
        }
    }

    /// Tries each protocol, and renews what is granted until that fails or we stop.
    fn hold(&self, local: SocketAddr, retry: &mut Duration) -> Result<(), String> {
        let mut reasons = Vec::new();
        for protocol in [Protocol::NatPmp, Protocol::Upnp] {
            if self.stopped.try_recv() == Err(TryRecvError::Disconnected) {
                return Ok(());
            }
            let held = self
                .config
                .find(protocol, local)
                .and_then(|router| self.renew_until_stopped(router, local, retry));
            match held {
                Ok(()) => return Ok(()),
                Err(reason) => reasons.push(format!("{protocol}: {reason}")),
            }
        }
        Err(reasons.join("; "))
    }

    fn renew_until_stopped(
        &self,
        router: Box<dyn Router>,
        local: SocketAddr,
        retry: &mut Duration,
    ) -> Result<(), String> {
        let wanted = self.config.mappings(local);
        let mut lease = Lease { router, granted: Vec::new() };
        loop {
            let (status, granted) = lease.renew(&wanted)?;
            self.report(status);
            *retry = FIRST_RETRY;
            if self.stops_within(granted / 2) {
                return Ok(());
            }
        }
    }

    fn stops_within(&self, time: Duration) -> bool {
        self.stopped.recv_timeout(time) != Err(RecvTimeoutError::Timeout)
    }

    /// Only a change is logged.
    fn report(&self, status: MappingStatus) {
        if std::mem::replace(&mut *self.status.lock(), status.clone()) == status {
            return;
        }
        log::log!(
            if status.is_open() { log::Level::Info } else { log::Level::Warn },
            "port mapping: {status}"
        );
        if let MappingStatus::Mapped { outside, .. } = status {
            (self.on_mapped)(outside);
        }
    }
}

impl MappingConfig {
    /// The listening address to forward to. A servent on loopback alone sends to loopback alone.
    fn local(&self) -> Result<SocketAddr, &'static str> {
        let on_loopback = self.router.is_some_and(|router| router.ip().is_loopback());
        let reachable = |addr: &&SocketAddr| addr.is_ipv4() && (on_loopback || !addr.ip().is_loopback());
        self.listening
            .iter()
            .find(reachable)
            .copied()
            .ok_or("--listen has no IPv4 address that a router could reach")
    }

    fn mappings(&self, local: SocketAddr) -> Vec<Mapping> {
        let (inside_port, outside_port) = (local.port(), self.outside_port.unwrap_or(local.port()));
        let transports = [Transport::Tcp].into_iter().chain(self.udp.then_some(Transport::Udp));
        transports.map(|transport| Mapping { transport, inside_port, outside_port }).collect()
    }

    fn find(&self, protocol: Protocol, local: SocketAddr) -> Result<Box<dyn Router>, String> {
        if protocol == Protocol::Upnp {
            return Ok(Box::new(Upnp::find(local.ip(), self.router)?));
        }
        let gateway = self.router.or_else(|| Some((default_gateway()?, natpmp::PORT).into()));
        Ok(Box::new(NatPmp::find(local.ip(), gateway.ok_or("no gateway is known")?)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_servent_on_loopback_or_ipv6_alone_asks_no_real_router() {
        let local = |listening: &[&str], router: Option<&str>| {
            let listening = listening.iter().map(|addr| addr.parse().unwrap()).collect();
            let router = router.map(|addr| addr.parse().unwrap());
            MappingConfig { listening, outside_port: None, udp: true, router }
                .local()
                .ok()
                .map(|addr| addr.port())
        };
        assert_eq!(local(&["127.0.0.1:1", "[::]:2"], None), None);
        assert_eq!(local(&["127.0.0.1:1"], Some("10.0.0.1:5351")), None);
        assert_eq!(local(&["127.0.0.1:1"], Some("127.0.0.1:5351")), Some(1));
        assert_eq!(local(&["127.0.0.1:1", "[::]:2", "0.0.0.0:3"], None), Some(3));
    }
}
