//! The capacity-weighted walk: a query that goes to one neighbour per hop.

use super::batch::Envelope;
use super::fan_out::Audience;
use super::queries::check_query;
use super::{Handled, Node, ORIGIN_TTL};
use crate::base::link_id::LinkId;
use crate::flow::DropReason;
use crate::overlay::Role;
use crate::route::walk::{MAX_LENGTH, MAX_WALKERS, steps_left};
use crate::route::{Arrival, Request};
use crate::wire::bonchi::PathStack;
use crate::wire::vendor::Vendor;
use crate::wire::{Guid, Header, Kind};

/// The weight of a link that has not been seen full, and the most that any has, in bytes a second.
const UNMEASURED_CAPACITY: u64 = 1_000_000;

/// A link's capacity a second later. Walks keep away from a slow link and so never fill it again,
/// and only growth lets it back in: a modem's takes about ten minutes.
pub(super) fn aged_capacity(capacity: u64) -> Option<u64> {
    Some(capacity + capacity.div_ceil(100)).filter(|&grown| grown < UNMEASURED_CAPACITY)
}

impl Node {
    /// Returns false if no neighbour walks.
    pub(super) fn start_walk(&mut self, guid: Guid, query: &[u8]) -> bool {
        // A leaf's ultrapeer starts the walkers for it.
        let walkers = if self.shared.config.is_ultrapeer() { MAX_WALKERS } else { 1 };
        self.send_walkers(
            LinkId::LOCAL,
            guid,
            walkers,
            &Vendor::Walk { steps_left: MAX_LENGTH, hops: 0, query },
        )
    }

    pub(super) fn on_walk(
        &mut self,
        from: LinkId,
        guid: Guid,
        claimed: u8,
        hops: u8,
        payload: &[u8],
    ) -> Handled {
        check_query(payload)?;
        let now = self.cx.now;
        let link = self.links.get_mut(from).filter(|link| link.walks && self.shared.config.is_ultrapeer());
        let link = link.ok_or(DropReason::Unexpected)?;
        if !link.outflow.admit_request(now, hops) {
            return Err(DropReason::QAlgorithm);
        }
        let request = Request { guid, kind: Kind::QUERY, from, spent: false };
        let first = self.shared.routes.arrive(now, request, &mut link.inflow.pressure) == Arrival::First;
        let from_leaf = link.role == Role::Leaf;
        if first {
            self.shared.routes.arrive(
                now,
                Request { kind: Kind::VENDOR, ..request },
                &mut link.inflow.pressure,
            );
            self.tallies.queries_seen += 1;
            // Leaves would drop a query with as many hops as a walk can have.
            let header = Header { guid, kind: Kind::QUERY, ttl: 1, hops: 1 };
            self.answer(from, header, payload);
            self.gather(from, header, payload, Audience::Leaves, &PathStack::default());
        } else if from_leaf {
            return Err(DropReason::Duplicate);
        }
        if let Some(steps_left) = steps_left(claimed, hops).checked_sub(1).filter(|&steps| steps > 0) {
            let next = Vendor::Walk { steps_left, hops: hops.saturating_add(1), query: payload };
            let walks_on = self.send_walkers(from, guid, if from_leaf { MAX_WALKERS } else { 1 }, &next);
            // The leaf can't know that none of our neighbours walks.
            if from_leaf && !walks_on {
                self.search_for_leaf(from, Header::new(guid, Kind::QUERY, ORIGIN_TTL), payload);
            }
        }
        Ok(())
    }

    /// A walk is longer than any TTL, so its hits go back whatever theirs is.
    pub(super) fn was_walked(&self, reply: Header) -> bool {
        reply.kind == Kind::HIT && self.shared.routes.source(self.cx.now, reply.guid, Kind::VENDOR).is_some()
    }

    /// Returns whether any walker left.
    fn send_walkers(&mut self, from: LinkId, guid: Guid, walkers: usize, walk: &Vendor<'_>) -> bool {
        for sent in 0..walkers {
            let overlay = self.shared.overlay.lock();
            let walking = overlay.roster.peers().filter(|peer| peer.walks && peer.role == Role::Ultrapeer);
            let links = walking.map(|peer| {
                (peer.link, peer.capacity.map_or(UNMEASURED_CAPACITY, |rate| rate.min(UNMEASURED_CAPACITY)))
            });
            let Some(to) = self.walks.next_link(guid, from, links, &mut self.rng) else { return sent > 0 };
            drop(overlay);
            let write =
                |out: &mut Vec<u8>| Header::new(guid, Kind::VENDOR, 1).write_with(out, |out| walk.write(out));
            self.compose(write, |node, message| {
                node.post(to.worker(), Envelope::Request { to, source: from, message })
            });
        }
        true
    }
}
