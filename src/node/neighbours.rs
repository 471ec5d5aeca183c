//! Changing our neighbours: dialling, the blocklist, DCMA and neighbour selection.

use std::sync::Arc;
use std::time::Duration;

use super::envelope::Envelope;
use super::journal::Event;
use super::links::{Ended, Links};
use super::mail::Mail;
use super::shared::{Overlay, Shared};
use super::walks::aged_capacity;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::overlay::dcma::DcmaLink;
use crate::overlay::selection::Class;
use crate::overlay::{Blocklist, Dial, Neighbour, Outcome, Reason, Role};
use crate::wire::{ByeCode, Hit};

/// How long a host that DCMA dropped is not dialled again.
const REST_AFTER_DROP: Duration = Duration::from_secs(3600);

fn is_selected(peer: &Neighbour) -> bool {
    matches!(peer.dial, Some(Dial::Host(_, Reason::Selected)))
}

/// Ends a link on any worker, to make way for a better one.
fn replace(mail: &mut Mail, link: LinkId) {
    mail.post(link.worker(), &Envelope::Dismiss { link, code: ByeCode::REPLACED });
}

/// Ends a link for a reason that is no fault of the neighbour's.
pub(super) fn deliver_dismissal(links: &mut Links, link: LinkId, code: ByeCode) {
    let reason = if code == ByeCode::ALREADY_LINKED { "Already connected" } else { "Link not needed" };
    links.say_bye(link, code, reason);
}

#[derive(Debug)]
pub(super) struct Neighbours {
    shared: Arc<Shared>,
    /// This worker's handle on the blocklist, which is replaced as a whole.
    blocklist: Arc<Blocklist>,
    short_of_hosts: bool,
    dcma_links: Vec<DcmaLink>,
}

impl Neighbours {
    pub fn new(shared: &Arc<Shared>) -> Neighbours {
        let blocklist = shared.overlay.lock().reach.blocklist.clone();
        Neighbours { shared: shared.clone(), blocklist, short_of_hosts: true, dcma_links: Vec::new() }
    }

    #[inline]
    pub fn blocklist(&self) -> &Blocklist {
        &self.blocklist
    }

    /// Whether we know too few hosts to keep up our degree.
    pub fn is_short_of_hosts(&self) -> bool {
        self.short_of_hosts && self.shared.config.degree > 0
    }

    /// Closes the links that a new blocklist covers.
    pub fn apply_blocklist(&mut self, links: &mut Links) {
        let latest = self.shared.overlay.lock().reach.blocklist.clone();
        if Arc::ptr_eq(&latest, &self.blocklist) {
            return;
        }
        self.blocklist = latest;
        links.for_each(|links, id| {
            match links.get(id).filter(|link| self.blocklist.contains(link.opening.peer.ip())) {
                Some(link) if link.is_open() => links.say_bye(id, ByeCode::HOSTILE, "Blocked"),
                Some(_) => links.close(id, "blocked"),
                None => {}
            }
        });
    }

    /// Takes a link off the roster, and tells the dialler how its call went.
    pub fn on_ended(&self, links: &Links, ended: &Ended) {
        let mut overlay = self.shared.overlay.lock();
        let was_peer =
            overlay.roster.remove(ended.link).is_some_and(|neighbour| neighbour.role != Role::Leaf);
        if let (true, Outcome::Lasted(lifetime)) = (was_peer, ended.outcome) {
            overlay.dcma.iter_mut().for_each(|dcma| dcma.link_closed(lifetime));
            self.shared.note_bonchi_links(&overlay.roster);
        }
        if let Some(dial) = ended.dial {
            overlay.end_dial(links.now(), dial, ended.outcome);
        }
    }

    /// Asks for the calls that are due. Only the first worker does this.
    pub fn dial(&self, links: &mut Links) {
        let config = &self.shared.config;
        let Overlay { dialler, roster, rng, .. } = &mut *self.shared.overlay.lock();
        let limits = (config.wanted_peers(), config.max_peers);
        dialler.poll(links.now(), roster, limits, rng, |dial| links.journal.emit(Event::Dial(dial)));
    }

    /// Trades news with the overlay, once a second.
    pub fn report_to_overlay(&mut self, links: &mut Links) {
        let now = links.now();
        let overlay = &mut *self.shared.overlay.lock();
        overlay.dcma.iter_mut().for_each(|dcma| dcma.absorb(&mut links.ledger));
        for link in links.peers() {
            if let Some(neighbour) = overlay.roster.get_mut(link.id) {
                let status = link.flow(now);
                let seen_full = status.capacity.filter(|_| status.congested).map(|rate| rate as u64);
                neighbour.capacity = seen_full.or(neighbour.capacity.and_then(aged_capacity));
            }
        }
        let missing = self.shared.config.wanted_peers().saturating_sub(overlay.roster.peers().len());
        self.short_of_hosts = overlay.dialler.spare_hosts(now, &overlay.roster).nth(missing).is_none();
    }

    /// Lets DCMA end its period, and drops the link that it chooses. Only the first worker does this.
    pub fn run_dcma(&mut self, links: &mut Links, mail: &mut Mail) {
        let (now, wanted) = (links.now(), self.shared.config.wanted_peers());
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

        links.journal.tallies.dcma_rounds += 1;
        log::info!("{decision}");
        let Some(dropped) = decision.drop.and_then(|link| roster.get(link)) else { return };
        dropped.listens.into_iter().for_each(|addr| dialler.rest(addr, now + REST_AFTER_DROP));
        let link = dropped.link;
        drop(overlay);
        links.journal.tallies.dcma_drops += 1;
        replace(mail, link);
    }

    /// Counts a hit for one of our own or our leaves' queries towards making its host a neighbour.
    pub fn note_answerer(&self, links: &Links, mail: &mut Mail, via: LinkId, hit: &Hit<'_>) {
        if let Some(displaced) = self.select(links.now(), via, hit) {
            replace(mail, displaced);
        }
    }

    /// Asks for a call to a host that has earned it, and returns the link that makes way, if any.
    fn select(&self, now: Tick, via: LinkId, hit: &Hit<'_>) -> Option<LinkId> {
        let sender = self.shared.sender(via)?;
        let Overlay { selection, roster, dialler, reach, rng, .. } = &mut *self.shared.overlay.lock();
        let (selection, class) = (selection.as_mut()?, Class::of_name(hit.records().next()?.name));
        if hit.needs_push
            || !reach.allows_learnt(hit.addr, sender.ip())
            || !selection.record(now, hit.addr, class, rng)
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
        selection.called(now, hit.addr);
        dialler.request(hit.addr, Reason::Selected);
        displaced
    }
}
