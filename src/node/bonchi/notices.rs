//! Sending notices of withheld copies, and pulling the queries that we turn out to miss.

use std::time::Duration;

use arrayvec::ArrayVec;

use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{DropReason, Work};
use crate::node::link::Link;
use crate::node::links::{Handled, Links};
use crate::node::shared::Shared;
use crate::route::bonchi::{Noticed, Notices, Shelf};
use crate::wire::bonchi::{Digest, MAX_DIGESTS};
use crate::wire::vendor::{Digests, NOTICES, PULL};
use crate::wire::{Frame, Guid};

/// Notices gather for this long. Then they go once they are worth a packet's headers, or can share a
/// packet with queries, or have waited the longest.
const GATHER: Duration = Duration::from_secs(1);
const WORTH_A_PACKET: usize = 16;
const LONGEST_WAIT: Duration = Duration::from_secs(4);
/// How long the kept branch has to deliver after a notice, on top of a few batch delays.
const GRACE: Duration = Duration::from_millis(400);
/// After a pull the link floods for this long. Where rules keep failing, they cost little more than that.
const FLOOD_AFTER_PULL: Duration = Duration::from_secs(2);

fn notices_of(links: &mut Links, id: LinkId) -> Result<&mut Notices, DropReason> {
    links.bonchi_mut(id)?.notices.as_mut().ok_or(DropReason::Unexpected)
}

/// Sends the notices that have gathered, if it is time.
pub(in crate::node) fn tell(links: &mut Links, to: LinkId) {
    let now = links.now();
    let Some(Link { bonchi: Some(bonchi), egress, .. }) = links.open_mut(to) else { return };
    let Some(notices) = &mut bonchi.notices else { return };
    let (count, since) = notices.untold();
    let is_cheap = count >= WORTH_A_PACKET || egress.due() != Tick::NEVER;
    if count == MAX_DIGESTS || (count > 0 && now - since >= if is_cheap { GATHER } else { LONGEST_WAIT }) {
        let digests: ArrayVec<_, MAX_DIGESTS> = notices.take_untold().collect();
        links.send_advice(to, |out| Digests::write(NOTICES, &digests, out));
    }
}

pub(in crate::node) fn on_notices(
    shared: &Shared,
    links: &mut Links,
    from: LinkId,
    digests: Digests<'_>,
) -> Handled {
    let now = links.now();
    links.bonchi_mut(from)?.note_brought(now);
    notices_of(links, from)?;
    for digest in digests.iter() {
        if is_missing(shared, links, from, digest) {
            notices_of(links, from)?.wait_for(now, digest);
        }
    }
    links.charge(Work::of_deliveries(8 * digests.iter().len()));
    pull_missing(shared, links, from);
    Ok(())
}

/// A notice of a query that we have is the duplicate that a flood would have brought, and DCMA counts it so.
fn is_missing(shared: &Shared, links: &mut Links, from: LinkId, digest: Digest) -> bool {
    let now = links.now();
    let noticed = shared.bonchi().map(|memory| memory.heard.weigh(now, digest));
    if let Some(Noticed::Duplicate { route }) = noticed {
        links.ledger.later_copy(from, route.and_then(|route| shared.routes.also_has(now, route, from)));
    }
    noticed == Some(Noticed::Missing)
}

/// Asks for the queries that the neighbour has withheld and that have not come in time.
pub(in crate::node) fn pull_missing(shared: &Shared, links: &mut Links, from: LinkId) {
    let (now, grace) = (links.now(), GRACE + 4 * shared.config.batch_delay);
    let mut missing = ArrayVec::<Digest, MAX_DIGESTS>::new();
    while !missing.is_full()
        && let Ok(notices) = notices_of(links, from)
        && let Some(digest) = notices.take_overdue(|since| now - since >= grace)
    {
        missing.extend(is_missing(shared, links, from, digest).then_some(digest));
    }
    if !missing.is_empty()
        && let Ok(bonchi) = links.bonchi_mut(from)
    {
        bonchi.no_stops_until = now + FLOOD_AFTER_PULL;
        links.journal.tallies.bonchi_pulls += missing.len() as u64;
        links.send_vendor_with(from, Guid::default(), |out| Digests::write(PULL, &missing, out));
    }
}

/// Sends the copies that the neighbour has missed, and forgets the rules that withheld them.
pub(in crate::node) fn on_pull(
    links: &mut Links,
    shelf: &mut Shelf,
    from: LinkId,
    digests: Digests<'_>,
) -> Handled {
    for digest in digests.iter() {
        links.charge(Work::of_deliveries(64));
        let withheld = notices_of(links, from)?.pull(digest);
        let rules = &mut links.bonchi_mut(from)?.rules;
        let Some(withheld) = withheld else {
            // We no longer know which rule it was.
            rules.reset(None);
            continue;
        };
        withheld.rule.into_iter().for_each(|rule| rules.remove(rule));
        if let Some(query) = shelf.get(withheld.place).map(Frame::whole) {
            links.send_request(from, withheld.source, query.header(), |out| {
                out.extend_from_slice(query.payload())
            });
        }
    }
    Ok(())
}
