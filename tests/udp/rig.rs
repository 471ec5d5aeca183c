//! A servent of two workers on a virtual clock. No socket is opened, so any address will do.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use filbert::base::link_id::LinkId;
use filbert::base::tick::Tick;
use filbert::catalog::Catalog;
use filbert::node::{Config, Event, Lane, Node, Opening, Reachable, Setup, Shared, Style};
use filbert::overlay::{Dial, Reason};
use filbert::wire::datagram::{self, MAX_DATAGRAM, UDP_CONNECT_BACK, UdpPing, UdpVendor};
use filbert::wire::vendor::{self, Selector};
use filbert::wire::{FileRecord, Frames, Guid, Kind, ServentId, Sha1Urn, handshake};

use crate::support::{Message, Script, fresh_guid, table_of};

pub const US: &str = "203.0.113.1:6346";
pub const OUR_ID: ServentId = ServentId([1; 16]);
/// What an ultrapeer of gtk-gnutella offers.
pub const HELPFUL: &[Selector] = &[vendor::CONNECT_BACK, UDP_CONNECT_BACK, vendor::PROXY_REQUEST];
const STEP: Duration = Duration::from_millis(100);

pub fn addr(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn udp_vendor(message: &UdpVendor) -> Message {
    let mut payload = Vec::new();
    message.write(&mut payload);
    Message::new(Kind::VENDOR, 1, payload)
}

pub fn udp_ping(ping: UdpPing) -> Message {
    let mut payload = Vec::new();
    ping.write(&mut payload);
    Message::new(Kind::PING, 1, payload)
}

pub fn as_udp_vendor(message: &Message) -> Option<UdpVendor> {
    (message.kind == Kind::VENDOR).then(|| UdpVendor::parse(&message.payload).unwrap())?
}

pub fn urn(index: u32) -> Sha1Urn {
    Sha1Urn(std::array::from_fn(|at| index as u8 + at as u8))
}

pub struct Rig {
    /// The links are all on the second, so that whatever concerns a datagram must cross.
    pub nodes: [Node; 2],
    pub now: Tick,
    /// Our end of each new link.
    pub local: SocketAddr,
    pub events: Vec<Event>,
    sent: Vec<(SocketAddr, Message)>,
    received: BTreeMap<LinkId, Vec<Message>>,
}

impl Rig {
    pub fn new(config: Config) -> Rig {
        let listening = vec![addr("0.0.0.0:6346")];
        let setup = Setup { workers: 2, listening, peers: 0, servent_id: OUR_ID, seed: [1, 2] };
        let shared = Shared::new(Config { degree: 0, routes: 1 << 12, ..config }, setup);
        let nodes = [0, 1].map(|worker| Node::new(shared.clone(), worker));
        Rig {
            nodes,
            now: Tick::ZERO,
            local: addr(US),
            events: Vec::new(),
            sent: Vec::new(),
            received: BTreeMap::new(),
        }
    }

    /// One whose ports have been shown to be open, and its ultrapeer at 198.51.100.1.
    pub fn open() -> (Rig, LinkId) {
        let mut rig = Rig::new(Config::default());
        let peer = rig.link("198.51.100.1:6346", &Script::ultrapeer(), false);
        rig.send(peer, &Message::supported(HELPFUL));
        rig.pass(seconds(1));
        let guid = rig.asked_for_ping(peer).expect("a request for a ping");
        rig.datagram(addr("198.51.100.1:6346"), &Message::ping(1).with_guid(guid));
        (rig, peer)
    }

    pub fn shared(&self) -> &Shared {
        self.nodes[0].shared()
    }

    pub fn reachable(&self) -> Reachable {
        self.shared().reachability.verdicts()
    }

    /// Shares `count` files whose names begin with `harbour` and have `len` bytes.
    pub fn share(&mut self, count: u32, len: usize) {
        let name = format!("{:x<len$}", "harbour ");
        let files = (0..count).map(|index| FileRecord { index, size: 1000, name: &name, urn: urn(index) });
        self.shared().set_catalog(Arc::new(Catalog::new(files)));
    }

    pub fn link(&mut self, peer: &str, script: &Script, we_call: bool) -> LinkId {
        let (peer, now) = (addr(peer), self.now);
        let dial = we_call.then_some(Dial::Host(peer, Reason::Degree));
        let link = self.nodes[1].open(now, Opening { peer, local: self.local, dial }).unwrap();
        let script = script.clone().header("Listen-IP", peer).header("Vendor-Message", "0.2");
        self.read(link);
        let first_line = if we_call { handshake::OK } else { handshake::CONNECT };
        self.nodes[1].handle_bytes(now, link, &script.block(first_line).finish());
        let mut output = self.read(link);
        output.drain(..handshake::block_len(&output, 0).expect("a handshake"));
        self.take_in(link, &output);
        self.send_bytes(link, if we_call { b"" } else { b"GNUTELLA/0.6 200 OK\r\n\r\n" });
        link
    }

    /// A leaf that shares files with the word `harbour`.
    pub fn leaf(&mut self, at: &str) -> LinkId {
        let (leaf, mut table) = (self.link(at, &Script::leaf(), false), Vec::new());
        table_of(&["harbour"]).write_update(None, &mut table, fresh_guid);
        self.send_bytes(leaf, &table);
        leaf
    }

    /// A call that says nothing, as a connect-back may.
    pub fn call_from(&mut self, peer: &str) {
        self.nodes[0].open(self.now, Opening { peer: addr(peer), local: self.local, dial: None });
        self.pass(seconds(1));
    }

    pub fn send(&mut self, link: LinkId, message: &Message) {
        self.send_bytes(link, &message.to_bytes());
    }

    fn send_bytes(&mut self, link: LinkId, bytes: &[u8]) {
        self.nodes[1].handle_bytes(self.now, link, bytes);
        self.exchange();
    }

    pub fn datagram(&mut self, from: SocketAddr, message: &Message) {
        self.datagram_of(from, &message.to_bytes());
    }

    pub fn datagram_of(&mut self, from: SocketAddr, bytes: &[u8]) {
        self.nodes[0].handle_datagram(self.now, from, bytes);
        self.exchange();
    }

    /// Sends a datagram, and returns what its sender gets at once.
    pub fn ask(&mut self, from: SocketAddr, message: &Message) -> Vec<Message> {
        self.datagram(from, message);
        self.sent_to(from)
    }

    pub fn search(&mut self, text: &str) -> Guid {
        let guid = self.shared().reachability.stamp(fresh_guid());
        self.nodes[0].search(self.now, guid, &Message::query(text, 1).payload, Style::Dynamic);
        self.exchange();
        guid
    }

    pub fn pass(&mut self, time: Duration) {
        for _ in 0..time.as_millis() / STEP.as_millis() {
            self.now += STEP;
            self.nodes.iter_mut().for_each(|node| node.handle_tick(self.now));
            self.exchange();
        }
    }

    fn read(&mut self, link: LinkId) -> Vec<u8> {
        let mut bytes = Vec::new();
        while let output @ [_, ..] = &self.nodes[1].output(link).concat()[..] {
            self.nodes[1].handle_written(self.now, link, output.len());
            bytes.extend(output);
        }
        bytes
    }

    fn take_in(&mut self, link: LinkId, bytes: &[u8]) {
        for message in Frames(bytes).map(Message::from) {
            if message.is_link_ping() {
                self.nodes[1].handle_bytes(self.now, link, &message.pong(addr("192.0.2.1:1")).to_bytes());
            }
            self.received.entry(link).or_default().push(message);
        }
    }

    pub fn exchange(&mut self) {
        while self.nodes.iter().any(|node| node.largest_outbox() > 0) {
            for (from, lane) in [0, 1].into_iter().flat_map(|from| Lane::ALL.map(|lane| (from, lane))) {
                let batch = self.nodes[from].outbox(1 - from, lane).split();
                let mut rest = &batch[..];
                while !rest.is_empty() {
                    rest = self.nodes[1 - from].handle_batch(self.now, rest);
                }
            }
        }
        while let Some(link) = self.nodes[1].poll_writable() {
            let bytes = self.read(link);
            self.take_in(link, &bytes);
        }
        while let Some((to, bytes)) = self.nodes[0].poll_datagram() {
            assert!(bytes.len() <= MAX_DATAGRAM);
            self.sent.push((to, datagram::parse(bytes).unwrap().into()));
        }
        assert!(!self.nodes[1].has_datagrams());
        self.nodes.iter_mut().for_each(|node| self.events.extend(std::iter::from_fn(|| node.poll_event())));
    }

    /// Takes the messages of one kind that a link has been sent.
    pub fn take(&mut self, link: LinkId, kind: Kind) -> Vec<Message> {
        self.received.entry(link).or_default().extract_if(.., |message| message.kind == kind).collect()
    }

    /// Takes a link's vendor messages, and returns the GUID of the ping that the last of them asks for.
    pub fn asked_for_ping(&mut self, link: LinkId) -> Option<Guid> {
        self.take(link, Kind::VENDOR).iter().rev().find_map(|message| match as_udp_vendor(message)? {
            UdpVendor::ConnectBack { port: 6346, guid } => guid,
            _ => None,
        })
    }

    pub fn sent_to(&mut self, addr: SocketAddr) -> Vec<Message> {
        self.sent.extract_if(.., |(to, _)| *to == addr).map(|(_, message)| message).collect()
    }

    pub fn all_sent(&mut self) -> Vec<(SocketAddr, Message)> {
        std::mem::take(&mut self.sent)
    }

    /// Takes the events, and returns the senders of the hits among them.
    pub fn own_hits(&mut self) -> Vec<SocketAddr> {
        let sender = |event| if let Event::Hit { via, .. } = event { Some(via) } else { None };
        self.events.drain(..).filter_map(sender).collect()
    }
}

#[track_caller]
pub fn only<T: std::fmt::Debug>(items: Vec<T>) -> T {
    let [item] = <[T; 1]>::try_from(items).expect("exactly one");
    item
}
