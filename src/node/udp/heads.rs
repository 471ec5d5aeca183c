//! HEAD pings: whether we have a file, and how busy we are.

use std::net::IpAddr;

use super::Datagram;
use super::outlet::{Outlet, Purpose};
use crate::base::bucket::Allowance;
use crate::base::link_id::LinkId;
use crate::catalog::Catalog;
use crate::flow::DropReason;
use crate::node::links::{Handled, Links};
use crate::node::mail::Mail;
use crate::node::replies;
use crate::node::shared::Shared;
use crate::overlay::may_dial;
use crate::wire::datagram::{HeadPing, Holding};
use crate::wire::{Frame, Header, Kind, Sha1Urn};

/// The ways back for HEAD pongs are in the route table under a type byte that no other request uses.
pub(super) const ROUTES: Kind = Kind::STANDARD_VENDOR;
/// The pings that one link may have us answer.
const LINK_PINGS: Allowance = Allowance { per_second: 10.0, burst: 100.0 };
/// The longest pong of a neighbour's that we pass on to a stranger.
const MAX_PONG: usize = 256;

/// Without uploads to ask, we go by the catalog.
fn holding(shared: &Shared, catalog: &Catalog, urn: Sha1Urn) -> Option<Holding> {
    if let Some(holdings) = shared.holdings.get() {
        return holdings.holding(urn);
    }
    let mut found = None;
    catalog.answer("", Some(urn), 1, |_| found = Some(Holding::default()));
    found
}

fn write_pong(shared: &Shared, catalog: &Catalog, ping: HeadPing, asker: IpAddr, out: &mut Vec<u8>) {
    let mut holding = holding(shared, catalog, ping.urn);
    if let Some(holding) = &mut holding {
        holding.alternates.retain(|addr| addr.ip() != asker && may_dial(addr.ip(), asker));
    }
    ping.write_pong(out, holding.as_ref(), shared.reachability.needs_push());
}

pub(super) fn on_ping(
    shared: &Shared,
    links: &mut Links,
    outlet: &mut Outlet,
    catalog: &Catalog,
    Datagram { from, frame }: Datagram<'_>,
    ping: HeadPing,
) -> Handled {
    let header = Header::new(frame.header().guid, Kind::VENDOR, 1);
    outlet
        .send(links, Purpose::Unproven, from, header, |out| write_pong(shared, catalog, ping, from.ip(), out))
}

/// A neighbour asks, for itself or as our push proxy.
pub(super) fn on_link_ping(
    shared: &Shared,
    links: &mut Links,
    catalog: &Catalog,
    from: LinkId,
    frame: Frame<'_>,
    ping: HeadPing,
) -> Handled {
    let now = links.now();
    let link = links.get_mut(from).ok_or(DropReason::LinkGone)?;
    if ping.target.is_some_and(|target| target != shared.setup.servent_id) {
        return Err(DropReason::NoRoute);
    } else if !link.rations.answers.try_spend(now, LINK_PINGS, 1.0) {
        return Err(DropReason::RateLimited);
    }
    let (asker, header) = (link.opening.peer.ip(), Header::new(frame.header().guid, Kind::VENDOR, 1));
    links.send_reply(from, LinkId::LOCAL, header, |out| write_pong(shared, catalog, ping, asker, out));
    Ok(())
}

/// Returns a neighbour's pong to the host whose ping we passed on, once.
pub(super) fn on_link_pong(
    shared: &Shared,
    links: &Links,
    mail: &mut Mail,
    from: LinkId,
    frame: Frame<'_>,
) -> Handled {
    let guid = frame.header().guid;
    let asker = shared.routes.source(links.now(), guid, ROUTES).ok_or(DropReason::NoRoute)?;
    shared.routes.withdraw(guid, ROUTES);
    if frame.bytes().len() > MAX_PONG {
        return Err(DropReason::Oversized);
    }
    replies::route(mail, asker, from, frame);
    Ok(())
}
