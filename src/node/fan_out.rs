//! Giving queries to the links that should have them, a run at a time.

use std::ops::Range;
use std::sync::Arc;

use super::envelope::{Envelope, PostedRun};
use super::links::Links;
use super::mail::Mail;
use super::run::{Audience, Form, Run};
use super::shared::Shared;
use crate::base::link_id::LinkId;
use crate::flow::Span;
use crate::route::LeafIndex;
use crate::wire::bonchi::PathStack;
use crate::wire::{Frames, Header};

#[derive(Debug)]
pub(super) struct FanOut {
    shared: Arc<Shared>,
    run: Run,
    /// The link that the run came by.
    source: LinkId,
    /// Whether the run has path stacks. It is settled when the run begins.
    stacking: bool,
    /// Where the log has each form of the run, once some link has wanted it.
    logged: [Option<Span>; 2],
    /// The entries that may go to peers.
    for_peers: Vec<usize>,
}

impl FanOut {
    pub fn new(shared: &Arc<Shared>) -> FanOut {
        FanOut {
            shared: shared.clone(),
            run: Run::default(),
            source: LinkId::LOCAL,
            stacking: false,
            logged: [None; 2],
            for_peers: Vec::new(),
        }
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
        if self.run.entries.is_empty() {
            self.source = source;
            self.stacking = self.shared.paths().is_some();
        }
        debug_assert_eq!(self.source, source);
        self.run.push(header, payload, audience, self.stacking.then(|| (path, self.shared.node_id())));
    }

    /// Sends what has been gathered, on every worker.
    #[inline]
    pub fn send(&mut self, links: &mut Links, mail: &mut Mail, leaves: &LeafIndex) {
        if !self.run.entries.is_empty() {
            mail.post_to_others(&Envelope::Run(self.run.posted(self.source)));
            self.send_here(links, leaves);
        }
    }

    /// Sends a run that another worker has gathered.
    pub fn deliver(&mut self, links: &mut Links, leaves: &LeafIndex, run: PostedRun<'_>) {
        let mut paths = Frames(run.stacked).filter_map(|frame| PathStack::split_off(frame.payload()).ok());
        for (frame, &audience) in Frames(run.plain).zip(run.audiences) {
            let mut path = paths.next().map(|(_, path)| path).unwrap_or_default();
            path.pop();
            self.gather(run.source, frame.header(), frame.payload(), Audience::from_byte(audience), &path);
        }
        self.send_here(links, leaves);
    }

    fn send_here(&mut self, links: &mut Links, leaves: &LeafIndex) {
        self.send_to_peers(links);
        if !leaves.is_empty() {
            self.send_to_leaves(links, leaves);
        }
        self.run.clear();
        self.logged = [None; 2];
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
        self.for_peers.clear();
        self.for_peers.extend((0..count).filter(|&at| entries[at].audience != Audience::Leaves));
        let headers = self.for_peers.iter().map(|&at| entries[at].header);
        let Some(most_hops) = headers.clone().map(|header| header.hops).max() else { return };
        let any_last_hop = headers.clone().any(|header| header.ttl == 1);

        links.for_each_peer(|links, id| {
            let Some(link) = links.get_mut(id).filter(|_| id != self.source) else { return };
            let form = if link.bonchi.is_some() { Form::Stacked } else { Form::Plain };
            let by_table = any_last_hop && link.tables.current.is_some();
            let takes_all = self.for_peers.len() == count
                && !by_table
                && most_hops < link.hops_limit
                && link.bonchi.as_mut().is_none_or(|bonchi| bonchi.withholds_none(now, &self.run.passed));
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
    }

    /// Asks of each query whether this peer should have it.
    fn send_those_wanted(&mut self, links: &mut Links, to: LinkId, form: Form) {
        let now = links.now();
        let mut wanted = 0..0;
        for next in 0..self.for_peers.len() {
            let (at, run) = (self.for_peers[next], &self.run);
            let Some(link) = links.get_mut(to) else { return };
            if !link.takes(run.entries[at].header, || &run.keywords[at]) {
                continue;
            }
            if link
                .bonchi
                .as_mut()
                .is_some_and(|bonchi| bonchi.withholds(now, &run.paths[at], || &run.endings[at]))
            {
                self.count_withheld(links, to, at);
                continue;
            }
            if wanted.end != at {
                self.send_entries(links, to, wanted, form);
                wanted = at..at;
            }
            wanted.end += 1;
        }
        self.send_entries(links, to, wanted, form);
    }

    fn count_withheld(&mut self, links: &mut Links, from: LinkId, at: usize) {
        let entry = &mut self.run.entries[at];
        let is_first = !std::mem::replace(&mut entry.withheld, true);
        let sole_carrier =
            is_first.then(|| self.shared.routes.also_has(links.now(), entry.header.guid, from));
        links.ledger.withheld(from, sole_carrier.flatten());
        links.journal.tallies.bonchi_withheld += 1;
    }

    fn send_to_leaves(&mut self, links: &mut Links, leaves: &LeafIndex) {
        self.run.need_keywords();
        let keywords = std::mem::take(&mut self.run.keywords);
        keywords.iter().for_each(|keywords| leaves.prefetch(keywords));
        for (at, keywords) in keywords.iter().enumerate() {
            let entry = &self.run.entries[at];
            if entry.audience == Audience::Peers {
                continue;
            }
            let hops = entry.header.hops;
            leaves.for_each_match(keywords, |id| {
                if id != self.source && links.open_mut(id).is_some_and(|leaf| hops < leaf.hops_limit) {
                    self.send_entries(links, id, at..at + 1, Form::Plain);
                }
            });
        }
        self.run.keywords = keywords;
    }
}
