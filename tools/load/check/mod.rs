//! Checks every delivery against the script: once, on the right link, with the right TTL.

mod ledger;
mod seen;

use std::time::Duration;

use filbert::wire::bonchi::PathStack;
use filbert::wire::{Frame, Frames, Guid, Header, Kind};

use self::ledger::Ledger;
use self::seen::Arrival;
use crate::report::outcome::{Counts, Row, Traffic};
use crate::traffic::plan::{Class, Stream};
use crate::traffic::script::Script;
use crate::traffic::stamp::Stamp;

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
    /// Counted when their query arrives, so that a hit that the relay would not read is a loss.
    pub hits: u64,
}

impl std::ops::AddAssign for Sent {
    fn add_assign(&mut self, other: Sent) {
        self.queries += other.queries;
        self.copies += other.copies;
        self.hits += other.hits;
    }
}

pub struct Checker<'p> {
    script: Script<'p>,
    ledgers: Vec<Ledger<'p>>,
    payload: Vec<u8>,
}

impl<'p> Checker<'p> {
    pub fn new(script: Script<'p>) -> Checker<'p> {
        let ledgers = (0..script.plan.streams.len()).map(|number| Ledger::new(script, number)).collect();
        Checker { script, ledgers, payload: Vec::new() }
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
        let place = Script::hit_number(frame.payload()).filter(|&place| place < ledger.hits_per_query);
        let number = stamp.sequence() * u64::from(ledger.hits_per_query) + u64::from(place.unwrap_or(0));
        if !stamp.sent_by(&ledger.stream.senders, at.link) {
            ledger.hits.counts.wrong_link += 1;
        } else if !script.answerer(stamp).is_some_and(from) {
            ledger.hits.counts.optional += 1;
        } else if ledger.hits.accept(number, frame.header()) {
            ledger.hits.counts.delivered += 1;
            ledger.hit_latency.saturating_record(micros_late(ledger.stream, stamp, at));
        }
    }

    /// Adds what another thread's links have got.
    pub fn absorb(&mut self, other: &Checker<'_>) {
        for (ours, theirs) in self.ledgers.iter_mut().zip(&other.ledgers) {
            let inboxes =
                ours.queries.iter_mut().zip(&theirs.queries).chain([(&mut ours.hits, &theirs.hits)]);
            inboxes.for_each(|(ours, theirs)| ours.counts = [ours.counts, theirs.counts].into_iter().sum());
            ours.query_latency
                .iter_mut()
                .zip(&theirs.query_latency)
                .for_each(|(ours, theirs)| *ours += theirs);
            ours.hit_latency += &theirs.hit_latency;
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
            let stable = |class: &Class| senders.habits.is_stable() && class.habits.is_stable();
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

fn micros_late(stream: &Stream, stamp: Stamp, at: &Place) -> u64 {
    at.elapsed.saturating_sub(stream.due(stamp.sequence())).as_micros() as u64
}

#[cfg(test)]
mod tests;
