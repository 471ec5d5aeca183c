//! BONCHI on the links: stop messages, better copies, and the two repairs. See `docs/bonchi.md`.

use std::sync::Arc;
use std::time::Duration;

use super::config::Repair;
use super::envelope::Envelope;
use super::link::{BonchiLink, Link};
use super::links::{Handled, Links};
use super::mail::Mail;
use super::shared::Shared;
use crate::base::bucket::Allowance;
use crate::base::link_id::LinkId;
use crate::flow::DropReason;
use crate::overlay::{Reason, may_dial};
use crate::route::bonchi::{Endings, QueryCopy, Reset, Resets, find_stop};
use crate::route::{GuidHash, Keywords};
use crate::wire::bonchi::{MAX_STACK, PathStack};
use crate::wire::vendor::{Neighbours, Vendor};
use crate::wire::{ByeCode, Guid, Header, Kind};

/// Stop messages that we send on one link, and that we take from it.
const STOPS_OUT: Allowance = Allowance { per_second: 100.0, burst: 200.0 };
const STOPS_IN: Allowance = Allowance { per_second: 200.0, burst: 400.0 };
/// A link that has carried a query this recently may be what some rule rests on.
const RELIED_ON: Duration = Duration::from_secs(600);
/// Such a link is pinged when it has been quiet, and counts as lost if that is not answered.
const QUIET: Duration = Duration::from_millis(500);
const UNANSWERED: Duration = Duration::from_millis(800);
const MAX_LISTED: usize = 64;

#[derive(Debug)]
pub(super) struct Bonchi {
    shared: Arc<Shared>,
    resets: Resets,
    words: String,
}

fn bonchi_link(links: &mut Links, id: LinkId) -> Result<&mut BonchiLink, DropReason> {
    links.open_mut(id).and_then(|link| link.bonchi.as_deref_mut()).ok_or(DropReason::Unexpected)
}

impl Bonchi {
    pub fn new(shared: &Arc<Shared>) -> Bonchi {
        Bonchi { shared: shared.clone(), resets: Resets::default(), words: String::new() }
    }

    /// No copy of a query of our own can be better than the one that we have.
    pub fn note_own(&self, links: &mut Links, mail: &mut Mail, guid: Guid) {
        let copy = QueryCopy { from: LinkId::LOCAL, ttl: u8::MAX, hops: 0, path: PathStack::default() };
        self.compare_paths(links, mail, guid, self.shared.routes.hash(&guid.0), &copy);
    }

    /// Compares a copy with the best before it and stops the worse path. Returns the one it beat.
    #[inline]
    pub fn compare_paths(
        &self,
        links: &mut Links,
        mail: &mut Mail,
        guid: Guid,
        hash: GuidHash,
        copy: &QueryCopy,
    ) -> Option<QueryCopy> {
        let (now, us) = (links.now(), self.shared.node_id());
        let rival = self.shared.paths()?.offer(now, us, hash, copy)?;
        if let Some(stop) =
            find_stop(us, copy, &rival.copy).filter(|stop| !self.resets.hold_down(now, stop.kept))
        {
            let message =
                Vendor::Stop { redundant: PathStack::of(stop.redundant), kept: PathStack::of(stop.kept) };
            let post = |_: &mut Links, message: &[u8]| {
                mail.post(stop.link.worker(), &Envelope::Stop { to: stop.link, message })
            };
            links.compose(Header::new(guid, Kind::VENDOR, 1), |out| message.write(out), post);
        }
        rival.beaten.then_some(rival.copy)
    }

    pub fn deliver_stop(&self, links: &mut Links, to: LinkId, message: &[u8]) {
        let now = links.now();
        if bonchi_link(links, to).is_ok_and(|bonchi| bonchi.stops_out.try_spend(now, STOPS_OUT, 1.0)) {
            links.journal.tallies.bonchi_stops += 1;
            links.send_control(to, message);
        }
    }

    pub fn on_stop(
        &self,
        links: &mut Links,
        from: LinkId,
        redundant: &PathStack,
        kept: &PathStack,
    ) -> Handled {
        let (now, us) = (links.now(), self.shared.node_id());
        let bonchi = bonchi_link(links, from)?;
        if redundant.len() < 2 || redundant.last() != Some(&us) || redundant.first() != kept.first() {
            return Err(DropReason::Malformed);
        }
        let taken = self.resets.hold_down(now, kept)
            || (bonchi.stops_in.try_spend(now, STOPS_IN, 1.0) && bonchi.rules.insert(now, redundant, kept));
        taken.then_some(()).ok_or(DropReason::RateLimited)
    }

    /// Rules count on the best path being followed, so it goes on even where the worse one went: a
    /// rule further on may withhold that one, and not this.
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
                && link.takes(header, || &keywords)
                && let Some(bonchi) = &mut link.bonchi
                && (improves_upstream || !bonchi.is_on(&worse.path))
                && !bonchi.withholds(now, &path, || &endings)
            {
                links.send_request(id, better.from, header, |out| {
                    out.extend_from_slice(payload);
                    path.write(out);
                });
            }
        });
    }

    pub fn on_reset(&mut self, links: &mut Links, mail: &mut Mail, from: LinkId, reset: Reset) -> Handled {
        bonchi_link(links, from)?;
        self.start_reset(links, mail, from, reset);
        Ok(())
    }

    fn start_reset(&mut self, links: &mut Links, mail: &mut Mail, source: LinkId, reset: Reset) {
        let radius = reset.radius.min(self.shared.config.max_ttl).min(MAX_STACK as u8);
        // Every worker decides for itself, but only what is news here is worth a message to each.
        if let Some(reset) = self.resets.admit(links.now(), Reset { radius, ..reset }) {
            mail.post_to_others(&Envelope::Reset { source, reset });
            apply_reset(links, source, reset);
        }
    }

    pub fn deliver_reset(&mut self, links: &mut Links, source: LinkId, reset: Reset) {
        if let Some(reset) = self.resets.admit(links.now(), reset) {
            apply_reset(links, source, reset);
        }
    }

    pub fn on_neighbour_list(&self, links: &mut Links, from: LinkId, list: Neighbours<'_>) -> Handled {
        let bonchi = bonchi_link(links, from)?;
        bonchi.list.clear();
        bonchi.list.extend(list.iter().take(MAX_LISTED));
        Ok(())
    }

    /// Repairs what may have rested on a link that has closed, with this `bye`, or gone silent.
    pub fn repair_after(&mut self, links: &mut Links, mail: &mut Mail, id: LinkId, bye: Option<ByeCode>) {
        let Some(Link { bonchi: Some(bonchi), opening, advertised, .. }) = links.get_mut(id) else { return };
        if std::mem::replace(&mut bonchi.lost, true) {
            return;
        }
        let config = &self.shared.config;
        // A neighbour that parts with only this link still joins its other neighbours to each other.
        let lives_on = matches!(bye, Some(ByeCode::REPLACED | ByeCode::ALREADY_LINKED));
        if config.repair != Repair::Reset && config.degree > 0 && !lives_on {
            // Each survivor calls the one after it in the list, which joins them all in a ring.
            bonchi.list.sort_by_key(|addr| (*addr <= *advertised, *addr));
            let overlay = &mut *self.shared.overlay.lock();
            let mut others = bonchi.list.iter().filter(|&addr| addr != advertised);
            if let Some(&addr) = others.find(|&&addr| overlay.reach.allows_learnt(addr, opening.peer.ip())) {
                overlay.dialler.request(addr, Reason::Repair);
            }
        }
        if config.repair != Repair::Lists && bonchi.used_at.is_some() {
            let reset = Reset { lost: bonchi.neighbour, radius: config.max_ttl };
            self.start_reset(links, mail, id, reset);
        }
    }

    /// Notices a link that has gone silent, long before it would be closed for that.
    pub fn watch_for_silence(&mut self, links: &mut Links, mail: &mut Mail, id: LinkId) {
        let now = links.now();
        let Some(Link { bonchi: Some(bonchi), ingress, egress, .. }) = links.open_mut(id) else { return };
        if bonchi.pinged_at.take_if(|at| ingress.heard_at() >= *at).is_some() {
            bonchi.lost = false;
        }
        match bonchi.pinged_at {
            Some(at) if now - at > UNANSWERED + 2 * egress.rtt().unwrap_or_default() => {
                self.repair_after(links, mail, id, None)
            }
            None if now - ingress.heard_at() >= QUIET
                && bonchi.used_at.is_some_and(|at| now - at < RELIED_ON) =>
            {
                bonchi.pinged_at = Some(now);
                links.probe(id);
            }
            _ => {}
        }
    }

    /// Expires a link's rules, and sends it our neighbours if they have changed.
    pub fn tend(&self, links: &mut Links, id: LinkId) {
        let now = links.now();
        let Some(Link { bonchi: Some(bonchi), opening, .. }) = links.open_mut(id) else { return };
        bonchi.rules.expire(now);
        let overlay = self.shared.overlay.lock();
        let version = overlay.roster.version();
        if self.shared.config.repair == Repair::Reset
            || std::mem::replace(&mut bonchi.listed_version, version) == version
        {
            return;
        }
        let addrs = overlay.roster.peers().filter_map(|peer| peer.listens);
        let addrs: Vec<_> =
            addrs.filter(|addr| may_dial(addr.ip(), opening.peer.ip())).take(MAX_LISTED).collect();
        drop(overlay);
        let guid = links.new_guid();
        links.send_vendor_with(id, guid, |out| Neighbours::write(addrs.into_iter(), out));
    }
}

fn apply_reset(links: &mut Links, source: LinkId, Reset { lost, radius }: Reset) {
    links.journal.tallies.bonchi_resets += 1;
    let guid = links.new_guid();
    links.for_each_peer(|links, id| {
        let Ok(bonchi) = bonchi_link(links, id) else { return };
        bonchi.rules.reset(lost);
        if id != source && radius > 0 {
            links.send_vendor(id, guid, &Vendor::Reset { radius: radius - 1, lost });
        }
    });
}
