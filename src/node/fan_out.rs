//! Copying queries to the links that should have them, a run at a time.

use std::ops::Range;

use super::Node;
use super::batch::Envelope;
use super::link::Link;
use crate::base::link_id::LinkId;
use crate::flow::{Class, Messages, Shelf, Span, Spool};
use crate::route::Keywords;
use crate::route::bonchi::Endings;
use crate::wire::bonchi::{NodeId, PathStack};
use crate::wire::{HEADER_LEN, Header, Query, words};

/// A longer run would save nothing more, and would leave the cache.
const MAX_RUN: usize = 16 * 1024;

/// Which neighbours a query is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Audience {
    All,
    /// A revived query, which the leaves have had.
    Peers,
    /// A query with no TTL left, or one that reaches peers selectively.
    Leaves,
}

#[derive(Clone, Debug)]
struct Entry {
    header: Header,
    audience: Audience,
    /// BONCHI has withheld it from some link.
    withheld: bool,
    plain: Range<usize>,
    stacked: Range<usize>,
}

/// Consecutive queries from one link, as they will leave.
#[derive(Debug, Default)]
pub(super) struct Run {
    source: Option<LinkId>,
    /// It came in a batch, so the other workers have it.
    posted: bool,
    entries: Vec<Entry>,
    plain: Vec<u8>,
    /// The same with path stacks, and those stacks. Empty unless some link has BONCHI.
    stacked: Vec<u8>,
    paths: Vec<PathStack>,
    /// Where the spool has `plain` and `stacked`.
    spooled: [Option<Span>; 2],
    /// The nodes of all those stacks.
    passed: Vec<NodeId>,
    /// Worked out for each entry only if some link needs them.
    keywords: Vec<Keywords>,
    endings: Vec<Endings>,
}

pub(super) fn keywords_of(payload: &[u8], scratch: &mut String) -> Keywords {
    Query::parse(payload).map_or_else(
        |_| Keywords::default(),
        |query| {
            words::fold(query.text, scratch);
            Keywords::new(scratch, query.extensions.sha1())
        },
    )
}

impl Run {
    fn payload(&self, entry: &Entry) -> &[u8] {
        &self.plain[entry.plain.clone()][HEADER_LEN..]
    }

    fn need_keywords(&mut self, scratch: &mut String) {
        for at in self.keywords.len()..self.entries.len() {
            self.keywords.push(keywords_of(self.payload(&self.entries[at]), scratch));
        }
    }

    fn need_endings(&mut self) {
        if self.endings.is_empty() {
            self.endings.extend(self.paths.iter().map(Endings::of));
        }
    }

    /// Copies it to the spool, from where the links that keep up are written.
    fn spool(&mut self, spool: &mut Spool) {
        self.spooled = [spool.add(Shelf::Plain, &self.plain), spool.add(Shelf::Stacked, &self.stacked)];
    }

    #[inline]
    fn messages(&self, entries: Range<usize>, stacked: bool) -> Messages<'_> {
        let (first, last) = (&self.entries[entries.start], &self.entries[entries.end - 1]);
        let (bytes, within) = match stacked {
            true => (&self.stacked, first.stacked.start..last.stacked.end),
            false => (&self.plain, first.plain.start..last.plain.end),
        };
        let spooled = self.spooled[usize::from(stacked)].map(|span| span.part(within.clone()));
        Messages { bytes: &bytes[within], count: entries.len(), spooled }
    }

    fn clear(&mut self) {
        (self.source, self.posted) = (None, false);
        self.entries.clear();
        self.plain.clear();
        self.stacked.clear();
        self.paths.clear();
        self.passed.clear();
        self.keywords.clear();
        self.endings.clear();
    }
}

impl Node {
    /// Adds a query to the run. `header` is as it will leave, and `path` as it came.
    #[inline]
    pub(super) fn gather(
        &mut self,
        source: LinkId,
        header: Header,
        payload: &[u8],
        audience: Audience,
        path: &PathStack,
    ) {
        let stacking = self.shared.paths().is_some();
        let run = &self.run;
        if run.source != Some(source) || run.plain.len() >= MAX_RUN || stacking == run.paths.is_empty() {
            self.flush_run();
            self.run.source = Some(source);
        }
        let run = &mut self.run;
        let start = (run.plain.len(), run.stacked.len());
        header.write(&mut run.plain, payload);
        if stacking {
            run.passed.extend_from_slice(path);
            let mut path = path.clone();
            path.push(self.shared.node_id());
            header.write_with(&mut run.stacked, |out| {
                out.extend_from_slice(payload);
                path.write(out);
            });
            run.paths.push(path);
        }
        run.entries.push(Entry {
            header,
            audience,
            withheld: false,
            plain: start.0..run.plain.len(),
            stacked: start.1..run.stacked.len(),
        });
    }

    /// Like [`Node::gather`], for a query that another worker has passed on.
    pub(super) fn gather_posted(
        &mut self,
        source: LinkId,
        header: Header,
        payload: &[u8],
        audience: Audience,
        path: &PathStack,
    ) {
        self.gather(source, header, payload, audience, path);
        self.run.posted = true;
    }

    /// Sends what has been gathered.
    pub(super) fn flush_run(&mut self) {
        let Some(source) = self.run.source else { return };
        if !self.run.posted && self.shared.setup.workers > 1 {
            self.post_run(source);
        }
        self.writable.fanned_out += self.run.plain.len();
        self.send_run_to_peers(source);
        if !self.leaves.is_empty() {
            self.send_run_to_leaves(source);
        }
        self.run.clear();
    }

    fn post_run(&mut self, source: LinkId) {
        let run = &self.run;
        let envelopes = run.entries.iter().enumerate().map(|(at, entry)| {
            let mut path = run.paths.get(at).cloned().unwrap_or_default();
            path.pop();
            Envelope::Query {
                source,
                audience: entry.audience,
                path,
                message: &run.plain[entry.plain.clone()],
            }
        });
        self.outboxes.broadcast(envelopes, &mut self.cx.counters);
    }

    fn send_run_to_peers(&mut self, source: LinkId) {
        let Node { run, links, peers, cx, writable, words, tallies, ledger, shared, .. } = self;
        let count = run.entries.len();
        let all_go = run.entries.iter().all(|entry| entry.audience != Audience::Leaves);
        let any_last_hop =
            run.entries.iter().any(|entry| entry.header.ttl == 1 && entry.audience != Audience::Leaves);
        let most_hops = run.entries.iter().map(|entry| entry.header.hops).max().unwrap_or(0);
        run.spool(&mut cx.spool);

        for &id in peers.iter().filter(|&&id| id != source) {
            let Some(link) = links.get_mut(id) else { continue };
            let by_table = any_last_hop && link.tables.current.is_some();
            let stacked = link.bonchi.is_some();
            if all_go
                && !by_table
                && most_hops < link.hops_limit
                && link.bonchi.as_mut().is_none_or(|bonchi| bonchi.withholds_none(cx.now, &run.passed))
            {
                link.outflow.send_requests(cx, source, run.messages(0..count, stacked));
                writable.note(link);
                continue;
            }

            if by_table {
                run.need_keywords(words);
            }
            if link.bonchi.as_ref().is_some_and(|bonchi| bonchi.has_rules()) {
                run.need_endings();
            }
            let mut start = 0;
            for at in 0..=count {
                let entry = run.entries.get(at).filter(|entry| entry.audience != Audience::Leaves);
                if entry.is_some_and(|entry| link.takes(entry.header, || &run.keywords[at])) {
                    let withheld = link
                        .bonchi
                        .as_mut()
                        .is_some_and(|bonchi| bonchi.withholds(cx.now, &run.paths[at], || &run.endings[at]));
                    if !withheld {
                        continue;
                    }
                    tallies.bonchi_withheld += 1;
                    let Entry { header, withheld, .. } = &mut run.entries[at];
                    let first = !std::mem::replace(withheld, true);
                    ledger.withheld(
                        id,
                        first.then(|| shared.routes.also_has(cx.now, header.guid, id)).flatten(),
                    );
                }
                if start < at {
                    link.outflow.send_requests(cx, source, run.messages(start..at, stacked));
                }
                start = at + 1;
            }
            writable.note(link);
        }
    }

    fn send_run_to_leaves(&mut self, source: LinkId) {
        let Node { run, links, leaves, cx, writable, words, .. } = self;
        run.need_keywords(words);
        run.keywords.iter().for_each(|keywords| leaves.prefetch(keywords));
        for (entry, keywords) in
            run.entries.iter().zip(&run.keywords).filter(|(entry, _)| entry.audience != Audience::Peers)
        {
            leaves.for_each_match(keywords, |id| {
                if let Some(leaf) =
                    links.get_mut(id).filter(|leaf| id != source && entry.header.hops < leaf.hops_limit)
                {
                    leaf.outflow.send(cx, Class::Request, source, &run.plain[entry.plain.clone()], 1);
                    writable.note(leaf);
                }
            });
        }
    }
}

impl Link {
    /// Whether this peer wants a query that leaves with this header. Its table counts only on the
    /// last hop, since it says nothing of the ultrapeers beyond.
    #[inline]
    pub fn takes<'a>(&self, header: Header, keywords: impl FnOnce() -> &'a Keywords) -> bool {
        let by_table = self.tables.current.as_ref().filter(|_| header.ttl == 1);
        header.hops < self.hops_limit && by_table.is_none_or(|table| keywords().match_table(table))
    }
}
