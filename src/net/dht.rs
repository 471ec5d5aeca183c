//! The thread that runs the DHT's state machine on the relay's UDP port.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, select, unbounded};
use parking_lot::Mutex;

use super::Relay;
use crate::base::tick::Tick;
use crate::dht::{Dht, DhtStats, Event, Host, Memory, SearchId, SharedFile, Source};
use crate::overlay::Access;
use crate::wire::dht::Kuid;
use crate::wire::{ServentId, Sha1Urn};

/// A seed may be a new neighbour, whose ping is about to show whether our UDP port is open. That
/// ping proves nothing once we have written to it, so until we know, seeds wait this long.
const TIME_FOR_CONNECT_BACK: Duration = Duration::from_secs(1);

/// A handle on our passive node. It stops when the last clone is dropped.
#[derive(Clone)]
pub struct DhtNode(Arc<Running>);

struct Running {
    core: Arc<Core>,
    /// The sender tells the thread of a new deadline, and dropping it ends the thread.
    thread: Mutex<Option<(Sender<()>, JoinHandle<()>)>>,
}

struct Core {
    relay: Relay,
    state: Mutex<State>,
}

struct State {
    dht: Dht,
    searches: BTreeMap<SearchId, Sender<Source>>,
}

/// A search for a file's sources. Dropping it ends it.
pub struct DhtSearch {
    core: Arc<Core>,
    id: SearchId,
    sources: Receiver<Source>,
}

impl DhtNode {
    /// Without a `memory` of an earlier run, it takes a new id.
    pub fn start(relay: Relay, memory: Option<Memory>) -> io::Result<DhtNode> {
        let memory = memory.unwrap_or_else(|| Memory::new(Kuid(random())));
        let dht = Dht::new(&relay, memory, [random(), random()].map(u64::from_ne_bytes));
        let core = Arc::new(Core { relay, state: Mutex::new(State { dht, searches: BTreeMap::new() }) });
        let (wake, woken) = bounded(1);
        let thread = thread::Builder::new().name("dht".into()).spawn({
            let core = core.clone();
            move || core.run(&woken)
        })?;
        Ok(DhtNode(Arc::new(Running { core, thread: Mutex::new(Some((wake, thread))) })))
    }

    /// See [`Dht::search`].
    pub fn search(&self, urn: Sha1Urn, firewalled: Vec<Source>) -> DhtSearch {
        let core = self.0.core.clone();
        // The state machine limits how many sources a search reports.
        let (sender, sources) = unbounded();
        let id = core.step(|state, now| {
            let id = state.dht.search(now, &core.relay, urn, firewalled);
            state.searches.insert(id, sender);
            id
        });
        if let Some((wake, _)) = &*self.0.thread.lock() {
            let _ = wake.try_send(());
        }
        DhtSearch { core, id, sources }
    }

    pub fn stats(&self) -> DhtStats {
        self.0.core.step(|state, now| state.dht.stats(now))
    }

    pub fn memory(&self) -> Memory {
        self.0.core.step(|state, now| state.dht.memory(now))
    }

    pub fn stop(&self) {
        self.0.stop();
    }
}

fn random<const LEN: usize>() -> [u8; LEN] {
    let mut bytes = [0; LEN];
    getrandom::fill(&mut bytes).expect("the system has random numbers");
    bytes
}

impl Running {
    fn stop(&self) {
        let Some((wake, thread)) = self.thread.lock().take() else { return };
        drop(wake);
        // A panic has been reported where it happened.
        let _ = thread.join();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Core {
    fn run(&self, woken: &Receiver<()>) {
        let relay = &self.relay;
        let mut seeds = VecDeque::new();
        loop {
            let wait = self.step(|state, now| {
                while let Some((_, addr)) = seeds.pop_front_if(|&mut (due, _)| due <= now) {
                    state.dht.handle_seed(now, relay, addr);
                }
                state.dht.deadline(now).min(seeds.front().map_or(Tick::NEVER, |&(due, _)| due)) - now
            });
            select! {
                recv(woken) -> signal => if signal.is_err() {
                    return;
                },
                recv(relay.dht_datagrams()) -> datagram => if let Ok(datagram) = datagram {
                    self.step(|state, now| state.dht.handle_datagram(now, relay, datagram.from, &datagram.bytes));
                },
                recv(relay.hub().shared.dht_seeds()) -> seed => if let Ok(addr) = seed {
                    let is_testing = relay.reachable().udp == Access::Unknown;
                    let delay = if is_testing { TIME_FOR_CONNECT_BACK } else { Duration::ZERO };
                    seeds.push_back((relay.hub().now() + delay, addr));
                },
                default(wait) => self.step(|state, now| state.dht.handle_timeout(now, relay)),
            }
        }
    }

    /// Makes one call on the state machine, and carries out what it then asks for.
    fn step<T>(&self, call: impl FnOnce(&mut State, Tick) -> T) -> T {
        let (state, hub) = (&mut *self.state.lock(), self.relay.hub());
        let result = call(state, hub.now());
        while let Some((to, datagram)) = state.dht.poll_datagram() {
            if self.relay.send_datagram(to, &datagram) {
                hub.throttle.charge(datagram.len());
            }
        }
        while let Some(event) = state.dht.poll_event() {
            match event {
                Event::Found(id, source) => drop(state.searches.get(&id).map(|search| search.send(source))),
                Event::Ended(id) => drop(state.searches.remove(&id)),
            }
        }
        result
    }
}

impl DhtSearch {
    /// The sources that have been found and not read. It does not wait.
    pub fn news(&self) -> impl Iterator<Item = Source> {
        self.sources.try_iter()
    }
}

impl Drop for DhtSearch {
    fn drop(&mut self) {
        let state = &mut *self.core.state.lock();
        state.dht.cancel(self.id);
        state.searches.remove(&self.id);
    }
}

impl Host for Relay {
    fn servent_id(&self) -> ServentId {
        Relay::servent_id(self)
    }

    /// The DHT speaks only IPv4.
    fn port(&self) -> u16 {
        let listening = self.local_addrs().iter().min_by_key(|addr| addr.is_ipv6());
        self.config().advertise.as_ref().or(listening).map_or(0, SocketAddr::port)
    }

    fn may_call(&self, addr: SocketAddr, from: IpAddr) -> bool {
        Relay::may_call(self, addr, from)
    }

    fn proxies_if_firewalled(&self) -> Option<Vec<SocketAddr>> {
        self.needs_push().then(|| self.hub().shared.push_proxies().into_iter().map(Into::into).collect())
    }

    fn first_file(&self, wanted: &dyn Fn(Sha1Urn) -> bool) -> Option<SharedFile> {
        let catalog = self.catalog();
        let offer = catalog.records().find(|offer| wanted(offer.file.urn))?;
        Some(SharedFile { urn: offer.file.urn, size: offer.file.size, tiger_root: offer.tiger_root() })
    }
}
