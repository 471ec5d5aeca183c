//! What the workers of one servent have in common.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV4};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use arrayvec::ArrayVec;
use crossbeam_channel::{Receiver, Sender, bounded};
use fastrand::Rng;
use parking_lot::Mutex;

use super::config::Config;
use super::holdings::Holdings;
use super::link::Opening;
use super::own_searches::OwnSearches;
use super::snapshot::SharedSnapshot;
use crate::base::link_id::LinkId;
use crate::base::secret::Secret;
use crate::base::tick::Tick;
use crate::catalog::Catalog;
use crate::flow::Budget;
use crate::overlay::dcma::Dcma;
use crate::overlay::selection::Selection;
use crate::overlay::{Access, GuessServers, Reachability};
use crate::overlay::{Blocklist, Dial, Dialler, Outcome, OwnAddress, Reach, Roster};
use crate::route::bonchi::{Heard, Memory, Paths};
use crate::route::walk::Walks;
use crate::route::{GuidHash, LeafIndex, PongCache, RouteTable};
use crate::wire::bonchi::NodeId;
use crate::wire::qrp::Table;
use crate::wire::{MAX_PROXIES, ServentId};

/// Seeds that wait for the DHT's thread. More are dropped, as all further ones are when no DHT runs.
const WAITING_DHT_SEEDS: usize = 32;

/// What only the code around a node can know.
#[derive(Clone, Debug)]
pub struct Setup {
    pub workers: usize,
    /// The addresses that we take connections on.
    pub listening: Vec<SocketAddr>,
    /// How many `--peer`s there are.
    pub peers: usize,
    pub servent_id: ServentId,
    /// The source of all the servent's randomness.
    pub seed: [u64; 2],
}

impl Setup {
    pub(super) fn secret(&self, purpose: &str) -> Secret {
        Secret::new(self.seed[1], purpose)
    }

    /// The listener that takes calls in one family. `[::]` takes IPv4 too, unless another listener does.
    pub(super) fn listener_for(&self, ipv4: bool) -> Option<SocketAddr> {
        let mut listening = self.listening.iter().copied();
        let own_family = listening.clone().find(|addr| addr.is_ipv4() == ipv4);
        own_family.or_else(|| listening.find(|addr| addr.ip() == IpAddr::V6(Ipv6Addr::UNSPECIFIED)))
    }

    /// What is known before any test.
    fn reachability(&self, config: &Config) -> Reachability {
        let on_loopback = self.listening.iter().all(|addr| addr.ip().is_loopback());
        let assumed = (!config.detect_firewall || on_loopback).then_some(Access::Open);
        let told = if config.firewalled { Some(Access::Firewalled) } else { assumed };
        Reachability::new(told, config.udp && !self.listening.is_empty(), self.secret("written to"))
    }
}

/// The servent's links and hosts. Relaying a query never takes its lock.
#[derive(Debug)]
pub struct Overlay {
    pub roster: Roster,
    pub dialler: Dialler,
    pub reach: Reach,
    pub(super) own_address: OwnAddress,
    pub(super) pongs: PongCache,
    pub(super) own_searches: OwnSearches,
    pub(super) walks: Walks,
    pub(super) dcma: Option<Dcma>,
    pub(super) selection: Option<Selection>,
    pub(super) rng: Rng,
}

impl Overlay {
    /// Ends a [`Dial`], whether or not it ever became a link.
    pub fn end_dial(&mut self, now: Tick, dial: Dial, outcome: Outcome) {
        self.dialler.ended(now, dial, outcome, &mut self.rng);
    }
}

/// What goes into the query-routing table that we send.
#[derive(Debug)]
pub(super) struct Content {
    pub catalog: Arc<Catalog>,
    /// The union of each worker's leaves.
    pub leaves: Vec<Option<Table>>,
}

#[derive(Debug)]
pub struct Shared {
    pub config: Config,
    pub setup: Setup,
    pub overlay: Mutex<Overlay>,
    pub reachability: Reachability,
    /// Who answers HEAD pings, if uploads are served.
    pub holdings: OnceLock<Box<dyn Holdings>>,
    /// The overlay is never locked while this is.
    pub(super) guess_servers: Mutex<GuessServers>,
    dht_seeds: (Sender<SocketAddr>, Receiver<SocketAddr>),
    pub(super) routes: RouteTable,
    pub(super) leaf_index: Arc<LeafIndex>,
    pub(super) budget: Arc<Budget>,
    /// Tells this run of this servent from any other.
    pub(super) token: u64,
    pub(super) content: Mutex<Content>,
    /// Raised when `content` changes.
    content_version: AtomicU64,
    /// Made for the first BONCHI link.
    bonchi: OnceLock<Memory>,
    has_bonchi_links: AtomicBool,
    /// For each worker. One without peers is sent nothing that is meant for all peers.
    has_peers: Vec<AtomicBool>,
}

impl Shared {
    pub fn new(config: Config, setup: Setup) -> Arc<Shared> {
        // The table's key is kept apart from the generator, whose output peers can see.
        let mut rng = Rng::with_seed(setup.seed[0]);
        let secret = Rng::with_seed(setup.seed[1]).u128(..);
        let loopback_only =
            !setup.listening.is_empty() && setup.listening.iter().all(|addr| addr.ip().is_loopback());
        Arc::new(Shared {
            reachability: setup.reachability(&config),
            holdings: OnceLock::new(),
            guess_servers: Mutex::default(),
            dht_seeds: bounded(WAITING_DHT_SEEDS),
            routes: RouteTable::new(config.routes, secret),
            leaf_index: Arc::new(LeafIndex::new(setup.workers)),
            budget: Budget::new(config.memory, setup.workers),
            token: rng.u64(..),
            content: Mutex::new(Content { catalog: Arc::default(), leaves: vec![None; setup.workers] }),
            content_version: AtomicU64::new(1),
            bonchi: OnceLock::new(),
            has_bonchi_links: AtomicBool::new(false),
            has_peers: (0..setup.workers).map(|_| AtomicBool::new(false)).collect(),
            overlay: Mutex::new(Overlay {
                roster: Roster::default(),
                dialler: Dialler::new(setup.peers),
                reach: Reach { loopback_only, blocklist: Arc::default() },
                own_address: OwnAddress::default(),
                pongs: PongCache::default(),
                own_searches: OwnSearches::default(),
                walks: Walks::default(),
                dcma: config.dcma.clone().filter(|_| config.is_ultrapeer()).map(Dcma::new),
                selection: config.selection.clone().filter(|_| config.is_ultrapeer()).map(Selection::new),
                rng,
            }),
            config,
            setup,
        })
    }

    /// A generator of its own, for one part of a node.
    pub(super) fn fork_rng(&self) -> Rng {
        self.overlay.lock().rng.fork()
    }

    #[inline]
    pub(super) fn has_peers(&self, worker: usize) -> bool {
        self.has_peers[worker].load(Ordering::Acquire)
    }

    pub(super) fn set_has_peers(&self, worker: usize, any: bool) {
        self.has_peers[worker].store(any, Ordering::Release);
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.content.lock().catalog.clone()
    }

    #[inline]
    pub(super) fn content_version(&self) -> u64 {
        self.content_version.load(Ordering::Acquire)
    }

    pub fn set_catalog(&self, catalog: Arc<Catalog>) {
        self.change_content(|content| content.catalog = catalog);
    }

    pub(super) fn change_content(&self, change: impl FnOnce(&mut Content)) {
        change(&mut self.content.lock());
        self.content_version.fetch_add(1, Ordering::Release);
    }

    /// Links that it covers close within a second.
    pub fn set_blocklist(&self, blocklist: Arc<Blocklist>) {
        let overlay = &mut *self.overlay.lock();
        overlay.reach.blocklist = blocklist;
        overlay.dialler.hosts.retain(|addr| overlay.reach.allows(addr));
    }

    /// Adds hosts that were saved, or that a cache named and the caller has checked.
    pub fn add_hosts(&self, hosts: impl IntoIterator<Item = SocketAddr>) {
        let overlay = &mut *self.overlay.lock();
        for addr in hosts.into_iter().filter(|&addr| overlay.reach.allows(addr)) {
            overlay.dialler.hosts.learn(addr, None);
        }
    }

    /// Remembers an ultrapeer that the far end of `told_by` has named, if it may be dialled.
    pub(super) fn learn_host(&self, addr: SocketAddr, told_by: Opening) {
        if addr != self.advertised_addr(told_by.local) && !self.setup.listening.contains(&addr) {
            let mut overlay = self.overlay.lock();
            if overlay.reach.allows_learnt(addr, told_by.peer.ip()) {
                overlay.dialler.hosts.learn(addr, Some(told_by.peer.ip()));
            }
        }
    }

    /// Remembers a GUESS server that `told_by` has named, if it may be written to.
    pub(super) fn learn_guess_server(&self, addr: SocketAddr, told_by: IpAddr) {
        let is_ours = addr == self.address_for(told_by);
        if !is_ours && self.overlay.lock().reach.allows_learnt(addr, told_by) {
            self.guess_servers.lock().learn(addr);
        }
    }

    /// A router with this outside address now forwards our port, which is then tested again.
    pub fn on_port_mapped(&self, outside: IpAddr) {
        self.overlay.lock().own_address.on_mapped(outside);
        self.reachability.doubt();
    }

    /// Passes on an active DHT node that `told_by` has named, if it may be written to.
    pub(super) fn learn_dht_seed(&self, addr: SocketAddr, told_by: IpAddr) {
        let (sender, _) = &self.dht_seeds;
        if !sender.is_full() && self.overlay.lock().reach.allows_learnt(addr, told_by) {
            let _ = sender.try_send(addr);
        }
    }

    /// The active DHT nodes that neighbours name, for one thread to take.
    pub fn dht_seeds(&self) -> &Receiver<SocketAddr> {
        &self.dht_seeds.1
    }

    /// Whether to announce that we are a GUESS server.
    pub(super) fn serves_guess(&self) -> bool {
        self.config.is_ultrapeer() && self.reachability.is_udp_open()
    }

    /// The address of the neighbour or the UDP endpoint that a reply came from.
    pub(super) fn sender(&self, source: LinkId) -> Option<SocketAddr> {
        source.endpoint().map(Into::into).or_else(|| Some(self.overlay.lock().roster.get(source)?.addr))
    }

    /// The ultrapeers that take requests for pushes to us.
    pub fn push_proxies(&self) -> ArrayVec<SocketAddrV4, MAX_PROXIES> {
        self.overlay.lock().roster.peers().filter_map(|peer| peer.our_proxy).take(MAX_PROXIES).collect()
    }

    /// The address to tell a peer that reached us at `local`.
    pub fn advertised_addr(&self, local: SocketAddr) -> SocketAddr {
        let listening = &self.setup.listening;
        let fit = |addr: &&SocketAddr| (*addr != &local, addr.is_ipv4() != local.is_ipv4());
        let listener = listening.iter().min_by_key(fit).copied().unwrap_or(local);
        self.config.advertise.unwrap_or_else(|| {
            let bound = if listener.ip().is_unspecified() { local.ip() } else { listener.ip() };
            let agreed = self.overlay.lock().own_address.agreed(bound.is_ipv4());
            SocketAddr::new(agreed.unwrap_or(bound), listener.port())
        })
    }

    /// The address to tell a host that we have no link to.
    pub(super) fn address_for(&self, asker: IpAddr) -> SocketAddr {
        let listener = self.setup.listener_for(asker.is_ipv4()).or(self.setup.listening.first().copied());
        let local = self.reachability.local_towards(asker).or(listener);
        self.advertised_addr(local.unwrap_or(([0; 4], 0).into()))
    }

    pub(super) fn node_id(&self) -> NodeId {
        NodeId::from_token(self.token)
    }

    /// `None` while no link has BONCHI, so that a plain relay pays nothing for it.
    #[inline]
    pub(super) fn bonchi(&self) -> Option<&Memory> {
        self.bonchi.get().filter(|_| self.has_bonchi_links.load(Ordering::Relaxed))
    }

    /// Has what is known of a GUID loaded while the messages before it are handled.
    #[inline]
    pub(super) fn prefetch(&self, hash: GuidHash) {
        self.routes.prefetch(hash);
        if let Some(bonchi) = self.bonchi() {
            bonchi.paths.prefetch(hash);
        }
    }

    pub fn snapshot(&self, now: Tick) -> SharedSnapshot {
        let catalog = self.catalog();
        let (reachable, push_proxies) = (self.reachability.verdicts(), self.push_proxies().len());
        SharedSnapshot {
            reachable,
            push_proxies,
            takes_udp_hits: self.reachability.return_address().is_some(),
            routes: self.routes.occupancy(now),
            memory_used: self.budget.used(),
            known_hosts: self.overlay.lock().dialler.hosts.len(),
            files: catalog.files(),
            kibibytes: catalog.kibibytes(),
        }
    }

    /// Called with the overlay's lock held, whenever the roster has changed.
    pub(super) fn note_bonchi_links(&self, roster: &Roster) {
        let any = roster.peers().any(|peer| peer.bonchi.is_some());
        if any {
            self.bonchi.get_or_init(|| Memory {
                paths: Paths::new((self.config.routes / 2).clamp(64, 1 << 16)),
                heard: Heard::new(
                    self.config.routes.min(1 << 18),
                    Rng::with_seed(!self.setup.seed[1]).u64(..),
                ),
            });
        }
        self.has_bonchi_links.store(any, Ordering::Relaxed);
    }
}
