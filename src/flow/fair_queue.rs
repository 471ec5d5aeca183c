//! Where messages wait while a link's window is closed: who goes next, and who is shed.

use std::sync::Arc;
use std::time::Duration;

use super::budget::Budget;
use super::lanes::{Lane, Lanes};
use crate::link_id::LinkId;
use crate::tick::Tick;
use crate::wire::Frame;

/// Hop counts from 7 up share a lane.
const HOP_LANES: usize = 8;
/// Choosing a turn looks at every flow, so their number is bounded.
const MAX_FLOWS: usize = 1024;
/// While both wait, replies get this many bytes for each byte of requests.
const REPLY_WEIGHT: usize = 3;
/// Enough credit for the largest query to go at once between two hits.
const MAX_REQUEST_CREDIT: usize = REPLY_WEIGHT * 1152;

/// With the source, which is [`LinkId::LOCAL`] for our own messages, this gives the four classes
/// that can be shed. Link control does not wait here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Reply,
    Request,
}

impl Class {
    /// How long a message may wait in a burst, and how long once its source's queue has stood for
    /// longer than that. A standing queue only adds delay.
    fn patience(self) -> (Duration, Duration) {
        match self {
            Class::Reply => (Duration::from_secs(5), Duration::from_secs(2)),
            Class::Request => (Duration::from_secs(2), Duration::from_millis(200)),
        }
    }
}

/// One source's waiting messages of one class. It exists only while there are some.
#[derive(Debug)]
struct Flow {
    source: LinkId,
    since: Tick,
    bytes: usize,
    /// Where its last turn ended on its class's clock, which counts bytes.
    served: u64,
    /// The length of the message that it would send next.
    next_len: usize,
    by_hops: [Lane; HOP_LANES],
}

impl Flow {
    fn is_own(&self) -> bool {
        self.source == LinkId::LOCAL
    }

    fn first_lane(&self) -> Option<usize> {
        self.by_hops.iter().position(|lane| !lane.is_empty())
    }

    fn refresh(&mut self, lanes: &Lanes) {
        self.next_len =
            self.first_lane().and_then(|lane| lanes.head(self.by_hops[lane])).map_or(0, |head| head.len);
    }

    fn is_stale(&self, lanes: &Lanes, now: Tick, class: Class, lane: usize) -> bool {
        let (burst, standing) = class.patience();
        now - self.since > burst
            && lanes.head(self.by_hops[lane]).is_some_and(|head| now - head.since > standing)
    }
}

#[derive(Debug, Default)]
struct Flows {
    flows: Vec<Flow>,
    clock: u64,
    bytes: usize,
}

impl Flows {
    /// The flow whose next message would finish first if all were served a byte at a time.
    fn next(&self) -> Option<usize> {
        let turn = |flow: &Flow| (flow.is_own(), flow.served + flow.next_len as u64);
        (0..self.flows.len()).min_by_key(|&at| turn(&self.flows[at]))
    }

    /// Removes a lane's oldest message, and the flow with its last one.
    fn take(&mut self, lanes: &mut Lanes, at: usize, lane: usize, put: impl FnMut(&[u8])) {
        let flow = &mut self.flows[at];
        let len = lanes.pop(&mut flow.by_hops[lane], put);
        self.bytes -= len;
        flow.bytes -= len;
        flow.refresh(lanes);
        if flow.bytes == 0 {
            self.flows.swap_remove(at);
        }
    }
}

/// The waiting messages of one outgoing link.
#[derive(Debug)]
pub struct FairQueue {
    lanes: Lanes,
    by_class: [Flows; 2],
    /// Bytes of replies sent that requests have not yet had their share against.
    request_credit: usize,
    used: bool,
}

/// The message whose turn it is. Valid until the queue next changes.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    pub len: usize,
    class: Class,
    flow: usize,
    lane: usize,
}

impl FairQueue {
    pub fn new(budget: &Arc<Budget>) -> FairQueue {
        FairQueue { lanes: Lanes::new(budget), by_class: Default::default(), request_credit: 0, used: false }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.by_class[0].bytes + self.by_class[1].bytes
    }

    /// Drops everything, and returns how many messages that was.
    pub fn clear(&mut self) -> usize {
        self.by_class = Default::default();
        self.lanes.clear()
    }

    /// Adds a message, and returns how many were shed to make room, perhaps including this one.
    pub fn push(&mut self, now: Tick, class: Class, source: LinkId, frame: Frame<'_>) -> usize {
        let lane = match class {
            Class::Reply => 0,
            Class::Request => usize::from(frame.header().hops).min(HOP_LANES - 1),
        };
        let len = frame.bytes().len();
        let mut shed = 0;
        while !self.lanes.reserve(len) {
            shed += 1;
            if !self.shed_for(class, source, lane, len) {
                return shed;
            }
        }

        let Flows { flows, clock, bytes } = &mut self.by_class[class as usize];
        let at = flows.iter().position(|flow| flow.source == source).unwrap_or(flows.len());
        if at == MAX_FLOWS {
            return shed + 1;
        } else if at == flows.len() {
            let by_hops = [Lane::EMPTY; HOP_LANES];
            flows.push(Flow { source, since: now, bytes: 0, served: *clock, next_len: 0, by_hops });
        }
        let flow = &mut flows[at];
        if flow.first_lane().is_none_or(|first| lane < first) {
            flow.next_len = len;
        }
        self.lanes.push(&mut flow.by_hops[lane], now, frame.bytes());
        flow.bytes += len;
        *bytes += len;
        self.used = true;
        shed
    }

    /// Sheds the least valuable message, unless that is the one described.
    fn shed_for(&mut self, class: Class, source: LinkId, lane: usize, len: usize) -> bool {
        let [replies, requests] = [Class::Reply, Class::Request]
            .map(|of| self.by_class[of as usize].bytes + if of == class { len } else { 0 });
        let over = if REPLY_WEIGHT * requests > replies { Class::Request } else { Class::Reply };
        let flows = &mut self.by_class[over as usize];
        let longest = flows.flows.iter().enumerate().max_by_key(|(_, flow)| (flow.is_own(), flow.bytes));
        let Some((at, victim)) = longest else { return false };
        let last = victim.by_hops.iter().rposition(|lane| !lane.is_empty()).expect("a flow is never empty");
        if over == class && victim.source == source && lane > last {
            return false;
        }
        flows.take(&mut self.lanes, at, last, |_| {});
        true
    }

    /// Whose turn it is. Stale messages in its way are dropped and added to `stale`.
    pub fn turn(&mut self, now: Tick, stale: &mut usize) -> Option<Turn> {
        loop {
            let [reply, request] = [Class::Reply, Class::Request].map(|class| {
                let flows = &self.by_class[class as usize];
                let at = flows.next()?;
                let flow = &flows.flows[at];
                Some(Turn { len: flow.next_len, class, flow: at, lane: flow.first_lane()? })
            });
            let has_credit = |request: &Turn| REPLY_WEIGHT * request.len <= self.request_credit;
            let turn = request.filter(has_credit).or(reply).or(request)?;
            let flows = &mut self.by_class[turn.class as usize];
            if !flows.flows[turn.flow].is_stale(&self.lanes, now, turn.class, turn.lane) {
                return Some(turn);
            }
            flows.take(&mut self.lanes, turn.flow, turn.lane, |_| {});
            *stale += 1;
        }
    }

    /// Appends to `out` the message whose turn it is.
    pub fn pop(&mut self, turn: Turn, out: &mut Vec<u8>) {
        self.request_credit = match turn.class {
            Class::Reply => self.request_credit.min(MAX_REQUEST_CREDIT) + turn.len,
            Class::Request => self.request_credit.saturating_sub(REPLY_WEIGHT * turn.len),
        };
        let flows = &mut self.by_class[turn.class as usize];
        let flow = &mut flows.flows[turn.flow];
        flow.served += turn.len as u64;
        flows.clock = flows.clock.max(flow.served);
        flows.take(&mut self.lanes, turn.flow, turn.lane, |piece| out.extend_from_slice(piece));
    }

    /// Drops every stale message, and returns how many there were.
    pub fn expire(&mut self, now: Tick) -> usize {
        let mut stale = 0;
        for class in [Class::Reply, Class::Request] {
            let flows = &mut self.by_class[class as usize];
            // Backwards, because a flow that empties is replaced by the last one.
            for at in (0..flows.flows.len()).rev() {
                for lane in 0..HOP_LANES {
                    while flows.flows.get(at).is_some_and(|flow| flow.is_stale(&self.lanes, now, class, lane))
                    {
                        flows.take(&mut self.lanes, at, lane, |_| {});
                        stale += 1;
                    }
                }
            }
        }
        stale
    }

    /// Gives its memory back if nothing has waited since the last call.
    pub fn trim(&mut self) {
        if !std::mem::take(&mut self.used) && self.bytes() == 0 {
            self.clear();
        }
    }
}
