//! A query arrives: is it sound, is it new, and how far does it go?

use super::links::{Handled, Links};
use super::shared::Shared;
use crate::base::link_id::LinkId;
use crate::flow::DropReason;
use crate::overlay::Role;
use crate::route::bonchi::QueryCopy;
use crate::route::{Arrival, GuidHash, Request};
use crate::wire::bonchi::PathStack;
use crate::wire::{Frame, Header, Kind, MAX_QUERY, Query};

/// Which neighbours a query is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Audience {
    All,
    /// A revived query, which the leaves have had.
    Peers,
    /// A query with no TTL left, or one that reaches peers selectively.
    Leaves,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Novelty {
    First,
    /// It came before with no TTL to go further, and now it has some.
    Revived,
    Duplicate,
}

/// A sound query, whose route has been noted.
#[derive(Debug)]
pub(super) struct Admitted<'a> {
    /// As it came, but with its TTL within our limit.
    pub header: Header,
    /// Without any path stack.
    pub payload: &'a [u8],
    pub copy: QueryCopy,
    pub novelty: Novelty,
}

impl Admitted<'_> {
    /// Who gets it at once, if it came from a neighbour with this role. A leaf's query reaches peers
    /// as a dynamic query instead.
    #[inline]
    pub fn audience(&self, from: Role) -> Option<Audience> {
        match self.novelty {
            Novelty::First if from == Role::Leaf || self.header.ttl <= 1 => Some(Audience::Leaves),
            Novelty::First => Some(Audience::All),
            Novelty::Revived if from != Role::Leaf => Some(Audience::Peers),
            Novelty::Revived | Novelty::Duplicate => None,
        }
    }
}

#[inline]
pub(super) fn check(payload: &[u8]) -> Handled {
    if payload.len() > MAX_QUERY { Err(DropReason::Oversized) } else { Ok(Query::check(payload)?) }
}

#[inline]
pub(super) fn admit<'a>(
    shared: &Shared,
    links: &mut Links,
    from: LinkId,
    frame: Frame<'a>,
    hash: GuidHash,
) -> Result<Admitted<'a>, DropReason> {
    let (now, header) = (links.now(), shared.config.trimmed(frame.header())?);
    let link = links.get_mut(from).ok_or(DropReason::LinkGone)?;
    let (payload, path) = match &mut link.bonchi {
        Some(bonchi) => bonchi.take_stack(now, frame.payload(), shared.node_id())?,
        None => (frame.payload(), PathStack::default()),
    };
    check(payload)?;

    link.counts.queries += 1;
    let request = Request { guid: header.guid, kind: Kind::QUERY, from, spent: header.ttl <= 1 };
    let novelty = match shared.routes.arrive_hashed(now, request, hash, &mut link.pressure) {
        Arrival::First if !link.ingress.admit_request(now, header.hops) => {
            // Another link may bring the same query, and have room for the replies.
            shared.routes.withdraw(header.guid, Kind::QUERY);
            return Err(DropReason::QAlgorithm);
        }
        Arrival::First => {
            links.journal.tallies.queries_seen += 1;
            links.ledger.first_copy(from);
            Novelty::First
        }
        Arrival::Again { revives, sole_carrier } => {
            link.counts.duplicates += u64::from(!revives);
            links.ledger.later_copy(from, sole_carrier);
            if revives && shared.config.is_ultrapeer() { Novelty::Revived } else { Novelty::Duplicate }
        }
    };
    Ok(Admitted {
        header,
        payload,
        copy: QueryCopy { from, ttl: header.ttl, hops: header.hops, path },
        novelty,
    })
}
