//! Queries that start here: our own, and our leaves'.

use std::sync::Arc;
use std::time::Duration;

use super::config::ORIGIN_TTL;
use super::envelope::Envelope;
use super::links::{Handled, Links};
use super::mail::Mail;
use super::queries;
use super::shared::Shared;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{DropReason, Work};
use crate::overlay::selection;
use crate::route::bonchi::mix;
use crate::route::dynamic::{Candidate, DynamicQuery, Step};
use crate::route::{Keywords, Pressure, Request};
use crate::wire::bonchi::NodeId;
use crate::wire::vendor::Vendor;
use crate::wire::{Frame, Guid, Header, Hit, Kind, Query, Sha1Urn, Wishes, words};

/// Dynamic queries under way, for one leaf and for one worker. One more ends the oldest.
const PER_LEAF: usize = 8;
const PER_WORKER: usize = 1024;
/// Results wanted: for a leaf, for a file named by its hash, and for ourselves.
const LEAF_RESULTS: u32 = 50;
const HASH_RESULTS: u32 = 10;
const OWN_RESULTS: u32 = 150;
/// Our searches ask equally good neighbours in the same order for this long, so that BONCHI's rules
/// fit the next one. Then the order changes, so that the same are not always asked first.
const ORDER_LASTS: Duration = Duration::from_secs(3600);

/// How a search of our own spreads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// One neighbour at a time, until there are results enough. A leaf leaves that to its ultrapeers.
    Dynamic,
    /// To one neighbour per hop. Where no neighbour walks, it is dynamic.
    Walk,
    /// To all neighbours at once.
    Flood { ttl: u8 },
}

/// Whose search it is, and what ends it.
#[derive(Clone, Copy, Debug)]
struct Terms {
    owner: LinkId,
    guid: Guid,
    /// The GUID that peers see, which differs if we take a leaf's hits out of band.
    sent_as: Guid,
    wanted: u32,
    /// The leaf will say how many results it has kept.
    guided: bool,
}

#[derive(Debug)]
struct Search {
    terms: Terms,
    payload: Vec<u8>,
    /// What a result must be to count: the file with this hash, or else have these folded words.
    urn: Option<Sha1Urn>,
    words: String,
    keywords: Keywords,
    class: Option<selection::Class>,
    progress: DynamicQuery,
}

/// One worker's dynamic queries.
#[derive(Debug)]
pub(super) struct Searches {
    shared: Arc<Shared>,
    /// Oldest first.
    active: Vec<Search>,
    /// Ended ones, kept for their storage.
    spare: Vec<Search>,
    candidates: Vec<Candidate>,
    /// A result's name, folded.
    name: String,
    /// Of our own searches on the route table.
    pressure: Pressure,
}

impl Searches {
    pub fn new(shared: &Arc<Shared>) -> Searches {
        Searches {
            shared: shared.clone(),
            active: Vec::new(),
            spare: Vec::new(),
            candidates: Vec::new(),
            name: String::new(),
            pressure: Pressure::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.active.len()
    }

    /// Notes that hits with this GUID are for us.
    pub fn note_own(&mut self, links: &Links, guid: Guid, payload: &[u8]) -> Handled {
        queries::check(payload)?;
        let request = Request { guid, kind: Kind::QUERY, from: LinkId::LOCAL, spent: false };
        self.shared.routes.arrive(links.now(), request, &mut self.pressure);
        self.shared.overlay.lock().own_searches.set(guid, 0);
        Ok(())
    }

    /// An ultrapeer runs a dynamic query. A leaf asks its ultrapeers to.
    pub fn search_for_ourselves(&mut self, links: &mut Links, mail: &mut Mail, guid: Guid, payload: &[u8]) {
        if self.shared.config.is_ultrapeer() {
            let terms =
                Terms { owner: LinkId::LOCAL, guid, sent_as: guid, wanted: OWN_RESULTS, guided: false };
            return self.start(links, mail, terms, payload);
        }
        for peer in self.shared.overlay.lock().roster.peers() {
            let step = Step { link: peer.link, ttl: peer.max_ttl.min(self.origin_ttl(0)), id: None };
            post_query(links, mail, step, LinkId::LOCAL, guid, payload);
        }
    }

    pub fn search_for_leaf(
        &mut self,
        links: &mut Links,
        mail: &mut Mail,
        leaf: LinkId,
        header: Header,
        sent_as: Guid,
        payload: &[u8],
    ) {
        if header.ttl > 1
            && let Ok(query) = Query::parse(payload)
        {
            let wanted = if query.extensions.sha1().is_some() { HASH_RESULTS } else { LEAF_RESULTS };
            let terms = Terms {
                owner: leaf,
                guid: header.guid,
                sent_as,
                wanted,
                guided: query.has_flag(Query::LEAF_GUIDED),
            };
            self.start(links, mail, terms, payload);
        }
    }

    fn origin_ttl(&self, hops: u8) -> u8 {
        ORIGIN_TTL.min(self.shared.config.max_ttl.saturating_sub(hops))
    }

    fn start(&mut self, links: &mut Links, mail: &mut Mail, terms: Terms, payload: &[u8]) {
        self.make_room(terms.owner);
        let spare = self.spare.pop().map(|old| (old.payload, old.words, old.progress));
        let (mut kept_payload, mut words, mut progress) = spare.unwrap_or_default();
        payload.clone_into(&mut kept_payload);
        progress.restart(links.now(), terms.wanted, self.shared.token);
        let keywords = Keywords::of_query(payload, &mut words);
        let wishes = Query::parse(payload).map(Wishes::of).unwrap_or_default();
        wishes.fold(&mut words);
        let (class, urn) = (selection::Class::guess(&words), wishes.urn);
        self.active.push(Search { terms, payload: kept_payload, urn, words, keywords, class, progress });
        links.ledger.own_request();
        links.charge(Work::SEARCH);
        self.step(links, mail, self.active.len() - 1);
    }

    fn make_room(&mut self, owner: LinkId) {
        let owned = |search: &Search| search.terms.owner == owner;
        if owner != LinkId::LOCAL && self.active.iter().filter(|search| owned(search)).count() >= PER_LEAF {
            self.end(self.active.iter().position(owned).expect("just counted"));
        } else if self.active.len() >= PER_WORKER {
            self.end(0);
        }
    }

    fn end(&mut self, at: usize) {
        self.spare.push(self.active.remove(at));
    }

    pub fn end_all_of(&mut self, owner: LinkId) {
        self.spare.extend(self.active.extract_if(.., |search| search.terms.owner == owner));
    }

    /// Takes the next step of each search that has waited long enough.
    pub fn step_all(&mut self, links: &mut Links, mail: &mut Mail) {
        for at in (0..self.active.len()).rev() {
            if self.active[at].progress.is_due(links.now()) {
                self.step(links, mail, at);
            }
        }
    }

    fn step(&mut self, links: &mut Links, mail: &mut Mail, at: usize) {
        let Terms { owner, guid, sent_as, guided, .. } = self.active[at].terms;
        // Everyone has an answer to "what's new?", so our neighbours and their leaves are enough.
        let reach = if self.active[at].keywords.whats_new { 1 } else { ORIGIN_TTL };
        self.list_candidates(links.now(), at, self.origin_ttl(hops_of(owner)).min(reach));
        let Search { progress, payload, .. } = &mut self.active[at];
        let goes_on = progress.step(links.now(), &mut self.candidates, |step| {
            post_query(links, mail, step, owner, sent_as, payload)
        });
        if !goes_on {
            self.end(at);
        } else if guided && links.get(owner).is_some_and(|leaf| leaf.vendor.takes_status_requests) {
            links.send_vendor(owner, guid, &Vendor::StatusRequest);
        }
    }

    fn list_candidates(&mut self, now: Tick, at: usize, max_ttl: u8) {
        let order = mix(self.shared.token ^ ((now - Tick::ZERO).as_secs() / ORDER_LASTS.as_secs()));
        let (search, overlay) = (&self.active[at], self.shared.overlay.lock());
        let score = |addr| Some(overlay.selection.as_ref()?.score(addr?, search.class));
        self.candidates.clear();
        self.candidates.extend(overlay.roster.peers().filter(|_| max_ttl > 0).map(|peer| Candidate {
            link: peer.link,
            degree: peer.degree,
            max_ttl: peer.max_ttl.min(max_ttl),
            worth_probing: peer.takes_probes
                && peer.max_ttl.min(max_ttl) > 1
                && peer.table.as_ref().is_some_and(|table| search.keywords.match_table(table)),
            preference: u64::from(score(peer.listens).unwrap_or(0)) << 32
                | mix(order ^ peer.link.to_bits()) >> 32,
        }));
    }

    /// Puts a query or a walker that is meant for one link alone on that link.
    pub fn deliver(
        &self,
        links: &mut Links,
        to: LinkId,
        source: LinkId,
        step: Option<NodeId>,
        request: Frame<'_>,
    ) {
        let (now, header) = (links.now(), request.header());
        let Some(link) = links.open_mut(to) else { return links.count_drop(DropReason::LinkGone) };
        if header.hops >= link.hops_limit {
            return;
        }
        let is_query = header.kind == Kind::QUERY;
        let bonchi = link.bonchi.as_mut().filter(|_| is_query);
        let stack = bonchi.map(|bonchi| bonchi.selective_stack(now, self.shared.node_id(), step));
        if is_query {
            links.ledger.own_copy(to);
        }
        links.send_request(to, source, header, |out| {
            out.extend_from_slice(request.payload());
            stack.inspect(|stack| stack.write(out));
        });
    }

    /// Counts the results in a hit for a leaf or for ourselves, if they are what was asked for.
    pub fn note_results(&mut self, source: LinkId, guid: Guid, hit: &Hit<'_>) {
        if let Some(search) = self.active.iter_mut().find(|search| search.terms.guid == guid) {
            let asked_for = hit.records().filter(|record| match search.urn {
                Some(urn) => record.extensions.sha1() == Some(urn),
                None => {
                    words::fold(record.name, &mut self.name);
                    words::has_all(&self.name, &search.words)
                }
            });
            search.progress.on_results(source, asked_for.count() as u32);
        }
    }

    /// Notes how many results a search's owner has kept. Nobody else can guide it.
    pub fn guide(&mut self, owner: LinkId, guid: Guid, kept: u16) {
        let is_it = |search: &&mut Search| (search.terms.owner, search.terms.guid) == (owner, guid);
        if let Some(search) = self.active.iter_mut().find(is_it) {
            search.progress.on_guidance(kept);
        }
    }

    /// Like [`Searches::guide`] for a search of our own. A leaf tells its ultrapeers.
    pub fn guide_own(&mut self, links: &mut Links, guid: Guid, kept: u16) {
        self.shared.overlay.lock().own_searches.set(guid, kept);
        self.guide(LinkId::LOCAL, guid, kept);
        if !self.shared.config.is_ultrapeer() {
            links.for_each_peer(|links, id| {
                if links.get(id).is_some_and(|link| link.vendor.takes_status_responses) {
                    links.send_vendor(id, guid, &Vendor::StatusResponse(kept));
                }
            });
        }
    }

    /// An ultrapeer asks how many results a search of ours has kept.
    pub fn on_status_request(&self, links: &mut Links, from: LinkId, guid: Guid) {
        let kept = self.shared.overlay.lock().own_searches.kept(guid);
        links.send_vendor(from, guid, &Vendor::StatusResponse(kept));
    }
}

/// A leaf's query has already come one hop.
fn hops_of(owner: LinkId) -> u8 {
    u8::from(owner != LinkId::LOCAL)
}

fn post_query(links: &mut Links, mail: &mut Mail, step: Step, source: LinkId, guid: Guid, payload: &[u8]) {
    let header = Header { guid, kind: Kind::QUERY, ttl: step.ttl, hops: hops_of(source) };
    let post = |_: &mut Links, query: &[u8]| {
        let request =
            Envelope::Request { to: step.link, source, step: step.id, request: Frame::whole(query) };
        mail.post(step.link.worker(), &request);
    };
    links.compose(header, |out| out.extend_from_slice(payload), post);
}
