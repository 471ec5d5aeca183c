//! Drives real nodes over virtual links, as `net` drives one over sockets.

mod datagrams;

use std::time::Duration;

use fastrand::Rng;
use filbert::base::link_id::LinkId;
use filbert::base::tick::Tick;
use filbert::node::{Event, Node, Opening, Style};
use filbert::overlay::{Dial, Outcome, Reason};
use filbert::wire::{Guid, Query};

use self::datagrams::Datagrams;
use crate::agenda::Agenda;
use crate::host::{Host, address, node_at};
use crate::pipe::{Line, Pipe};
use crate::progress::shown;
use crate::setup::Setup;
use crate::tap::{Stream, Tap};
use crate::topology::Graph;

/// A query of the usual length, for which no node has a file.
pub const UNANSWERED: &str = "harbour lights at dawn";
const TIME_TO_PULL: Duration = Duration::from_secs(5);
/// How many hosts a web cache would name.
const CACHED_HOSTS: usize = 20;

/// A link's two ends are numbered 2n and 2n + 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct EndId(u32);

impl EndId {
    fn other(self) -> EndId {
        EndId(self.0 ^ 1)
    }
}

/// One end of a link, and what is on its way from there.
struct End {
    node: usize,
    /// `None` once the node has closed it.
    link: Option<LinkId>,
    pipe: Pipe,
    stream: Stream,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    Tick(u32),
    /// A packet of this length is at the receiver's line. An empty one closes the link.
    Arrival(EndId, u16),
    /// It has crossed that line.
    Delivery(EndId, u16),
    /// The datagram with this number arrives.
    Datagram(u32),
}

struct Machine {
    host: Host,
    /// `None` while it is down.
    node: Option<Box<Node>>,
    line: Line,
    /// When its clock next ticks: never, until the network has started.
    tick_at: Option<Tick>,
    /// By the slots of the node's links.
    ends: Vec<EndId>,
}

pub struct Network {
    pub tap: Tap,
    setup: Setup,
    agenda: Agenda<Due>,
    machines: Vec<Machine>,
    alive: usize,
    ends: Vec<End>,
    datagrams: Datagrams,
    rng: Rng,
    packet: Vec<u8>,
}

impl Network {
    /// A network whose hits all go by the links, where the tap sees them.
    pub fn start(setup: &Setup, graph: &Graph, mut host: impl FnMut(usize) -> Host) -> Network {
        let (mut matching, words) = (setup.rng("matching"), setup.vocabulary());
        let without_udp = |node| {
            let mut host = match setup.ultrapeer_of(node) {
                None => host(node),
                Some(_) if matching.f64() < setup.matching => Host::leaf(setup, words.clone()),
                Some(_) => Host::leaf(setup, Vec::new()),
            };
            host.config.udp = false;
            host.config.detect_firewall = false;
            host
        };
        Network::with_datagrams(setup, graph, without_udp, Datagrams::default())
    }

    /// Returns once the handshakes are over and the links are quiet.
    fn with_datagrams(
        setup: &Setup,
        graph: &Graph,
        host: impl FnMut(usize) -> Host,
        datagrams: Datagrams,
    ) -> Network {
        let mut hosts: Vec<_> = (0..graph.nodes() * (1 + setup.leaves)).map(host).collect();
        setup
            .pick(setup.share_of_nodes(setup.plain), "plain")
            .into_iter()
            .for_each(|node| hosts[node].make_plain());
        let mut rng = setup.rng("network");
        let machines = hosts.into_iter().enumerate().map(|(node, mut host)| {
            host.config.max_peers =
                host.config.max_peers.max(graph.degree(setup.ultrapeer_of(node).unwrap_or(node)));
            let node = Some(Box::new(host.boot(node, &mut rng)));
            Machine {
                node,
                line: Line::new(host.kbps, host.packet_headers),
                tick_at: None,
                host,
                ends: Vec::new(),
            }
        });
        let mut network = Network {
            tap: Tap::new(graph.nodes(), setup.packet_headers()),
            setup: *setup,
            agenda: Agenda::new(),
            machines: machines.collect(),
            alive: graph.nodes(),
            ends: Vec::new(),
            datagrams,
            rng,
            packet: Vec::new(),
        };
        let links: Vec<_> = graph.links().collect();
        shown("links", links.into_iter())
            .for_each(|(a, b)| network.call(a, Dial::Host(address(b), Reason::Degree)));
        (0..graph.nodes()).for_each(|node| network.attach_leaves(node));
        // No clock ticks yet, or nodes would dial for the links that are still on their way.
        while let Some(due) = network.agenda.next() {
            network.handle(due);
        }
        for node in 0..network.machines.len() {
            let phase = Duration::from_micros(network.rng.u64(..1_000_000));
            network.schedule_tick(node, network.now() + phase);
        }
        network.run_for(Duration::from_secs(2) + setup.lull());
        network
    }

    fn attach_leaves(&mut self, node: usize) {
        self.setup
            .leaves_of(node)
            .for_each(|leaf| self.call(leaf, Dial::Host(address(node), Reason::Degree)));
    }

    /// Whether both ends are nodes of the graph. A leaf's link is not measured.
    fn is_between_nodes(&self, end: EndId) -> bool {
        [end, end.other()].iter().all(|end| self.setup.ultrapeer_of(self.ends[end.0 as usize].node).is_none())
    }

    pub fn now(&self) -> Tick {
        self.agenda.now()
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now() + time;
        while let Some(due) = self.agenda.next_until(end) {
            self.handle(due);
        }
    }

    fn schedule_tick(&mut self, node: usize, at: Tick) {
        self.machines[node].tick_at = Some(at);
        self.agenda.schedule(at, Due::Tick(node as u32));
    }

    /// Runs until no query or hit is under way, no dynamic query has steps left, and BONCHI has had
    /// time to pull what it missed.
    pub fn finish_queries(&mut self) {
        // Flooding waits as long, or BONCHI alone would be charged for the pings of that time.
        let lull = self.setup.lull() + TIME_TO_PULL;
        self.run_for(lull);
        while self.now() - self.tap.last_traced < lull || self.is_searching() {
            self.run_for(lull / 4);
        }
    }

    fn is_searching(&self) -> bool {
        self.machines
            .iter()
            .flat_map(|machine| &machine.node)
            .any(|node| node.snapshot(self.now()).searches > 0)
    }

    /// A dynamic query is asked by one of the origin's leaves, if it has any.
    pub fn search(&mut self, origin: usize, text: &str, style: Style) {
        let asker = self.setup.leaves_of(origin).next().filter(|_| style == Style::Dynamic).unwrap_or(origin);
        let (now, guid) = (self.now(), Guid::from_random(self.rng.u128(..)));
        let mut payload = Vec::new();
        Query::new(text).write(&mut payload);
        let stamped = self.machines[asker].node.as_ref().map(|node| node.shared().reachability.stamp(guid));
        let guid = stamped.unwrap_or(guid);
        self.tap.follow(guid, origin, now, self.alive - 1);
        self.with_node(asker, |node| node.search(now, guid, &payload, style));
    }

    /// Tells each node of some others, as a web cache would.
    pub fn tell_random_hosts(&mut self) {
        for (at, machine) in self.machines.iter().enumerate() {
            let others =
                (0..CACHED_HOSTS).map(|_| self.rng.usize(..self.machines.len())).filter(|&other| other != at);
            if let Some(node) = &machine.node {
                node.shared().add_hosts(others.map(address));
            }
        }
    }

    pub fn is_alive(&self, node: usize) -> bool {
        self.machines[node].node.is_some()
    }

    /// The bytes that a node's line has carried.
    pub fn line_bytes(&self, node: usize) -> u64 {
        self.machines[node].line.bytes
    }

    /// Ends a node without a Bye. Its kernel closes its links, unless the setup is `silent`.
    pub fn fail(&mut self, node: usize) {
        self.alive -= usize::from(self.machines[node].node.take().is_some());
        for end in std::mem::take(&mut self.machines[node].ends) {
            if self.end(end).link.take().is_some() && !self.setup.silent {
                self.transmit(end, 0);
            }
        }
    }

    /// Starts a new node in the place of one that failed, and links it to these.
    pub fn replace(&mut self, node: usize, neighbours: impl Iterator<Item = usize>) {
        let machine = &mut self.machines[node];
        machine.node = Some(Box::new(machine.host.boot(node, &mut self.rng)));
        self.alive += 1;
        neighbours.for_each(|neighbour| self.call(node, Dial::Host(address(neighbour), Reason::Degree)));
        self.attach_leaves(node);
    }

    /// The links that both ends hold open.
    pub fn graph(&self) -> Graph {
        let is_open = |end: &End| end.link.is_some() && end.stream.is_open();
        let nodes = self.tap.copies_by_node.len();
        let links = self.ends.as_chunks().0.iter().filter(|[a, b]| is_open(a) && is_open(b));
        Graph::of(nodes, links.map(|[a, b]| (a.node, b.node)))
    }

    fn end(&mut self, id: EndId) -> &mut End {
        &mut self.ends[id.0 as usize]
    }

    fn handle(&mut self, due: Due) {
        let now = self.now();
        match due {
            // An earlier deadline has taken this one's place.
            Due::Tick(node) if self.machines[node as usize].tick_at != Some(now) => {}
            Due::Tick(node) => {
                self.schedule_tick(node as usize, now + Duration::from_millis(100));
                self.with_node(node as usize, |node| node.handle_tick(now));
            }
            Due::Arrival(from, len) => {
                let to = self.end(from.other()).node;
                match self.machines[to].line.carry(now, len.into()) {
                    crossed if crossed > now => self.agenda.schedule(crossed, Due::Delivery(from, len)),
                    _ => self.deliver(from, len),
                }
            }
            Due::Delivery(from, len) => self.deliver(from, len),
            Due::Datagram(number) => self.deliver_datagram(number),
        }
    }

    fn deliver(&mut self, from: EndId, len: u16) {
        let (now, mut packet) = (self.now(), std::mem::take(&mut self.packet));
        let was_full = self.end(from).pipe.is_full();
        self.end(from).pipe.read(len.into(), &mut packet);
        let End { node: to, link, .. } = *self.end(from.other());
        if let Some(link) = link {
            if packet.is_empty() {
                self.end(from.other()).link = None;
                self.with_node(to, |node| node.handle_closed(now, link, "closed"));
            } else {
                if self.is_between_nodes(from) {
                    self.tap.delivered(now, to, &mut self.ends[from.0 as usize].stream, &packet);
                }
                self.with_node(to, |node| node.handle_bytes(now, link, &packet));
            }
        }
        self.packet = packet;
        if was_full {
            self.write(from);
        }
    }

    /// Gives a living node some input, and then does all that it asks for.
    fn with_node<R>(&mut self, at: usize, input: impl FnOnce(&mut Node) -> R) -> Option<R> {
        let result = input(self.machines[at].node.as_mut()?);
        while let Some(link) = self.machines[at].node.as_mut()?.poll_writable() {
            self.write(self.machines[at].ends[link.slot()]);
        }
        self.send_datagrams(at);
        // A call may reuse the slot of a link that has closed, so closes come first.
        let mut dials = Vec::new();
        while let Some(event) = self.machines[at].node.as_mut()?.poll_event() {
            match event {
                Event::Dial(dial) => dials.push(dial),
                Event::Close(link) => {
                    let end = self.machines[at].ends[link.slot()];
                    self.end(end).link = None;
                    self.transmit(end, 0);
                }
                _ => {}
            }
        }
        dials.into_iter().for_each(|dial| self.call(at, dial));
        let deadline = self.machines[at].node.as_ref()?.next_deadline().max(self.now());
        if self.machines[at].tick_at.is_some_and(|tick_at| deadline < tick_at) {
            self.schedule_tick(at, deadline);
        }
        Some(result)
    }

    fn write(&mut self, from: EndId) {
        let now = self.now();
        loop {
            let End { node, link: Some(link), ref mut pipe, .. } = self.ends[from.0 as usize] else { return };
            let Some(node) = &mut self.machines[node].node else { return };
            let len = pipe.write(node.output(link));
            if len == 0 {
                return;
            }
            node.handle_written(now, link, len);
            self.transmit(from, len as u16);
        }
    }

    fn transmit(&mut self, from: EndId, len: u16) {
        let end = &mut self.ends[from.0 as usize];
        let departure = self.machines[end.node].line.carry(self.agenda.now(), len.into());
        self.agenda.schedule(end.pipe.arrival(departure, &mut self.rng), Due::Arrival(from, len));
    }

    fn call(&mut self, caller: usize, dial: Dial) {
        let now = self.now();
        let callee = match dial {
            Dial::Host(addr, _) | Dial::ConnectBack(addr) => {
                node_at(addr).filter(|&callee| self.is_alive(callee))
            }
            _ => None,
        };
        let callee = callee.filter(|callee| !self.datagrams.behind_nat.contains_key(callee));
        let Some(callee) = callee else {
            self.with_node(caller, |node| node.shared().overlay.lock().end_dial(now, dial, Outcome::Failed));
            return;
        };
        let delay = self.setup.delay_between(caller, callee);
        for (at, peer, dial) in [(caller, callee, Some(dial)), (callee, caller, None)] {
            let (id, machine) = (EndId(self.ends.len() as u32), &mut self.machines[at]);
            let opening = Opening { peer: address(peer), local: address(at), dial };
            let link = machine.node.as_mut().and_then(|node| node.open(now, opening));
            if let Some(link) = link {
                machine.ends.resize(machine.ends.len().max(link.slot() + 1), id);
                machine.ends[link.slot()] = id;
            }
            let (pipe, stream) =
                (Pipe::new(delay, self.setup.jitter), Stream::new(dial.is_some(), self.setup.compress));
            self.ends.push(End { node: at, link, pipe, stream });
        }
        self.with_node(caller, |_| ());
    }
}
