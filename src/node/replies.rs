//! Hits and pushes, and the way back that pongs share with them.

use super::batch::Envelope;
use super::{Event, Handled, Node};
use crate::base::bucket::Allowance;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{Class, DropReason};
use crate::overlay::Role;
use crate::route::{Arrival, Request};
use crate::wire::{Frame, Header, Hit, Kind, Push};

/// The calls that one link's pushes may make us place.
const PUSHES: Allowance = Allowance { per_second: 2.0, burst: 16.0 };
const PUSH_TTL: u8 = 7;

impl Node {
    pub(super) fn on_hit(&mut self, from: LinkId, frame: Frame<'_>) -> Handled {
        let (now, hit) = (self.cx.now, Hit::parse(frame.payload())?);
        if self.blocklist.contains(hit.addr.ip()) {
            return Err(DropReason::Blocked);
        }
        let to = self.way_back(from, frame.header(), Kind::QUERY)?;
        let link = self.links.get_mut(from).ok_or(DropReason::LinkGone)?;
        self.shared.routes.learn_servent(now, hit.servent, from, &mut link.inflow.pressure);
        self.route_reply(to, from, frame.bytes());
        Ok(())
    }

    pub(super) fn on_push(&mut self, from: LinkId, frame: Frame<'_>) -> Handled {
        let (now, push) = (self.cx.now, Push::parse(frame.payload())?);
        let link = self.links.get_mut(from).ok_or(DropReason::LinkGone)?;
        let request = Request { guid: frame.header().guid, kind: Kind::PUSH, from, spent: false };
        if self.shared.routes.arrive(now, request, &mut link.inflow.pressure) != Arrival::First {
            return Err(DropReason::Duplicate);
        }
        if push.servent != self.shared.setup.servent_id {
            let to = self.shared.routes.servent(now, push.servent);
            let to = to
                .filter(|&to| to != from && self.shared.config.is_ultrapeer())
                .ok_or(DropReason::NoRoute)?;
            self.route_reply(to, from, frame.bytes());
        } else if !self.shared.overlay.lock().reach.allows_learnt(push.addr, link.opening.peer.ip()) {
            return Err(DropReason::Blocked);
        } else if link.calls.try_spend(now, PUSHES, 1.0) {
            self.events.push_back(Event::Push(push));
        } else {
            return Err(DropReason::RateLimited);
        }
        Ok(())
    }

    /// Sends a push of our own, to a servent that we are the proxy of or have had a hit from.
    pub fn push(&mut self, now: Tick, push: Push) {
        self.cx.now = now;
        let proxied = self.shared.overlay.lock().roster.proxied(push.servent);
        let Some(to) = proxied.or_else(|| self.shared.routes.servent(now, push.servent)) else {
            return self.count_drop(DropReason::NoRoute);
        };
        let header = Header::new(self.new_guid(), Kind::PUSH, PUSH_TTL);
        self.compose(
            |out| header.write_with(out, |out| push.write(out)),
            |node, message| node.route_reply(to, LinkId::LOCAL, message),
        );
    }

    /// The link by which the request of this `kind` came that a reply answers.
    pub(super) fn way_back(&self, from: LinkId, reply: Header, kind: Kind) -> Result<LinkId, DropReason> {
        let to = self.shared.routes.source(self.cx.now, reply.guid, kind);
        to.filter(|&to| to == LinkId::LOCAL || (to != from && self.shared.config.is_ultrapeer()))
            .ok_or(DropReason::NoRoute)
    }

    pub(super) fn route_reply(&mut self, to: LinkId, source: LinkId, message: &[u8]) {
        // Our own searches run on the first worker.
        self.post(if to == LinkId::LOCAL { 0 } else { to.worker() }, Envelope::Reply { to, source, message });
    }

    /// Puts a reply on one of this worker's links. Only here is it known whether that is a leaf,
    /// which gets a reply even with no TTL left.
    pub(super) fn deliver_reply(&mut self, to: LinkId, source: LinkId, frame: Frame<'_>) {
        let header = frame.header();
        if to == LinkId::LOCAL {
            return self.on_own_hit(source, frame);
        }
        let Some(link) = self.links.open_mut(to) else {
            return self.count_drop(DropReason::LinkGone);
        };
        if link.role == Role::Leaf && header.kind == Kind::HIT {
            self.note_results(source, frame);
        } else if link.role != Role::Leaf && header.ttl <= 1 && !self.was_walked(header) {
            return self.count_drop(DropReason::TtlExpired);
        }
        let header = if source == LinkId::LOCAL { header } else { header.relayed() };
        self.send(to, Class::Reply, source, header, |out| out.extend_from_slice(frame.payload()));
    }

    fn on_own_hit(&mut self, source: LinkId, frame: Frame<'_>) {
        self.note_results(source, frame);
        match self.shared.overlay.lock().roster.get(source) {
            Some(neighbour) => {
                self.events.push_back(Event::Hit { message: frame.bytes().to_vec(), via: neighbour.addr })
            }
            None => self.cx.counters.count_dropped(DropReason::LinkGone, 1),
        }
    }
}
