//! Out-of-band hits, as the searcher: claim what is offered, and take only what was claimed.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::outlet::{Outlet, Purpose};
use super::{Datagram, Errand, Task};
use crate::base::link_id::LinkId;
use crate::base::secret::Secret;
use crate::base::tick::Tick;
use crate::flow::DropReason;
use crate::node::links::{Handled, Links};
use crate::node::mail::Mail;
use crate::node::shared::Shared;
use crate::overlay::Role;
use crate::wire::datagram::{UdpVendor, token_of};
use crate::wire::vendor::STOP_QUERY;
use crate::wire::{Guid, Header, Hit, Kind};

/// gtk-gnutella sends a datagram every few seconds, so its hits can take over a minute.
const LIFETIME: Duration = Duration::from_secs(150);
/// Open claims, in all and for one search. More offers go unclaimed, so forged ones displace nothing.
const MAX_CLAIMS: usize = 8192;
const PER_SEARCH: usize = 256;
/// One more would mean "all".
const MAX_RESULTS: u8 = 254;

#[derive(Debug)]
struct Claim {
    token: [u8; 8],
    results_left: u8,
    until: Tick,
}

#[derive(Debug)]
pub(super) struct Claims {
    shared: Arc<Shared>,
    secret: Secret,
    /// The claims of each search, by the responder's address.
    open: BTreeMap<Guid, BTreeMap<SocketAddr, Claim>>,
    count: usize,
}

impl Claims {
    pub fn new(shared: &Arc<Shared>) -> Claims {
        let secret = shared.setup.secret("claims");
        Claims { shared: shared.clone(), secret, open: BTreeMap::new(), count: 0 }
    }

    /// Claims for a search of our own that still runs. For a leaf's, the leaf's worker decides.
    pub fn on_offer(
        &mut self,
        links: &mut Links,
        mail: &mut Mail,
        outlet: &mut Outlet,
        offer: Datagram<'_>,
    ) -> Handled {
        let guid = offer.frame.header().guid;
        let owner = self.shared.routes.source(links.now(), guid, Kind::QUERY).ok_or(DropReason::NoRoute)?;
        let overlay = self.shared.overlay.lock();
        let is_live = owner == LinkId::LOCAL && overlay.own_searches.kept(guid) != STOP_QUERY;
        let is_leafs = overlay.roster.get(owner).is_some_and(|it| it.role == Role::Leaf);
        drop(overlay);
        if is_leafs {
            mail.post_errand(Errand {
                task: Task::Weigh,
                link: owner,
                peer: offer.from,
                messages: offer.frame.bytes(),
            });
            return Ok(());
        }
        if is_live { self.claim(links, outlet, offer) } else { Err(DropReason::Unexpected) }
    }

    pub fn claim(&mut self, links: &mut Links, outlet: &mut Outlet, offer: Datagram<'_>) -> Handled {
        let (from, guid) = (offer.from, offer.frame.header().guid);
        let Some(UdpVendor::Offer { results: results @ 1.., .. }) = UdpVendor::parse(offer.frame.payload())?
        else {
            return Err(DropReason::Malformed);
        };
        let earlier = self.open.get(&guid);
        if earlier.is_some_and(|claims| claims.contains_key(&from)) {
            return Err(DropReason::Duplicate);
        } else if self.count >= MAX_CLAIMS || earlier.is_some_and(|claims| claims.len() >= PER_SEARCH) {
            return Err(DropReason::RateLimited);
        }
        let results = results.min(MAX_RESULTS);
        let token = self.secret.of((from, guid, results)).to_le_bytes();
        let claim = UdpVendor::Claim { results, token: token.into_iter().collect() };
        outlet.send(links, Purpose::Arranged, from, Header::new(guid, Kind::VENDOR, 1), |out| {
            claim.write(out)
        })?;
        links.journal.tallies.claims_sent += 1;
        let claim = Claim { token, results_left: results, until: links.now() + LIFETIME };
        self.open.entry(guid).or_default().insert(from, claim);
        self.count += 1;
        Ok(())
    }

    /// Whether this hit bears the token of a claim that has room for it.
    pub fn admit(&mut self, guid: Guid, from: SocketAddr, hit: &Hit<'_>) -> bool {
        let Some(claim) = self.open.get_mut(&guid).and_then(|claims| claims.get_mut(&from)) else {
            return false;
        };
        let is_claimed = token_of(hit).is_some_and(|token| *token == claim.token)
            && (1..=claim.results_left).contains(&hit.count);
        if is_claimed {
            claim.results_left -= hit.count;
        }
        is_claimed
    }

    pub fn expire(&mut self, now: Tick) {
        self.open.retain(|_, claims| {
            claims.retain(|_, claim| now < claim.until);
            !claims.is_empty()
        });
        self.count = self.open.values().map(BTreeMap::len).sum();
    }
}
