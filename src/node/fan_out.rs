//! Giving queries to the links that should have them, a run at a time.

use std::ops::Range;
use std::sync::Arc;

use super::bonchi::notices;
use super::envelope::{Envelope, Parcel, PostedRun};
use super::link::Redundancy;
use super::links::Links;
use super::mail::Mail;
use super::queries::Audience;
use super::run::{Form, Run};
use super::shared::Shared;
use super::to_leaves::ToLeaves;
use crate::base::link_id::LinkId;
use crate::flow::Span;
use crate::route::Leaves;
use crate::route::bonchi::{Shelf, Withheld};
use crate::wire::bonchi::{Digest, PathStack};
use crate::wire::{Frames, Header};

#[derive(Debug)]
pub(super) struct FanOut {
    shared: Arc<Shared>,
    to_leaves: ToLeaves,
    run: Run,
    /// The link that the run came by.
    source: LinkId,
    /// Whether the run has path stacks. It is settled when the run begins.
    stacking: bool,
    /// Where the log has each form of the run, once some link has wanted it.
    logged: [Option<Span>; 3],
    /// The entries that one peer takes.
    taken: Vec<usize>,
    shelf: Shelf,
}

impl FanOut {
    pub fn new(shared: &Arc<Shared>) -> FanOut {
        FanOut {
            shared: shared.clone(),
            to_leaves: ToLeaves::new(&shared.leaf_index, shared.setup.workers),
            run: Run::default(),
            source: LinkId::LOCAL,
            stacking: false,
            logged: [None; 3],
            taken: Vec::new(),
            shelf: Shelf::default(),
        }
    }

    /// The queries that BONCHI has withheld of late.
    pub fn shelf(&mut self) -> &mut Shelf {
        &mut self.shelf
    }

    /// Adds a query to the run, which must be sent before another link's is added. `header` is as it
    /// will leave, and `path` as it came.
    #[inline]
    pub fn gather(
        &mut self,
        source: LinkId,
        header: Header,
        payload: &[u8],
        audience: Audience,
        path: &PathStack,
    ) {
        self.source = source;
        let for_leaves = audience != Audience::Peers;
        let keywords = for_leaves.then(|| self.to_leaves.gather(header, payload)).flatten();
        if audience == Audience::Leaves {
            return;
        }
        if self.run.entries.is_empty() {
            self.stacking = self.shared.bonchi().is_some();
        }
        keywords.into_iter().for_each(|keywords| self.run.offer_keywords(keywords));
        self.run.push(header, payload, self.stacking.then(|| (path, self.shared.node_id())));
    }

    /// Sends what has been gathered, on every worker.
    #[inline]
    pub fn send(&mut self, links: &mut Links, mail: &mut Mail, leaves: &Leaves) {
        if !self.run.entries.is_empty() {
            mail.post_to_others(&Envelope::Run(self.run.posted(self.source)));
            self.send_to_peers(links);
        }
        self.to_leaves.send(links, mail, leaves, self.source);
    }

    /// Sends a run that another worker has gathered.
    pub fn deliver(&mut self, links: &mut Links, run: PostedRun<'_>) {
        let mut paths = Frames(run.stacked).filter_map(|frame| PathStack::split_off(frame.payload()).ok());
        for frame in Frames(run.plain) {
            let mut path = paths.next().map(|(_, path)| path).unwrap_or_default();
            path.pop();
            self.gather(run.source, frame.header(), frame.payload(), Audience::Peers, &path);
        }
        self.send_to_peers(links);
    }

    pub fn deliver_parcel(&mut self, links: &mut Links, leaves: &Leaves, parcel: Parcel<'_>) {
        self.to_leaves.deliver(links, leaves, parcel);
    }

    /// Sends some consecutive entries on one link.
    #[inline]
    fn send_entries(&mut self, links: &mut Links, to: LinkId, entries: Range<usize>, form: Form) {
        if entries.is_empty() {
            return;
        }
        let log = || links.log_run(self.source, self.run.bytes(form));
        let whole = *self.logged[form as usize].get_or_insert_with(log);
        links.send_logged(to, self.source, whole.part(self.run.place(entries.clone(), form), entries.len()));
    }

    fn send_to_peers(&mut self, links: &mut Links) {
        let (now, entries) = (links.now(), &self.run.entries);
        let count = entries.len();
        let headers = entries.iter().map(|entry| entry.header);
        let Some(most_hops) = headers.clone().map(|header| header.hops).max() else { return };
        let any_last_hop = headers.clone().any(|header| header.ttl == 1);

        links.for_each_peer(|links, id| {
            let Some(link) = links.get_mut(id).filter(|_| id != self.source) else { return };
            let form = match &link.bonchi {
                None => Form::Plain,
                Some(bonchi) if bonchi.floods(now, &link.egress) => Form::Bare,
                Some(_) => Form::Stacked,
            };
            if form == Form::Bare {
                self.run.need_bare_form();
            }
            let by_table = any_last_hop && link.tables.current.is_some();
            let takes_all = !by_table
                && most_hops < link.hops_limit
                && link.bonchi.as_mut().filter(|_| form == Form::Stacked).is_none_or(|bonchi| {
                    bonchi.withholds_none(now, &self.run.passed)
                        && (bonchi.takes_steps() || !self.run.has_steps)
                });
            if takes_all {
                return self.send_entries(links, id, 0..count, form);
            }
            if by_table {
                self.run.need_keywords();
            }
            if link.bonchi.as_ref().is_some_and(|bonchi| !bonchi.rules.is_empty()) {
                self.run.need_endings();
            }
            self.send_those_wanted(links, id, form);
        });
        self.run.clear();
        self.logged = [None; 3];
    }

    /// Asks of each query whether this peer should have it.
    fn send_those_wanted(&mut self, links: &mut Links, to: LinkId, form: Form) {
        let (now, mut wanted) = (links.now(), 0..0);
        let Some(link) = links.get(to) else { return };
        // Which it takes can't be predicted, so they are listed without a branch.
        self.taken.resize(self.run.entries.len(), 0);
        let mut count = 0;
        for (at, entry) in self.run.entries.iter().enumerate() {
            self.taken[count] = at;
            count += usize::from(link.takes(entry.header, || &self.run.keywords[at]));
        }
        for next in 0..count {
            let (at, run) = (self.taken[next], &self.run);
            let Some(link) = links.get_mut(to) else { return };
            if let Some(bonchi) = link.bonchi.as_mut().filter(|_| form == Form::Stacked) {
                if run.paths[at].step().is_some() && !bonchi.takes_steps() {
                    let stack = bonchi.selective_stack(now, self.shared.node_id(), None);
                    self.send_with_stack(links, to, at, &stack);
                    continue;
                }
                if let Some(redundancy) = bonchi.withholds(now, &run.paths[at], || &run.endings[at]) {
                    self.withhold(links, to, at, redundancy);
                    continue;
                }
            }
            if wanted.end != at {
                self.send_entries(links, to, wanted, form);
                wanted = at..at;
            }
            wanted.end += 1;
        }
        self.send_entries(links, to, wanted, form);
    }

    fn send_with_stack(&self, links: &mut Links, to: LinkId, at: usize, stack: &PathStack) {
        let query = self.run.message(at, Form::Plain);
        links.send_request(to, self.source, query.header(), |out| {
            out.extend_from_slice(query.payload());
            stack.write(out);
        });
    }

    /// Counts a copy that a link is spared, and gives the neighbour notice of it.
    fn withhold(&mut self, links: &mut Links, from: LinkId, at: usize, redundancy: Redundancy) {
        let (now, header) = (links.now(), self.run.entries[at].header);
        links.journal.tallies.bonchi_withheld += 1;
        let Some(notices) = links.bonchi_mut(from).ok().and_then(|bonchi| bonchi.notices.as_mut()) else {
            // No notice tells DCMA what this neighbour withholds from us, so what we withhold stands for that.
            let routes = &self.shared.routes;
            return links.ledger.later_copy(from, routes.also_has(now, routes.hash(&header.guid.0), from));
        };
        let (digest, place) = self.run.entries[at].withheld.take().unwrap_or_else(|| {
            let digest = Digest::of(header, self.run.message(at, Form::Plain).payload());
            (digest, self.shelf.put(self.run.message(at, Form::Stacked).bytes()))
        });
        self.run.entries[at].withheld = Some((digest, place.clone()));
        let rule = if let Redundancy::Rule(rule) = redundancy { Some(rule) } else { None };
        notices.withhold(now, Withheld { digest, source: self.source, place, rule });
        notices::tell(links, from);
    }
}
