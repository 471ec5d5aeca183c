//! Hits, and the way back that pongs and pushes share with them.

use super::envelope::Envelope;
use super::journal::Event;
use super::links::{Handled, Links};
use super::mail::Mail;
use super::shared::Shared;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::DropReason;
use crate::overlay::{Blocklist, Role};
use crate::wire::{Frame, Guid, Header, Hit, Kind, Pong, ggep};

/// The largest payload of a hit, and the most GGEP on a ping, pong or push, that gtk-gnutella takes.
const MAX_HIT: usize = 16 * 1024;
const MAX_GGEP: usize = 1536;
const PUSH_LEN: usize = 26;

pub(super) fn on_hit(
    shared: &Shared,
    links: &mut Links,
    mail: &mut Mail,
    blocklist: &Blocklist,
    from: LinkId,
    frame: Frame<'_>,
) -> Handled {
    check_relayable(frame)?;
    let (now, hit) = (links.now(), Hit::parse(frame.payload())?);
    if blocklist.contains(hit.addr.ip()) {
        return Err(DropReason::Blocked);
    }
    let to = way_back(shared, now, from, frame.header().guid, Kind::QUERY)?;
    let link = links.get_mut(from).ok_or(DropReason::LinkGone)?;
    shared.routes.learn_servent(now, hit.servent, from, &mut link.pressure);
    route(mail, to, from, frame);
    Ok(())
}

/// Fails for a ping, pong, push or hit that gtk-gnutella would hold against us, its relay.
pub(super) fn check_relayable(frame: Frame<'_>) -> Handled {
    let (fields, most) = match frame.header().kind {
        Kind::PING => (0, MAX_GGEP),
        Kind::PONG => (Pong::LEN, Pong::LEN + MAX_GGEP),
        Kind::PUSH => (PUSH_LEN, PUSH_LEN + MAX_GGEP),
        _ => (frame.payload().len(), MAX_HIT),
    };
    if frame.payload().len() > most {
        return Err(DropReason::Oversized);
    }
    let mut rest = frame.payload().get(fields..).ok_or(DropReason::Malformed)?;
    while !rest.is_empty() {
        rest = &rest[ggep::block_len(rest)?..];
    }
    Ok(())
}

/// The link by which the request came that a reply with this GUID answers.
pub(super) fn way_back(
    shared: &Shared,
    now: Tick,
    from: LinkId,
    guid: Guid,
    request: Kind,
) -> Result<LinkId, DropReason> {
    let to = shared.routes.source(now, guid, request);
    to.filter(|&to| to == LinkId::LOCAL || (to != from && shared.config.is_ultrapeer()))
        .ok_or(DropReason::NoRoute)
}

pub(super) fn route(mail: &mut Mail, to: LinkId, source: LinkId, reply: Frame<'_>) {
    mail.post(to.worker(), &Envelope::Reply { to, source, reply });
}

/// The reply, if it is a hit for us or for one of our leaves.
pub(super) fn hit_for_a_searcher<'a>(links: &Links, to: LinkId, reply: Frame<'a>) -> Option<Hit<'a>> {
    let searches_here = to == LinkId::LOCAL || links.get(to).is_some_and(|link| link.role == Role::Leaf);
    (searches_here && reply.header().kind == Kind::HIT).then(|| Hit::parse(reply.payload()).ok())?
}

/// Puts a reply on one of this worker's links. Only here is it known whether that is a leaf,
/// which gets a reply even with no TTL left. The reply leaves with `guid`.
pub(super) fn deliver(
    shared: &Shared,
    links: &mut Links,
    to: LinkId,
    source: LinkId,
    guid: Guid,
    reply: Frame<'_>,
) {
    let (now, header) = (links.now(), Header { guid, ..reply.header() });
    if to == LinkId::LOCAL {
        return take_own_hit(shared, links, source, reply);
    }
    let is_spent = header.ttl <= 1 && links.open_mut(to).is_some_and(|link| link.role != Role::Leaf);
    let is_too_far = header.hops >= shared.config.reply_reach() - 1;
    if (is_spent || is_too_far) && !was_walked(shared, now, header) {
        return links.count_drop(DropReason::TtlExpired);
    }
    let header = if source == LinkId::LOCAL { header } else { header.relayed() };
    links.send_reply(to, source, shared.config.trimmed_reply(header), |out| {
        out.extend_from_slice(reply.payload())
    });
}

fn take_own_hit(shared: &Shared, links: &mut Links, source: LinkId, hit: Frame<'_>) {
    match shared.sender(source) {
        Some(via) => links.journal.emit(Event::Hit { message: hit.bytes().to_vec(), via }),
        None => links.count_drop(DropReason::LinkGone),
    }
}

/// A walk is longer than any TTL, so its hits go back whatever theirs is.
fn was_walked(shared: &Shared, now: Tick, reply: Header) -> bool {
    reply.kind == Kind::HIT && shared.routes.source(now, reply.guid, Kind::VENDOR).is_some()
}
