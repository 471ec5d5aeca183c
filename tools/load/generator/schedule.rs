//! Puts messages into the links' outboxes when they are due, whatever the relay does.

use std::io;
use std::time::{Duration, Instant};

use super::line::InTransit;
use super::link::Link;
use super::prepared::Prepared;
use crate::check::Sent;
use crate::traffic::script::{DueHit, Script};
use crate::traffic::stamp::Stamp;

/// A copy has come a longer way round the mesh.
const COPY_DELAY: Duration = Duration::from_millis(20);
/// After a stall, one turn makes up this much of the schedule at most, so that reading goes on.
const MAX_CATCH_UP: Duration = Duration::from_millis(10);

pub struct Schedule<'p> {
    script: Script<'p>,
    /// Everything due by this time has been dealt with.
    pub reached: Duration,
    /// The furthest that the generator has been behind.
    pub worst_lag: Duration,
    /// By stream.
    pub sent: Vec<Sent>,
    answers: Vec<InTransit<DueHit>>,
    prepared: Vec<Option<Prepared>>,
}

impl<'p> Schedule<'p> {
    pub fn new(script: Script<'p>, thread: usize) -> io::Result<Self> {
        let streams = &script.plan.streams;
        let prepared = (0..streams.len()).map(|number| Prepared::new(script, number, thread));
        Ok(Schedule {
            prepared: prepared.collect::<io::Result<_>>()?,
            script,
            reached: Duration::ZERO,
            worst_lag: Duration::ZERO,
            sent: vec![Sent::default(); streams.len()],
            answers: streams.iter().map(|_| InTransit::new()).collect(),
        })
    }

    /// Gives up what was prepared for other terms than the relay has agreed to.
    pub fn start(&mut self, links: &[Option<Link<'p>>]) {
        for prepared in &mut self.prepared {
            prepared.take_if(|prepared| !prepared.fits(self.script, links));
        }
    }

    /// Notes that `link` has got a query that it is to answer.
    pub fn answer(&mut self, link: usize, stamp: Stamp, now: Instant) {
        if let Some(answer) = &self.script.stream(stamp).answer {
            for number in 0..answer.hits {
                self.answers[stamp.stream()].push(now + answer.after, DueHit { link, stamp, number });
            }
            self.sent[stamp.stream()].hits += u64::from(answer.hits);
        }
    }

    pub fn advance(&mut self, links: &mut [Option<Link<'p>>], now: Instant, elapsed: Duration) {
        let (from, to) = (self.reached, elapsed.min(self.reached + MAX_CATCH_UP));
        if from < self.script.plan.duration() {
            self.worst_lag = self.worst_lag.max(elapsed - from);
        }
        self.reached = to;
        for (index, stream) in self.script.plan.streams.iter().enumerate() {
            let due = |time: Duration| if time.is_zero() { 0 } else { stream.due_by(time) };
            if let Some(prepared) = &mut self.prepared[index] {
                self.sent[index].queries += prepared.advance(links, to);
            } else {
                for sequence in due(from)..due(to) {
                    let stamp = self.script.stamp(index, sequence);
                    self.sent[index].queries += u64::from(self.send_query(links, stamp, 0));
                }
            }
            if stream.copies > 0.0 {
                for sequence in due(from.saturating_sub(COPY_DELAY))..due(to.saturating_sub(COPY_DELAY)) {
                    let stamp = self.script.stamp(index, sequence);
                    for copy in 1..=stamp.copies() {
                        self.sent[index].copies += u64::from(self.send_query(links, stamp, copy));
                    }
                }
            }
            if let Some(answer) = &stream.answer {
                while self.answers[index]
                    .arrived(now)
                    .is_some_and(|&hit| self.send_hit(links, hit, answer.size))
                {
                    self.answers[index].pop_arrived(now);
                }
            }
        }
        self.flood_hits(links, from, to);
    }

    fn flood_hits(&self, links: &mut [Option<Link<'p>>], from: Duration, to: Duration) {
        let Some(flood) = self.script.plan.hit_flood else { return };
        let stream = &self.script.plan.streams[flood.stream];
        // A query that the flooder has had the time to see.
        let Some(seen_by) = to.checked_sub(COPY_DELAY) else { return };
        let stamp = self.script.stamp(flood.stream, stream.due_by(seen_by).saturating_sub(1));
        let due = |time: Duration| (time.min(stream.time.end).as_secs_f64() * flood.rate) as u64;
        for number in due(from)..due(to) {
            self.send_hit(links, DueHit { link: flood.sender, stamp, number: number as u32 }, flood.size);
        }
    }

    fn send_query(&self, links: &mut [Option<Link<'p>>], stamp: Stamp, copy: usize) -> bool {
        let sender = self.script.sender(stamp, copy);
        let Some(link) = links[sender].as_mut().filter(|link| link.has_joined()) else { return false };
        link.outbox.room().map(|out| self.script.write_query(stamp, sender, link.terms.bonchi, out)).is_some()
    }

    /// False if the hit must wait for room.
    fn send_hit(&self, links: &mut [Option<Link<'p>>], hit: DueHit, size: usize) -> bool {
        let Some(link) = &mut links[hit.link] else { return true };
        link.outbox.urgent_room().map(|out| self.script.write_hit(hit, link.addr, size, out)).is_some()
    }
}
