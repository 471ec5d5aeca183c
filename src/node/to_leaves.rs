//! Giving queries to the leaves whose tables match, on whichever worker they are.

use std::sync::Arc;

use super::envelope::{Envelope, Parcel};
use super::links::Links;
use super::mail::Mail;
use crate::base::link_id::LinkId;
use crate::flow::Work;
use crate::route::{Keywords, LeafIndex, Leaves, Matches};
use crate::wire::{Frames, Header};

/// In a parcel, one [`Matches`] and whether it is the first of its query.
const ADDRESS_LEN: usize = 4;

/// A parcel that is being put together.
#[derive(Debug, Default)]
struct Packing {
    queries: Vec<u8>,
    addresses: Vec<u8>,
    /// Where the last query that it was given ends among those gathered.
    last: usize,
}

#[derive(Debug)]
pub(super) struct ToLeaves {
    index: Arc<LeafIndex>,
    /// Queries as they will leave, and what each asks for.
    queries: Vec<u8>,
    keywords: Vec<Keywords>,
    /// One for each worker, and the workers whose parcels are not empty.
    parcels: Vec<Packing>,
    receivers: Vec<usize>,
    words: String,
}

impl ToLeaves {
    pub fn new(index: &Arc<LeafIndex>, workers: usize) -> ToLeaves {
        ToLeaves {
            index: index.clone(),
            queries: Vec::new(),
            keywords: Vec::new(),
            parcels: (0..workers).map(|_| Packing::default()).collect(),
            receivers: Vec::new(),
            words: String::new(),
        }
    }

    /// Adds a query, and returns its keywords if there is any leaf to match them against.
    #[inline]
    pub fn gather(&mut self, header: Header, payload: &[u8]) -> Option<&Keywords> {
        if self.index.is_empty() {
            return None;
        }
        header.write(&mut self.queries, payload);
        let keywords = self.keywords.push_mut(Keywords::of_query(payload, &mut self.words));
        self.index.prefetch(keywords);
        Some(keywords)
    }

    /// Sends what has been gathered from one link. A worker with no leaf that matches hears nothing.
    #[inline]
    pub fn send(&mut self, links: &mut Links, mail: &mut Mail, leaves: &Leaves, source: LinkId) {
        if self.keywords.is_empty() {
            return;
        }
        self.pack();
        for worker in self.receivers.drain(..) {
            let Packing { queries, addresses, last } = &mut self.parcels[worker];
            let parcel = Parcel { source, queries, addresses };
            if worker == links.worker() {
                deliver(links, leaves, parcel, &mut self.words);
            } else {
                links.charge(Work::of_deliveries(addresses.len() / ADDRESS_LEN));
                mail.post(worker, &Envelope::Parcel(parcel));
            }
            queries.clear();
            addresses.clear();
            *last = 0;
        }
    }

    fn pack(&mut self) {
        let mut end = 0;
        for (query, keywords) in Frames(&self.queries).zip(&self.keywords) {
            end += query.bytes().len();
            self.index.for_each_match(keywords, |worker, Matches { octet, leaves }| {
                let parcel = &mut self.parcels[worker];
                let is_first = parcel.last != end;
                if is_first {
                    if std::mem::replace(&mut parcel.last, end) == 0 {
                        self.receivers.push(worker);
                    }
                    parcel.queries.extend_from_slice(query.bytes());
                }
                let [low, high] = octet.to_le_bytes();
                parcel.addresses.extend_from_slice(&[low, high, leaves, is_first.into()]);
            });
        }
        self.queries.clear();
        self.keywords.clear();
    }

    /// Sends a parcel that another worker has packed.
    pub fn deliver(&mut self, links: &mut Links, leaves: &Leaves, parcel: Parcel<'_>) {
        deliver(links, leaves, parcel, &mut self.words);
    }
}

fn deliver(links: &mut Links, leaves: &Leaves, parcel: Parcel<'_>, words: &mut String) {
    let (logged, mut start) = (links.log_run(parcel.source, parcel.queries), 0);
    let by_query = parcel.addresses.as_chunks::<ADDRESS_LEN>().0.chunk_by(|_, next| next[3] == 0);
    for (query, addresses) in Frames(parcel.queries).zip(by_query) {
        let (end, hops) = (start + query.bytes().len(), query.header().hops);
        let (span, mut keywords) = (logged.part(start..end, 1), None);
        start = end;
        for &[low, high, named, _] in addresses {
            for leaf in leaves.named_by(Matches { octet: u16::from_le_bytes([low, high]), leaves: named }) {
                let matches = leaf.finer_table().is_none_or(|table| {
                    keywords
                        .get_or_insert_with(|| Keywords::of_query(query.payload(), words))
                        .match_table(table)
                });
                let takes =
                    |links: &mut Links| links.open_mut(leaf.link).is_some_and(|to| hops < to.hops_limit);
                if matches && leaf.link != parcel.source && takes(links) {
                    links.send_logged(leaf.link, parcel.source, span);
                }
            }
        }
    }
}
