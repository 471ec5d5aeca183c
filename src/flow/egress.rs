//! Everything on its way out of one link.
//!
//! Sending only notes a message and says when the link is [due](Egress::due). [`Egress::fill`] then
//! moves what may go into the ring, so that all of it shares one deflate block and one write.

use std::sync::Arc;
use std::time::Duration;

use super::backlog::Backlog;
use super::budget::Reservation;
use super::meter::{EPOCH, Epoch, Meter};
use super::output::Output;
use super::window::{Window, WindowMode};
use super::{
    Budget, Context, DropReason, FairQueue, FlowStatus, LinkSize, Losses, Parts, Ring, Span, Traffic,
};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::wire::{Frames, Guid, HEADER_LEN, Header, Kind};

/// The most that a link may hold of messages that can't be shed.
const CONTROL_LIMIT: usize = 1024 * 1024;
/// A link whose window is too small for its backlog has fallen behind. But after a jump in traffic
/// that is true of every link, and sorting it all would cost more than relaying. So a backlog of over
/// `JUMP_BYTES` stays in the log for `JUMP_GRACE`, while the window grows, unless it is in too many pieces.
const JUMP_BYTES: usize = 16 * 1024;
const JUMP_GRACE: Duration = Duration::from_millis(100);
const MAX_SPANS: usize = 1024;
const BATCH_BEAT: Duration = Duration::from_millis(10);

/// A message that must not be shed has no room, so the link must close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overflow;

/// How long a request may wait for company.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    Prompt,
    /// For the batch delay.
    Batched,
}

/// The sending side of a link. [`Egress::abandon`] it before it is dropped.
#[derive(Debug)]
pub struct Egress {
    due: Tick,
    /// Zero on a plain link.
    batch_delay: Duration,
    /// Since when something that is due has had to wait.
    waiting_since: Option<Tick>,
    backlog: Backlog,
    queue: FairQueue,
    /// Link control, which goes first and is never shed.
    control: Ring,
    /// Pongs and a Bye, which go whatever the window. If pongs waited, two full links would deadlock.
    unwindowed: Ring,
    wants_probe: bool,
    window: Window,
    output: Output,
    reservation: Reservation,
    meter: Meter,
    sent: Traffic,
    shed: u64,
    /// When it last shed a message or was slow to answer.
    strained_at: Option<Tick>,
}

impl Egress {
    /// `secret` makes the GUIDs of its pings unpredictable.
    pub fn new(now: Tick, mode: WindowMode, budget: &Arc<Budget>, secret: u128) -> Egress {
        Egress {
            due: Tick::NEVER,
            batch_delay: Duration::ZERO,
            waiting_since: None,
            backlog: Backlog::default(),
            queue: FairQueue::default(),
            control: Ring::new(budget),
            unwindowed: Ring::new(budget),
            wants_probe: false,
            window: Window::new(mode, secret),
            output: Output::new(budget),
            reservation: Reservation::new(budget, LinkSize::Leaf),
            meter: Meter::new(now),
            sent: Traffic::default(),
            shed: 0,
            strained_at: None,
        }
    }

    /// Reserves the memory that the link needs to make progress.
    pub fn admit(&mut self, budget: &Arc<Budget>, size: LinkSize) {
        self.reservation = Reservation::new(budget, size);
    }

    /// Compresses everything from here on, and lets requests wait for company.
    pub fn start_deflate(&mut self, batch_delay: Duration) {
        self.output.start_deflate();
        self.batch_delay = batch_delay;
    }

    /// When [`Egress::fill`] next has work.
    #[inline]
    pub fn due(&self) -> Tick {
        self.due
    }

    /// Sends bytes that are not messages.
    pub fn send_handshake(&mut self, bytes: &[u8]) {
        self.output.put_raw(bytes);
        self.due = Tick::ZERO;
    }

    /// Sends requests that are in the log.
    #[inline]
    pub fn send_requests(&mut self, cx: &mut Context, span: Span, pace: Pace) {
        self.backlog.push(&mut cx.store.log, span);
        if self.waiting_since.is_some() && self.backlog.span_count() < MAX_SPANS {
            // A pong, a write or the next tick will bring the link's turn.
        } else if pace == Pace::Prompt || self.backlog.bytes() >= cx.full_batch() {
            self.due = Tick::ZERO;
        } else {
            self.wait_for_company(cx.now);
        }
    }

    /// Batches fall due on a common beat, so that one wake-up serves many links.
    #[inline]
    fn wait_for_company(&mut self, now: Tick) {
        let latest = now + self.batch_delay;
        if latest < self.due {
            self.due = latest.rounded_down(BATCH_BEAT.min(self.batch_delay / 10));
        }
    }

    pub fn send_reply(&mut self, cx: &mut Context, source: LinkId, reply: &[u8]) {
        self.queue.push_reply(&mut cx.store, cx.now, source, reply);
        self.due = Tick::ZERO;
    }

    /// Sends link control: ahead of all that waits, in order, and never shed.
    pub fn send_control(&mut self, messages: &[u8]) -> Result<(), Overflow> {
        self.make_room_for_control(messages.len())?;
        self.control.push(messages);
        Ok(())
    }

    /// Sends link control that is only advice: it waits for company as a request does, and is
    /// dropped if the link can't keep up with it.
    pub fn send_advice(&mut self, cx: &mut Context, message: &[u8]) {
        if self.control.len() + message.len() > self.reservation.ring() / 8 {
            return self.count_shed(cx, DropReason::QueueFull, 1);
        }
        self.control.push(message);
        self.wait_for_company(cx.now);
    }

    /// Sends a pong or a Bye, whatever the window.
    pub fn send_unwindowed(&mut self, message: &[u8]) -> Result<(), Overflow> {
        self.make_room_for_control(message.len())?;
        self.unwindowed.push(message);
        Ok(())
    }

    fn make_room_for_control(&mut self, len: usize) -> Result<(), Overflow> {
        let held = self.control.len() + self.unwindowed.len() + self.output.len() + len;
        self.due = Tick::ZERO;
        if held <= CONTROL_LIMIT && self.reservation.allows(held) { Ok(()) } else { Err(Overflow) }
    }

    /// Sends a ping that the neighbour must answer.
    pub fn probe(&mut self) {
        self.wants_probe = true;
        self.due = Tick::ZERO;
    }

    /// Moves into the ring all that the window allows, with the pings that are due among it.
    pub fn fill(&mut self, cx: &mut Context) {
        self.due = Tick::NEVER;
        self.window.begin_piece(cx.now);
        self.output.borrow_ring(&mut cx.hot_ring);
        if self.has_fallen_behind(cx) {
            self.sort_backlog(cx);
        }
        let control_has_gone = self.put_control(cx);
        if std::mem::take(&mut self.wants_probe) {
            self.put_probe(cx);
        }
        while control_has_gone && (self.put_queued(cx) || self.put_backlog(cx)) {
            self.put_probe_if_due(cx);
        }
        self.put_unwindowed(cx);

        let waits = !self.control.is_empty() || self.waiting_bytes() > 0;
        self.waiting_since = waits.then(|| self.waiting_since.unwrap_or(cx.now));
        if waits && self.ring_room(cx) > 0 {
            // It is the window that they wait for, and its pongs may have been lost.
            if self.window.is_stuck(cx.now) {
                self.put_probe(cx);
            }
            self.due = self.window.stuck_at();
        }
        self.output.flush(&mut cx.packer);
        self.output.return_ring(&mut cx.hot_ring);
    }

    fn waiting_bytes(&self) -> usize {
        self.queue.bytes() + self.backlog.bytes()
    }

    fn has_fallen_behind(&self, cx: &Context) -> bool {
        let is_jump = self.backlog.bytes() > JUMP_BYTES && self.backlog.span_count() < MAX_SPANS;
        let waited = self.waiting_since.map_or(Duration::ZERO, |since| cx.now - since);
        waited >= JUMP_GRACE + cx.own_delay || (!is_jump && self.waiting_bytes() > self.window.room())
    }

    /// Moves the backlog to the fair queue, since it now matters who goes first.
    fn sort_backlog(&mut self, cx: &mut Context) {
        // Time spent waiting for company does not make a request stale.
        let due_since = self.waiting_since.unwrap_or(cx.now);
        while let Some(mut span) = self.backlog.front() {
            match cx.store.log.first_of_a_kind(span) {
                Some((alike, run, hops)) => {
                    span = alike;
                    self.queue.push_requests(&mut cx.store, run.since.max(due_since), run.source, hops, span);
                }
                None => self.count_shed(cx, DropReason::QueueFull, span.traffic().messages),
            }
            self.backlog.consume(&mut cx.store.log, span);
        }
    }

    /// How much may join the ring in one piece: half its size, while it is less than half full.
    #[inline]
    fn ring_room(&self, cx: &Context) -> usize {
        let half = self.reservation.ring() / 2;
        if self.output.len() + cx.packer.staged() < half { half } else { 0 }
    }

    /// How much may go, if a message of `len` bytes may.
    #[inline]
    fn room_for(&self, cx: &Context, len: usize) -> Option<usize> {
        let ring_room = self.ring_room(cx);
        (ring_room > 0 && self.window.admits(len)).then(|| ring_room.min(self.window.room()))
    }

    /// Returns whether all link control has gone.
    #[inline]
    fn put_control(&mut self, cx: &mut Context) -> bool {
        while !self.control.is_empty() {
            let len = Header::len_of(self.control.contiguous());
            if self.room_for(cx, len).is_none() {
                return false;
            }
            let message = &self.control.contiguous()[..len];
            let kind = Header::kind_of(message);
            self.output.put(&mut cx.packer, message);
            self.control.consume(len);
            self.count_sent(cx, kind, Traffic::of(1, len));
            self.put_probe_if_due(cx);
        }
        true
    }

    /// Serves one turn of the fair queue, and returns whether anything went.
    #[inline]
    fn put_queued(&mut self, cx: &mut Context) -> bool {
        if self.queue.bytes() == 0 || self.room_for(cx, HEADER_LEN).is_none() {
            return false;
        }
        let mut losses = Losses::default();
        let turn = self.queue.turn(&mut cx.store, cx.now, &mut losses);
        self.count_losses(cx, losses);
        let Some((turn, room)) = turn.and_then(|turn| Some((turn, self.room_for(cx, turn.len)?))) else {
            return false;
        };
        // A turn is a small part of the window: one message on a slow link, a whole run on a fast one.
        let room = room.min(self.window.size() / 16);
        let sent = self.queue.pop(&mut cx.store, turn, room, |bytes| self.output.put(&mut cx.packer, bytes));
        self.count_sent(cx, turn.kind, sent);
        true
    }

    /// Sends the oldest of the backlog, unless the queue has older messages. Returns whether to go on.
    #[inline]
    fn put_backlog(&mut self, cx: &mut Context) -> bool {
        let Some(span) = self.backlog.front().filter(|_| self.queue.bytes() == 0) else { return false };
        let Some(bytes) = cx.store.log.get(span) else {
            self.count_shed(cx, DropReason::QueueFull, span.traffic().messages);
            self.backlog.consume(&mut cx.store.log, span);
            return true;
        };
        let Some(room) = self.room_for(cx, Header::len_of(bytes)) else { return false };
        let (sent, bytes) = cx.store.log.prefix(span, room).expect("the log has it");
        self.output.put(&mut cx.packer, bytes);
        self.backlog.consume(&mut cx.store.log, sent);
        self.count_sent(cx, sent.kind(), sent.traffic());
        true
    }

    #[inline]
    fn put_unwindowed(&mut self, cx: &mut Context) {
        if self.unwindowed.is_empty() {
            return;
        }
        let messages = self.unwindowed.contiguous();
        self.output.put(&mut cx.packer, messages);
        for frame in Frames(messages) {
            let traffic = Traffic::of(1, frame.bytes().len());
            self.sent += traffic;
            cx.counters.count_sent(frame.header().kind, traffic);
        }
        self.window.on_sent(self.unwindowed.len());
        self.unwindowed.consume(self.unwindowed.len());
    }

    #[inline]
    fn put_probe_if_due(&mut self, cx: &mut Context) {
        if self.window.probe_due() {
            self.put_probe(cx);
        }
    }

    fn put_probe(&mut self, cx: &mut Context) {
        self.count_sent(cx, Kind::PING, Traffic::of(1, HEADER_LEN));
        let ping = Header::new(self.window.probe(cx.now), Kind::PING, 1).to_bytes(0);
        self.output.put(&mut cx.packer, &ping);
    }

    #[inline]
    fn count_sent(&mut self, cx: &mut Context, kind: Kind, traffic: Traffic) {
        self.window.on_sent(traffic.bytes as usize);
        self.sent += traffic;
        cx.counters.count_sent(kind, traffic);
    }

    fn count_shed(&mut self, cx: &mut Context, reason: DropReason, messages: u64) {
        self.shed += messages;
        self.strained_at = (messages > 0).then_some(cx.now).or(self.strained_at);
        cx.counters.count_dropped(reason, messages as usize);
    }

    fn count_losses(&mut self, cx: &mut Context, losses: Losses) {
        self.count_shed(cx, DropReason::Stale, losses.stale);
        self.count_shed(cx, DropReason::QueueFull, losses.crowded_out);
    }

    /// What to write to the socket.
    #[inline]
    pub fn output(&self) -> Parts<'_> {
        self.output.parts()
    }

    #[inline]
    pub fn has_output(&self) -> bool {
        self.output.len() > 0
    }

    /// Whether all that it was given has been written.
    pub fn is_empty(&self) -> bool {
        !self.has_output() && self.unwindowed.is_empty()
    }

    /// The socket has taken `len` bytes, which may let more into the ring.
    #[inline]
    pub fn on_written(&mut self, cx: &mut Context, len: usize) {
        self.output.consume(len);
        self.output.return_ring(&mut cx.hot_ring);
        if self.window.is_deaf() && len > 0 {
            self.meter.confirm(cx.now, len, None);
        }
        if self.waiting_since.is_some() && self.room_for(cx, HEADER_LEN).is_some() {
            self.fill(cx);
        }
    }

    /// Returns whether this pong answers one of our probes, and so must go no further. It has lain
    /// unread in our own socket for up to `lag`.
    pub fn on_pong(&mut self, cx: &Context, guid: Guid, lag: Duration) -> bool {
        if !self.window.is_probe(guid) {
            return false;
        }
        if let Some(ack) = self.window.acknowledge(cx.now, guid, lag + cx.own_delay, self.waiting_bytes()) {
            self.meter.confirm(cx.now, ack.bytes, Some(ack.drain_rate));
            if self.waiting_since.is_some() {
                self.due = Tick::ZERO;
            }
        }
        true
    }

    /// Returns whether the neighbour has just been found to answer no pings.
    pub fn end_probation(&mut self, now: Tick) -> bool {
        self.window.end_probation(now)
    }

    /// Runs the timers, and returns the epoch that has just ended, if one has.
    pub fn on_tick(&mut self, cx: &mut Context) -> Option<Epoch> {
        let now = cx.now;
        if self.window.is_slow(now) {
            self.strained_at = Some(now);
        }
        if self.waiting_since.is_some() {
            self.sort_backlog(cx);
            let mut losses = Losses::default();
            self.queue.expire(&mut cx.store, now, &mut losses);
            self.count_losses(cx, losses);
            self.due = Tick::ZERO;
        } else if !self.has_output() && self.window.admits(HEADER_LEN) {
            self.meter.rest(now);
        } else if self.window.is_stuck(now) {
            self.probe();
        }
        if self.window.should_reprobe(now) && !self.has_output() {
            self.probe();
        }
        let epoch = self.meter.end_epoch(now, self.waiting_since)?;
        if self.waiting_since.is_none() {
            self.window.relax(epoch.bytes, epoch.took);
        }
        Some(epoch)
    }

    /// Gives back memory that has not been needed since the last call.
    pub fn trim(&mut self) {
        self.output.trim();
        self.control.trim();
        self.unwindowed.trim();
        self.backlog.trim();
        self.queue.trim();
    }

    /// How much of the worker's store its queue takes.
    pub fn queue_cells(&self) -> usize {
        self.queue.cells()
    }

    /// Sheds part of its queue, because the worker's store is short of room.
    pub fn give_way(&mut self, cx: &mut Context) {
        let lost = self.queue.give_way(&mut cx.store);
        self.count_shed(cx, DropReason::QueueFull, lost);
    }

    /// Sends what the window allows and drops the rest, because the link is closing.
    pub fn abandon(&mut self, cx: &mut Context) {
        self.fill(cx);
        self.sort_backlog(cx);
        let lost = self.queue.clear(&mut cx.store) + Frames(self.control.contiguous()).count() as u64;
        self.count_shed(cx, DropReason::LinkGone, lost);
        self.control.consume(self.control.len());
        self.waiting_since = None;
        self.due = Tick::ZERO;
    }

    pub fn rtt(&self) -> Option<Duration> {
        self.window.rtt()
    }

    /// How long the oldest of our pings has been out.
    #[inline]
    pub fn unanswered_for(&self, now: Tick) -> Duration {
        self.window.unanswered_for(now)
    }

    /// Whether it has shed a message, or been slow to answer, in the last `time`.
    #[inline]
    pub fn was_strained_within(&self, now: Tick, time: Duration) -> bool {
        self.strained_at.is_some_and(|at| now - at < time)
    }

    pub fn is_stalled(&self, now: Tick) -> bool {
        self.meter.is_stalled(now)
    }

    /// The Q-algorithm's figures are the ingress's to fill in.
    pub fn status(&self, now: Tick) -> FlowStatus {
        FlowStatus {
            window: self.window.size(),
            in_flight: self.window.in_flight(),
            rtt: self.window.rtt(),
            acknowledges: !self.window.is_deaf(),
            queued_bytes: self.waiting_bytes() + self.control.len(),
            ring_bytes: self.output.len(),
            congested: self.waiting_since.is_some_and(|since| now - since >= EPOCH),
            capacity: None,
            request_limit: None,
            sent: self.sent,
            shed: self.shed,
        }
    }
}
