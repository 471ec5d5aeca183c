//! Putting messages on links, and handing their bytes to the driver.

use super::Links;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{Context, DropReason, MAX_RUN, Overflow, Pace, Span, Work};
use crate::node::journal::Event;
use crate::node::link::Link;
use crate::wire::vendor::Vendor;
use crate::wire::{ByeCode, Guid, Header, Kind};

impl Links {
    /// Works on an open link, and puts it on the agenda if that has made it due.
    #[inline]
    fn with_open<R>(&mut self, id: LinkId, work: impl FnOnce(&mut Link, &mut Context) -> R) -> Option<R> {
        let link = self.slots.open_mut(id)?;
        let result = work(link, &mut self.cx);
        self.agenda.note(self.cx.now, link);
        Some(result)
    }

    /// Puts a message together in a reused buffer, and gives it to `then`.
    #[inline]
    pub fn compose<R>(
        &mut self,
        header: Header,
        payload: impl FnOnce(&mut Vec<u8>),
        then: impl FnOnce(&mut Links, &[u8]) -> R,
    ) -> R {
        let mut message = std::mem::take(&mut self.message);
        message.clear();
        header.write_with(&mut message, payload);
        let result = then(self, &message);
        self.message = message;
        result
    }

    /// Sends bytes that are not messages, on a link that is not yet open.
    pub fn send_handshake(&mut self, to: LinkId, bytes: &[u8]) {
        if let Some(link) = self.slots.get_mut(to) {
            link.egress.send_handshake(bytes);
            self.agenda.note(self.cx.now, link);
        }
    }

    /// Adds a run to the log. [`Links::send_logged`] must follow, before anything else is sent.
    #[inline]
    pub fn log_run(&mut self, source: LinkId, run: &[u8]) -> Span {
        self.unwritten += run.len();
        self.cx.store.log.append(self.cx.now, source, run)
    }

    /// Sends requests that are in the log. Our own don't wait for company.
    #[inline]
    pub fn send_logged(&mut self, to: LinkId, source: LinkId, span: Span) {
        let pace = if source == LinkId::LOCAL { Pace::Prompt } else { Pace::Batched };
        self.work += Work::of_deliveries(span.messages());
        self.with_open(to, |link, cx| link.egress.send_requests(cx, span, pace));
    }

    /// Sends a request that is meant for one link alone.
    pub fn send_request(
        &mut self,
        to: LinkId,
        source: LinkId,
        header: Header,
        payload: impl FnOnce(&mut Vec<u8>),
    ) {
        self.compose(header, payload, |links, request| match links.open_mut(to) {
            None => links.count_drop(DropReason::LinkGone),
            Some(_) if request.len() > MAX_RUN => links.count_drop(DropReason::Oversized),
            Some(_) => {
                let span = links.log_run(source, request);
                links.send_logged(to, source, span);
            }
        });
    }

    /// Sends a vendor message that can wait for company, and that can be done without.
    pub fn send_advice(&mut self, to: LinkId, payload: impl FnOnce(&mut Vec<u8>)) {
        // Nothing refers to its GUID, and a constant one deflates to nothing.
        self.compose(Header::new(Guid::default(), Kind::VENDOR, 1), payload, |links, message| {
            links.with_open(to, |link, cx| link.egress.send_advice(cx, message))
        });
    }

    pub fn send_reply(
        &mut self,
        to: LinkId,
        source: LinkId,
        header: Header,
        payload: impl FnOnce(&mut Vec<u8>),
    ) {
        self.compose(header, payload, |links, reply| {
            links.unwritten += reply.len();
            let sent = links.with_open(to, |link, cx| {
                link.ingress.on_reply(source, reply.len());
                link.egress.send_reply(cx, source, reply);
            });
            if sent.is_none() {
                links.count_drop(DropReason::LinkGone);
            }
        });
        self.make_room();
    }

    /// Sends link control, which is never shed: the link closes if it has no room.
    pub fn send_control(&mut self, to: LinkId, messages: &[u8]) {
        let sent = self.with_open(to, |link, _| link.egress.send_control(messages));
        self.close_on_overflow(to, sent);
    }

    pub fn send_vendor(&mut self, to: LinkId, guid: Guid, vendor: &Vendor<'_>) {
        self.send_vendor_with(to, guid, |payload| vendor.write(payload));
    }

    pub fn send_vendor_with(&mut self, to: LinkId, guid: Guid, payload: impl FnOnce(&mut Vec<u8>)) {
        let header = Header::new(guid, Kind::VENDOR, 1);
        self.compose(header, payload, |links, message| links.send_control(to, message));
    }

    /// Answers the neighbour's own probe, whatever our window.
    pub fn acknowledge(&mut self, to: LinkId, header: Header, pong: impl FnOnce(&mut Vec<u8>)) {
        let send =
            |links: &mut Links, pong: &[u8]| links.with_open(to, |link, _| link.egress.send_unwindowed(pong));
        let sent = self.compose(header, pong, send);
        self.close_on_overflow(to, sent);
    }

    fn close_on_overflow(&mut self, id: LinkId, sent: Option<Result<(), Overflow>>) {
        if sent == Some(Err(Overflow)) {
            self.say_bye(id, ByeCode::QUEUE_FULL, "Send queue full");
        }
    }

    /// Sends a ping that the neighbour must answer.
    pub fn probe(&mut self, to: LinkId) {
        self.with_open(to, |link, _| link.egress.probe());
    }

    /// Returns whether this pong answers one of our probes, and so must go no further.
    pub fn on_probe_answer(&mut self, from: LinkId, guid: Guid) -> bool {
        self.with_open(from, |link, cx| link.egress.on_pong(cx, guid, link.ingress.lag(cx.now))) == Some(true)
    }

    /// Runs the timers of a link's flow control.
    pub fn tend_flow(&mut self, id: LinkId) {
        let now = self.now();
        let Some(link) = self.slots.open_mut(id) else { return };
        if link.egress.end_probation(now) {
            self.journal.emit(Event::Deaf(id));
        }
        if let Some(epoch) = link.egress.on_tick(&mut self.cx) {
            link.ingress.on_epoch(now, epoch);
        }
        self.agenda.note(now, link);
        if link.egress.is_stalled(now) {
            self.say_bye(id, ByeCode::STALLED, "No progress for 30 s");
        }
    }

    /// While the queues are short of room, each that is over half as large as the largest gives way.
    #[inline]
    fn make_room(&mut self) {
        while self.cx.store.is_short() {
            let largest = self.slots.iter().map(|link| link.egress.queue_cells()).max().unwrap_or(0);
            assert!(largest > 0, "cells are in use that no queue has");
            for link in self.slots.iter_mut().filter(|link| 2 * link.egress.queue_cells() > largest) {
                link.egress.give_way(&mut self.cx);
            }
        }
    }

    /// When the next link falls due.
    pub fn next_timer(&self) -> Tick {
        self.agenda.next_timer()
    }

    pub fn unwritten(&self) -> usize {
        self.unwritten
    }

    pub fn poll_writable(&mut self) -> Option<LinkId> {
        self.unwritten = 0;
        while let Some(id) = self.agenda.pop(self.cx.now, &mut self.slots) {
            let Some(link) = self.slots.get_mut(id) else { continue };
            if link.egress.due() <= self.cx.now {
                link.egress.fill(&mut self.cx);
                self.agenda.note(self.cx.now, link);
            }
            let writable = link.egress.has_output() || link.is_finished();
            self.make_room();
            if writable {
                return Some(id);
            }
        }
        None
    }

    pub fn on_written(&mut self, id: LinkId, len: usize) {
        if let Some(link) = self.slots.get_mut(id) {
            link.egress.on_written(&mut self.cx, len);
            self.agenda.note(self.cx.now, link);
            self.journal.tallies.wire_bytes_sent += len as u64;
            self.make_room();
        }
    }
}
