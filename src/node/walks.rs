//! The capacity-weighted walk: a query that goes to one neighbour per hop.

use super::envelope::Envelope;
use super::links::Links;
use super::mail::Mail;
use super::queries::{self, Novelty};
use super::shared::{Overlay, Shared};
use crate::base::link_id::LinkId;
use crate::flow::DropReason;
use crate::overlay::Role;
use crate::route::walk::{MAX_LENGTH, MAX_WALKERS, steps_left};
use crate::route::{Arrival, Request};
use crate::wire::vendor::Vendor;
use crate::wire::{Frame, Guid, Header, Kind};

/// The weight of a link that has not been seen full, and the most that any has, in bytes a second.
const UNMEASURED_CAPACITY: u64 = 1_000_000;

/// One copy of a walked query.
#[derive(Clone, Copy, Debug)]
pub(super) struct Walker<'a> {
    pub guid: Guid,
    pub steps_left: u8,
    pub hops: u8,
    pub query: &'a [u8],
}

/// How a walker goes on from here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Onward {
    /// As walkers, if at all.
    Done,
    /// It is a leaf's, which can't know that none of our neighbours walks.
    AsDynamicQuery,
}

/// A link's capacity a second later. Walks keep away from a slow link and so never fill it again,
/// and only growth lets it back in: a modem's takes about ten minutes.
pub(super) fn aged_capacity(capacity: u64) -> Option<u64> {
    Some(capacity + capacity.div_ceil(100)).filter(|&grown| grown < UNMEASURED_CAPACITY)
}

/// Starts a walk of our own. Returns false if no neighbour walks.
pub(super) fn start(shared: &Shared, links: &mut Links, mail: &mut Mail, guid: Guid, query: &[u8]) -> bool {
    // A leaf's ultrapeer starts the walkers for it.
    let walkers = if shared.config.is_ultrapeer() { MAX_WALKERS } else { 1 };
    let walker = Walker { guid, steps_left: MAX_LENGTH, hops: 0, query };
    send(shared, links, mail, LinkId::LOCAL, walker, walkers)
}

/// Notes a walker's route, and returns whether its query is new to us.
pub(super) fn admit(
    shared: &Shared,
    links: &mut Links,
    from: LinkId,
    walker: Walker<'_>,
) -> Result<Novelty, DropReason> {
    queries::check(walker.query)?;
    let now = links.now();
    let link = links.get_mut(from).filter(|link| link.walks && shared.config.is_ultrapeer());
    let link = link.ok_or(DropReason::Unexpected)?;
    if !link.ingress.admit_request(now, walker.hops) {
        return Err(DropReason::QAlgorithm);
    }
    let request = Request { guid: walker.guid, kind: Kind::QUERY, from, spent: false };
    if shared.routes.arrive(now, request, &mut link.pressure) != Arrival::First {
        return if link.role == Role::Leaf { Err(DropReason::Duplicate) } else { Ok(Novelty::Duplicate) };
    }
    // A second route under the same GUID marks the query as walked.
    shared.routes.arrive(now, Request { kind: Kind::VENDOR, ..request }, &mut link.pressure);
    links.journal.tallies.queries_seen += 1;
    Ok(Novelty::First)
}

pub(super) fn send_on(
    shared: &Shared,
    links: &mut Links,
    mail: &mut Mail,
    from: LinkId,
    walker: Walker<'_>,
) -> Onward {
    let steps_left = steps_left(walker.steps_left, walker.hops).saturating_sub(1);
    if steps_left == 0 {
        return Onward::Done;
    }
    let from_leaf = links.get(from).is_some_and(|link| link.role == Role::Leaf);
    let next = Walker { steps_left, hops: walker.hops.saturating_add(1), ..walker };
    let walks_on = send(shared, links, mail, from, next, if from_leaf { MAX_WALKERS } else { 1 });
    if from_leaf && !walks_on { Onward::AsDynamicQuery } else { Onward::Done }
}

/// Sends up to `count` copies of a walker, and returns whether any left.
fn send(
    shared: &Shared,
    links: &mut Links,
    mail: &mut Mail,
    from: LinkId,
    walker: Walker<'_>,
    count: usize,
) -> bool {
    let Walker { guid, steps_left, hops, query } = walker;
    let payload = |out: &mut Vec<u8>| Vendor::Walk { steps_left, hops, query }.write(out);
    links.compose(Header::new(guid, Kind::VENDOR, 1), payload, |_, message| {
        let chosen = std::iter::from_fn(|| next_link(&mut shared.overlay.lock(), guid, from)).take(count);
        let request = Frame::whole(message);
        chosen
            .map(|to| mail.post(to.worker(), &Envelope::Request { to, source: from, step: None, request }))
            .count()
            > 0
    })
}

fn next_link(Overlay { roster, walks, rng, .. }: &mut Overlay, guid: Guid, from: LinkId) -> Option<LinkId> {
    let walking = roster.peers().filter(|peer| peer.walks && peer.role == Role::Ultrapeer);
    let weighted =
        walking.map(|peer| (peer.link, peer.capacity.unwrap_or(u64::MAX).min(UNMEASURED_CAPACITY)));
    walks.next_link(guid, from, weighted, rng)
}
