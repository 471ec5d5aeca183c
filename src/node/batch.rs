//! What one worker tells another, packed into batches.

use bytes::{Buf, BufMut, BytesMut};

use super::Node;
use super::fan_out::Audience;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{Counters, DropReason};
use crate::route::bonchi::{QueryCopy, Reset};
use crate::wire::bonchi::{NodeId, PathStack};
use crate::wire::{ByeCode, Frame, Guid};

/// The size of a batch's buffer. What does not fit is dropped, so a driver should stop reading
/// while an outbox that it can't hand over is a quarter full.
pub const BATCH_CAPACITY: usize = 1024 * 1024;

/// Requests and replies travel apart, so that a flood can't crowd replies out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Replies,
    Requests,
}

impl Lane {
    /// In the order in which to take them.
    pub const ALL: [Lane; 2] = [Lane::Replies, Lane::Requests];
}

#[derive(Clone, Debug)]
pub(super) enum Envelope<'a> {
    /// For every link of its audience. The message is as it leaves, and the path as it came.
    Query {
        source: LinkId,
        audience: Audience,
        path: PathStack,
        message: &'a [u8],
    },
    /// For every neighbour that does not cache pongs, as it leaves.
    Ping {
        source: LinkId,
        message: &'a [u8],
    },
    /// A query or a walk for one link, as it leaves.
    Request {
        to: LinkId,
        source: LinkId,
        message: &'a [u8],
    },
    /// A hit, pong or push for one link, as it came.
    Reply {
        to: LinkId,
        source: LinkId,
        message: &'a [u8],
    },
    /// A query's better copy, for the BONCHI links.
    BetterCopy {
        guid: Guid,
        better: QueryCopy,
        worse: QueryCopy,
        payload: &'a [u8],
    },
    /// A BONCHI stop message for one link.
    Stop {
        to: LinkId,
        message: &'a [u8],
    },
    Reset {
        source: LinkId,
        reset: Reset,
    },
    Dismiss {
        link: LinkId,
        code: ByeCode,
    },
}

/// The fields of an envelope, in the machine's own byte order.
struct Fields<'a>(&'a mut Vec<u8>);

impl Fields<'_> {
    fn byte(&mut self, byte: u8) -> &mut Self {
        self.0.push(byte);
        self
    }

    fn link(&mut self, link: LinkId) -> &mut Self {
        self.0.put_u64_ne(link.to_bits());
        self
    }

    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.put_u32_ne(bytes.len() as u32);
        self.0.extend_from_slice(bytes);
        self
    }

    fn path(&mut self, path: &PathStack) -> &mut Self {
        self.byte(path.len() as u8).byte(path.first_is_selective.into());
        path.iter().for_each(|node| self.0.put_u32_ne(node.0));
        self
    }

    fn copy(&mut self, copy: &QueryCopy) -> &mut Self {
        self.link(copy.from).byte(copy.ttl).byte(copy.hops).path(&copy.path)
    }
}

/// Reads what [`Fields`] wrote. A batch comes from our own code, so a short one panics.
struct Batch<'a>(&'a [u8]);

impl<'a> Batch<'a> {
    fn byte(&mut self) -> u8 {
        self.0.get_u8()
    }

    fn link(&mut self) -> LinkId {
        LinkId::from_bits(self.0.get_u64_ne())
    }

    fn bytes(&mut self) -> &'a [u8] {
        let len = self.0.get_u32_ne() as usize;
        self.0.split_off(..len).expect("a whole envelope")
    }

    fn path(&mut self) -> PathStack {
        let (len, mut path) = (self.byte(), PathStack::default());
        path.first_is_selective = self.byte() != 0;
        (0..len).for_each(|_| path.push(NodeId(self.0.get_u32_ne())));
        path
    }

    fn copy(&mut self) -> QueryCopy {
        QueryCopy { from: self.link(), ttl: self.byte(), hops: self.byte(), path: self.path() }
    }
}

const AUDIENCES: [Audience; 3] = [Audience::All, Audience::Peers, Audience::Leaves];

impl<'a> Envelope<'a> {
    fn lane(&self) -> Lane {
        match self {
            Self::Query { .. } | Self::Ping { .. } | Self::Request { .. } | Self::BetterCopy { .. } => {
                Lane::Requests
            }
            Self::Reply { .. } | Self::Stop { .. } | Self::Reset { .. } | Self::Dismiss { .. } => {
                Lane::Replies
            }
        }
    }

    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        let mut out = Fields(out);
        match self {
            Self::Query { source, audience, path, message } => {
                out.byte(0).link(*source).byte(*audience as u8).path(path).bytes(message)
            }
            Self::Ping { source, message } => out.byte(1).link(*source).bytes(message),
            Self::Request { to, source, message } => out.byte(2).link(*to).link(*source).bytes(message),
            Self::Reply { to, source, message } => out.byte(3).link(*to).link(*source).bytes(message),
            Self::BetterCopy { guid, better, worse, payload } => {
                out.byte(4).bytes(&guid.0).copy(better).copy(worse).bytes(payload)
            }
            Self::Stop { to, message } => out.byte(5).link(*to).bytes(message),
            Self::Reset { source, reset } => {
                out.byte(6).link(*source).byte(reset.radius).path(&PathStack::of(reset.lost.as_slice()))
            }
            Self::Dismiss { link, code } => out.byte(7).link(*link).bytes(&code.0.to_ne_bytes()),
        };
    }

    #[inline]
    fn read(batch: &mut Batch<'a>) -> Envelope<'a> {
        match batch.byte() {
            0 => Self::Query {
                source: batch.link(),
                audience: AUDIENCES[usize::from(batch.byte())],
                path: batch.path(),
                message: batch.bytes(),
            },
            1 => Self::Ping { source: batch.link(), message: batch.bytes() },
            2 => Self::Request { to: batch.link(), source: batch.link(), message: batch.bytes() },
            3 => Self::Reply { to: batch.link(), source: batch.link(), message: batch.bytes() },
            4 => Self::BetterCopy {
                guid: Guid(batch.bytes().try_into().expect("a GUID")),
                better: batch.copy(),
                worse: batch.copy(),
                payload: batch.bytes(),
            },
            5 => Self::Stop { to: batch.link(), message: batch.bytes() },
            6 => Self::Reset {
                source: batch.link(),
                reset: Reset { radius: batch.byte(), lost: batch.path().first().copied() },
            },
            7 => Self::Dismiss { link: batch.link(), code: ByeCode(batch.bytes().get_u16_ne()) },
            tag => unreachable!("no envelope has the tag {tag}"),
        }
    }
}

/// The batches that one worker is filling for the others.
#[derive(Debug)]
pub(super) struct Outboxes {
    worker: usize,
    boxes: Vec<[BytesMut; 2]>,
    encoded: Vec<u8>,
}

impl Outboxes {
    pub fn new(worker: usize, workers: usize) -> Outboxes {
        let buffer = |to| BytesMut::with_capacity(if to == worker { 0 } else { BATCH_CAPACITY });
        Outboxes {
            worker,
            boxes: (0..workers).map(|to| [buffer(to), buffer(to)]).collect(),
            encoded: Vec::new(),
        }
    }

    /// Encodes envelopes of one lane once, and copies them for each other worker.
    pub fn broadcast<'a>(
        &mut self,
        envelopes: impl IntoIterator<Item = Envelope<'a>>,
        counters: &mut Counters,
    ) {
        self.post(0..self.boxes.len(), envelopes, counters);
    }

    fn post<'a>(
        &mut self,
        workers: std::ops::Range<usize>,
        envelopes: impl IntoIterator<Item = Envelope<'a>>,
        counters: &mut Counters,
    ) {
        self.encoded.clear();
        let (mut lane, mut count) = (Lane::Requests, 0);
        for envelope in envelopes {
            envelope.write(&mut self.encoded);
            (lane, count) = (envelope.lane(), count + 1);
        }
        for to in workers.filter(|&to| to != self.worker) {
            let batch = &mut self.boxes[to][lane as usize];
            if batch.len() + self.encoded.len() <= BATCH_CAPACITY {
                batch.extend_from_slice(&self.encoded);
            } else {
                counters.count_dropped(DropReason::InboxFull, count);
            }
        }
    }
}

fn frame(message: &[u8]) -> Frame<'_> {
    Frame::parse(message).ok().flatten().expect("an envelope holds a whole message")
}

impl Node {
    /// The batch for another worker. To hand it over, swap it for an empty buffer.
    pub fn outbox(&mut self, worker: usize, lane: Lane) -> &mut BytesMut {
        &mut self.outboxes.boxes[worker][lane as usize]
    }

    pub fn largest_outbox(&self) -> usize {
        self.outboxes.boxes.iter().flatten().map(BytesMut::len).max().unwrap_or(0)
    }

    pub fn handle_batch(&mut self, now: Tick, batch: &[u8]) {
        self.cx.now = now;
        let mut batch = Batch(batch);
        while !batch.0.is_empty() {
            self.open_envelope(Envelope::read(&mut batch));
        }
        self.flush_run();
    }

    /// Has one worker, perhaps this one, act on an envelope.
    pub(super) fn post(&mut self, worker: usize, envelope: Envelope<'_>) {
        if worker == self.worker {
            self.open_envelope(envelope);
        } else {
            self.outboxes.post(worker..worker + 1, [envelope], &mut self.cx.counters);
        }
    }

    /// Has every worker act on an envelope.
    pub(super) fn post_to_all(&mut self, envelope: Envelope<'_>) {
        self.outboxes.broadcast([envelope.clone()], &mut self.cx.counters);
        self.open_envelope(envelope);
    }

    #[inline]
    fn open_envelope(&mut self, envelope: Envelope<'_>) {
        match envelope {
            Envelope::Query { source, audience, path, message } => {
                let frame = frame(message);
                self.gather_posted(source, frame.header(), frame.payload(), audience, &path);
            }
            Envelope::Ping { source, message } => self.deliver_ping(source, frame(message)),
            Envelope::Request { to, source, message } => self.deliver_request(to, source, frame(message)),
            Envelope::Reply { to, source, message } => self.deliver_reply(to, source, frame(message)),
            Envelope::BetterCopy { guid, better, worse, payload } => {
                self.deliver_better_copy(guid, payload, &better, &worse)
            }
            Envelope::Stop { to, message } => self.deliver_stop(to, message),
            Envelope::Reset { source, reset } => self.deliver_reset(source, reset),
            Envelope::Dismiss { link, code } => self.deliver_dismissal(link, code),
        }
    }
}
