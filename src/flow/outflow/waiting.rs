//! What an [`Outflow`] does while its window is shut: how messages wait, and how they leave.

use std::time::Duration;

use super::Outflow;
use crate::base::link_id::LinkId;
use crate::flow::{Class, Context, DropReason};
use crate::wire::{Frame, Frames, HEADER_LEN, Header};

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

impl Outflow {
    #[inline(never)]
    pub(super) fn enqueue(&mut self, cx: &mut Context, class: Class, source: LinkId, run: &[u8]) {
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

    pub(super) fn waiting_bytes(&self) -> usize {
        self.queue.bytes() + self.burst.bytes()
    }

    /// Moves waiting messages into the ring for as long as the window allows.
    pub(super) fn drain(&mut self, cx: &mut Context) {
        let mut staged = std::mem::take(&mut cx.staged);
        loop {
            while !self.window.probe_due() && self.stage_next(cx, &mut staged) {}
            if !staged.is_empty() && self.is_slow() {
                self.put(cx, &staged);
            } else {
                self.put_stored(cx, &staged);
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
            && let Some((run, rest)) = self.burst.front(&cx.held)
        {
            let len = if self.has_room(rest.len()) { rest.len() } else { Header::len_of(rest) };
            if !self.admits(start, len) {
                return false;
            }
            staged.extend_from_slice(&rest[..len]);
            let whole = (len == run.parcel.bytes.len()).then_some(run.parcel.messages);
            self.burst.consume(&mut cx.held, len);
            if let Some(count) = whole {
                self.count(cx, &staged[start..], count);
                return true;
            }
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
        let open = self.unwritten.len() + staged < self.ring_limit()
            && (self.window.is_suspended() || self.window.admits(len));
        open && self.reserve(staged + len)
    }

    /// Gives up on what has waited too long.
    pub(super) fn expire(&mut self, cx: &mut Context) {
        if self.burst_is_overdue(cx) {
            self.sort_burst(cx);
        }
        let stale = self.queue.expire(cx.now);
        self.count_shed(cx, DropReason::Stale, stale);
        self.drain(cx);
    }

    /// Drops all that waits, because the link is closing.
    pub fn abandon(&mut self, cx: &mut Context) {
        let mut waiting = self.queue.clear() + Frames(self.control.contiguous()).count();
        while let Some((_, rest)) = self.burst.front(&cx.held) {
            let len = rest.len();
            waiting += Frames(rest).count();
            self.burst.consume(&mut cx.held, len);
        }
        self.count_shed(cx, DropReason::LinkGone, waiting);
        self.control.consume(self.control.len());
        self.set_waiting(cx, false);
    }
}
