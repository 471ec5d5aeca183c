//! BONCHI's two repairs, resets and neighbour lists, and noticing that one is needed.
//!
//! A link of version 0.1 has no notices, so its rules are safe only if a lost link is noticed at once
//! and the news goes far. With notices, a reset only spares our own neighbours the wait for a pull.

use std::sync::Arc;
use std::time::Duration;

use crate::base::bucket::{Allowance, Bucket};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::DropReason;
use crate::node::config::Repair;
use crate::node::envelope::Envelope;
use crate::node::link::{BonchiLink, Link};
use crate::node::links::{Handled, Links};
use crate::node::mail::Mail;
use crate::node::shared::Shared;
use crate::overlay::{Reason, may_dial};
use crate::route::bonchi::{Reset, Resets};
use crate::wire::bonchi::{MAX_STACK, NodeId};
use crate::wire::vendor::{Neighbours, Vendor};
use crate::wire::{ByeCode, Guid};

/// Without notices, a link that has carried a query this recently is pinged whenever it is quiet.
const RELIED_ON: Duration = Duration::from_secs(600);
const QUIET: Duration = Duration::from_millis(500);
/// A link counts as lost when it has been silent for this long since a ping, beyond two round trips.
const UNANSWERED: Duration = Duration::from_millis(800);
const MAX_LISTED: usize = 64;
/// What a neighbour can make us do by coming, going or crying wolf: lists that we send on one link,
/// calls that we place for lost links, and resets that we take from one link.
const LISTS: Allowance = Allowance { per_second: 0.1, burst: 3.0 };
const CALLS: Allowance = Allowance { per_second: 0.1, burst: 8.0 };
const RESETS: Allowance = Allowance { per_second: 2.0, burst: 32.0 };

#[derive(Debug)]
pub(in crate::node) struct Repairs {
    shared: Arc<Shared>,
    resets: Resets,
    calls: Bucket,
}

impl Repairs {
    pub fn new(shared: &Arc<Shared>) -> Repairs {
        Repairs { shared: shared.clone(), resets: Resets::default(), calls: Bucket::default() }
    }

    /// Whether a rule that rests on the branch `kept` could be one that a reset has just cleared.
    pub fn holds_down(&self, now: Tick, link: &BonchiLink, kept: &[NodeId]) -> bool {
        link.notices.is_none() && self.resets.hold_down(now, kept)
    }

    pub fn on_reset(&mut self, links: &mut Links, mail: &mut Mail, from: LinkId, reset: Reset) -> Handled {
        let now = links.now();
        let bonchi = links.bonchi_mut(from)?;
        // A neighbour may always clear the rules that it has asked for itself.
        bonchi.rules.reset(reset.lost);
        if bonchi.notices.is_some() {
            links.journal.tallies.bonchi_resets += 1;
        } else if bonchi.resets_in.try_spend(now, RESETS, 1.0) {
            self.start_reset(links, mail, from, reset);
        } else {
            return Err(DropReason::RateLimited);
        }
        Ok(())
    }

    /// `source` is the link that brought the news, or [`LinkId::LOCAL`] for a loss of our own.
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
        let bonchi = links.bonchi_mut(from)?;
        bonchi.list.clear();
        bonchi.list.extend(list.iter().take(MAX_LISTED));
        Ok(())
    }

    /// Repairs what may have rested on a link that has closed, with this `bye`, or gone silent.
    pub fn repair_after(&mut self, links: &mut Links, mail: &mut Mail, id: LinkId, bye: Option<ByeCode>) {
        let now = links.now();
        let Some(Link { bonchi: Some(bonchi), opening, advertised, .. }) = links.get_mut(id) else { return };
        if bonchi.lost_at.is_some() {
            return;
        }
        bonchi.lost_at = Some(now);
        let config = &self.shared.config;
        // A neighbour that parts with only this link still joins its other neighbours to each other.
        let lives_on = matches!(bye, Some(ByeCode::REPLACED | ByeCode::ALREADY_LINKED));
        if config.repair != Repair::Reset && config.degree > 0 && !lives_on {
            // Each survivor calls the one after it in the list, which joins them all in a ring.
            bonchi.list.sort_by_key(|addr| (*addr <= *advertised, *addr));
            let overlay = &mut *self.shared.overlay.lock();
            let mut others = bonchi.list.iter().filter(|&addr| addr != advertised);
            // Where pulls heal the rules, a node with links enough needs no more. Each would bring duplicates.
            let left = overlay.roster.peers().filter(|peer| peer.link != id).count();
            let is_needed =
                bonchi.notices.is_none() || config.repair == Repair::Lists || left < config.degree.max(2);
            if is_needed
                && let Some(&addr) =
                    others.find(|&&addr| overlay.reach.allows_learnt(addr, opening.peer.ip()))
                && self.calls.try_spend(now, CALLS, 1.0)
            {
                overlay.dialler.request(addr, Reason::Repair);
            }
        }
        if config.repair != Repair::Lists && bonchi.used_at.is_some() {
            let reset = Reset { lost: bonchi.neighbour, radius: config.max_ttl };
            self.start_reset(links, mail, LinkId::LOCAL, reset);
        }
    }

    /// Notices a link that has gone silent, long before it would be closed for that.
    pub fn watch_for_silence(&mut self, links: &mut Links, mail: &mut Mail, id: LinkId) {
        let now = links.now();
        let Some(Link { bonchi: Some(bonchi), ingress, egress, .. }) = links.open_mut(id) else { return };
        bonchi.lost_at.take_if(|lost_at| ingress.heard_at() > *lost_at);
        let (quiet, unanswered) = (now - ingress.heard_at(), egress.unanswered_for(now));
        let is_relied_on = bonchi.used_at.is_some_and(|at| now - at < RELIED_ON);
        if !is_relied_on || quiet < QUIET {
            return;
        }
        if quiet.min(unanswered) > UNANSWERED + 2 * egress.rtt().unwrap_or_default() {
            self.repair_after(links, mail, id, None);
        } else if bonchi.notices.is_none() && unanswered.is_zero() {
            links.probe(id);
        }
    }

    /// Expires a link's rules, and sends it our neighbours if they have changed.
    pub fn tend(&self, links: &mut Links, id: LinkId) {
        let now = links.now();
        let Some(Link { bonchi: Some(bonchi), opening, .. }) = links.open_mut(id) else { return };
        bonchi.rules.expire(now, bonchi.version());
        let overlay = self.shared.overlay.lock();
        let version = overlay.roster.version();
        let is_wanted = self.shared.config.repair != Repair::Reset && bonchi.listed_version != version;
        if !is_wanted || !bonchi.lists_out.try_spend(now, LISTS, 1.0) {
            return;
        }
        bonchi.listed_version = version;
        let addrs = overlay.roster.peers().filter_map(|peer| peer.listens);
        let addrs: Vec<_> =
            addrs.filter(|addr| may_dial(addr.ip(), opening.peer.ip())).take(MAX_LISTED).collect();
        drop(overlay);
        links.send_advice(id, |out| Neighbours::write(addrs.into_iter(), out));
    }
}

fn apply_reset(links: &mut Links, source: LinkId, Reset { lost, radius }: Reset) {
    links.journal.tallies.bonchi_resets += 1;
    links.for_each_peer(|links, id| {
        let Ok(bonchi) = links.bonchi_mut(id) else { return };
        let radius = match bonchi.notices {
            None => radius.checked_sub(1),
            Some(_) if source == LinkId::LOCAL => Some(0),
            Some(_) => return,
        };
        bonchi.rules.reset(lost);
        if let Some(radius) = radius.filter(|_| id != source) {
            links.send_vendor(id, Guid::default(), &Vendor::Reset { radius, lost });
        }
    });
}
