//! Queries that start here: our own, and our leaves'.

use std::collections::VecDeque;

use super::batch::Envelope;
use super::fan_out::{Audience, keywords_of};
use super::{Node, ORIGIN_TTL};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{Class, DropReason};
use crate::overlay::selection;
use crate::route::bonchi::QueryCopy;
use crate::route::dynamic::{Candidate, DynamicQuery};
use crate::route::{Keywords, Request};
use crate::wire::bonchi::PathStack;
use crate::wire::vendor::{STOP_QUERY, Vendor};
use crate::wire::{Frame, Guid, Header, Hit, Kind, Query};

/// Dynamic queries under way, for one leaf and for one worker. One more ends the oldest.
const PER_LEAF: usize = 8;
const PER_WORKER: usize = 1024;
/// Results wanted: for a leaf, for a file named by its hash, and for ourselves.
const LEAF_RESULTS: u32 = 50;
const HASH_RESULTS: u32 = 10;
const OWN_RESULTS: u32 = 150;

/// How a search of our own spreads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// A few neighbours at a time, until there are results enough. A leaf leaves that to its ultrapeers.
    Dynamic,
    /// To one neighbour per hop. Where no neighbour walks, it is dynamic.
    Walk,
    /// To all neighbours at once.
    Flood { ttl: u8 },
}

#[derive(Debug, Default)]
struct Search {
    owner: Option<LinkId>,
    guid: Guid,
    payload: Vec<u8>,
    keywords: Keywords,
    class: Option<selection::Class>,
    guided: bool,
    progress: DynamicQuery,
}

/// One worker's dynamic queries, oldest first. Ended ones are kept for their storage.
#[derive(Debug, Default)]
pub(super) struct Searches {
    active: Vec<Search>,
    spare: Vec<Search>,
    candidates: Vec<Candidate>,
    chosen: Vec<(LinkId, u8)>,
}

impl Searches {
    fn end(&mut self, at: usize) {
        self.spare.push(self.active.remove(at));
    }

    pub fn end_all_of(&mut self, owner: LinkId) {
        self.spare.extend(self.active.extract_if(.., |search| search.owner == Some(owner)));
    }

    fn make_room(&mut self, owner: LinkId) {
        let owned = |search: &Search| search.owner == Some(owner);
        if owner != LinkId::LOCAL && self.active.iter().filter(|search| owned(search)).count() >= PER_LEAF {
            self.end(self.active.iter().position(owned).expect("just counted"));
        } else if self.active.len() >= PER_WORKER {
            self.end(0);
        }
    }

    /// Only a search's owner can guide it.
    pub fn guide(&mut self, owner: LinkId, guid: Guid, kept: u16) {
        if let Some(search) =
            self.active.iter_mut().find(|search| search.guid == guid && search.owner == Some(owner))
        {
            search.progress.on_guidance(kept);
        }
    }
}

/// How many results each of our recent searches has kept, for the ultrapeers that ask.
#[derive(Debug, Default)]
pub(super) struct OwnSearches(VecDeque<(Guid, u16)>);

impl OwnSearches {
    pub fn kept(&self, guid: Guid) -> u16 {
        self.0.iter().find(|&&(known, _)| known == guid).map_or(STOP_QUERY, |&(_, kept)| kept)
    }

    fn set(&mut self, guid: Guid, kept: u16) {
        self.0.retain(|&(known, _)| known != guid);
        self.0.truncate(63);
        self.0.push_front((guid, kept));
    }
}

impl Node {
    /// Starts a search of our own, on the first worker. Its hits come as [`Event::Hit`](super::Event::Hit).
    pub fn search(&mut self, now: Tick, guid: Guid, payload: &[u8], style: Style) {
        self.cx.now = now;
        let local = LinkId::LOCAL;
        self.shared.routes.arrive(
            now,
            Request { guid, kind: Kind::QUERY, from: local, spent: false },
            &mut self.pressure,
        );
        self.compare_paths(
            guid,
            self.shared.routes.hash(&guid.0),
            &QueryCopy { from: local, ttl: u8::MAX, hops: 0, path: PathStack::default() },
        );
        self.shared.overlay.lock().own_searches.set(guid, 0);

        let (ttl, audience) = match style {
            Style::Flood { ttl } => (ttl, Audience::All),
            Style::Dynamic | Style::Walk => (1, Audience::Leaves),
        };
        self.gather(local, Header::new(guid, Kind::QUERY, ttl), payload, audience, &PathStack::default());
        self.flush_run();
        if audience == Audience::All {
            self.ledger.own_request();
            self.peers.iter().for_each(|&peer| self.ledger.own_copy(peer));
        } else if style != Style::Walk || !self.start_walk(guid, payload) {
            self.search_dynamically(guid, payload);
        }
    }

    fn search_dynamically(&mut self, guid: Guid, payload: &[u8]) {
        let local = LinkId::LOCAL;
        if self.shared.config.is_ultrapeer() {
            self.start_dynamic(local, guid, payload, OWN_RESULTS, false);
        } else {
            let peers: Vec<_> =
                self.shared.overlay.lock().roster.peers().map(|peer| (peer.link, peer.max_ttl)).collect();
            for (peer, max_ttl) in peers {
                self.send_query(
                    peer,
                    local,
                    Header::new(guid, Kind::QUERY, max_ttl.min(self.origin_ttl(0))),
                    payload,
                );
            }
        }
    }

    /// Says how many results a search of our own has kept, or [`STOP_QUERY`]. Call it on every worker.
    pub fn guide(&mut self, now: Tick, guid: Guid, kept: u16) {
        self.cx.now = now;
        self.shared.overlay.lock().own_searches.set(guid, kept);
        self.searches.guide(LinkId::LOCAL, guid, kept);
        if !self.shared.config.is_ultrapeer() {
            self.for_each_peer(|node, id| {
                if node.links.get(id).is_some_and(|link| link.vendor.takes_status_responses) {
                    node.send_vendor(id, guid, &Vendor::StatusResponse(kept));
                }
            });
        }
    }

    fn origin_ttl(&self, hops: u8) -> u8 {
        ORIGIN_TTL.min(self.shared.config.max_ttl.saturating_sub(hops))
    }

    pub(super) fn search_for_leaf(&mut self, leaf: LinkId, header: Header, payload: &[u8]) {
        if header.ttl > 1
            && let Ok(query) = Query::parse(payload)
        {
            let wanted = if query.extensions.sha1().is_some() { HASH_RESULTS } else { LEAF_RESULTS };
            self.start_dynamic(leaf, header.guid, payload, wanted, query.has_flag(Query::LEAF_GUIDED));
        }
    }

    fn start_dynamic(&mut self, owner: LinkId, guid: Guid, payload: &[u8], wanted: u32, guided: bool) {
        self.searches.make_room(owner);
        let mut search = self.searches.spare.pop().unwrap_or_default();
        (search.owner, search.guid, search.guided) = (Some(owner), guid, guided);
        payload.clone_into(&mut search.payload);
        search.keywords = keywords_of(payload, &mut self.words);
        search.class = selection::Class::guess(&self.words);
        search.progress.restart(self.cx.now, wanted);
        self.searches.active.push(search);
        self.ledger.own_request();
        self.step_search(self.searches.active.len() - 1);
    }

    pub(super) fn step_searches(&mut self) {
        for at in (0..self.searches.active.len()).rev() {
            if self.searches.active.get(at).is_some_and(|search| search.progress.is_due(self.cx.now)) {
                self.step_search(at);
            }
        }
    }

    fn step_search(&mut self, at: usize) {
        let mut search = std::mem::take(&mut self.searches.active[at]);
        let (owner, guid) = (search.owner.expect("an active search has an owner"), search.guid);
        let hops = u8::from(owner != LinkId::LOCAL);
        self.list_candidates(&search, self.origin_ttl(hops));
        let mut chosen = std::mem::take(&mut self.searches.chosen);
        let goes_on = search
            .progress
            .step(self.cx.now, &mut self.searches.candidates, |link, ttl| chosen.push((link, ttl)));
        for (link, ttl) in chosen.drain(..) {
            self.send_query(link, owner, Header { guid, kind: Kind::QUERY, ttl, hops }, &search.payload);
        }
        self.searches.chosen = chosen;

        let ask = goes_on
            && search.guided
            && self.links.get(owner).is_some_and(|leaf| leaf.vendor.takes_status_requests);
        self.searches.active[at] = search;
        if !goes_on {
            self.searches.end(at);
        } else if ask {
            self.send_vendor(owner, guid, &Vendor::StatusRequest);
        }
    }

    fn list_candidates(&mut self, search: &Search, max_ttl: u8) {
        let overlay = self.shared.overlay.lock();
        let score = |addr| Some(overlay.selection.as_ref()?.score(addr?, search.class));
        self.searches.candidates.clear();
        self.searches.candidates.extend(overlay.roster.peers().filter(|_| max_ttl > 0).map(|peer| {
            Candidate {
                link: peer.link,
                degree: peer.degree,
                max_ttl: peer.max_ttl.min(max_ttl),
                worth_probing: peer.takes_probes
                    && peer.max_ttl.min(max_ttl) > 1
                    && peer.table.as_ref().is_some_and(|table| search.keywords.match_table(table)),
                // Chance breaks ties, so that the same neighbours are not always asked first.
                preference: score(peer.listens).unwrap_or(0).min(0xFFFF) << 16 | self.rng.u32(..0x1_0000),
            }
        }));
    }

    fn send_query(&mut self, to: LinkId, source: LinkId, header: Header, payload: &[u8]) {
        self.compose(
            |out| header.write(out, payload),
            |node, message| node.post(to.worker(), Envelope::Request { to, source, message }),
        );
    }

    /// Puts a query or a walk that is meant for one link alone on that link.
    pub(super) fn deliver_request(&mut self, to: LinkId, source: LinkId, frame: Frame<'_>) {
        let (now, header, us) = (self.cx.now, frame.header(), self.shared.node_id());
        let Some(link) = self.links.open_mut(to) else {
            return self.count_drop(DropReason::LinkGone);
        };
        if header.hops >= link.hops_limit {
            return;
        }
        let is_query = header.kind == Kind::QUERY;
        let stack = link.bonchi.as_mut().filter(|_| is_query).map(|bonchi| bonchi.selective_stack(now, us));
        if is_query {
            self.ledger.own_copy(to);
        }
        self.send(to, Class::Request, source, header, |out| {
            out.extend_from_slice(frame.payload());
            stack.inspect(|stack| stack.write(out));
        });
    }

    /// Counts a hit that is on its way to a leaf, or to ourselves.
    pub(super) fn note_results(&mut self, source: LinkId, frame: Frame<'_>) {
        let (guid, Ok(hit)) = (frame.header().guid, Hit::parse(frame.payload())) else { return };
        if let Some(search) = self.searches.active.iter_mut().find(|search| search.guid == guid) {
            search.progress.on_results(source, hit.count.into());
        }
        self.note_answerer(source, &hit);
    }
}
