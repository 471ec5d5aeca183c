//! Asking neighbours to call us and to ping us, and pinging those that ask.

use std::net::SocketAddr;

use super::{Errand, Task};
use crate::base::bucket::Allowance;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::DropReason;
use crate::node::link::{Opening, Witness};
use crate::node::links::{Handled, Links};
use crate::node::mail::Mail;
use crate::node::shared::Shared;
use crate::wire::datagram::{UDP_CONNECT_BACK, UdpVendor};
use crate::wire::vendor::{CONNECT_BACK, Supported, Vendor};
use crate::wire::{Guid, Header, Kind};

/// The pings that one link may have us send.
const PINGS_BACK: Allowance = Allowance { per_second: 1.0 / 60.0, burst: 3.0 };
/// How many neighbours are looked at to tell which realm we are part of.
const SAMPLE: usize = 64;

pub(in crate::node) fn on_linked(shared: &Shared, now: Tick, opening: Opening) {
    shared.reachability.on_linked(opening.peer, opening.local);
    review(shared, now);
}

/// Brings the verdicts on whether we can be reached up to date.
pub(super) fn review(shared: &Shared, now: Tick) {
    let overlay = shared.overlay.lock();
    let local = shared.reachability.choose_audience(overlay.roster.all().take(SAMPLE).map(|it| it.addr.ip()));
    drop(overlay);
    let address = local.map(|local| shared.advertised_addr(local));
    // An ultrapeer of gtk-gnutella drops a leaf's query that names another address than the
    // leaf's handshake did, and behind a router that may have changed since.
    let is_settled = shared.config.is_ultrapeer()
        || shared.config.advertise.is_some()
        || address.map(|addr| addr.ip()) == local.map(|addr| addr.ip());
    shared.reachability.review(now, address, is_settled);
}

pub(in crate::node) fn on_supported(shared: &Shared, links: &mut Links, from: LinkId, list: Supported<'_>) {
    let Some(link) = links.get_mut(from) else { return };
    link.udp.connect_backs =
        Witness { calls: list.contains(CONNECT_BACK), pings: list.contains(UDP_CONNECT_BACK) };
    // The side that was called waits for its next round. If both asked at once, each would write to
    // the other before the other's ping came, and neither ping would prove anything.
    if link.opening.dial.is_some() || !shared.reachability.verdicts().tested {
        ask(shared, links, from);
    }
}

/// Asks the neighbours that a test still needs. It starts anywhere, so that one which never answers
/// is not chosen every time.
pub(super) fn ask_witnesses(shared: &Shared, links: &mut Links) {
    let slots = links.slot_count();
    if slots > 0 && shared.reachability.wants_witness(links.now()) {
        let [low, high, ..] = links.new_guid().0;
        let first = usize::from(u16::from_le_bytes([low, high]));
        for slot in first..first + slots {
            if let Some(id) = links.id_at(slot % slots) {
                ask(shared, links, id);
            }
        }
    }
}

fn ask(shared: &Shared, links: &mut Links, id: LinkId) {
    let now = links.now();
    let Some(link) = links.open_mut(id) else { return };
    let (witness, ip, port) = (link.udp.connect_backs, link.opening.peer.ip(), link.advertised.port());
    if witness.calls && shared.reachability.enlist_caller(now, id, ip) {
        let guid = links.new_guid();
        links.send_vendor(id, guid, &Vendor::ConnectBack(port));
    }
    if let Some(guid) = witness.pings.then(|| links.new_guid())
        && shared.reachability.enlist_pinger(now, id, ip, guid)
    {
        links.send_vendor_with(id, guid, |out| UdpVendor::ConnectBack { port, guid: Some(guid) }.write(out));
    }
}

/// Only the link's own address is ever pinged.
pub(super) fn ping_back(links: &mut Links, mail: &mut Mail, from: LinkId, port: u16, guid: Guid) -> Handled {
    let now = links.now();
    let link = links.get_mut(from).ok_or(DropReason::LinkGone)?;
    if !link.udp.pings_back.try_spend(now, PINGS_BACK, 1.0) {
        return Err(DropReason::RateLimited);
    }
    let peer = SocketAddr::new(link.opening.peer.ip(), port);
    let ping = Header::new(guid, Kind::PING, 1).to_bytes(0);
    mail.post_errand(Errand { task: Task::Send, link: from, peer, messages: &ping });
    Ok(())
}
