//! Vendor messages.

use std::net::{SocketAddr, SocketAddrV4};

use arrayvec::ArrayVec;

use super::{Event, Handled, Node};
use crate::base::bucket::Allowance;
use crate::base::link_id::LinkId;
use crate::flow::DropReason;
use crate::overlay::{Dial, Role, may_dial};
use crate::route::bonchi::Reset;
use crate::wire::vendor::{self, Selector, Supported, Vendor};
use crate::wire::{Frame, Guid, MAX_PROXIES, ServentId};

/// Messages that cost us an answer or a call, on one link.
const ANSWERS: Allowance = Allowance { per_second: 10.0, burst: 100.0 };
const CONNECT_BACKS: Allowance = Allowance { per_second: 1.0 / 60.0, burst: 3.0 };

const AS_ULTRAPEER: &[Selector] = &[
    vendor::HOPS_FLOW,
    vendor::CONNECT_BACK,
    vendor::STATUS_REQUEST,
    vendor::STATUS_RESPONSE,
    vendor::PROXY_REQUEST,
];
const AS_LEAF: &[Selector] =
    &[vendor::HOPS_FLOW, vendor::CONNECT_BACK, vendor::STATUS_REQUEST, vendor::PROXY_ACK];

/// What one link has told us by vendor messages.
#[derive(Debug, Default)]
pub(super) struct VendorLink {
    pub takes_status_requests: bool,
    pub takes_status_responses: bool,
    /// The leaf's servent id, once we are its push proxy.
    pub proxied: Option<ServentId>,
    asked_to_proxy: bool,
    /// Where this ultrapeer takes requests for pushes to us.
    proxy: Option<SocketAddrV4>,
    answers: crate::base::bucket::Bucket,
    connect_backs: crate::base::bucket::Bucket,
}

impl Node {
    pub(super) fn announce_vendor_messages(&mut self, to: LinkId) {
        let (guid, supported) =
            (self.new_guid(), if self.shared.config.is_ultrapeer() { AS_ULTRAPEER } else { AS_LEAF });
        self.send_vendor_with(to, guid, |out| Supported::write(supported, out));
    }

    pub(super) fn on_vendor(&mut self, from: LinkId, frame: Frame<'_>) -> Handled {
        let (now, header) = (self.cx.now, frame.header());
        let message = Vendor::parse(frame.payload())?.ok_or(DropReason::UnknownType)?;
        let link = self.links.get_mut(from).filter(|_| header.hops == 0).ok_or(DropReason::Unexpected)?;
        if matches!(message, Vendor::StatusRequest | Vendor::ProxyRequest)
            && !link.vendor.answers.try_spend(now, ANSWERS, 1.0)
        {
            return Err(DropReason::RateLimited);
        }
        match message {
            Vendor::Supported(list) => {
                link.vendor.takes_status_requests = list.contains(vendor::STATUS_REQUEST);
                link.vendor.takes_status_responses = list.contains(vendor::STATUS_RESPONSE);
                let wants_proxy = self.shared.config.firewalled && !self.shared.config.is_ultrapeer();
                if wants_proxy && list.contains(vendor::PROXY_REQUEST) && !link.vendor.asked_to_proxy {
                    link.vendor.asked_to_proxy = true;
                    self.send_vendor(from, Guid(self.shared.setup.servent_id.0), &Vendor::ProxyRequest);
                }
            }
            Vendor::HopsFlow(limit) => link.hops_limit = limit,
            Vendor::ConnectBack(port) => {
                let addr = SocketAddr::new(link.opening.peer.ip(), port);
                if !self.shared.overlay.lock().reach.allows_learnt(addr, addr.ip()) {
                    return Err(DropReason::Blocked);
                } else if !link.vendor.connect_backs.try_spend(now, CONNECT_BACKS, 1.0) {
                    return Err(DropReason::RateLimited);
                }
                self.events.push_back(Event::Dial(Dial::ConnectBack(addr)));
            }
            Vendor::StatusRequest => {
                let kept = self.shared.overlay.lock().own_searches.kept(header.guid);
                self.send_vendor(from, header.guid, &Vendor::StatusResponse(kept));
            }
            Vendor::StatusResponse(kept) => self.searches.guide(from, header.guid, kept),
            Vendor::ProxyRequest if link.role == Role::Leaf => self.become_proxy(from, header.guid),
            Vendor::ProxyAck(addr @ SocketAddr::V4(proxy)) if link.vendor.asked_to_proxy => {
                link.vendor.proxy = may_dial(addr.ip(), link.opening.peer.ip()).then_some(proxy);
            }
            Vendor::ProxyRequest | Vendor::ProxyAck(_) => return Err(DropReason::Unexpected),
            Vendor::Stop { redundant, kept } => return self.on_stop(from, &redundant, &kept),
            Vendor::Reset { radius, lost } => return self.on_reset(from, Reset { radius, lost }),
            Vendor::Neighbours(list) => return self.on_neighbour_list(from, list),
            Vendor::Walk { steps_left, hops, query } => {
                return self.on_walk(from, header.guid, steps_left, hops, query);
            }
        }
        Ok(())
    }

    /// Our push proxies among this worker's links.
    pub(super) fn proxies(&self) -> ArrayVec<SocketAddrV4, MAX_PROXIES> {
        self.peers.iter().filter_map(|&id| self.links.get(id)?.vendor.proxy).take(MAX_PROXIES).collect()
    }

    fn become_proxy(&mut self, leaf: LinkId, guid: Guid) {
        // The acknowledgement has no room for an IPv6 address.
        let Some(link) = self.links.get_mut(leaf).filter(|link| link.advertised.is_ipv4()) else { return };
        let (servent, addr) = (Some(ServentId(guid.0)), link.advertised);
        link.vendor.proxied = servent;
        if let Some(neighbour) = self.shared.overlay.lock().roster.get_mut(leaf) {
            neighbour.proxied = servent;
        }
        self.renew_proxy_route(leaf);
        self.send_vendor(leaf, guid, &Vendor::ProxyAck(addr));
    }

    /// Pushes must find a proxied leaf even if it has sent no hit of late.
    pub(super) fn renew_proxy_route(&mut self, leaf: LinkId) {
        if let Some(link) = self.links.open_mut(leaf)
            && let Some(servent) = link.vendor.proxied
        {
            self.shared.routes.learn_servent(self.cx.now, servent, leaf, &mut link.inflow.pressure);
        }
    }
}
