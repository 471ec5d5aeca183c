//! Closing in on a key: which node to ask next, and when to stop.
//!
//! A node that lies can lead a look-up astray, by naming nodes that are dead or its accomplices. So
//! a look-up follows three paths, which never ask the same node, and each path goes only where its
//! own answers point. A liar then spoils one path, and the others still arrive.

use std::net::SocketAddr;
use std::time::Duration;

use super::contacts::Node;
use crate::base::tick::Tick;
use crate::wire::dht::{Kuid, Token};

/// Kademlia's k: how many nodes hold a value, and how many an answer names.
pub const K: usize = 20;
const PATHS: usize = 3;
/// A path has arrived when this many of its nearest nodes have answered. Values don't end it sooner,
/// since a node may hold only some of them, or forge them.
const WIDTH: usize = K.div_ceil(PATHS);
const REQUESTS_PER_PATH: usize = 40;
/// The most requests in a look-up.
pub const MAX_REQUESTS: usize = PATHS * REQUESTS_PER_PATH;
const MAX_HOLDERS: usize = 2 * K;
/// A path waits this long for an answer before it asks the next node too.
const PATIENCE: Duration = Duration::from_secs(1);
/// gtk-gnutella answers one look-up from an address in 10 s.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(11);
const MAX_TRIES: u8 = 3;
pub const TIME_LIMIT: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub(super) struct Lookup {
    key: Kuid,
    deadline: Tick,
    /// Nearest first.
    candidates: Vec<Candidate>,
    paths: [Path; PATHS],
}

#[derive(Clone, Copy, Debug, Default)]
struct Path {
    requests: usize,
    /// The node that it waits for, and until when.
    awaited: Option<(SocketAddr, Tick)>,
}

#[derive(Debug)]
struct Candidate {
    node: Node,
    /// The paths that may ask it. Once one has, it is that path's alone.
    open_to: [bool; PATHS],
    state: State,
    asked: Tick,
    tries: u8,
}

#[derive(Debug, PartialEq, Eq)]
enum State {
    Unasked,
    Asked,
    Silent,
    /// With its token, if by its own answer it is among the nodes nearest to the key.
    Answered(Option<Token>),
}

impl Lookup {
    pub fn new(now: Tick, key: Kuid, contacts: Vec<Node>) -> Lookup {
        let mut lookup =
            Lookup { key, deadline: now + TIME_LIMIT, candidates: Vec::new(), paths: Default::default() };
        for (turn, node) in contacts.into_iter().enumerate() {
            lookup.add(node, std::array::from_fn(|path| path == turn % PATHS));
        }
        lookup
    }

    pub fn key(&self) -> Kuid {
        self.key
    }

    /// Gives a seed to the paths that are short of nodes. It may leave our ping unanswered for half a
    /// minute, so we don't wait to learn its id: until it answers, it counts as the farthest node.
    pub fn offer(&mut self, addr: SocketAddr) {
        let id = Kuid(self.key.0.map(|byte| !byte));
        self.add(Node { id, addr }, std::array::from_fn(|path| self.nearest(path).count() < WIDTH));
    }

    /// The next node to ask. Call it until it returns `None`.
    pub fn poll_ask(&mut self, now: Tick) -> Option<Node> {
        for path in &mut self.paths {
            path.awaited.take_if(|&mut (_, until)| until <= now);
        }
        let is_free = |&path: &usize| self.paths[path].awaited.is_none();
        let due = |path| self.next_of(path).filter(|&(_, due)| due <= now).map(|(at, _)| (path, at));
        let (path, at) = self.open_paths().filter(is_free).find_map(due).filter(|_| now < self.deadline)?;

        let candidate = &mut self.candidates[at];
        let node = candidate.node;
        candidate.open_to = std::array::from_fn(|other| other == path);
        candidate.state = State::Asked;
        candidate.asked = now;
        candidate.tries += 1;
        self.paths[path].requests += 1;
        self.paths[path].awaited = Some((node.addr, now + PATIENCE));

        let asked: Vec<_> = self.asked().collect();
        self.candidates.retain(|other| other.tries > 0 || other.node.fits_among(asked.iter().copied()));
        Some(node)
    }

    /// Takes an answer with the nodes that it names.
    pub fn on_answer(&mut self, from: Node, token: Option<Token>, named: impl Iterator<Item = Node>) {
        let named: Vec<_> = named.take(K).collect();
        let is_farther = |node: &Node| node.id.distance(self.key) > from.id.distance(self.key);
        let is_among_nearest = named.is_empty() || named.iter().any(is_farther);
        let answered = State::Answered(token.filter(|_| is_among_nearest));
        let Some(candidate) = self.settle(from.addr, answered) else { return };
        let asked_by = candidate.open_to;
        // Whoever named it by another id has lied, or is out of date.
        if std::mem::replace(&mut candidate.node, from) != from {
            self.candidates.sort_by_key(|candidate| candidate.node.id.distance(self.key));
        }
        let starved = self.starved_paths();
        let open_to = std::array::from_fn(|path| asked_by[path] || starved[path]);
        named.into_iter().for_each(|node| self.add(node, open_to));
    }

    pub fn on_silence(&mut self, addr: SocketAddr) {
        self.settle(addr, State::Silent);
    }

    pub fn is_short_of_nodes(&self) -> bool {
        self.candidates.iter().filter(|candidate| candidate.state != State::Silent).count() < WIDTH
    }

    /// A look-up that nobody has answered waits for another seed.
    pub fn is_over(&self, now: Tick) -> bool {
        let is_waiting =
            |path: usize| self.nearest(path).any(|(_, candidate)| candidate.state == State::Asked);
        let may_ask = self.open_paths().any(|path| self.next_of(path).is_some());
        let may_hear = (0..PATHS).any(is_waiting);
        let has_heard = self.candidates.iter().any(|candidate| matches!(candidate.state, State::Answered(_)));
        now >= self.deadline || (has_heard && !may_ask && !may_hear)
    }

    /// When [`Lookup::poll_ask`] or [`Lookup::is_over`] may next change by time alone.
    pub fn deadline(&self) -> Tick {
        let next = |path: usize| {
            self.paths[path].awaited.map(|(_, until)| until).or_else(|| Some(self.next_of(path)?.1))
        };
        self.open_paths().filter_map(next).fold(self.deadline, Tick::min)
    }

    /// The nodes that should hold a value, with their tokens. Each is judged by its own answer, so
    /// that liars with ids next to the key can't crowd out the others.
    pub fn holders(&self) -> impl Iterator<Item = (Node, &Token)> {
        let holders = self.candidates.iter().filter_map(|candidate| match &candidate.state {
            State::Answered(Some(token)) => Some((candidate.node, token)),
            _ => None,
        });
        holders.take(MAX_HOLDERS)
    }

    fn add(&mut self, node: Node, open_to: [bool; PATHS]) {
        if let Some(known) = self.candidates.iter_mut().find(|candidate| candidate.node == node) {
            if known.tries == 0 {
                known.open_to = std::array::from_fn(|path| known.open_to[path] || open_to[path]);
            }
        } else if open_to.contains(&true) && node.fits_among(self.asked()) {
            let distance = node.id.distance(self.key);
            let at = self.candidates.partition_point(|known| known.node.id.distance(self.key) < distance);
            let candidate = Candidate { node, open_to, state: State::Unasked, asked: Tick::ZERO, tries: 0 };
            self.candidates.insert(at, candidate);
        }
    }

    /// Only these count against another node's address, or a liar could bar a node by naming it.
    fn asked(&self) -> impl Iterator<Item = Node> + Clone {
        self.candidates.iter().filter(|candidate| candidate.tries > 0).map(|candidate| candidate.node)
    }

    fn settle(&mut self, addr: SocketAddr, state: State) -> Option<&mut Candidate> {
        for path in &mut self.paths {
            path.awaited.take_if(|&mut (awaited, _)| awaited == addr);
        }
        let candidate = self.candidates.iter_mut().find(|candidate| candidate.node.addr == addr)?;
        candidate.state = state;
        Some(candidate)
    }

    fn open_paths(&self) -> impl Iterator<Item = usize> {
        (0..PATHS).filter(|&path| self.paths[path].requests < REQUESTS_PER_PATH)
    }

    /// The paths with too few nodes to arrive, as when we start from one contact. They take what
    /// any answer names.
    fn starved_paths(&self) -> [bool; PATHS] {
        let is_idle =
            |path| self.nearest(path).all(|(_, candidate)| matches!(candidate.state, State::Answered(_)));
        std::array::from_fn(|path| self.nearest(path).count() < WIDTH && is_idle(path))
    }

    fn on_path(&self, path: usize) -> impl Iterator<Item = (usize, &Candidate)> {
        self.candidates.iter().enumerate().filter(move |(_, candidate)| candidate.open_to[path])
    }

    fn nearest(&self, path: usize) -> impl Iterator<Item = (usize, &Candidate)> {
        self.on_path(path).filter(|(_, candidate)| candidate.state != State::Silent).take(WIDTH)
    }

    /// Whom the path asks next, and when. It goes back to silent nodes only for lack of others.
    fn next_of(&self, path: usize) -> Option<(usize, Tick)> {
        if let Some((at, _)) = self.nearest(path).find(|(_, candidate)| candidate.state == State::Unasked) {
            return Some((at, Tick::ZERO));
        }
        let silent = self
            .on_path(path)
            .filter(|(_, candidate)| candidate.state == State::Silent && candidate.tries < MAX_TRIES);
        let next =
            silent.map(|(at, candidate)| (at, candidate.asked + ASK_AGAIN_AFTER)).min_by_key(|&(_, due)| due);
        next.filter(|_| self.nearest(path).count() < WIDTH)
    }
}
