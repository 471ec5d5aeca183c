//! One Filbert's stay in the DHT: the real state machine, on datagrams that take time or get lost.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use fastrand::Rng;
use filbert::base::tick::Tick;
use filbert::dht::{Dht, Event, Host, MIN_UPTIME, Memory, SharedFile, Source};
use filbert::overlay::{is_public, may_dial};
use filbert::wire::dht::{Body, Message};
use filbert::wire::{ServentId, Sha1Urn};

use super::nodes::{Nodes, address, random_id};
use crate::agenda::Agenda;

/// Our neighbours' pongs name this many nodes, this often.
const SEEDS: usize = 5;
const SEEDS_EVERY: Duration = Duration::from_secs(30);
/// gtk-gnutella answers one look-up of a far key from an address in this time.
const THROTTLE: Duration = Duration::from_secs(10);

pub struct World {
    pub nodes: Nodes,
    /// The share of datagrams that is lost, each way.
    pub loss: f64,
    pub delay: Duration,
    pub rng: Rng,
}

#[derive(Clone)]
pub struct Servent {
    pub id: ServentId,
    pub addr: SocketAddr,
    pub proxies: Option<Vec<SocketAddr>>,
    pub files: Vec<Sha1Urn>,
}

impl Host for Servent {
    fn servent_id(&self) -> ServentId {
        self.id
    }

    fn port(&self) -> u16 {
        self.addr.port()
    }

    fn may_call(&self, addr: SocketAddr, from: IpAddr) -> bool {
        may_dial(addr.ip(), from)
    }

    fn proxies_if_firewalled(&self) -> Option<Vec<SocketAddr>> {
        self.proxies.clone()
    }

    fn first_file(&self, wanted: &dyn Fn(Sha1Urn) -> bool) -> Option<SharedFile> {
        let urn = self.files.iter().copied().filter(|&urn| wanted(urn)).min()?;
        Some(SharedFile { urn, size: 1000, tiger_root: None })
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    Seeds,
    Request(usize, Vec<u8>),
    Reply(SocketAddr, Vec<u8>),
}

pub struct Visit {
    pub servent: Servent,
    pub dht: Dht,
    /// Whether our neighbours name nodes.
    pub has_neighbours: bool,
    /// Datagrams to addresses that no public node may name.
    pub sent_astray: usize,
    agenda: Agenda<Due>,
    /// When each node last answered a look-up of a far key.
    answered: BTreeMap<usize, Tick>,
}

/// What a search brought.
pub struct Findings {
    /// Each with the time that it took.
    pub sources: Vec<(Source, Duration)>,
    pub requests: u64,
    pub took: Duration,
}

impl World {
    /// A servent at a public address of its own, which has no contacts and is usually up for long.
    pub fn newcomer(&mut self, files: Vec<Sha1Urn>) -> Visit {
        let addr = (Ipv4Addr::from(99 << 24 | self.rng.u32(..1 << 24)), 6346).into();
        let servent = Servent { id: ServentId(self.rng.u128(..).to_le_bytes()), addr, proxies: None, files };
        let memory = Memory {
            usual_uptime_seconds: Some(MIN_UPTIME.as_secs()),
            ..Memory::new(random_id(&mut self.rng))
        };
        self.start(servent, memory)
    }

    pub fn start(&mut self, servent: Servent, memory: Memory) -> Visit {
        let dht = Dht::new(&servent, memory, [self.rng.u64(..), self.rng.u64(..)]);
        let mut agenda = Agenda::new();
        agenda.schedule(Tick::ZERO, Due::Seeds);
        Visit { servent, dht, has_neighbours: true, sent_astray: 0, agenda, answered: BTreeMap::new() }
    }

    /// When a datagram that is sent now arrives, if it does.
    fn arrival(&mut self, now: Tick) -> Option<Tick> {
        (self.rng.f64() >= self.loss).then(|| now + self.delay.mul_f64(0.5 + self.rng.f64()))
    }
}

impl Visit {
    pub fn now(&self) -> Tick {
        self.agenda.now()
    }

    pub fn run_for(&mut self, world: &mut World, time: Duration) {
        let end = self.now() + time;
        while self.now() < end {
            self.step(world, end);
        }
    }

    pub fn search(&mut self, world: &mut World, urn: Sha1Urn, firewalled: Vec<Source>) -> Findings {
        let (start, before) = (self.now(), self.dht.stats(self.now()).requests);
        self.dht.search(start, &self.servent, urn, firewalled);
        let mut sources = Vec::new();
        loop {
            let took = self.now() - start;
            match self.dht.poll_event() {
                Some(Event::Found(_, source)) => sources.push((source, took)),
                Some(Event::Ended(_)) => {
                    return Findings {
                        sources,
                        requests: self.dht.stats(self.now()).requests - before,
                        took,
                    };
                }
                None => self.step(world, Tick::NEVER),
            }
        }
    }

    fn step(&mut self, world: &mut World, end: Tick) {
        while let Some((to, datagram)) = self.dht.poll_datagram() {
            self.sent_astray += usize::from(!is_public(to.ip()));
            if let Some((node, at)) = world.nodes.at(to).zip(world.arrival(self.now())) {
                self.agenda.schedule(at, Due::Request(node, datagram));
            }
        }
        let due = self.agenda.next_until(end.min(self.dht.deadline(self.now())));
        let now = self.now();
        match due {
            None => self.dht.handle_timeout(now, &self.servent),
            Some(Due::Reply(from, datagram)) => self.dht.handle_datagram(now, &self.servent, from, &datagram),
            Some(Due::Request(node, datagram)) => self.deliver(world, node, &datagram),
            Some(Due::Seeds) if self.has_neighbours => {
                for _ in 0..SEEDS {
                    self.dht.handle_seed(now, &self.servent, address(world.rng.usize(..world.nodes.len())));
                }
                self.agenda.schedule(now + SEEDS_EVERY, Due::Seeds);
            }
            Some(Due::Seeds) => {}
        }
    }

    fn deliver(&mut self, world: &mut World, node: usize, datagram: &[u8]) {
        let (now, request) = (self.now(), Message::parse(datagram).expect("we send what we can read"));
        assert!(request.passive, "we must enter nobody's table");
        if let Body::FindNode(key) | Body::FindValue { key, .. } = request.body
            && world.nodes.is_far(node, key)
        {
            if self.answered.get(&node).is_some_and(|&at| now - at < THROTTLE) {
                return;
            }
            self.answered.insert(node, now);
        }
        if let Some((reply, at)) =
            world.nodes.answer(node, self.servent.addr, request).zip(world.arrival(now))
        {
            self.agenda.schedule(at, Due::Reply(address(node), reply.to_bytes()));
        }
    }
}
