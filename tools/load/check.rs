//! Checks every delivery against the script: once, on the right link, with the right TTL.

use std::time::Duration;

use filbert::wire::bonchi::PathStack;
use filbert::wire::{Frame, Frames, Guid, Header, Kind};
use hdrhistogram::Histogram;

use crate::deck::Deck;
use crate::outcome::{Counts, Row, Traffic};
use crate::plan::{Class, Stream};
use crate::script::{HIT_TTL, Script};
use crate::seen::{Arrival, Seen};
use crate::stamp::Stamp;

/// How far a delivery may fall behind later ones on its link, in queries. It costs 1 MiB a link.
const MAX_REORDERING: u64 = 4_000_000;
/// The same for a stream with a deck, in deliveries to all links. It costs 32 MiB at most.
const MAX_DEALT_REORDERING: u64 = 250_000_000;

/// Where and when a message arrived.
#[derive(Clone, Copy)]
pub struct Place {
    pub link: usize,
    pub class: usize,
    pub leaf: bool,
    pub bonchi: bool,
    pub elapsed: Duration,
}

/// How much of a stream has gone out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sent {
    pub queries: u64,
    pub copies: u64,
    pub hits: u64,
}

/// What one link has had of one stream.
struct Inbox {
    seen: Seen,
    counts: Counts,
    ttl_and_hops: (u8, u8),
}

impl Inbox {
    fn new(span: u64, ttl_and_hops: (u8, u8)) -> Inbox {
        Inbox { seen: Seen::new(span.min(MAX_REORDERING)), counts: Counts::default(), ttl_and_hops }
    }

    /// Says whether this is the message's first arrival.
    #[inline]
    fn accept(&mut self, stamp: Stamp, header: Header) -> bool {
        let arrival = self.seen.insert(stamp.sequence());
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
struct Ledger<'p> {
    stream: &'p Stream,
    count: u64,
    /// By class.
    expected: Vec<u64>,
    /// With a deck, the deliveries to all links by their number. The inboxes then only count.
    dealt: Seen,
    /// By link.
    queries: Vec<Inbox>,
    /// By class, in microseconds.
    query_latency: Vec<Histogram<u64>>,
    hits: Inbox,
    hit_latency: Histogram<u64>,
}

/// Each of these counts what is wrong with a query, and says whether it is an expected delivery.
impl Ledger<'_> {
    /// A query that every ultrapeer gets.
    #[inline]
    fn flooded_query(&mut self, at: &Place, stamp: Stamp, header: Header) -> bool {
        let sent_it = stamp.sent_by(&self.stream.senders, at.link);
        let inbox = &mut self.queries[at.link];
        if sent_it && stamp.copies() == 0 {
            inbox.counts.wrong_link += 1;
            return false;
        }
        let first = inbox.accept(stamp, header);
        // Of several senders, all but the one whose copy won may get the query.
        inbox.counts.optional += u64::from(first && sent_it);
        first && !sent_it
    }

    /// The same query at a leaf, which gets it if it was made of that leaf's words, or by chance.
    fn leaf_query(&mut self, script: Script<'_>, at: &Place, stamp: Stamp, frame: Frame<'_>) -> bool {
        let inbox = &mut self.queries[at.link];
        if script.leaf(stamp) == Some(at.link) {
            // Servents disagree on the TTL that a leaf should see, and a leaf has no use for it.
            let (ttl, hops) = inbox.ttl_and_hops;
            return inbox.accept(stamp, Header { ttl, hops, ..frame.header() });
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
    fn dealt_query(&mut self, deck: &Deck, at: &Place, stamp: Stamp, header: Header) -> bool {
        let sent_it = stamp.sent_by(&self.stream.senders, at.link);
        let counts = &mut self.queries[at.link].counts;
        let echoed = sent_it && stamp.copies() == 0;
        let Some(delivery) = deck.delivery(stamp.sequence(), at.link).filter(|_| !echoed) else {
            counts.wrong_link += 1;
            return false;
        };
        let (ttl, hops) = deck.ttl_and_hops(stamp.sequence());
        let arrival = self.dealt.insert(delivery);
        counts.wrong_ttl += u64::from(!at.leaf && (header.ttl, header.hops) != (ttl - 1, hops + 1));
        counts.doubled += u64::from(arrival == Arrival::Again);
        counts.optional += u64::from(arrival == Arrival::First && sent_it);
        arrival == Arrival::First && !sent_it
    }
}

pub struct Checker<'p> {
    script: Script<'p>,
    ledgers: Vec<Ledger<'p>>,
    payload: Vec<u8>,
}

impl<'p> Checker<'p> {
    pub fn new(script: Script<'p>) -> Checker<'p> {
        let plan = script.plan;
        let histogram = || Histogram::new_with_max(600_000_000, 3).expect("the bounds are valid");
        let ledger = |(number, stream): (usize, &'p Stream)| {
            let dealt = stream.deck.as_ref().map_or(0, |deck| deck.deliveries_before(stream.count()));
            let inbox = |link| {
                let habits = &plan.class_of(link).habits;
                let relays = 1 + u8::from(habits.relay != plan.class_of(stream.senders.start).habits.relay);
                // A leaf gets few queries, far apart, so it need only remember the latest.
                let span = if habits.leaf || stream.deck.is_some() { 1_000 } else { stream.count() };
                Inbox::new(span, (stream.ttl - relays, stream.hops + relays))
            };
            Ledger {
                stream,
                count: stream.count(),
                expected: expected_queries(script, number),
                dealt: Seen::new(dealt.min(MAX_DEALT_REORDERING)),
                queries: (0..plan.link_count()).map(inbox).collect(),
                query_latency: plan.classes.iter().map(|_| histogram()).collect(),
                hits: Inbox::new(stream.count(), (HIT_TTL - 1, 1)),
                hit_latency: histogram(),
            }
        };
        Checker {
            script,
            ledgers: plan.streams.iter().enumerate().map(ledger).collect(),
            payload: Vec::new(),
        }
    }

    /// `None` for a message that is none of ours: a live servent has other neighbours.
    #[inline]
    fn recognise(&mut self, header: Header) -> Option<(Stamp, &mut Ledger<'p>)> {
        let stamp = self.script.salt.stamp(header.guid)?;
        let ledger = self.ledgers.get_mut(stamp.stream())?;
        (stamp.sequence() < ledger.count).then_some((stamp, ledger))
    }

    /// Takes queries off the front of `frames` for as long as they are faultless, of the first stream,
    /// and need only be counted. Nearly all are, and this loop is what lets one core keep up.
    pub fn skim(&mut self, at: &Place, frames: &mut Frames<'_>) -> u64 {
        let (salt, ledger) = (self.script.salt, &mut self.ledgers[0]);
        if ledger.stream.deck.is_some() {
            return 0;
        }
        let (senders, count) = (ledger.stream.senders.clone(), ledger.count);
        let inbox = &mut ledger.queries[at.link];
        let Some(first) = frames.clone().next() else { return 0 };
        let ((ttl, hops), len) = (inbox.ttl_and_hops, first.bytes().len());
        let usual = Header { kind: Kind::QUERY, ttl, hops, ..first.header() }.to_bytes(first.payload().len());
        // Expecting one length lets the processor work on several messages at once.
        let faultless = frames.0.chunks_exact(len).take_while(|message| {
            let Some((&guid, rest)) = message.split_first_chunk() else { return false };
            rest.first_chunk::<7>() == usual.last_chunk()
                && salt.stamp(Guid(guid)).is_some_and(|stamp| {
                    stamp.is_plain_of_first_stream()
                        && stamp.sequence() < count
                        && !stamp.sent_by(&senders, at.link)
                        && inbox.seen.insert(stamp.sequence()) == Arrival::First
                })
        });
        let skimmed = faultless.count() as u64;
        frames.0 = &frames.0[skimmed as usize * len..];
        inbox.counts.delivered += skimmed;
        skimmed
    }

    /// Checks a query. Returns its stamp if this link is to answer it.
    #[inline]
    pub fn query(&mut self, at: &Place, frame: Frame<'_>) -> Option<Stamp> {
        let (script, header) = (self.script, frame.header());
        let (stamp, ledger) = self.recognise(header)?;
        let delivered = match &ledger.stream.deck {
            Some(deck) => ledger.dealt_query(deck, at, stamp, header),
            None if at.leaf => ledger.leaf_query(script, at, stamp, frame),
            None => ledger.flooded_query(at, stamp, header),
        };
        if !delivered {
            return None;
        }
        ledger.queries[at.link].counts.delivered += 1;
        if stamp.is_sampled() {
            self.sample(at, stamp, frame);
        }
        (stamp.is_answered() && self.script.answerer(stamp) == Some(at.link)).then_some(stamp)
    }

    fn sample(&mut self, at: &Place, stamp: Stamp, frame: Frame<'_>) {
        let ledger = &mut self.ledgers[stamp.stream()];
        ledger.query_latency[at.class].saturating_record(micros_late(ledger.stream, stamp, at));
        let payload = match at.bonchi {
            true => PathStack::split_off(frame.payload()).ok().map(|(payload, _)| payload),
            false => Some(frame.payload()),
        };
        self.payload.clear();
        self.script.write_payload(stamp, &mut self.payload);
        ledger.queries[at.link].counts.altered += u64::from(payload != Some(&self.payload));
    }

    pub fn hit(&mut self, at: &Place, frame: Frame<'_>) {
        let script = self.script;
        let Some((stamp, ledger)) = self.recognise(frame.header()) else { return };
        let from = |link| frame.payload().ends_with(&script.servent_id(link).0);
        if !stamp.sent_by(&ledger.stream.senders, at.link) {
            ledger.hits.counts.wrong_link += 1;
        } else if !script.answerer(stamp).is_some_and(from) {
            ledger.hits.counts.optional += 1;
        } else if ledger.hits.accept(stamp, frame.header()) {
            ledger.hits.counts.delivered += 1;
            ledger.hit_latency.saturating_record(micros_late(ledger.stream, stamp, at));
        }
    }

    /// The account so far: for each stream, its queries by the class that got them, and its hits.
    pub fn rows(&self, sent: &[Sent]) -> Vec<Row> {
        let plan = self.script.plan;
        let mut rows = Vec::new();
        for (ledger, sent) in self.ledgers.iter().zip(sent) {
            let stream = ledger.stream;
            let senders = plan.class_of(stream.senders.start);
            // What a link sends or is sent as it hangs up may rightly be lost.
            let stable = |class: &Class| senders.habits.lifetime.or(class.habits.lifetime).is_none();
            for (number, class) in plan.classes.iter().enumerate() {
                let latency = &ledger.query_latency[number];
                let counts = ledger.queries[class.links.clone()].iter().map(|inbox| inbox.counts).sum();
                let expected = stable(class).then_some(ledger.expected[number]);
                rows.push(Row::new(&stream.name, Traffic::Queries, class.name, expected, counts, latency));
            }
            let (expected, counts) = (stable(senders).then_some(sent.hits), ledger.hits.counts);
            let latency = &ledger.hit_latency;
            rows.push(Row::new(&stream.name, Traffic::Hits, senders.name, expected, counts, latency));
        }
        rows.retain(|row| row.expected.unwrap_or(0) > 0 || row.counts != Counts::default());
        rows
    }
}

/// Counted from the schedule, so that a query that the relay would not even read is a loss too.
fn expected_queries(script: Script<'_>, number: usize) -> Vec<u64> {
    let (plan, stream) = (script.plan, &script.plan.streams[number]);
    let Some(deck) = &stream.deck else {
        return plan.classes.iter().map(|class| expected_of_flood(stream, class)).collect();
    };
    let mut by_link = vec![0; plan.link_count()];
    for sequence in 0..stream.count() {
        let stamp = script.stamp(number, sequence);
        for link in deck.receivers(sequence).iter().map(|&link| link as usize) {
            by_link[link] += u64::from(!stamp.sent_by(&stream.senders, link));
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

fn micros_late(stream: &Stream, stamp: Stamp, at: &Place) -> u64 {
    at.elapsed.saturating_sub(stream.due(stamp.sequence())).as_micros() as u64
}

#[cfg(test)]
mod tests;
