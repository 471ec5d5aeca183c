//! One node and its neighbours, on links with a rate, a delay and a kernel's buffers.

use std::collections::VecDeque;
use std::io::Write;
use std::time::Duration;

use filbert::base::link_id::LinkId;
use filbert::base::tick::Tick;
use filbert::flow::FlowStatus;
use filbert::node::{Config, Event, Node};
use filbert::wire::{Framer, Guid, HEADER_LEN, Header, Kind};
use flate2::write::ZlibDecoder;

use crate::harness::{self, ULTRAPEER};

pub const MODEM: usize = 7000;
const STEP: Duration = Duration::from_millis(1);
/// What the kernels at both ends take before a write would block.
const KERNEL_BUFFERS: usize = 4 << 20;

pub fn secs(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

/// Whether the node compresses what it sends to its neighbours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Links {
    Plain,
    Deflated,
}

impl Links {
    pub const BOTH: [Links; 2] = [Links::Plain, Links::Deflated];
}

/// Texts and names are noise, so that a link's rate means about the same with deflate as without.
fn noisy_query(out: &mut Vec<u8>, guid: Guid, hops: u8, len: usize, rng: &mut fastrand::Rng) {
    let start = out.len();
    harness::query(out, guid, hops, len);
    out[start + HEADER_LEN + 2..start + len - 1].fill_with(|| rng.u8(1..));
}

fn noisy_hit(out: &mut Vec<u8>, guid: Guid, len: usize, rng: &mut fastrand::Rng) {
    let start = out.len();
    harness::hit(out, guid, len);
    out[start + HEADER_LEN..].iter_mut().filter(|byte| **byte == b'x').for_each(|byte| *byte = rng.u8(1..));
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerId(usize);

/// What a neighbour does with a ping.
#[derive(Clone, Copy, Debug, Default)]
pub enum Pongs {
    #[default]
    Prompt,
    Never,
    /// Loses a third, repeats a third, delays some past later ones, and adds a forged one to each.
    Unreliable,
}

/// A message that a neighbour has read.
#[derive(Clone, Copy, Debug)]
pub struct Seen {
    pub at: Tick,
    pub header: Header,
    pub len: usize,
}

impl Seen {
    /// Who asked, and when. A hit has its query's GUID.
    pub fn origin(&self) -> (PeerId, Tick) {
        let bits = u128::from_le_bytes(self.header.guid.0);
        (PeerId((bits >> 64) as u8 as usize), Tick::from_micros(bits as u64))
    }

    pub fn delay(&self) -> Duration {
        self.at - self.origin().1
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Asks {
    pub per_second: usize,
    pub len: usize,
    /// Used in turn.
    pub hops: &'static [u8],
}

#[derive(Default)]
pub struct Habits {
    /// Bytes a second that it reads; `None` for all at once.
    pub rate: Option<usize>,
    /// Each way.
    pub delay: Duration,
    pub pongs: Pongs,
    pub asks: Asks,
    /// It answers each of this neighbour's queries with one hit of this size.
    pub answers: Option<(PeerId, usize)>,
    /// It sends two 1,000-byte hits every millisecond to this neighbour's latest query.
    pub floods_hits: Option<PeerId>,
}

pub struct Peer {
    pub habits: Habits,
    pub link: LinkId,
    pub seen: Vec<Seen>,
    /// When it sent each of its queries.
    pub asked: Vec<Tick>,
    pub written: usize,
    pub writes: usize,
    pub read: usize,
    pub closed: bool,
    under_way: VecDeque<(Tick, Vec<u8>)>,
    unread: VecDeque<u8>,
    inflater: Option<ZlibDecoder<Vec<u8>>>,
    framer: Framer,
    outgoing: Vec<(Tick, Vec<u8>)>,
    /// Thousandths of a byte and of a query.
    read_credit: usize,
    ask_credit: usize,
    flooded: Option<Guid>,
}

impl Peer {
    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Seen> + Clone {
        self.seen.iter().filter(move |seen| seen.header.kind == kind)
    }

    pub fn queries_from(&self, asker: PeerId) -> impl Iterator<Item = &Seen> + Clone {
        self.of_kind(Kind::QUERY).filter(move |seen| seen.origin().0 == asker)
    }

    pub fn send(&mut self, now: Tick, write: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = Vec::new();
        write(&mut bytes);
        self.outgoing.push((now + self.habits.delay, bytes));
    }

    fn read(&mut self, now: Tick, rng: &mut fastrand::Rng) {
        while let Some((_, bytes)) = self.under_way.pop_front_if(|(at, _)| *at <= now) {
            self.unread.extend(bytes);
        }
        self.read_credit = self.read_credit % 1000 + self.habits.rate.unwrap_or(usize::MAX / 2);
        let mut bytes: Vec<u8> =
            self.unread.drain(..self.unread.len().min(self.read_credit / 1000)).collect();
        self.read += bytes.len();
        if let Some(inflater) = self.inflater.as_mut().filter(|_| !bytes.is_empty()) {
            inflater.write_all(&bytes).and_then(|()| inflater.flush()).unwrap();
            bytes = std::mem::take(inflater.get_mut());
        }
        let first = self.seen.len();
        self.framer
            .feed(&bytes, |frame| {
                self.seen.push(Seen { at: now, header: frame.header(), len: frame.bytes().len() })
            })
            .unwrap();
        for at in first..self.seen.len() {
            self.react(now, self.seen[at], rng);
        }
    }

    fn react(&mut self, now: Tick, seen: Seen, rng: &mut fastrand::Rng) {
        let guid = seen.header.guid;
        match (seen.header.kind, self.habits.pongs) {
            (Kind::PING, Pongs::Prompt) => self.send(now, |out| harness::pong(out, guid)),
            (Kind::PING, Pongs::Unreliable) => {
                self.send(now, |out| harness::pong(out, Guid::from_random(rng.u128(..))));
                for _ in 0..rng.u8(..3) {
                    self.send(now + STEP * rng.u32(..20), |out| harness::pong(out, guid));
                }
            }
            (Kind::QUERY, _) => {
                if let Some((_, len)) = self.habits.answers.filter(|&(asker, _)| asker == seen.origin().0) {
                    self.send(now, |out| noisy_hit(out, guid, len, rng));
                }
                if self.habits.floods_hits == Some(seen.origin().0) {
                    self.flooded = Some(guid);
                }
            }
            _ => {}
        }
    }

    fn ask(&mut self, id: PeerId, now: Tick, rng: &mut fastrand::Rng) {
        let Asks { per_second, len, hops } = self.habits.asks;
        self.ask_credit = self.ask_credit % 1000 + per_second;
        for _ in 0..self.ask_credit / 1000 {
            let number = self.asked.len();
            self.asked.push(now);
            let guid = harness::guid((number << 8 | id.0) as u64, now.as_micros());
            self.send(now, |out| noisy_query(out, guid, hops[number % hops.len()], len, rng));
        }
        if let Some(guid) = self.flooded {
            self.send(now, |out| (0..2).for_each(|_| noisy_hit(out, guid, 1000, rng)));
        }
    }
}

pub struct World {
    pub node: Node,
    pub now: Tick,
    links: Links,
    peers: Vec<Peer>,
    rng: fastrand::Rng,
}

impl World {
    pub fn new(config: Config, links: Links) -> World {
        println!("with {links:?} links");
        let node = harness::nodes(Config { max_ttl: 15, ..config }, 1, 1).remove(0);
        World { node, now: Tick::ZERO, links, peers: Vec::new(), rng: fastrand::Rng::with_seed(1) }
    }

    pub fn add(&mut self, habits: Habits) -> PeerId {
        let accepts = if self.links == Links::Deflated { "Accept-Encoding: deflate\r\n" } else { "" };
        self.peers.push(Peer {
            habits,
            link: harness::connect(&mut self.node, self.now, &format!("{ULTRAPEER}{accepts}")),
            seen: Vec::new(),
            asked: Vec::new(),
            written: 0,
            writes: 0,
            read: 0,
            closed: false,
            under_way: VecDeque::new(),
            unread: VecDeque::new(),
            inflater: (self.links == Links::Deflated).then(|| ZlibDecoder::new(Vec::new())),
            framer: Framer::default(),
            outgoing: Vec::new(),
            read_credit: 0,
            ask_credit: 0,
            flooded: None,
        });
        PeerId(self.peers.len() - 1)
    }

    pub fn flow(&self, peer: PeerId) -> FlowStatus {
        self.node
            .snapshot(self.now)
            .links
            .iter()
            .find(|link| link.id == self[peer].link)
            .expect("an open link")
            .flow
    }

    /// Lets what is under way arrive.
    pub fn stop_asking(&mut self) {
        self.peers.iter_mut().for_each(|peer| peer.habits.asks.per_second = 0);
        self.run(secs(1.0));
    }

    pub fn run(&mut self, time: Duration) {
        (0..time.as_millis()).for_each(|_| self.step());
    }

    pub fn step(&mut self) {
        self.now += STEP;
        let now = self.now;
        self.node.handle_tick(now);
        for (number, peer) in self.peers.iter_mut().enumerate() {
            peer.read(now, &mut self.rng);
            peer.ask(PeerId(number), now, &mut self.rng);
            let due: Vec<u8> =
                peer.outgoing.extract_if(.., |(at, _)| *at <= now).flat_map(|(_, bytes)| bytes).collect();
            harness::feed(&mut self.node, now, peer.link, &due);
        }
        while self.node.poll_writable().is_some() {}
        for peer in &mut self.peers {
            loop {
                let [output, ..] = self.node.output(peer.link);
                let len = output.len().min(KERNEL_BUFFERS - (peer.written - peer.read));
                if len == 0 {
                    break;
                }
                peer.under_way.push_back((now + peer.habits.delay, output[..len].to_vec()));
                peer.written += len;
                peer.writes += 1;
                self.node.handle_written(now, peer.link, len);
            }
        }
        while let Some(event) = self.node.poll_event() {
            self.peers.iter_mut().for_each(|peer| peer.closed |= event == Event::Close(peer.link));
        }
    }
}

impl std::ops::Index<PeerId> for World {
    type Output = Peer;

    fn index(&self, id: PeerId) -> &Peer {
        &self.peers[id.0]
    }
}

impl std::ops::IndexMut<PeerId> for World {
    fn index_mut(&mut self, id: PeerId) -> &mut Peer {
        &mut self.peers[id.0]
    }
}
