//! A node on a virtual clock, for what takes minutes or needs addresses beyond loopback.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use filbert::base::link_id::LinkId;
use filbert::base::tick::Tick;
use filbert::node::{Config, Event, Node, Opening, Setup, Shared};
use filbert::overlay::Dial;
use filbert::wire::handshake::{self, Block};
use filbert::wire::{Frames, Kind, ServentId};

use crate::support::{Message, Script, fresh_guid, table_of};

pub const STEP: Duration = Duration::from_millis(100);

const LOCAL: &str = "192.168.1.2:6346";

pub fn addr(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

pub struct VirtualNode {
    pub node: Node,
    pub now: Tick,
    pub events: Vec<Event>,
    /// Links that do not answer pings.
    pub mute: Vec<LinkId>,
    received: BTreeMap<LinkId, Vec<Message>>,
}

impl VirtualNode {
    /// A node that listens on all addresses, counts as open, and has this many `--peer`s.
    pub fn new(config: Config, peers: usize) -> VirtualNode {
        let config = Config { detect_firewall: false, ..config };
        VirtualNode::listening(config, peers, &["0.0.0.0:6346"])
    }

    pub fn listening(config: Config, peers: usize, addrs: &[&str]) -> VirtualNode {
        let listening = addrs.iter().copied().map(addr).collect();
        let setup = Setup { workers: 1, listening, peers, servent_id: ServentId([1; 16]), seed: [1, 2] };
        let node = Node::new(Shared::new(config, setup), 0);
        VirtualNode { node, now: Tick::ZERO, events: Vec::new(), mute: Vec::new(), received: BTreeMap::new() }
    }

    pub fn open(&mut self, peer: SocketAddr, dial: Option<Dial>) -> LinkId {
        self.node.open(self.now, Opening { peer, local: addr(LOCAL), dial }).unwrap()
    }

    fn read(&mut self, link: LinkId) -> Vec<u8> {
        let mut bytes = Vec::new();
        while let output @ [_, ..] = &self.node.output(link).concat()[..] {
            self.node.handle_written(self.now, link, output.len());
            bytes.extend(output);
        }
        bytes
    }

    /// Calls the node, and returns its answer too.
    pub fn call_from(&mut self, peer: SocketAddr, script: &Script) -> (LinkId, Block) {
        self.call_as(Opening { peer, local: addr(LOCAL), dial: None }, script)
    }

    pub fn call_as(&mut self, opening: Opening, script: &Script) -> (LinkId, Block) {
        let link = self.node.open(self.now, opening).unwrap();
        self.node.handle_bytes(self.now, link, &script.block(handshake::CONNECT).finish());
        let answer = Block::parse(&self.read(link));
        self.received.insert(link, Vec::new());
        self.send_bytes(link, b"GNUTELLA/0.6 200 OK\r\n\r\n");
        (link, answer)
    }

    /// Calls from a public address of its own.
    pub fn call(&mut self, script: &Script) -> LinkId {
        self.call_from(([203, 0, 113, 1 + self.received.len() as u8], 5000).into(), script).0
    }

    pub fn send(&mut self, link: LinkId, message: &Message) {
        self.send_bytes(link, &message.to_bytes());
    }

    pub fn send_table(&mut self, link: LinkId, words: &[&str]) {
        let mut bytes = Vec::new();
        table_of(words).write_update(None, &mut bytes, fresh_guid);
        self.send_bytes(link, &bytes);
    }

    pub fn send_bytes(&mut self, link: LinkId, bytes: &[u8]) {
        self.node.handle_bytes(self.now, link, bytes);
        self.exchange();
    }

    fn exchange(&mut self) {
        while let Some(link) = self.node.poll_writable() {
            for message in Frames(&self.read(link)).map(Message::from) {
                if message.is_link_ping() && !self.mute.contains(&link) {
                    self.node.handle_bytes(self.now, link, &message.pong(addr("203.0.113.1:1")).to_bytes());
                }
                self.received.entry(link).or_default().push(message);
            }
        }
        self.events.extend(std::iter::from_fn(|| self.node.poll_event()));
    }

    pub fn pass(&mut self, time: Duration) {
        for _ in 0..time.as_millis() / STEP.as_millis() {
            self.now += STEP;
            self.node.handle_tick(self.now);
            self.exchange();
        }
    }

    /// Takes the messages of one kind that a link has been sent.
    pub fn take(&mut self, link: LinkId, kind: Kind) -> Vec<Message> {
        self.received.entry(link).or_default().extract_if(.., |message| message.kind == kind).collect()
    }

    /// Takes the calls that the node has asked for.
    pub fn dials(&mut self) -> Vec<Dial> {
        let dial = |event| if let Event::Dial(dial) = event { Some(dial) } else { None };
        self.events.drain(..).filter_map(dial).collect()
    }
}
