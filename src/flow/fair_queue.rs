//! Where messages wait while a link's window is closed: who goes next, and who is shed.

use std::sync::Arc;
use std::time::Duration;

use super::budget::Budget;
use super::lanes::{Item, Lane, Lanes, PARCEL_SIZES};
use super::parcels::Parcel;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::wire::Frames;

/// Hop counts from 7 up share a lane.
const HOP_LANES: usize = 8;
/// Choosing a turn looks at every flow, so their number is bounded.
const MAX_FLOWS: usize = 1024;
/// Behind this many bytes, a long queue's run is not worth copying if it can't be shared.
const SWAMPED: usize = 1024 * 1024;
/// While both wait, replies get this many bytes for each byte of requests.
const REPLY_WEIGHT: usize = 3;
/// Enough credit for the largest query to go at once between two hits.
const MAX_REQUEST_CREDIT: usize = REPLY_WEIGHT * 1152;

fn lane_for(hops: u8) -> usize {
    usize::from(hops).min(HOP_LANES - 1)
}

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

    fn last_lane(&self) -> usize {
        self.by_hops.iter().rposition(|lane| !lane.is_empty()).expect("a flow is never empty")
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
    fn position(&self, source: LinkId) -> Option<usize> {
        self.flows.iter().position(|flow| flow.source == source)
    }

    /// Any queue that `more` would make longer than the mean stands for the longest. Under overload
    /// all are about equal, and looking for the very longest would cost more than relaying.
    fn is_long(&self, at: usize, more: usize) -> bool {
        (self.flows[at].bytes + more) * self.flows.len() >= self.bytes
    }

    /// Returns false if there is no room. `at` is the position of the source's flow, once it has one.
    #[inline]
    fn push(
        &mut self,
        lanes: &mut Lanes,
        now: Tick,
        (source, at): (LinkId, &mut Option<usize>),
        lane: usize,
        item: Item<'_>,
    ) -> bool {
        let mut queue = at.map_or(Lane::EMPTY, |at| self.flows[at].by_hops[lane]);
        let opens_lane = queue.is_empty();
        if (at.is_none() && self.flows.len() == MAX_FLOWS) || !lanes.push(&mut queue, now, item) {
            return false;
        }
        let at = *at.get_or_insert_with(|| {
            let by_hops = [Lane::EMPTY; HOP_LANES];
            self.flows.push(Flow { source, since: now, bytes: 0, served: self.clock, next_len: 0, by_hops });
            self.flows.len() - 1
        });
        let flow = &mut self.flows[at];
        flow.by_hops[lane] = queue;
        flow.bytes += item.len();
        self.bytes += item.len();
        if opens_lane {
            flow.refresh(lanes);
        }
        true
    }

    /// The flow whose next message would finish first if all were served a byte at a time.
    fn next(&self) -> Option<usize> {
        let (mut first, mut earliest) = (None, u64::MAX);
        for (at, flow) in self.flows.iter().enumerate() {
            let finish = if flow.is_own() { u64::MAX - 1 } else { flow.served + flow.next_len as u64 };
            if finish < earliest {
                (first, earliest) = (Some(at), finish);
            }
        }
        first
    }

    /// Drops a lane's oldest message.
    fn discard(&mut self, lanes: &mut Lanes, at: usize, lane: usize) {
        let len = lanes.pop(&mut self.flows[at].by_hops[lane], |_| {});
        self.account(lanes, at, len);
    }

    /// Notes that `len` bytes have left a flow, which ends with its last message.
    fn account(&mut self, lanes: &Lanes, at: usize, len: usize) {
        let flow = &mut self.flows[at];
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

    #[inline]
    pub(super) fn has_requests(&self) -> bool {
        self.by_class[Class::Request as usize].bytes > 0
    }

    /// Drops everything, and returns how many messages that was.
    pub fn clear(&mut self) -> usize {
        self.by_class = Default::default();
        self.lanes.clear()
    }

    /// Like [`FairQueue::push`], for requests that are also in `parcel`.
    pub(super) fn push_shared(&mut self, now: Tick, source: LinkId, run: &[u8], parcel: &Parcel) -> usize {
        let shed = PARCEL_SIZES.contains(&run.len()).then(|| self.push_parcel(now, source, parcel)).flatten();
        shed.unwrap_or_else(|| self.push(now, Class::Request, source, run))
    }

    /// Takes or sheds a whole run of requests in one step, and returns how many were shed. `None`
    /// means that they must be weighed one by one.
    fn push_parcel(&mut self, now: Tick, source: LinkId, parcel: &Parcel) -> Option<usize> {
        self.used = true;
        let (flows, lane) = (&mut self.by_class[Class::Request as usize], lane_for(parcel.hops?));
        let mut at = flows.position(source);
        if !parcel.bytes.is_empty()
            && flows.push(&mut self.lanes, now, (source, &mut at), lane, Item::Parcel(parcel))
        {
            return Some(0);
        }
        let swamped = flows.bytes >= SWAMPED
            && at.is_some_and(|at| {
                flows.is_long(at, flows.bytes / flows.flows.len() / 2) && lane >= flows.flows[at].last_lane()
            });
        swamped.then_some(parcel.messages)
    }

    /// Adds messages from one source, and returns how many were shed, of these or to make room.
    pub fn push(&mut self, now: Tick, class: Class, source: LinkId, run: &[u8]) -> usize {
        self.used = true;
        let mut at = self.by_class[class as usize].position(source);
        let mut shed = 0;
        for frame in Frames(run) {
            let len = frame.bytes().len();
            let lane = match class {
                Class::Reply => 0,
                Class::Request => lane_for(frame.header().hops),
            };
            while !self.by_class[class as usize].push(
                &mut self.lanes,
                now,
                (source, &mut at),
                lane,
                Item::Message(frame.bytes()),
            ) {
                shed += 1;
                if !self.shed_for(class, at, lane, len) {
                    break;
                }
                at = self.by_class[class as usize].position(source);
            }
        }
        shed
    }

    /// Sheds the least valuable message, unless that is the one about to join the flow `joins`.
    fn shed_for(&mut self, class: Class, joins: Option<usize>, lane: usize, len: usize) -> bool {
        let [replies, requests] = [Class::Reply, Class::Request]
            .map(|of| self.by_class[of as usize].bytes + if of == class { len } else { 0 });
        let over = if REPLY_WEIGHT * requests > replies { Class::Request } else { Class::Reply };
        let flows = &mut self.by_class[over as usize];
        let own_queue = joins.filter(|&at| over == class && flows.is_long(at, len));
        let longest =
            || (0..flows.flows.len()).max_by_key(|&at| (flows.flows[at].is_own(), flows.flows[at].bytes));
        let Some(victim) = own_queue.or_else(longest) else { return false };
        let last = flows.flows[victim].last_lane();
        if own_queue.is_some() && lane >= last {
            return false;
        }
        flows.discard(&mut self.lanes, victim, last);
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
            flows.discard(&mut self.lanes, turn.flow, turn.lane);
            *stale += 1;
        }
    }

    /// Appends to `out` the message whose turn it is, and those behind it that fit in `extra`
    /// bytes. A fast link takes long turns, since choosing one costs more than a message.
    pub fn pop(&mut self, turn: Turn, extra: usize, out: &mut Vec<u8>) {
        let flows = &mut self.by_class[turn.class as usize];
        let flow = &mut flows.flows[turn.flow];
        let len = self.lanes.pop_run(&mut flow.by_hops[turn.lane], turn.len + extra, out);
        flow.served += len as u64;
        flows.clock = flows.clock.max(flow.served);
        flows.account(&self.lanes, turn.flow, len);
        self.request_credit = match turn.class {
            Class::Reply => self.request_credit.min(MAX_REQUEST_CREDIT) + len,
            Class::Request => self.request_credit.saturating_sub(REPLY_WEIGHT * len),
        };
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
                        flows.discard(&mut self.lanes, at, lane);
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
