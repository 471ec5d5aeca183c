//! Starting, watching and stopping the workers.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Instant;

use crossbeam_channel::{Receiver, bounded};
use mio::{Poll, Waker};
use parking_lot::Mutex;

use super::acceptor::Acceptor;
use super::hub::{Hub, Peer};
use super::inbox::{Command, Inbox, PATIENCE};
use super::worker::{WAKER, Worker};
use super::{Handoff, Search, Snapshot, Throttle, tls, udp};
use crate::catalog::Catalog;
use crate::node::{Config, Setup, Shared, Style};
use crate::overlay::{Blocklist, Outcome, Role, Spared};
use crate::wire::{Guid, Push, ServentId};

const WAITING_HANDOFFS: usize = 256;

#[derive(Clone, Debug)]
pub struct RelayConfig {
    pub node: Config,
    /// With none, we take no connections.
    pub listen: Vec<SocketAddr>,
    pub workers: usize,
    /// `host:port` of each link to keep.
    pub peers: Vec<String>,
    /// Without one, a random one is made.
    pub servent_id: Option<ServentId>,
    /// Bytes a second.
    pub max_upload: Option<u64>,
    pub blocklist: Arc<Blocklist>,
}

impl Default for RelayConfig {
    fn default() -> RelayConfig {
        RelayConfig {
            node: Config::default(),
            listen: Vec::new(),
            workers: 1,
            peers: Vec::new(),
            servent_id: None,
            max_upload: None,
            blocklist: Arc::default(),
        }
    }
}

/// A handle on running workers. They stop when the last clone is dropped.
#[derive(Clone)]
pub struct Relay(Arc<Running>);

struct Running {
    hub: Arc<Hub>,
    handoffs: Receiver<Handoff>,
    acceptor: Waker,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

fn random_bits() -> u128 {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the system has random numbers");
    u128::from_ne_bytes(bytes)
}

impl Relay {
    pub fn start(mut config: RelayConfig) -> io::Result<Relay> {
        let (listeners, udp) = udp::listen(&config.listen, config.node.udp)?;
        config.node.udp = udp.is_open();
        if config.node.tls && !listeners.is_empty() {
            tls::prepare();
        }
        let (seed, workers) = (random_bits(), config.workers.clamp(1, u16::MAX.into()));
        let setup = Setup {
            workers,
            listening: listeners.iter().map(|listener| listener.local_addr()).collect::<io::Result<_>>()?,
            peers: config.peers.len(),
            servent_id: config.servent_id.unwrap_or_else(|| ServentId(random_bits().to_ne_bytes())),
            seed: [seed as u64, (seed >> 64) as u64],
        };
        let shared = Shared::new(config.node, setup);
        shared.set_blocklist(config.blocklist);

        let polls = (0..workers).map(|_| Poll::new()).collect::<io::Result<Vec<_>>>()?;
        udp.register(polls[0].registry())?;
        let inboxes = polls.iter().map(|poll| Ok(Inbox::new(Waker::new(poll.registry(), WAKER)?, workers)));
        let (handoff_sender, handoffs) = bounded(WAITING_HANDOFFS);
        let hub = Arc::new(Hub {
            shared,
            inboxes: inboxes.collect::<io::Result<_>>()?,
            peers: Mutex::new(config.peers.into_iter().map(Peer::new).collect()),
            udp,
            throttle: Arc::new(Throttle::new(config.max_upload)),
            handoffs: handoff_sender,
            searches: Mutex::default(),
            stopping: AtomicBool::new(false),
            started: Instant::now(),
        });
        hub.spare_known_addresses();

        let poll = Poll::new()?;
        let running = Running {
            hub: hub.clone(),
            handoffs,
            acceptor: Waker::new(poll.registry(), WAKER)?,
            threads: Mutex::default(),
        };
        let acceptor = Acceptor::new(hub.clone(), poll, listeners)?;
        for (index, poll) in polls.into_iter().enumerate() {
            let worker = Worker::new(hub.clone(), index, poll);
            running.spawn(format!("worker-{index}"), move || worker.run())?;
        }
        running.spawn("acceptor".into(), move || acceptor.run())?;
        Ok(Relay(Arc::new(running)))
    }

    pub(super) fn hub(&self) -> &Hub {
        &self.0.hub
    }

    fn shared(&self) -> &Shared {
        &self.0.hub.shared
    }

    pub fn config(&self) -> &Config {
        &self.shared().config
    }

    pub fn servent_id(&self) -> ServentId {
        self.shared().setup.servent_id
    }

    pub fn local_addrs(&self) -> &[SocketAddr] {
        &self.shared().setup.listening
    }

    /// Our address, as told to someone who reached us at `local`.
    pub fn advertised_addr(&self, local: SocketAddr) -> SocketAddr {
        self.shared().advertised_addr(local)
    }

    /// Our address as a neighbour has been told it, if there is a neighbour.
    pub fn address_known_to(&self, neighbour: SocketAddr) -> Option<SocketAddr> {
        self.snapshot().links().find(|link| link.addr == neighbour).map(|link| link.advertised)
    }

    pub fn snapshot(&self) -> Snapshot {
        let hub = &self.0.hub;
        let asked = hub.inboxes.iter().filter(|_| !hub.is_stopping()).map(|inbox| {
            let (sender, receiver) = bounded(1);
            inbox.command(Command::Snapshot(sender));
            receiver
        });
        let answers: Vec<_> = asked.collect();
        let workers = answers.iter().filter_map(|answer| answer.recv_timeout(PATIENCE).ok()).collect();
        Snapshot { uptime: hub.started.elapsed(), shared: hub.shared.snapshot(hub.now()), workers }
    }

    /// How many ultrapeers and plain neighbours we have.
    pub fn peer_count(&self) -> usize {
        self.shared().overlay.lock().roster.peers().len()
    }

    /// How many neighbours we have, leaves included.
    pub fn link_count(&self) -> usize {
        let roster = &self.shared().overlay.lock().roster;
        roster.peers().len() + roster.leaves().len()
    }

    /// How the last call to each of [`RelayConfig::peers`] ended, once one has.
    pub fn peer_outcomes(&self) -> Vec<Option<Outcome>> {
        self.shared().overlay.lock().dialler.peer_outcomes()
    }

    /// Whether [`Style::Walk`] would walk.
    pub fn can_walk(&self) -> bool {
        self.shared().overlay.lock().roster.peers().any(|peer| peer.walks && peer.role == Role::Ultrapeer)
    }

    /// What we share.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.shared().catalog()
    }

    pub fn set_catalog(&self, catalog: Arc<Catalog>) {
        self.shared().set_catalog(catalog);
    }

    /// The blocklist in force.
    pub fn blocklist(&self) -> Arc<Blocklist> {
        self.shared().overlay.lock().reach.blocklist.clone()
    }

    /// Links that the changed list covers close within a second.
    pub fn change_blocklist<T>(&self, change: impl FnOnce(&mut Blocklist) -> T) -> T {
        self.0.hub.change_blocklist(change)
    }

    /// Takes the lists of `newer`, and returns how many entries are now in force.
    pub fn replace_lists(&self, newer: Blocklist) -> usize {
        let (overruled, entries) =
            self.change_blocklist(|blocklist| (blocklist.replace_lists(newer), blocklist.len()));
        overruled.iter().for_each(|overruled| log::info!("{overruled}"));
        entries
    }

    /// Keeps every list from blocking a peer that the user has named.
    pub fn spare_peer(&self, ip: IpAddr) {
        self.0.hub.spare(ip, Spared::Peer);
    }

    /// Whether an address that the user gave may be called, blocklist and all.
    pub fn may_reach(&self, addr: SocketAddr) -> bool {
        self.shared().overlay.lock().reach.allows(addr)
    }

    /// Whether an address that `from` told us of may be called, blocklist and all.
    pub fn may_call(&self, addr: SocketAddr, from: IpAddr) -> bool {
        self.shared().overlay.lock().reach.allows_learnt(addr, from)
    }

    /// The most promising first.
    pub fn known_hosts(&self) -> Vec<SocketAddr> {
        self.shared().overlay.lock().dialler.hosts.best_first()
    }

    pub fn add_hosts(&self, hosts: impl IntoIterator<Item = SocketAddr>) {
        self.shared().add_hosts(hosts);
    }

    /// Sends a query with this payload to the neighbours that we have now.
    pub fn search(&self, payload: Vec<u8>, style: Style) -> Search {
        let guid = self.shared().reachability.stamp(Guid::from_random(random_bits()));
        Search::start(self.0.hub.clone(), guid, payload, style)
    }

    /// Sends a push along the way that the servent's hit came.
    pub fn push(&self, push: Push) {
        self.push_through(push, &[]);
    }

    /// Passes on a push that came by HTTP, and returns false unless we are that leaf's proxy. The
    /// caller checks the address with [`Relay::may_call`].
    pub fn push_proxy(&self, push: Push) -> bool {
        let proxied = self.shared().overlay.lock().roster.proxied(push.servent).is_some();
        if proxied {
            self.push(push);
        }
        proxied
    }

    pub fn handoffs(&self) -> &Receiver<Handoff> {
        &self.0.handoffs
    }

    pub fn throttle(&self) -> &Arc<Throttle> {
        &self.0.hub.throttle
    }

    /// Says Bye on every link and waits, for under a second, until the threads have ended.
    pub fn shutdown(&self) {
        self.0.stop();
    }
}

impl Running {
    fn spawn(&self, name: String, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
        self.threads.lock().push(std::thread::Builder::new().name(name).spawn(work)?);
        Ok(())
    }

    fn stop(&self) {
        self.hub.stopping.store(true, Ordering::Release);
        self.hub.inboxes.iter().for_each(Inbox::wake);
        self.acceptor.wake().expect("waking the acceptor");
        for thread in self.threads.lock().drain(..) {
            // A panic has been reported where it happened.
            let _ = thread.join();
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop();
    }
}
