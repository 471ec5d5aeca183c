//! Out-of-band hits, as the responder: offer them, and send what is claimed.
//!
//! Hits that are not claimed, or that a budget holds back, go back along the query's route. So a
//! searcher whose UDP does not work gets them late, but gets them.

use std::net::SocketAddr;
use std::time::Duration;

use super::outlet::{Outlet, Purpose};
use super::{Datagram, Errand, LEAST_PORT, Task};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::DropReason;
use crate::node::links::{Handled, Links};
use crate::node::mail::Mail;
use crate::node::replies;
use crate::node::shared::Shared;
use crate::wire::datagram::{UdpVendor, cut_hit, return_address};
use crate::wire::{Frames, Guid, Header, Hit, Kind, Query};

/// Every servent claims at once, so this is many round trips.
const CLAIM_WAIT: Duration = Duration::from_secs(3);
/// How many queries have hits waiting. Beyond that, hits go by the links.
const MAX_HELD: usize = 256;
/// In a claim.
const ALL_RESULTS: u8 = 255;

/// Sends our whole `hits` for a query that came by `to`, out of band if it asks for that and can have it.
pub(in crate::node) fn send_hits(
    shared: &Shared,
    links: &mut Links,
    mail: &mut Mail,
    to: LinkId,
    header: Header,
    query: &Query<'_>,
    hits: &[u8],
) {
    if hits.is_empty() {
        return;
    }
    if let Some(peer) = searcher(shared, links, to, header, query) {
        return mail.post_errand(Errand { task: Task::Offer, link: to, peer, messages: hits });
    }
    for hit in Frames(hits) {
        match to.endpoint() {
            Some(_) => replies::route(mail, to, LinkId::LOCAL, hit),
            None => {
                links.send_reply(to, LinkId::LOCAL, hit.header(), |out| out.extend_from_slice(hit.payload()))
            }
        }
    }
}

/// Where to make the offer, if there is to be one.
fn searcher(
    shared: &Shared,
    links: &Links,
    via: LinkId,
    header: Header,
    query: &Query<'_>,
) -> Option<SocketAddr> {
    let searcher = SocketAddr::V4(return_address(header.guid));
    if !shared.config.udp || !query.takes_offers() || searcher.port() < LEAST_PORT {
        return None;
    }
    // A GUESS query has been checked to name its own sender.
    let Some(link) = links.get(via) else { return Some(searcher) };
    let is_near = header.hops == 0 || link.listens == Some(searcher) || link.advertised == searcher;
    // Without a proxy, only the route of our hit can bring a push.
    let needs_route = shared.reachability.needs_push() && shared.push_proxies().is_empty();
    let is_allowed = shared.overlay.lock().reach.allows_learnt(searcher, link.opening.peer.ip());
    (is_allowed && !is_near && !needs_route).then_some(searcher)
}

#[derive(Debug)]
struct Held {
    guid: Guid,
    searcher: SocketAddr,
    /// The way that the query came.
    via: LinkId,
    /// The whole messages that are still to go.
    hits: Vec<u8>,
    /// `None` once they are claimed.
    offered_until: Option<Tick>,
}

impl Held {
    /// Sends one datagram, and returns whether there are more.
    fn send_next(&mut self, links: &mut Links, mail: &mut Mail, outlet: &mut Outlet) -> bool {
        let Some(hit) = Frames(&self.hits).next() else { return false };
        let header = Header { ttl: 1, ..hit.header() };
        if outlet.send_message(links, Purpose::Arranged, self.searcher, header, hit.payload()).is_err() {
            send_in_band(links, mail, self.via, &self.hits);
            return false;
        }
        links.journal.tallies.udp_hits_sent += 1;
        self.hits.drain(..hit.bytes().len());
        !self.hits.is_empty()
    }
}

/// A GUESS client would take hits that it has not claimed for spam, so it gets none.
fn send_in_band(links: &mut Links, mail: &mut Mail, via: LinkId, hits: &[u8]) {
    links.journal.tallies.offers_given_up += 1;
    if via.endpoint().is_none() {
        Frames(hits).for_each(|hit| replies::route(mail, via, LinkId::LOCAL, hit));
    }
}

#[derive(Debug, Default)]
pub(super) struct Offers {
    held: Vec<Held>,
}

impl Offers {
    pub fn offer(
        &mut self,
        shared: &Shared,
        links: &mut Links,
        mail: &mut Mail,
        outlet: &mut Outlet,
        Errand { link: via, peer: searcher, messages: hits, .. }: Errand<'_>,
    ) -> Handled {
        let guid = Frames(hits).next().ok_or(DropReason::Malformed)?.header().guid;
        let counts = Frames(hits).filter_map(|hit| Hit::parse(hit.payload()).ok()).map(|hit| hit.count);
        let results = counts.fold(0, u8::saturating_add);
        let offer = UdpVendor::Offer { results, open: shared.reachability.is_udp_open() };
        let header = Header::new(guid, Kind::VENDOR, 1);
        if self.held.len() < MAX_HELD
            && outlet.send(links, Purpose::Arranged, searcher, header, |out| offer.write(out)).is_ok()
        {
            links.journal.tallies.offers_sent += 1;
            let offered_until = Some(links.now() + CLAIM_WAIT);
            self.held.push(Held { guid, searcher, via, hits: hits.to_vec(), offered_until });
        } else {
            send_in_band(links, mail, via, hits);
        }
        Ok(())
    }

    /// Only the address in the GUID can claim, and only once.
    pub fn on_claim(
        &mut self,
        links: &mut Links,
        mail: &mut Mail,
        outlet: &mut Outlet,
        Datagram { from, frame }: Datagram<'_>,
        results: u8,
        token: &[u8],
    ) -> Handled {
        let is_it = |held: &Held| {
            held.guid == frame.header().guid && held.searcher == from && held.offered_until.is_some()
        };
        let at = self.held.iter().position(is_it).ok_or(DropReason::Unexpected)?;
        let held = &mut self.held[at];
        let mut wanted = if results == ALL_RESULTS { usize::MAX } else { results.into() };
        let mut claimed = Vec::new();
        for hit in Frames(&held.hits) {
            wanted -= cut_hit(hit, wanted, Some(token), &mut claimed)?;
        }
        held.hits = claimed;
        held.offered_until = None;
        if !held.send_next(links, mail, outlet) {
            self.held.swap_remove(at);
        }
        Ok(())
    }

    /// Sends one datagram for each claim, which paces them, and gives up on offers that got none.
    pub fn tend(&mut self, links: &mut Links, mail: &mut Mail, outlet: &mut Outlet) {
        self.held.retain_mut(|held| match held.offered_until {
            None => held.send_next(links, mail, outlet),
            Some(until) if links.now() < until => true,
            Some(_) => {
                send_in_band(links, mail, held.via, &held.hits);
                false
            }
        });
    }
}
