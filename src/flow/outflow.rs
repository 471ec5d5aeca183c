//! Everything on its way out of one link.

use std::sync::Arc;
use std::time::Duration;

use super::burst::Burst;
use super::deflate::{self, Packer, ZLIB_HEADER, packed_bound};
use super::q_algorithm::{EPOCH, Epoch, QAlgorithm};
use super::window::{Window, WindowMode};
use super::{Budget, Class, Context, DropReason, FairQueue, FlowStatus, Ring, Traffic};
use crate::link_id::LinkId;
use crate::tick::Tick;
use crate::wire::{Frame, Frames, Guid, HEADER_LEN, Header, Kind};

/// A link that has something to send and gets nowhere for this long is closed.
pub const STALL_LIMIT: Duration = Duration::from_secs(30);
/// The most link control that may wait, and the most that pongs may add to a full window.
const CONTROL_LIMIT: usize = 1024 * 1024;
const PONG_LIMIT: usize = 256 * 1024;
/// What the ring holds for a neighbour that answers no pings.
const DEAF_RING: usize = 64 * 1024;
/// A larger window is held by the kernel. A small ring stays in the cache, and what does not fit
/// it can still be put in order.
const MAX_RING: usize = 128 * 1024;
/// Waiting messages are compressed link by link, which only a slow link is worth.
const SLOW_WINDOW: usize = 32 * 1024;
/// The bytes that one source may send in a turn on a faster link.
const LONG_TURN: usize = 4096;
/// A request that has waited this long shows that the link is slow, and not just surprised.
const BURST_LIMIT: Duration = Duration::from_millis(100);
/// The more links wait, the more sorting costs and the likelier the pause is ours. So the limit is
/// granted once for this many of them, up to ten times.
const LINKS_PER_LIMIT: usize = 32;
/// A burst leaves unsorted only while this many links wait. For fewer, sorting is cheap.
const CROWD: usize = 8;
/// How often memory that is not being used is given back.
const TRIM_PERIOD: Duration = Duration::from_secs(5);

/// A message that must not be shed has no room, so the link must close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overflow;

/// One link's ring, window, queues and Q-algorithm.
#[derive(Debug)]
pub struct Outflow {
    ring: Ring,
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
            ring: Ring::new(budget),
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
    pub fn send_handshake(&mut self, bytes: &[u8]) -> Result<(), Overflow> {
        self.ring.reserve(bytes.len()).then(|| self.ring.push(bytes)).ok_or(Overflow)
    }

    /// Compresses everything from here on.
    pub fn start_deflate(&mut self) -> Result<(), Overflow> {
        self.deflate = true;
        self.send_handshake(&ZLIB_HEADER)
    }

    /// Sends `count` messages of one type from one source, or lets them wait their turn.
    #[inline]
    pub fn send(&mut self, cx: &mut Context, class: Class, source: LinkId, run: &[u8], count: usize) {
        if class == Class::Reply {
            self.q.on_reply(source, run.len());
        }
        if self.waiting_since.is_none() && self.has_room(run.len()) && self.reserve(run.len()) {
            self.count(cx, run, count);
            self.put(&mut cx.packer, run);
            if self.window.probe_due() {
                self.probe(cx);
            }
        } else {
            self.enqueue(cx, class, source, run);
        }
    }

    #[inline(never)]
    fn enqueue(&mut self, cx: &mut Context, class: Class, source: LinkId, run: &[u8]) {
        let shed = if class == Class::Reply {
            self.queue.push(cx.now, class, source, run)
        } else if self.join_burst(cx, source, run) {
            // A pong or a write will drain it, unless the window no longer waits for pongs.
            if self.waiting_since.is_some() && !self.window.is_suspended() {
                return;
            }
            0
        } else {
            self.sort_burst(cx);
            self.queue.push_shared(cx.now, source, run, cx.parcels.holding(run))
        };
        self.count_shed(cx, DropReason::QueueFull, shed);
        self.drain(cx);
    }

    #[inline]
    fn join_burst(&mut self, cx: &mut Context, source: LinkId, run: &[u8]) -> bool {
        !self.queue.has_requests()
            && !self.burst_is_overdue(cx)
            && self.burst.push(&mut cx.held, cx.now, source, cx.parcels.holding(run))
    }

    #[inline]
    fn burst_is_overdue(&self, cx: &Context) -> bool {
        let limit = BURST_LIMIT * (cx.waiting_links / LINKS_PER_LIMIT).clamp(1, 10) as u32 + cx.own_delay;
        self.burst.front(&cx.held).is_some_and(|(run, _)| cx.now - run.since > limit)
    }

    /// Moves the burst to the fair queue: the link is slow, and it matters who goes first.
    fn sort_burst(&mut self, cx: &mut Context) {
        while let Some((run, rest)) = self.burst.front(&cx.held) {
            let len = rest.len();
            let shed = match len == run.parcel.bytes.len() {
                true => self.queue.push_shared(run.since, run.source, rest, &run.parcel),
                false => self.queue.push(run.since, Class::Request, run.source, rest),
            };
            self.count_shed(cx, DropReason::QueueFull, shed);
            self.burst.consume(&mut cx.held, len);
        }
    }

    fn waiting_bytes(&self) -> usize {
        self.queue.bytes() + self.burst.bytes()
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
        self.put(&mut cx.packer, message);
        Ok(())
    }

    /// Sends a ping that the neighbour must answer, unless there is no memory even for that.
    pub fn probe(&mut self, cx: &mut Context) {
        if self.ring.reserve(packed_bound(HEADER_LEN)) {
            self.window.on_sent(HEADER_LEN);
            let ping = Header::new(self.window.probe(cx.now), Kind::PING, 1).to_bytes(0);
            self.tally(cx, Kind::PING, Traffic::of(1, HEADER_LEN));
            self.put_stored(&ping);
        }
    }

    #[inline]
    fn has_room(&self, len: usize) -> bool {
        self.ring.len() + len <= self.ring_limit()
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
        self.ring.reserve(packed_bound(len) + packed_bound(HEADER_LEN))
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
    fn put(&mut self, packer: &mut Packer, plain: &[u8]) {
        self.ring.push(if self.deflate { packer.pack(plain) } else { plain });
    }

    /// Like `put`, but neither compresses nor makes the packer forget the run in hand.
    fn put_stored(&mut self, plain: &[u8]) {
        if self.deflate {
            deflate::store(plain, |bytes| self.ring.push(bytes))
        } else {
            self.ring.push(plain)
        }
    }

    /// Moves waiting messages into the ring for as long as the window allows.
    fn drain(&mut self, cx: &mut Context) {
        let mut staged = std::mem::take(&mut cx.staged);
        loop {
            while !self.window.probe_due() && self.stage_next(cx, &mut staged) {}
            if !staged.is_empty() && self.is_slow() {
                self.put(&mut cx.packer, &staged);
            } else {
                self.put_stored(&staged);
            }
            staged.clear();
            if !self.window.probe_due() || !self.reserve(0) {
                break;
            }
            self.probe(cx);
        }
        cx.staged = staged;

        let waiting = !self.control.is_empty() || self.waiting_bytes() > 0;
        self.set_waiting(cx, waiting);
        if waiting && self.window.is_stuck(cx.now) {
            self.probe(cx);
        }
    }

    fn set_waiting(&mut self, cx: &mut Context, waiting: bool) {
        cx.waiting_links =
            cx.waiting_links + usize::from(waiting) - usize::from(self.waiting_since.is_some());
        self.waiting_since = waiting.then(|| self.waiting_since.unwrap_or(cx.now));
    }

    fn stage_next(&mut self, cx: &mut Context, staged: &mut Vec<u8>) -> bool {
        let start = staged.len();
        if let Ok(Some(frame)) = Frame::parse(self.control.contiguous()) {
            let len = frame.bytes().len();
            if !self.admits(start, len) {
                return false;
            }
            staged.extend_from_slice(&self.control.contiguous()[..len]);
            self.control.consume(len);
        } else if !self.admits(start, HEADER_LEN) {
            // Asking first saves choosing a turn for a window that is shut to any message.
            return false;
        } else if cx.waiting_links >= CROWD
            && self.queue.bytes() == 0
            && let Some((_, rest)) = self.burst.front(&cx.held)
        {
            let len = if self.has_room(rest.len()) { rest.len() } else { Header::len_of(rest) };
            if !self.admits(start, len) {
                return false;
            }
            staged.extend_from_slice(&rest[..len]);
            self.burst.consume(&mut cx.held, len);
        } else {
            if cx.waiting_links < CROWD {
                self.sort_burst(cx);
            }
            let mut stale = 0;
            let turn = self.queue.turn(cx.now, &mut stale);
            self.count_shed(cx, DropReason::Stale, stale);
            let Some(turn) = turn.filter(|turn| self.admits(start, turn.len)) else { return false };
            let long_turn = !self.is_slow() && self.admits(start, turn.len + LONG_TURN);
            self.queue.pop(turn, if long_turn { LONG_TURN } else { 0 }, staged);
        }
        Frames(&staged[start..]).for_each(|frame| self.count(cx, frame.bytes(), 1));
        true
    }

    fn is_slow(&self) -> bool {
        self.window.size() <= SLOW_WINDOW && !self.window.is_suspended()
    }

    fn admits(&mut self, staged: usize, len: usize) -> bool {
        let open = self.ring.len() + staged < self.ring_limit()
            && (self.window.is_suspended() || self.window.admits(len));
        open && self.reserve(staged + len)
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
    pub fn output(&self) -> [&[u8]; 2] {
        self.ring.slices()
    }

    #[inline]
    pub fn has_output(&self) -> bool {
        !self.ring.is_empty()
    }

    #[inline]
    pub fn on_written(&mut self, cx: &mut Context, len: usize) {
        self.ring.consume(len);
        self.pongs_unwritten = self.pongs_unwritten.saturating_sub(len).min(self.ring.len());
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
            if self.burst_is_overdue(cx) {
                self.sort_burst(cx);
            }
            let stale = self.queue.expire(now);
            self.count_shed(cx, DropReason::Stale, stale);
            self.drain(cx);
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
            self.ring.trim();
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

    /// Drops all that waits, because the link is closing.
    pub fn abandon(&mut self, cx: &mut Context) {
        self.sort_burst(cx);
        let waiting = self.queue.clear() + Frames(self.control.contiguous()).count();
        self.count_shed(cx, DropReason::LinkGone, waiting);
        self.control.consume(self.control.len());
        self.set_waiting(cx, false);
    }

    pub fn status(&self, now: Tick) -> FlowStatus {
        FlowStatus {
            window: self.window.size(),
            in_flight: self.window.in_flight(),
            rtt: self.window.rtt(),
            acknowledges: !self.window.is_deaf(),
            queued_bytes: self.waiting_bytes() + self.control.len(),
            ring_bytes: self.ring.len(),
            congested: self.waiting_since.is_some_and(|since| now - since >= EPOCH),
            capacity: self.q.capacity(),
            request_limit: self.q.limit(),
            sent: self.sent,
            shed: self.shed,
        }
    }
}
