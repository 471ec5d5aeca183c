//! Changing our neighbours: dialling, DCMA and neighbour selection.

use std::time::Duration;

use super::walk::aged_capacity;
use super::{Event, Node, Overlay};
use crate::base::link_id::LinkId;
use crate::overlay::dcma::DcmaLink;
use crate::overlay::selection::Class;
use crate::overlay::{Dial, Neighbour, Reason};
use crate::wire::{ByeCode, Hit};

/// How long a host that DCMA dropped is not dialled again.
const REST_AFTER_DROP: Duration = Duration::from_secs(3600);

fn is_selected(peer: &Neighbour) -> bool {
    matches!(peer.dial, Some(Dial::Host(_, Reason::Selected)))
}

impl Node {
    /// Asks for the calls that are due. Only the first worker does this.
    pub(super) fn dial(&mut self) {
        let config = &self.shared.config;
        let Overlay { dialler, roster, rng, .. } = &mut *self.shared.overlay.lock();
        let limits = (config.wanted_peers(), config.max_peers);
        dialler.poll(self.cx.now, roster, limits, rng, |dial| self.events.push_back(Event::Dial(dial)));
    }

    /// Trades news with the overlay, once a second.
    pub(super) fn report_to_overlay(&mut self) {
        let now = self.cx.now;
        let overlay = &mut *self.shared.overlay.lock();
        overlay.dcma.iter_mut().for_each(|dcma| dcma.absorb(&mut self.ledger));
        for link in self.peers.iter().filter_map(|&id| self.links.get(id)) {
            if let Some(neighbour) = overlay.roster.get_mut(link.id) {
                let status = link.outflow.status(now);
                let seen_full = status.capacity.filter(|_| status.congested).map(|rate| rate as u64);
                neighbour.capacity = seen_full.or(neighbour.capacity.and_then(aged_capacity));
            }
        }
        let missing = self.shared.config.wanted_peers().saturating_sub(overlay.roster.peers().len());
        self.timers.short_of_hosts = overlay.dialler.spare_hosts(now, &overlay.roster).nth(missing).is_none();
    }

    /// Lets DCMA end its period, and drops the link that it chooses. Only the first worker does this.
    pub(super) fn run_dcma(&mut self) {
        let (now, wanted) = (self.cx.now, self.shared.config.wanted_peers());
        let mut overlay = self.shared.overlay.lock();
        let Overlay { dcma: Some(dcma), roster, dialler, .. } = &mut *overlay else { return };
        let pinned = |peer: &Neighbour| {
            matches!(peer.dial, Some(Dial::Peer(_)))
                || peer.listens.is_some_and(|addr| dialler.is_pinned(addr))
        };
        self.dcma_links.clear();
        self.dcma_links.extend(roster.peers().map(|peer| DcmaLink {
            id: peer.link,
            since: peer.since,
            protected: pinned(peer) || is_selected(peer),
        }));
        let has_replacement = wanted > 0 && dialler.spare_hosts(now, roster).next().is_some();
        let Some(decision) =
            dcma.decide(now, &self.dcma_links, self.dcma_links.len() >= wanted, has_replacement)
        else {
            return;
        };

        self.tallies.dcma_rounds += 1;
        log::info!("{decision}");
        let Some(dropped) = decision.drop.and_then(|link| roster.get(link)) else { return };
        dropped.listens.into_iter().for_each(|addr| dialler.rest(addr, now + REST_AFTER_DROP));
        let link = dropped.link;
        drop(overlay);
        self.tallies.dcma_drops += 1;
        self.dismiss(link, ByeCode::REPLACED);
    }

    /// Counts a hit for one of our own or our leaves' queries towards making its host a neighbour.
    pub(super) fn note_answerer(&mut self, via: LinkId, hit: &Hit<'_>) {
        if let Some(displaced) = self.select(via, hit) {
            self.dismiss(displaced, ByeCode::REPLACED);
        }
    }

    /// Asks for a call to a host that has earned it, and returns the link that makes way, if any.
    fn select(&self, via: LinkId, hit: &Hit<'_>) -> Option<LinkId> {
        let Overlay { selection, roster, dialler, reach, rng, .. } = &mut *self.shared.overlay.lock();
        let (selection, class) = (selection.as_mut()?, Class::of_name(hit.records().next()?.name));
        if hit.needs_push
            || !reach.allows_learnt(hit.addr, roster.get(via)?.addr.ip())
            || !selection.record(self.cx.now, hit.addr, class, rng)
            || roster.is_peer(hit.addr)
        {
            return None;
        }
        let selected = roster.peers().filter(|peer| is_selected(peer));
        let pending = dialler.pending(roster, Reason::Selected);
        let mut displaced = None;
        if selected.clone().count() + pending >= selection.max_links(self.shared.config.wanted_peers()) {
            // One exchange at a time, and only for a host that is clearly better.
            let (score, worst) = selected.map(|peer| (selection.score(peer.addr, None), peer.link)).min()?;
            if pending > 0 || selection.score(hit.addr, None) <= score.saturating_mul(2) {
                return None;
            }
            displaced = Some(worst);
        }
        selection.called(self.cx.now, hit.addr);
        dialler.request(hit.addr, Reason::Selected);
        displaced
    }
}
