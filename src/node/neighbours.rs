//! Changing our neighbours: dialling, DCMA and neighbour selection.

use std::time::Duration;

use super::{Event, Node, Overlay};
use crate::link_id::LinkId;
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
                neighbour.capacity = link.outflow.status(now).capacity.map(|rate| rate as u64);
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
            protected: pinned(peer),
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
        let wanted = self.shared.config.wanted_peers();
        let Overlay { selection: Some(selection), roster, dialler, reach, rng, .. } =
            &mut *self.shared.overlay.lock()
        else {
            return;
        };
        let (Some(via), Some(record)) = (roster.get(via), hit.records().next()) else { return };
        if !hit.needs_push
            && reach.allows_learnt(hit.addr, via.addr.ip())
            && selection.record(self.cx.now, hit.addr, Class::of_name(record.name), rng)
            && via.listens != Some(hit.addr)
            && roster.peers().filter(|peer| is_selected(peer)).count()
                + dialler.pending(roster, Reason::Selected)
                < selection.max_links(wanted)
        {
            dialler.request(hit.addr, Reason::Selected);
        }
    }
}
