//! Out-of-band hits, as a leaf's proxy.
//!
//! The leaf's query goes to our peers under an alias: its GUID with our return address in it. The
//! alias is routed to the leaf like any query, and its hits get the leaf's GUID back as they leave.

use std::sync::Arc;

use super::{Errand, Task};
use crate::base::link_id::LinkId;
use crate::flow::DropReason;
use crate::node::link::Alias;
use crate::node::links::{Handled, Links};
use crate::node::mail::Mail;
use crate::node::shared::Shared;
use crate::route::{Arrival, ROUTE_LIFETIME, Request};
use crate::wire::datagram::with_return_address;
use crate::wire::{Guid, Header, Hit, Kind, Query};

/// gtk-gnutella drops a query with a longer payload.
const MAX_PAYLOAD: usize = 256;
/// For one leaf. An alias must last as long as its route, so further queries go without one.
const MAX_ALIASES: usize = 32;
/// Nothing more is claimed once the leaf says that it has kept so many results, or has been sent so many.
const ENOUGH_KEPT: u16 = 150;
const ENOUGH_SENT: u32 = 1000;

/// Writes the query with a request for out-of-band hits, and returns whether it is then fit to send.
pub(super) fn ask_out_of_band(query: Query<'_>, out: &mut Vec<u8>) -> bool {
    out.clear();
    query.write_out_of_band(out);
    out.len() <= MAX_PAYLOAD
}

#[derive(Debug)]
pub(in crate::node) struct Proxy {
    shared: Arc<Shared>,
    payload: Vec<u8>,
}

impl Proxy {
    pub fn new(shared: &Arc<Shared>) -> Proxy {
        Proxy { shared: shared.clone(), payload: Vec::new() }
    }

    /// The GUID and the payload with which to send a leaf's query to our peers, if we take its hits.
    pub fn adopt(
        &mut self,
        links: &mut Links,
        leaf: LinkId,
        header: Header,
        payload: &[u8],
    ) -> Option<(Guid, &[u8])> {
        let guid = with_return_address(header.guid, self.shared.reachability.return_address()?);
        let (now, query) = (links.now(), Query::parse(payload).ok()?);
        let link = links.get_mut(leaf)?;
        let aliases = &mut link.udp.aliases;
        aliases.retain(|alias| now - alias.since < ROUTE_LIFETIME);
        // Such a leaf takes its own hits, and tells us how many.
        let manages = query.asks_out_of_band() && query.has_flag(Query::LEAF_GUIDED);
        let is_wanted = header.ttl > 1 && !manages && !link.udp.vetoed && !query.forbids_proxy();
        if !is_wanted || aliases.len() >= MAX_ALIASES || !ask_out_of_band(query, &mut self.payload) {
            return None;
        }
        let request = Request { guid, kind: Kind::QUERY, from: leaf, spent: false };
        if self.shared.routes.arrive(now, request, &mut link.pressure) != Arrival::First {
            return None;
        }
        aliases.push(Alias { guid, leafs_guid: header.guid, since: now, results_sent: 0, results_kept: 0 });
        links.journal.tallies.queries_proxied += 1;
        Some((guid, &self.payload))
    }
}

/// The GUID by which the searcher on `to` knows a hit that is about to be sent to it.
pub(in crate::node) fn restore(links: &mut Links, to: LinkId, guid: Guid, hit: &Hit<'_>) -> Guid {
    let mut aliases = links.get_mut(to).into_iter().flat_map(|link| &mut link.udp.aliases);
    let Some(alias) = aliases.find(|alias| alias.guid == guid) else { return guid };
    alias.results_sent = alias.results_sent.saturating_add(hit.count.into());
    alias.leafs_guid
}

pub(in crate::node) fn on_guidance(links: &mut Links, leaf: LinkId, leafs_guid: Guid, kept: u16) {
    let mut aliases = links.get_mut(leaf).into_iter().flat_map(|link| &mut link.udp.aliases);
    if let Some(alias) = aliases.find(|alias| alias.leafs_guid == leafs_guid) {
        alias.results_kept = kept;
    }
}

pub(super) fn on_veto(links: &mut Links, leaf: LinkId, forbidden: bool) -> Handled {
    links.get_mut(leaf).ok_or(DropReason::LinkGone)?.udp.vetoed = forbidden;
    Ok(())
}

/// Has an offer claimed, if the leaf wants more results and its link has room for them.
pub(super) fn weigh_offer(links: &Links, mail: &mut Mail, offer: Errand<'_>, guid: Guid) -> Handled {
    let link = links.get(offer.link).ok_or(DropReason::LinkGone)?;
    let alias = link.udp.aliases.iter().find(|alias| alias.guid == guid).ok_or(DropReason::Unexpected)?;
    if alias.results_kept >= ENOUGH_KEPT || alias.results_sent >= ENOUGH_SENT {
        return Err(DropReason::Stale);
    } else if link.flow(links.now()).congested {
        return Err(DropReason::QueueFull);
    }
    mail.post_errand(Errand { task: Task::Claim, ..offer });
    Ok(())
}
