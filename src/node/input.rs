//! From a link's bytes to its messages.

use std::sync::atomic::Ordering;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::{Handled, Node};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{DropReason, Inflater, Lag, Traffic};
use crate::overlay::Role;
use crate::route::{GuidHash, Pressure};
use crate::wire::{ByeCode, Frame, Framer, Frames, Kind};

/// How many messages have their routes loaded together.
const LOOK_AHEAD: usize = 16;

/// The receiving side of a link.
#[derive(Debug)]
pub(super) struct Inflow {
    framer: Framer,
    inflater: Option<Box<Inflater>>,
    pub lag: Lag,
    pub pressure: Pressure,
    pub heard_at: Tick,
    pub received: Traffic,
    pub dropped: u64,
    pub queries: u64,
    pub duplicates: u64,
}

impl Inflow {
    pub fn new(now: Tick) -> Inflow {
        Inflow {
            framer: Framer::default(),
            inflater: None,
            lag: Lag::default(),
            pressure: Pressure::default(),
            heard_at: now,
            received: Traffic::default(),
            dropped: 0,
            queries: 0,
            duplicates: 0,
        }
    }

    pub fn start(&mut self, now: Tick, role: Role, deflated: bool) {
        self.heard_at = now;
        self.inflater = deflated.then(Box::default);
        // Leaves are many, and mostly send too little for a message ever to be split.
        if role != Role::Leaf {
            self.framer = Framer::preallocated();
        }
    }

    pub fn is_deflated(&self) -> bool {
        self.inflater.is_some()
    }

    pub fn trim(&mut self) {
        self.framer.shrink();
    }
}

impl Node {
    /// Takes bytes from a link, cut anywhere.
    pub fn handle_bytes(&mut self, now: Tick, id: LinkId, mut bytes: &[u8]) {
        self.cx.now = now;
        self.tallies.wire_bytes_received += bytes.len() as u64;
        self.on_handshake_bytes(id, &mut bytes);
        let Some(link) = self.links.open_mut(id) else { return };
        link.inflow.heard_at = now;
        let inflater = link.inflow.inflater.take();
        self.take_up_catalog();
        let Some(mut inflater) = inflater else {
            return self.on_plain_bytes(id, bytes);
        };
        if let Err(error) = inflater.inflate(now, bytes, |plain| self.on_plain_bytes(id, plain)) {
            self.say_bye(id, ByeCode::BAD_STREAM, &error.to_string());
        } else if let Some(link) = self.links.open_mut(id) {
            link.inflow.inflater = Some(inflater);
        }
    }

    /// A query must find the files that were announced as shared before it came.
    #[inline]
    pub(super) fn take_up_catalog(&mut self) {
        let version = self.shared.content_version.load(Ordering::Acquire);
        if std::mem::replace(&mut self.catalog_version, version) != version {
            self.catalog = self.shared.content.lock().catalog.clone();
        }
    }

    /// Tells the node how long the driver's last turn took.
    pub fn handle_turn_end(&mut self, took: Duration) {
        self.cx.own_delay = took;
    }

    /// Whether the link has compressed input left over. If so, call [`Node::handle_bytes`] with no
    /// bytes instead of reading more.
    pub fn has_backlog(&self, id: LinkId) -> bool {
        let link = self.links.get(id).filter(|link| link.is_open());
        link.and_then(|link| link.inflow.inflater.as_ref()).is_some_and(|inflater| inflater.has_backlog())
    }

    /// Tells the node after a read whether the link had more to give.
    pub fn handle_read_end(&mut self, now: Tick, id: LinkId, more: bool) {
        if let Some(link) = self.links.open_mut(id) {
            link.inflow.lag.on_read_end(now, more);
            link.outflow.set_lag(link.inflow.lag.get(now));
        }
    }

    fn on_plain_bytes(&mut self, id: LinkId, bytes: &[u8]) {
        let Some(link) = self.links.open_mut(id) else { return };
        let mut framer = std::mem::take(&mut link.inflow.framer);
        let unanswered = link.outflow.unanswered_for(self.cx.now);
        let framed = if link.inflow.lag.sheds(self.cx.now, bytes.len(), unanswered) {
            let mut shed = Traffic::default();
            let framed = framer.feed(bytes, |frame| match frame.header().kind {
                Kind::QUERY => shed += Traffic::of(1, frame.bytes().len()),
                _ => self.on_frames(id, &mut Frames(frame.bytes())),
            });
            self.count_overload(id, shed);
            framed
        } else {
            framer.feed_together(bytes, |frames| self.on_frames(id, frames))
        };
        self.flush_run();
        if let Err(oversized) = framed {
            self.say_bye(id, ByeCode::OVERSIZED, &oversized.to_string());
        } else if let Some(link) = self.links.open_mut(id) {
            link.inflow.framer = framer;
        }
    }

    fn count_overload(&mut self, from: LinkId, queries: Traffic) {
        self.cx.counters.count_received(Kind::QUERY, queries);
        self.cx.counters.count_dropped(DropReason::Overload, queries.messages as usize);
        if let Some(link) = self.links.get_mut(from) {
            link.inflow.received += queries;
            link.inflow.dropped += queries.messages;
        }
    }

    /// The tables are far larger than the cache, and nearly every place in them misses the TLB too.
    /// With no other work between the prefetches, those misses overlap.
    fn on_frames(&mut self, from: LinkId, frames: &mut Frames<'_>) {
        loop {
            let mut next = ArrayVec::<_, LOOK_AHEAD>::new();
            for frame in frames.take(LOOK_AHEAD) {
                next.push((frame, self.shared.routes.hash(frame.guid())));
            }
            next.iter().for_each(|&(_, hash)| self.shared.routes.prefetch(hash));
            if let Some(paths) = self.shared.paths() {
                next.iter().for_each(|&(_, hash)| paths.prefetch(hash));
            }
            next.iter().for_each(|&(frame, hash)| self.on_frame(from, frame, hash));
            if !next.is_full() {
                break;
            }
        }
    }

    #[inline]
    fn on_frame(&mut self, from: LinkId, frame: Frame<'_>, hash: GuidHash) {
        // An earlier message of the same read may have closed the link.
        let Some(link) = self.links.open_mut(from) else { return };
        let (header, traffic) = (frame.header(), Traffic::of(1, frame.bytes().len()));
        link.inflow.received += traffic;
        self.cx.counters.count_received(header.kind, traffic);
        if link.role == Role::Leaf && header.hops > 0 && matches!(header.kind, Kind::QUERY | Kind::HIT) {
            self.count_drop(DropReason::Unexpected);
            return self.say_bye(from, ByeCode::LEAF_RELAYED, "A leaf must not relay");
        }
        if let Err(reason) = self.dispatch(from, frame, hash) {
            self.count_drop(reason);
            if let Some(link) = self.links.get_mut(from) {
                link.inflow.dropped += 1;
            }
        }
    }

    #[inline]
    fn dispatch(&mut self, from: LinkId, frame: Frame<'_>, hash: GuidHash) -> Handled {
        match frame.header().kind {
            Kind::QUERY => self.on_query(from, frame, hash),
            Kind::HIT => self.on_hit(from, frame),
            Kind::PING => self.on_ping(from, frame),
            Kind::PONG => self.on_pong(from, frame),
            Kind::PUSH => self.on_push(from, frame),
            Kind::QRP => self.on_qrp(from, frame),
            Kind::VENDOR | Kind::STANDARD_VENDOR => self.on_vendor(from, frame),
            Kind::BYE => self.on_bye(from, frame),
            _ => Err(DropReason::UnknownType),
        }
    }
}
