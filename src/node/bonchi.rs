//! BONCHI on the links: learning which copies are redundant. See `docs/bonchi.md`.

pub(super) mod notices;
mod repair;

use std::sync::Arc;

pub(super) use self::repair::Repairs;
use super::envelope::Envelope;
use super::link::Link;
use super::links::{Handled, Links};
use super::mail::Mail;
use super::queries::{Admitted, Novelty};
use super::shared::Shared;
use crate::base::bucket::Allowance;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::DropReason;
use crate::route::bonchi::{Endings, QueryCopy, find_stop};
use crate::route::{GuidHash, Keywords};
use crate::wire::bonchi::{Digest, PathStack, Version};
use crate::wire::vendor::Vendor;
use crate::wire::{Guid, Header, Kind};

/// Stop messages that we send on one link, and that we take from it.
const STOPS_OUT: Allowance = Allowance { per_second: 100.0, burst: 200.0 };
const STOPS_IN: Allowance = Allowance { per_second: 200.0, burst: 400.0 };
/// Stops that one link's copies may cause for steps that have not come before.
const EARLY_STOPS: Allowance = Allowance { per_second: 0.05, burst: 8.0 };

#[derive(Debug)]
pub(super) struct Bonchi {
    shared: Arc<Shared>,
    /// New queries whose places in [`Heard`](crate::route::bonchi::Heard) are still being loaded.
    unnoted: Vec<(Digest, GuidHash)>,
    words: String,
}

impl Bonchi {
    pub fn new(shared: &Arc<Shared>) -> Bonchi {
        Bonchi { shared: shared.clone(), unnoted: Vec::new(), words: String::new() }
    }

    /// No copy of a query of our own can be better than the one that we have.
    pub fn note_own(&mut self, links: &mut Links, mail: &mut Mail, guid: Guid, payload: &[u8]) {
        let copy = QueryCopy { from: LinkId::LOCAL, ttl: u8::MAX, hops: 0, path: PathStack::default() };
        let header = Header::new(guid, Kind::QUERY, copy.ttl);
        let query = Admitted { header, payload, copy, novelty: Novelty::First };
        self.on_copy(links, mail, &query, self.shared.routes.hash(&guid.0));
    }

    /// Compares a copy with the best before it, and stops the redundant one. Returns the copy that it
    /// beat, if it must now follow that one.
    #[inline]
    pub fn on_copy(
        &mut self,
        links: &mut Links,
        mail: &mut Mail,
        query: &Admitted<'_>,
        hash: GuidHash,
    ) -> Option<QueryCopy> {
        let (now, us, memory) = (links.now(), self.shared.node_id(), self.shared.bonchi()?);
        let (copy, is_news) = (&query.copy, query.novelty != Novelty::Duplicate);
        let digest = || Digest::of(query.header, query.payload);
        let news = is_news.then(|| self.unnoted.push_mut((digest(), hash)).0);
        news.into_iter().for_each(|digest| memory.heard.prefetch(digest));
        if let Some(step) = copy.path.step() {
            // A stop costs as much as a copy, and is wasted on a step that is taken only once.
            let recurs = memory.heard.step_recurs(now, step, news.unwrap_or_else(digest));
            let mut takes_a_chance = || {
                links
                    .bonchi_mut(copy.from)
                    .is_ok_and(|from| from.early_stops.try_spend(now, EARLY_STOPS, 1.0))
            };
            if let Some(link) = memory.paths.offer_step(now, hash, copy, is_news)
                && (recurs || takes_a_chance())
            {
                post_stop(mail, link, copy.path.clone(), copy.path.clone());
            }
            return None;
        }
        let rival = memory.paths.offer(now, us, hash, copy)?;
        if let Some(stop) = find_stop(us, copy, &rival.copy) {
            post_stop(mail, stop.link, PathStack::of(stop.redundant), PathStack::of(stop.kept));
        }
        rival.beaten.then_some(rival.copy)
    }

    /// Notes the new queries of a slice of input, so that no notice of them is pulled.
    #[inline]
    pub fn end_slice(&mut self, now: Tick) {
        if let Some(memory) = self.shared.bonchi() {
            self.unnoted.iter().for_each(|&(query, route)| memory.heard.note(now, query, route));
        }
        self.unnoted.clear();
    }

    pub fn deliver_stop(
        &self,
        links: &mut Links,
        repairs: &Repairs,
        to: LinkId,
        redundant: PathStack,
        kept: PathStack,
    ) {
        let now = links.now();
        if let Some(Link { bonchi: Some(bonchi), egress, .. }) = links.open_mut(to)
            && now >= bonchi.no_stops_until
            && !bonchi.floods(now, egress)
            && !repairs.holds_down(now, bonchi, &kept)
            && bonchi.stops_out.try_spend(now, STOPS_OUT, 1.0)
        {
            links.journal.tallies.bonchi_stops += 1;
            links.send_advice(to, |out| Vendor::Stop { redundant, kept }.write(out));
        }
    }

    pub fn on_stop(
        &self,
        links: &mut Links,
        repairs: &Repairs,
        from: LinkId,
        redundant: &PathStack,
        kept: &PathStack,
    ) -> Handled {
        let (now, us) = (links.now(), self.shared.node_id());
        let bonchi = links.bonchi_mut(from)?;
        let is_branch = redundant.len() >= 2 && redundant.last() == Some(&us);
        if !(is_branch || redundant.step().is_some()) || redundant.first() != kept.first() {
            return Err(DropReason::Malformed);
        }
        let taken = repairs.holds_down(now, bonchi, kept)
            || (bonchi.stops_in.try_spend(now, STOPS_IN, 1.0) && bonchi.rules.insert(now, redundant, kept));
        taken.then_some(()).ok_or(DropReason::RateLimited)
    }

    /// Sends on a better copy that came second. A shorter path brings more TTL, and lets the nodes further
    /// on learn sooner. Without notices, rules count on the best path being followed, so any better one goes.
    pub fn deliver_better_copy(
        &mut self,
        links: &mut Links,
        guid: Guid,
        payload: &[u8],
        better: &QueryCopy,
        worse: &QueryCopy,
    ) {
        let (now, keywords) = (links.now(), Keywords::of_query(payload, &mut self.words));
        let header = Header { guid, kind: Kind::QUERY, ttl: better.ttl, hops: better.hops }.relayed();
        let mut path = better.path.clone();
        path.push(self.shared.node_id());
        let endings = Endings::of(&path);
        let improves_upstream = better.hops.saturating_add(2) <= worse.hops;
        links.for_each_peer(|links, id| {
            if let Some(link) = links.get_mut(id)
                && id != better.from
                && link.bonchi.as_ref().is_some_and(|bonchi| match bonchi.version() {
                    Version::First => true,
                    Version::WithNotices => better.hops < worse.hops && !bonchi.floods(now, &link.egress),
                })
                && link.takes(header, || &keywords)
                && let Some(bonchi) = &mut link.bonchi
                && (improves_upstream || !bonchi.is_on(&worse.path))
                && bonchi.withholds(now, &path, || &endings).is_none()
            {
                links.send_request(id, better.from, header, |out| {
                    out.extend_from_slice(payload);
                    path.write(out);
                });
            }
        });
    }
}

fn post_stop(mail: &mut Mail, to: LinkId, redundant: PathStack, kept: PathStack) {
    mail.post(to.worker(), &Envelope::Stop { to, redundant, kept });
}
