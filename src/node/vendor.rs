//! Vendor messages: which we take, and those that concern only the link itself.

use std::net::SocketAddr;

use super::journal::Event;
use super::links::{Handled, Links};
use super::shared::Shared;
use super::udp;
use crate::base::bucket::Allowance;
use crate::base::link_id::LinkId;
use crate::flow::DropReason;
use crate::overlay::Dial;
use crate::wire::Frame;
use crate::wire::vendor::{self, Features, Selector, Supported, Vendor};

/// Messages that cost us an answer or a call, on one link.
const ANSWERS: Allowance = Allowance { per_second: 10.0, burst: 100.0 };
const CONNECT_BACKS: Allowance = Allowance { per_second: 1.0 / 60.0, burst: 3.0 };

const AS_ULTRAPEER: &[Selector] = &[
    vendor::HOPS_FLOW,
    vendor::CONNECT_BACK,
    vendor::STATUS_REQUEST,
    vendor::STATUS_RESPONSE,
    vendor::PROXY_REQUEST,
    vendor::PROXY_ACK,
];
const AS_LEAF: &[Selector] =
    &[vendor::HOPS_FLOW, vendor::CONNECT_BACK, vendor::STATUS_REQUEST, vendor::PROXY_ACK];

/// Tells a neighbour which vendor messages we take, and which features we have.
pub(super) fn announce(shared: &Shared, links: &mut Links, to: LinkId) {
    let by_role = if shared.config.is_ultrapeer() { AS_ULTRAPEER } else { AS_LEAF };
    let supported = [by_role, udp::supported(shared)].concat();
    let guid = links.new_guid();
    links.send_vendor_with(to, guid, |out| Supported::write(&supported, out));
    let guid = links.new_guid();
    links.send_vendor_with(to, guid, |out| Features::write(&[vendor::WHATS_NEW], out));
}

/// The message, if we know it and the link may send it.
pub(super) fn admit<'a>(links: &mut Links, from: LinkId, frame: Frame<'a>) -> Result<Vendor<'a>, DropReason> {
    let now = links.now();
    let message = Vendor::parse(frame.payload())?.ok_or(DropReason::UnknownType)?;
    let link = links.get_mut(from).filter(|_| frame.header().hops == 0).ok_or(DropReason::Unexpected)?;
    let costs_an_answer =
        matches!(message, Vendor::StatusRequest | Vendor::ProxyRequest | Vendor::Features(_));
    if costs_an_answer && !link.rations.answers.try_spend(now, ANSWERS, 1.0) {
        return Err(DropReason::RateLimited);
    }
    Ok(message)
}

pub(super) fn on_supported(links: &mut Links, from: LinkId, list: Supported<'_>) {
    if let Some(link) = links.get_mut(from) {
        link.vendor.offers_proxy = list.contains(vendor::PROXY_REQUEST);
        link.vendor.takes_status_requests = list.contains(vendor::STATUS_REQUEST);
        link.vendor.takes_status_responses = list.contains(vendor::STATUS_RESPONSE);
    }
}

/// Notes whether the neighbour answers "what's new?", and whether it is an active DHT node.
pub(super) fn on_features(shared: &Shared, links: &mut Links, from: LinkId, list: Features<'_>) {
    let Some(link) = links.get_mut(from) else { return };
    link.vendor.knows_whats_new = list.contains(vendor::WHATS_NEW);
    if list.contains(*b"ADHT")
        && let Some(addr) = link.listens
    {
        shared.learn_dht_seed(addr, link.opening.peer.ip());
    }
}

pub(super) fn on_hops_flow(links: &mut Links, from: LinkId, limit: u8) {
    if let Some(link) = links.get_mut(from) {
        link.hops_limit = limit;
    }
}

pub(super) fn on_connect_back(shared: &Shared, links: &mut Links, from: LinkId, port: u16) -> Handled {
    let now = links.now();
    let link = links.get_mut(from).ok_or(DropReason::LinkGone)?;
    let addr = SocketAddr::new(link.opening.peer.ip(), port);
    if !shared.overlay.lock().reach.allows_learnt(addr, addr.ip()) {
        return Err(DropReason::Blocked);
    }
    if !link.rations.connect_backs.try_spend(now, CONNECT_BACKS, 1.0) {
        return Err(DropReason::RateLimited);
    }
    links.journal.emit(Event::Dial(Dial::ConnectBack(addr)));
    Ok(())
}
