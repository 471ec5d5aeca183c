//! Pushes, and push proxies: the ultrapeers that take requests for pushes to a firewalled host.

use std::net::SocketAddr;

use super::envelope::{Errand, Task};
use super::journal::Event;
use super::links::{Handled, Links};
use super::mail::Mail;
use super::replies;
use super::shared::Shared;
use crate::base::bucket::Allowance;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::DropReason;
use crate::overlay::{Role, may_dial};
use crate::route::{Arrival, Request};
use crate::wire::vendor::Vendor;
use crate::wire::{Frame, Guid, Header, Kind, Push, ServentId};

/// The calls that one link's pushes may make us place.
const PUSHES: Allowance = Allowance { per_second: 2.0, burst: 16.0 };
const PUSH_TTL: u8 = 7;

pub(super) fn on_push(
    shared: &Shared,
    links: &mut Links,
    mail: &mut Mail,
    from: LinkId,
    frame: Frame<'_>,
) -> Handled {
    replies::check_relayable(frame)?;
    let (now, push) = (links.now(), Push::parse(frame.payload())?);
    let link = links.get_mut(from).ok_or(DropReason::LinkGone)?;
    let request = Request { guid: frame.header().guid, kind: Kind::PUSH, from, spent: false };
    if shared.routes.arrive(now, request, &mut link.pressure) != Arrival::First {
        return Err(DropReason::Duplicate);
    }
    if push.servent != shared.setup.servent_id {
        let to = way_to(shared, now, push.servent).filter(|&to| to != from && shared.config.is_ultrapeer());
        replies::route(mail, to.ok_or(DropReason::NoRoute)?, from, frame);
    } else if !shared.overlay.lock().reach.allows_learnt(push.addr, link.opening.peer.ip()) {
        return Err(DropReason::Blocked);
    } else if link.rations.pushes.try_spend(now, PUSHES, 1.0) {
        links.journal.emit(Event::Push(push));
    } else {
        return Err(DropReason::RateLimited);
    }
    Ok(())
}

/// A neighbour that we proxy comes first, since anyone can put its id in a hit.
pub(super) fn way_to(shared: &Shared, now: Tick, servent: ServentId) -> Option<LinkId> {
    let proxied = shared.overlay.lock().roster.proxied(servent);
    proxied.or_else(|| shared.routes.servent(now, servent))
}

/// Sends a push along the route of the servent's hit, and by UDP to each of `hosts`. All copies have
/// one GUID, so that it calls once.
pub(super) fn send_own(
    shared: &Shared,
    links: &mut Links,
    mail: &mut Mail,
    push: Push,
    hosts: &[SocketAddr],
) {
    let way = way_to(shared, links.now(), push.servent);
    if way.is_none() && hosts.is_empty() {
        return links.count_drop(DropReason::NoRoute);
    }
    let header = Header::new(links.new_guid(), Kind::PUSH, PUSH_TTL);
    let post = |_: &mut Links, message: &[u8]| {
        way.into_iter().for_each(|to| replies::route(mail, to, LinkId::LOCAL, Frame::whole(message)));
        for &peer in hosts.iter().filter(|&&host| way.is_none() || LinkId::of_endpoint(host) != way) {
            mail.post_errand(Errand { task: Task::Send, link: LinkId::LOCAL, peer, messages: message });
        }
    };
    links.compose(header, |out| push.write(out), post);
}

/// While our hits ask for a push, asks an ultrapeer to be our proxy, unless we have enough.
pub(super) fn ask_for_proxy(shared: &Shared, links: &mut Links, ultrapeer: LinkId) {
    if let Some(link) = links.get_mut(ultrapeer)
        && link.vendor.offers_proxy
        && link.role != Role::Leaf
        && !link.vendor.asked_to_proxy
        && shared.reachability.needs_push()
        && !shared.push_proxies().is_full()
    {
        link.vendor.asked_to_proxy = true;
        links.send_vendor(ultrapeer, Guid(shared.setup.servent_id.0), &Vendor::ProxyRequest);
    }
}

pub(super) fn on_proxy_ack(shared: &Shared, links: &Links, from: LinkId, addr: SocketAddr) -> Handled {
    let link = links.get(from).filter(|link| link.vendor.asked_to_proxy).ok_or(DropReason::Unexpected)?;
    let SocketAddr::V4(proxy) = addr else { return Err(DropReason::Unexpected) };
    if let Some(neighbour) = shared.overlay.lock().roster.get_mut(from) {
        neighbour.our_proxy = may_dial(addr.ip(), link.opening.peer.ip()).then_some(proxy);
    }
    Ok(())
}

/// The request's GUID is the neighbour's servent id. Only an ultrapeer that can be reached is any use to it.
pub(super) fn on_proxy_request(shared: &Shared, links: &mut Links, from: LinkId, guid: Guid) -> Handled {
    let addr =
        links.get(from).filter(|_| shared.config.is_ultrapeer()).ok_or(DropReason::Unexpected)?.advertised;
    // The acknowledgement has no room for an IPv6 address.
    let is_fit = addr.is_ipv4() && !shared.reachability.needs_push();
    if is_fit && shared.overlay.lock().roster.grant_proxy(from, ServentId(guid.0)) {
        links.send_vendor(from, guid, &Vendor::ProxyAck(addr));
    }
    Ok(())
}
