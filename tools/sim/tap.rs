//! Measures queries from the bytes that cross the links, so that no figure rests on a node's word.

use std::time::Duration;

use filbert::base::tick::Tick;
use filbert::flow::{Inflater, LinkSize};
use filbert::wire::vendor::Vendor;
use filbert::wire::{Bye, ByeCode, Frame, Framer, Guid, Kind};

/// What became of one query.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    pub origin: usize,
    pub start: Tick,
    /// The other nodes that were alive at the start.
    pub audience: usize,
    pub copies: usize,
    /// Of its copies and hits, with TCP and IP headers.
    pub bytes: u64,
    /// The nodes that got a copy, less the origin.
    pub reach: usize,
    /// The sum of the times that it took to reach them.
    pub delays: Duration,
    pub first_hit: Option<FirstHit>,
    reached: Vec<bool>,
}

#[derive(Clone, Copy, Debug)]
pub struct FirstHit {
    pub delay: Duration,
    pub hops: u8,
}

/// Running totals of what belongs to no query.
#[derive(Clone, Copy, Debug, Default)]
pub struct Overhead {
    pub bytes: u64,
    /// BONCHI's stops, resets, neighbour lists, notices and pulls.
    pub control_messages: u64,
    /// Links that a node ended to dial another host.
    pub replaced_links: u64,
}

/// Finds the messages in one direction of a link.
#[derive(Debug)]
pub struct Stream {
    handshake_blocks_left: u8,
    last_four: u32,
    inflater: Option<Inflater>,
    framer: Framer,
    last_kind: Option<Kind>,
}

impl Stream {
    pub fn new(from_caller: bool, deflated: bool) -> Stream {
        let handshake_blocks_left = 1 + u8::from(from_caller);
        Stream {
            handshake_blocks_left,
            last_four: 0,
            inflater: deflated.then(|| Inflater::new(LinkSize::Peer)),
            framer: Framer::default(),
            last_kind: None,
        }
    }

    /// Whether it carries messages.
    pub fn is_open(&self) -> bool {
        self.last_kind.is_some_and(|kind| kind != Kind::BYE)
    }

    fn feed(&mut self, now: Tick, mut bytes: &[u8], mut each: impl FnMut(Frame<'_>)) {
        while self.handshake_blocks_left > 0
            && let Some(&byte) = bytes.split_off_first()
        {
            self.last_four = self.last_four << 8 | u32::from(byte);
            self.handshake_blocks_left -= u8::from(self.last_four.to_be_bytes() == *b"\r\n\r\n");
        }
        while !bytes.is_empty() || self.inflater.as_ref().is_some_and(|inflater| inflater.has_more()) {
            let plain = match &mut self.inflater {
                Some(inflater) => inflater.inflate(now, &mut bytes).expect("a sound stream"),
                None => std::mem::take(&mut bytes),
            };
            let framed = self.framer.feed(plain, |frame| {
                self.last_kind = Some(frame.header().kind);
                each(frame);
            });
            framed.expect("a node sends no oversized message");
        }
    }
}

#[derive(Debug, Default)]
pub struct Tap {
    pub overhead: Overhead,
    /// The copies of queries that each node has had.
    pub copies_by_node: Vec<u64>,
    /// When a query or a hit last arrived anywhere.
    pub last_traced: Tick,
    packet_headers: usize,
    traces: Vec<Trace>,
    by_guid: foldhash::HashMap<Guid, usize>,
}

impl Tap {
    pub fn new(nodes: usize, packet_headers: usize) -> Tap {
        Tap { copies_by_node: vec![0; nodes], packet_headers, ..Tap::default() }
    }

    pub fn follow(&mut self, guid: Guid, origin: usize, start: Tick, audience: usize) {
        let mut reached = vec![false; self.copies_by_node.len()];
        reached[origin] = true;
        self.by_guid.insert(guid, self.traces.len());
        self.traces.push(Trace { origin, start, audience, reached, ..Trace::default() });
    }

    /// Hands over the traces so far and follows them no further.
    pub fn take_traces(&mut self) -> Vec<Trace> {
        self.by_guid.clear();
        self.traces.drain(..).map(|trace| Trace { reached: Vec::new(), ..trace }).collect()
    }

    /// A packet is charged to the first query in it, if there is one.
    pub fn delivered(&mut self, now: Tick, to: usize, stream: &mut Stream, packet: &[u8]) {
        let mut charged = None;
        stream.feed(now, packet, |frame| charged = charged.or(self.note(now, to, frame)));
        let bytes = charged.map_or(&mut self.overhead.bytes, |trace| &mut self.traces[trace].bytes);
        *bytes += (packet.len() + self.packet_headers) as u64;
    }

    fn note(&mut self, now: Tick, to: usize, frame: Frame<'_>) -> Option<usize> {
        let header = frame.header();
        match header.kind {
            Kind::QUERY | Kind::HIT => {}
            Kind::VENDOR => match Vendor::parse(frame.payload()).ok()?? {
                Vendor::Walk { .. } => {}
                Vendor::Stop { .. }
                | Vendor::Reset { .. }
                | Vendor::Neighbours(_)
                | Vendor::Notices(_)
                | Vendor::Pull(_) => {
                    self.overhead.control_messages += 1;
                    return None;
                }
                _ => return None,
            },
            Kind::BYE if Bye::parse(frame.payload()).ok()?.code == ByeCode::REPLACED => {
                self.overhead.replaced_links += 1;
                return None;
            }
            _ => return None,
        }
        let at = *self.by_guid.get(&header.guid)?;
        let trace = &mut self.traces[at];
        self.last_traced = now;
        if header.kind != Kind::HIT {
            self.copies_by_node[to] += 1;
            trace.copies += 1;
            if !std::mem::replace(&mut trace.reached[to], true) {
                trace.reach += 1;
                trace.delays += now - trace.start;
            }
        } else if to == trace.origin {
            trace.first_hit.get_or_insert(FirstHit { delay: now - trace.start, hops: header.hops + 1 });
        }
        Some(at)
    }
}

/// Means over some queries. A mean of nothing is NaN.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub messages: f64,
    pub bytes: f64,
    pub duplicate_share: f64,
    pub nodes_reached: f64,
    /// The share of the living nodes that a query reached.
    pub reach: f64,
    pub least_reach: f64,
    pub delay_ms: f64,
    pub answered: f64,
    pub first_hit_ms: f64,
    pub first_hit_hops: f64,
}

pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values.into_iter().fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

impl Summary {
    pub fn of<'a>(traces: impl IntoIterator<Item = &'a Trace>) -> Summary {
        let traces: Vec<_> = traces.into_iter().collect();
        let each = |value: fn(&Trace) -> f64| traces.iter().copied().map(value);
        let hits = || traces.iter().filter_map(|trace| trace.first_hit);
        let reaches = each(|trace| trace.reach as f64 / trace.audience as f64);
        let messages = mean(each(|trace| trace.copies as f64));
        let nodes_reached = mean(each(|trace| trace.reach as f64));
        Summary {
            messages,
            bytes: mean(each(|trace| trace.bytes as f64)),
            duplicate_share: 1.0 - nodes_reached / messages,
            nodes_reached,
            reach: mean(reaches.clone()),
            least_reach: reaches.fold(f64::NAN, f64::min),
            delay_ms: mean(each(|trace| 1e3 * trace.delays.as_secs_f64())) / nodes_reached,
            answered: hits().count() as f64 / traces.len() as f64,
            first_hit_ms: mean(hits().map(|hit| 1e3 * hit.delay.as_secs_f64())),
            first_hit_hops: mean(hits().map(|hit| f64::from(hit.hops))),
        }
    }
}
