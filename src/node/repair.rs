//! BONCHI's two repairs, resets and neighbour lists, and noticing that one is needed.

use std::time::Duration;

use super::batch::Envelope;
use super::link::Link;
use super::{Handled, Node, Repair};
use crate::base::link_id::LinkId;
use crate::overlay::{Reason, may_dial};
use crate::route::bonchi::Reset;
use crate::wire::ByeCode;
use crate::wire::bonchi::MAX_STACK;
use crate::wire::vendor::{Neighbours, Vendor};

/// A link that has carried a query this recently may be what some rule rests on.
const RELIED_ON: Duration = Duration::from_secs(600);
/// Such a link is pinged when it has been quiet, and counts as lost if that is not answered.
const QUIET: Duration = Duration::from_millis(500);
const UNANSWERED: Duration = Duration::from_millis(800);
const MAX_LISTED: usize = 64;

impl Node {
    pub(super) fn on_reset(&mut self, from: LinkId, reset: Reset) -> Handled {
        self.bonchi_link(from)?;
        self.start_reset(from, reset);
        Ok(())
    }

    fn start_reset(&mut self, source: LinkId, reset: Reset) {
        let reset =
            Reset { radius: reset.radius.min(self.shared.config.max_ttl).min(MAX_STACK as u8), ..reset };
        // Every worker decides for itself, but only what is news here is worth a message to each.
        if let Some(reset) = self.resets.admit(self.cx.now, reset) {
            self.outboxes.broadcast([Envelope::Reset { source, reset }], &mut self.cx.counters);
            self.apply_reset(source, reset);
        }
    }

    pub(super) fn deliver_reset(&mut self, source: LinkId, reset: Reset) {
        if let Some(reset) = self.resets.admit(self.cx.now, reset) {
            self.apply_reset(source, reset);
        }
    }

    fn apply_reset(&mut self, source: LinkId, Reset { lost, radius }: Reset) {
        self.tallies.bonchi_resets += 1;
        let guid = self.new_guid();
        self.for_each_peer(|node, id| {
            let Ok(bonchi) = node.bonchi_link(id) else { return };
            bonchi.rules.reset(lost);
            if id != source && radius > 0 {
                node.send_vendor(id, guid, &Vendor::Reset { radius: radius - 1, lost });
            }
        });
    }

    pub(super) fn on_neighbour_list(&mut self, from: LinkId, list: Neighbours<'_>) -> Handled {
        let bonchi = self.bonchi_link(from)?;
        bonchi.list.clear();
        bonchi.list.extend(list.iter().take(MAX_LISTED));
        Ok(())
    }

    /// A neighbour that parts with only this link still joins its other neighbours to each other.
    pub(super) fn note_parting(&mut self, id: LinkId, code: ByeCode) {
        if let Ok(bonchi) = self.bonchi_link(id)
            && matches!(code, ByeCode::REPLACED | ByeCode::ALREADY_LINKED)
        {
            bonchi.list.clear();
        }
    }

    /// Repairs what may have rested on a link that has closed or gone silent.
    pub(super) fn repair_after(&mut self, id: LinkId) {
        let Some(Link { bonchi: Some(bonchi), opening, advertised, .. }) = self.links.get_mut(id) else {
            return;
        };
        if std::mem::replace(&mut bonchi.lost, true) || self.timers.stopping {
            return;
        }
        let config = &self.shared.config;
        if config.repair != Repair::Reset && config.degree > 0 {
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
            self.start_reset(id, reset);
        }
    }

    /// Notices a link that has gone silent, long before it would be closed for that.
    pub(super) fn watch_for_silence(&mut self, id: LinkId) {
        let now = self.cx.now;
        let Some(Link { bonchi: Some(bonchi), inflow, outflow, .. }) = self.links.open_mut(id) else {
            return;
        };
        if bonchi.pinged_at.take_if(|at| inflow.heard_at >= *at).is_some() {
            bonchi.lost = false;
        }
        match bonchi.pinged_at {
            Some(at) if now - at > UNANSWERED + 2 * outflow.rtt().unwrap_or_default() => {
                self.repair_after(id)
            }
            None if now - inflow.heard_at >= QUIET
                && bonchi.used_at.is_some_and(|at| now - at < RELIED_ON) =>
            {
                bonchi.pinged_at = Some(now);
                self.probe(id);
            }
            _ => {}
        }
    }

    /// Expires a link's rules, and sends it our neighbours if they have changed.
    pub(super) fn tend_bonchi(&mut self, id: LinkId) {
        let Some(Link { bonchi: Some(bonchi), opening, .. }) = self.links.open_mut(id) else { return };
        bonchi.rules.expire(self.cx.now);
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
        let guid = self.new_guid();
        self.send_vendor_with(id, guid, |out| Neighbours::write(addrs.into_iter(), out));
    }
}
