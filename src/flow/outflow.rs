//! Everything on its way out of one link.

mod waiting;

use std::sync::Arc;
use std::time::Duration;

use super::burst::Burst;
use super::deflate::{self, ZLIB_HEADER, packed_bound};
use super::q_algorithm::{EPOCH, Epoch, QAlgorithm};
use super::spool::{Parts, Span, Unwritten};
use super::window::{Window, WindowMode};
use super::{Budget, Class, Context, DropReason, FairQueue, FlowStatus, Ring, Traffic};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::wire::{Guid, HEADER_LEN, Header, Kind};

/// A link that has something to send and gets nowhere for this long is closed.
pub const STALL_LIMIT: Duration = Duration::from_secs(30);
/// The most link control that may wait, and the most that pongs may add to a full window.
const CONTROL_LIMIT: usize = 1024 * 1024;
const PONG_LIMIT: usize = 256 * 1024;
/// What the ring holds for a neighbour that answers no pings.
const DEAF_RING: usize = 64 * 1024;
/// A larger window is held by the kernel. What does not fit the ring can still be put in order.
const MAX_RING: usize = 256 * 1024;
/// How often memory that is not being used is given back.
const TRIM_PERIOD: Duration = Duration::from_secs(5);

/// A message that must not be shed has no room, so the link must close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overflow;

/// Whole messages of one type.
#[derive(Clone, Copy, Debug)]
pub struct Messages<'a> {
    pub bytes: &'a [u8],
    pub count: usize,
    /// Where the spool has a copy.
    pub spooled: Option<Span>,
}

/// One link's ring, window, queues and Q-algorithm.
#[derive(Debug)]
pub struct Outflow {
    unwritten: Unwritten,
    deflate: bool,
    /// Since when something has waited in `control`, `burst` or `queue`.
    waiting_since: Option<Tick>,
    window: Window,
    sent: Traffic,
    /// By how much pongs have outrun the socket.
    pongs_unwritten: usize,
    control: Ring,
    burst: Burst,
    queue: FairQueue,
    shed: u64,
    q: QAlgorithm,
    epoch: Epoch,
    /// When the neighbour was last seen to take bytes.
    confirmed_at: Tick,
    /// When it last did that, or had none to take.
    unstalled_at: Tick,
    trimmed_at: Tick,
}

impl Outflow {
    /// `secret` makes the GUIDs of its pings unpredictable.
    pub fn new(now: Tick, mode: WindowMode, budget: &Arc<Budget>, secret: u128) -> Outflow {
        Outflow {
            unwritten: Unwritten::new(budget),
            deflate: false,
            waiting_since: None,
            window: Window::new(mode, secret),
            sent: Traffic::default(),
            pongs_unwritten: 0,
            control: Ring::new(budget),
            burst: Burst::default(),
            queue: FairQueue::new(budget),
            shed: 0,
            q: QAlgorithm::default(),
            epoch: Epoch::new(now, now),
            confirmed_at: now,
            unstalled_at: now,
            trimmed_at: now,
        }
    }

    /// Sends bytes that are not messages.
    pub fn send_handshake(&mut self, cx: &mut Context, bytes: &[u8]) -> Result<(), Overflow> {
        self.unwritten.reserve(bytes.len()).then(|| self.unwritten.push(&mut cx.spool, bytes)).ok_or(Overflow)
    }

    /// Compresses everything from here on.
    pub fn start_deflate(&mut self, cx: &mut Context) -> Result<(), Overflow> {
        self.deflate = true;
        self.send_handshake(cx, &ZLIB_HEADER)
    }

    /// Sends `count` messages of one type from one source, or lets them wait their turn.
    #[inline]
    pub fn send(&mut self, cx: &mut Context, class: Class, source: LinkId, run: &[u8], count: usize) {
        if class == Class::Reply {
            self.q.on_reply(source, run.len());
        }
        self.pass(cx, class, source, Messages { bytes: run, count, spooled: None });
    }

    /// Like [`Outflow::send`], for requests that other links get too. If they are spooled, this link
    /// must [`settle`](Outflow::settle) before the spool is cleared.
    #[inline]
    pub fn send_requests(&mut self, cx: &mut Context, source: LinkId, run: Messages<'_>) {
        self.pass(cx, Class::Request, source, run);
    }

    #[inline]
    fn pass(&mut self, cx: &mut Context, class: Class, source: LinkId, messages: Messages<'_>) {
        let Messages { bytes: run, count, spooled } = messages;
        if self.waiting_since.is_none() && self.has_room(run.len()) && self.reserve(run.len()) {
            self.count(cx, run, count);
            match spooled {
                Some(span) if !self.deflate => self.unwritten.push_span(&cx.spool, span),
                _ => self.put(cx, run),
            }
            if self.window.probe_due() {
                self.probe(cx);
            }
        } else {
            self.enqueue(cx, class, source, run);
        }
    }

    /// Sends link control: ahead of all that waits, in order, and never shed.
    pub fn send_control(&mut self, cx: &mut Context, messages: &[u8]) -> Result<(), Overflow> {
        if self.control.len() + messages.len() > CONTROL_LIMIT || !self.control.reserve(messages.len()) {
            return Err(Overflow);
        }
        self.control.push(messages);
        self.drain(cx);
        Ok(())
    }

    /// Sends a pong or a Bye whatever the window. If pongs waited, two full links would deadlock.
    pub fn send_at_once(&mut self, cx: &mut Context, message: &[u8]) -> Result<(), Overflow> {
        self.pongs_unwritten += message.len();
        if self.pongs_unwritten > PONG_LIMIT || !self.reserve(message.len()) {
            return Err(Overflow);
        }
        self.count(cx, message, 1);
        self.put(cx, message);
        Ok(())
    }

    /// Sends a ping that the neighbour must answer, unless there is no memory even for that.
    pub fn probe(&mut self, cx: &mut Context) {
        if self.unwritten.reserve(packed_bound(HEADER_LEN)) {
            self.window.on_sent(HEADER_LEN);
            let ping = Header::new(self.window.probe(cx.now), Kind::PING, 1).to_bytes(0);
            self.tally(cx, Kind::PING, Traffic::of(1, HEADER_LEN));
            self.put_stored(cx, &ping);
        }
    }

    #[inline]
    fn has_room(&self, len: usize) -> bool {
        self.unwritten.len() + len <= self.ring_limit()
            && (self.window.is_suspended() || self.window.has_room(len))
    }

    #[inline]
    fn ring_limit(&self) -> usize {
        if self.window.is_deaf() { DEAF_RING } else { MAX_RING }
    }

    /// Tells how long we have been behind with this link's input, in which its pongs are.
    pub fn set_lag(&mut self, lag: Duration) {
        self.window.set_lag(lag);
    }

    /// Leaves room for the probe that may follow.
    #[inline]
    fn reserve(&mut self, len: usize) -> bool {
        self.unwritten.reserve(packed_bound(len) + packed_bound(HEADER_LEN))
    }

    #[inline]
    fn count(&mut self, cx: &mut Context, run: &[u8], count: usize) {
        self.window.on_sent(run.len());
        self.tally(cx, Header::kind_of(run), Traffic::of(count, run.len()));
    }

    #[inline]
    fn tally(&mut self, cx: &mut Context, kind: Kind, traffic: Traffic) {
        self.sent += traffic;
        cx.counters.count_sent(kind, traffic);
    }

    fn count_shed(&mut self, cx: &mut Context, reason: DropReason, messages: usize) {
        self.shed += messages as u64;
        cx.counters.count_dropped(reason, messages);
    }

    #[inline]
    fn put(&mut self, cx: &mut Context, plain: &[u8]) {
        self.unwritten.push(&mut cx.spool, if self.deflate { cx.packer.pack(plain) } else { plain });
    }

    /// Like `put`, but neither compresses nor makes the packer forget the run in hand.
    fn put_stored(&mut self, cx: &mut Context, plain: &[u8]) {
        if self.deflate {
            deflate::store(plain, |bytes| self.unwritten.push(&mut cx.spool, bytes))
        } else {
            self.unwritten.push(&mut cx.spool, plain)
        }
    }

    /// Returns whether this pong answers one of our probes, and so must go no further.
    pub fn on_pong(&mut self, cx: &mut Context, guid: Guid) -> bool {
        let ours = self.window.is_probe(guid);
        if ours && let Some(ack) = self.window.acknowledge(cx.now, guid, cx.own_delay, self.waiting_bytes()) {
            self.epoch.slowest_drain = self.epoch.slowest_drain.min(ack.drain_rate);
            self.confirm(cx.now, ack.bytes);
            self.drain(cx);
        }
        ours
    }

    fn confirm(&mut self, now: Tick, bytes: usize) {
        self.epoch.bytes += bytes;
        (self.confirmed_at, self.unstalled_at) = (now, now);
    }

    /// What to write to the socket.
    #[inline]
    pub fn output<'a>(&'a self, cx: &'a Context) -> Parts<'a> {
        self.unwritten.parts(&cx.spool)
    }

    /// Takes what the socket has refused out of the spool.
    #[inline]
    pub fn settle(&mut self, cx: &Context) {
        self.unwritten.settle(&cx.spool);
    }

    #[inline]
    pub fn has_output(&self) -> bool {
        self.unwritten.len() > 0
    }

    #[inline]
    pub fn on_written(&mut self, cx: &mut Context, len: usize) {
        self.unwritten.consume(len);
        self.pongs_unwritten = self.pongs_unwritten.saturating_sub(len).min(self.unwritten.len());
        if self.window.is_deaf() {
            self.confirm(cx.now, len);
        }
        if self.waiting_since.is_some() {
            self.drain(cx);
        }
    }

    /// Runs the timers. Returns whether the neighbour has just been found to answer no pings.
    pub fn on_tick(&mut self, cx: &mut Context) -> bool {
        let now = cx.now;
        let turned_deaf = self.window.end_probation(now);
        if self.waiting_since.is_some() {
            self.expire(cx);
        } else if !self.has_output() && (self.window.is_deaf() || self.window.admits(HEADER_LEN)) {
            self.unstalled_at = now;
        } else if self.window.is_stuck(now) {
            self.probe(cx);
        }
        if self.window.deserves_another_chance(now) && !self.has_output() {
            self.probe(cx);
        }
        if now - self.epoch.start >= EPOCH {
            self.end_epoch(now);
        }
        if now - self.trimmed_at >= TRIM_PERIOD {
            self.trimmed_at = now;
            self.unwritten.trim();
            self.control.trim();
            self.queue.trim();
        }
        turned_deaf
    }

    fn end_epoch(&mut self, now: Tick) {
        self.q.on_epoch(now, self.epoch.load(self.waiting_since, self.confirmed_at));
        if self.waiting_since.is_none() {
            self.window.relax(self.epoch.bytes, now - self.epoch.start);
        }
        self.epoch = Epoch::new(now, self.confirmed_at);
    }

    /// Whether a request that came in on this link may be passed on.
    #[inline]
    pub fn admit_request(&mut self, now: Tick, hops: u8) -> bool {
        self.q.admit(now, hops)
    }

    pub fn rtt(&self) -> Option<Duration> {
        self.window.rtt()
    }

    #[inline]
    pub fn unanswered_for(&self, now: Tick) -> Duration {
        self.window.unanswered_for(now)
    }

    pub fn is_stalled(&self, now: Tick) -> bool {
        now - self.unstalled_at > STALL_LIMIT
    }

    pub fn status(&self, now: Tick) -> FlowStatus {
        FlowStatus {
            window: self.window.size(),
            in_flight: self.window.in_flight(),
            rtt: self.window.rtt(),
            acknowledges: !self.window.is_deaf(),
            queued_bytes: self.waiting_bytes() + self.control.len(),
            ring_bytes: self.unwritten.len(),
            congested: self.waiting_since.is_some_and(|since| now - since >= EPOCH),
            capacity: self.q.capacity(),
            request_limit: self.q.limit(),
            sent: self.sent,
            shed: self.shed,
        }
    }
}
