//! Which of our addresses a hit gives, when IPv4 and IPv6 are both in play.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use super::shared::Shared;
use crate::overlay::may_dial;
use crate::wire::{Families, Query};

/// Our place in a hit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub addr: SocketAddr,
    /// For GGEP `6`, beside an IPv4 address with the same port.
    pub also: Option<Ipv6Addr>,
}

/// For a query that came from `peer`, who knows us as `known`. `None` if the searcher could not call us.
pub(super) fn place_for(
    shared: &Shared,
    known: SocketAddr,
    peer: IpAddr,
    searcher: Families,
) -> Option<Place> {
    let ours = [Some(known), other_address(shared, !known.is_ipv4(), peer)];
    let [ipv4, ipv6] =
        [true, false].map(|ipv4| ours.into_iter().flatten().find(|addr| addr.is_ipv4() == ipv4));
    let alone = |addr| Place { addr, also: None };
    match (ipv4, ipv6, searcher) {
        (_, ipv6, Families::Ipv6) => ipv6.map(alone),
        (Some(addr), Some(SocketAddr::V6(ipv6)), _) if addr.port() == ipv6.port() => {
            Some(Place { addr, also: Some(*ipv6.ip()) })
        }
        (Some(addr), ..) => Some(alone(addr)),
        // Not every servent says `I6`, so a query that came over IPv6 counts as one that does.
        (None, ipv6, _) => ipv6.filter(|_| searcher == Families::Both || peer.is_ipv6()).map(alone),
    }
}

/// Our address in the family that `peer` has not been told of, if it is no more private than the peer.
fn other_address(shared: &Shared, ipv4: bool, peer: IpAddr) -> Option<SocketAddr> {
    let listener = shared.setup.listener_for(ipv4)?;
    let agreed = shared.overlay.lock().own_address.agreed(ipv4);
    let bound = Some(listener.ip()).filter(|ip| !ip.is_unspecified());
    let ip = agreed.or(bound).or_else(|| shared.reachability.local_in_family(ipv4))?;
    may_dial(ip, peer).then_some(SocketAddr::new(ip, listener.port()))
}

/// A query of our own with GGEP `I6`, if we have IPv6. Without it, hosts that have nothing else
/// would not answer.
pub(super) fn welcoming_ipv6(shared: &Shared, payload: &[u8]) -> Option<Vec<u8>> {
    let query = Query::parse(payload).ok()?;
    shared.reachability.local_in_family(false)?;
    let has_ipv4 =
        shared.reachability.local_in_family(true).is_some() || shared.setup.listener_for(true).is_some();
    let only_ipv6: &[u8] = if has_ipv4 || shared.setup.listening.is_empty() { &[] } else { &[1] };
    let mut edited = Vec::new();
    query.write_edited(&mut edited, |id| id != b"I6", |block| block.add(b"I6", only_ipv6));
    Some(edited)
}
