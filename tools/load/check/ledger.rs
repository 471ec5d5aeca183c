//! What has arrived of one stream, and what should.

use filbert::wire::{Frame, Header};
use hdrhistogram::Histogram;

use super::Place;
use super::seen::{Arrival, Seen};
use crate::report::outcome::Counts;
use crate::traffic::deck::Deck;
use crate::traffic::plan::{Class, Stream};
use crate::traffic::script::{HIT_TTL, Script};
use crate::traffic::stamp::Stamp;

/// How far a delivery may fall behind later ones on its link, in queries. It costs 1 MiB a link.
const MAX_REORDERING: u64 = 4_000_000;

/// What one link has had of one stream.
pub struct Inbox {
    pub seen: Seen,
    pub counts: Counts,
    pub ttl_and_hops: (u8, u8),
}

impl Inbox {
    fn new(span: u64, ttl_and_hops: (u8, u8)) -> Inbox {
        Inbox { seen: Seen::new(span.min(MAX_REORDERING)), counts: Counts::default(), ttl_and_hops }
    }

    fn as_expected(&self, header: Header) -> Header {
        let (ttl, hops) = self.ttl_and_hops;
        Header { ttl, hops, ..header }
    }

    /// Says whether this is the message's first arrival.
    #[inline]
    pub fn accept(&mut self, number: u64, header: Header) -> bool {
        let arrival = self.seen.insert(number);
        if arrival == Arrival::Again {
            self.counts.doubled += 1;
        }
        if (header.ttl, header.hops) != self.ttl_and_hops {
            self.counts.wrong_ttl += 1;
        }
        arrival == Arrival::First
    }
}

/// What has arrived of one stream.
pub struct Ledger<'p> {
    pub stream: &'p Stream,
    pub count: u64,
    from_leaves: bool,
    pub hits_per_query: u32,
    /// By class.
    pub expected: Vec<u64>,
    /// By link.
    pub queries: Vec<Inbox>,
    /// By class, in microseconds.
    pub query_latency: Vec<Histogram<u64>>,
    pub hits: Inbox,
    pub hit_latency: Histogram<u64>,
}

impl<'p> Ledger<'p> {
    pub fn new(script: Script<'p>, number: usize) -> Ledger<'p> {
        let (plan, stream) = (script.plan, &script.plan.streams[number]);
        let histogram = || Histogram::new_with_max(600_000_000, 3).expect("the bounds are valid");
        let hits_per_query = stream.answer.as_ref().map_or(1, |answer| answer.hits);
        let inbox = |link| {
            let habits = &plan.class_of(link).habits;
            let relays = 1 + u8::from(habits.relay != plan.class_of(stream.senders.start).habits.relay);
            let span = match &stream.deck {
                Some(deck) => deck.deliveries_before(stream.count(), link),
                // A leaf gets few queries, far apart, so it need only remember the latest.
                None if habits.leaf => 1_000,
                None => stream.count(),
            };
            Inbox::new(span, (stream.ttl - relays, stream.hops + relays))
        };
        Ledger {
            stream,
            count: stream.count(),
            from_leaves: plan.class_of(stream.senders.start).habits.leaf,
            hits_per_query,
            expected: expected_queries(script, number),
            queries: (0..plan.link_count()).map(inbox).collect(),
            query_latency: plan.classes.iter().map(|_| histogram()).collect(),
            hits: Inbox::new(stream.count() * u64::from(hits_per_query), (HIT_TTL - 1, 1)),
            hit_latency: histogram(),
        }
    }
}

/// Each of these counts what is wrong with a query, and says whether it is an expected delivery.
impl Ledger<'_> {
    /// A query that every ultrapeer gets.
    #[inline]
    pub fn flooded_query(&mut self, at: &Place, stamp: Stamp, header: Header) -> bool {
        let sent_it = stamp.sent_by(&self.stream.senders, at.link);
        let inbox = &mut self.queries[at.link];
        if sent_it && stamp.copies() == 0 {
            inbox.counts.wrong_link += 1;
            return false;
        }
        // The relay chooses the TTL of a leaf's query.
        let header = if self.from_leaves { inbox.as_expected(header) } else { header };
        let first = inbox.accept(stamp.sequence(), header);
        // Of several senders, all but the one whose copy won may get the query.
        inbox.counts.optional += u64::from(first && sent_it);
        first && !sent_it
    }

    /// The same query at a leaf, which gets it if it was made of that leaf's words, or by chance.
    pub fn leaf_query(&mut self, script: Script<'_>, at: &Place, stamp: Stamp, frame: Frame<'_>) -> bool {
        let inbox = &mut self.queries[at.link];
        if script.leaf(stamp) == Some(at.link) {
            // Servents disagree on the TTL that a leaf should see, and a leaf has no use for it.
            return inbox.accept(stamp.sequence(), inbox.as_expected(frame.header()));
        }
        if script.leaf_matches(at.link, frame.payload()) {
            inbox.counts.optional += 1;
        } else {
            inbox.counts.wrong_link += 1;
        }
        false
    }

    /// A query from a deck, which knows who gets it.
    #[inline]
    pub fn dealt_query(&mut self, deck: &Deck, at: &Place, stamp: Stamp, header: Header) -> bool {
        let sent_it = stamp.sent_by(&self.stream.senders, at.link);
        let Inbox { seen, counts, .. } = &mut self.queries[at.link];
        let echoed = sent_it && stamp.copies() == 0;
        let Some(delivery) = deck.delivery(stamp.sequence(), at.link).filter(|_| !echoed) else {
            counts.wrong_link += 1;
            return false;
        };
        if !at.leaf {
            let (ttl, hops) = deck.ttl_and_hops(stamp.sequence());
            counts.wrong_ttl += u64::from((header.ttl, header.hops) != (ttl - 1, hops + 1));
        }
        let arrival = seen.insert(delivery);
        counts.doubled += u64::from(arrival == Arrival::Again);
        counts.optional += u64::from(arrival == Arrival::First && sent_it);
        arrival == Arrival::First && !sent_it
    }
}

/// Counted from the schedule, so that a query that the relay would not even read is a loss too.
fn expected_queries(script: Script<'_>, number: usize) -> Vec<u64> {
    let (plan, stream) = (script.plan, &script.plan.streams[number]);
    let Some(deck) = &stream.deck else {
        return plan.classes.iter().map(|class| expected_of_flood(stream, class)).collect();
    };
    let mut by_link: Vec<u64> =
        (0..plan.link_count()).map(|link| deck.deliveries_before(stream.count(), link)).collect();
    for stamp in (0..stream.count()).map(|sequence| script.stamp(number, sequence)) {
        for sender in (0..=stamp.copies()).map(|copy| script.sender(stamp, copy)) {
            by_link[sender] -= u64::from(deck.delivery(stamp.sequence(), sender).is_some());
        }
    }
    plan.classes.iter().map(|class| by_link[class.links.clone()].iter().sum()).collect()
}

fn expected_of_flood(stream: &Stream, class: &Class) -> u64 {
    let count = stream.count();
    if class.habits.leaf {
        if stream.for_leaves.as_ref() == Some(&class.links) { count } else { 0 }
    } else if class.links.contains(&stream.senders.start) {
        count * (class.links.len() as u64 - 1) - stream.copies_among(count)
    } else {
        count * class.links.len() as u64
    }
}
