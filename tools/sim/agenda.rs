//! The virtual clock and what is due on it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use filbert::base::tick::Tick;

/// Events in the order of their times, and of their scheduling where those are equal.
pub struct Agenda<E> {
    now: Tick,
    scheduled: u64,
    due: BinaryHeap<Reverse<(Tick, u64, E)>>,
}

impl<E: Ord> Agenda<E> {
    pub fn new() -> Agenda<E> {
        Agenda { now: Tick::ZERO, scheduled: 0, due: BinaryHeap::new() }
    }

    pub fn now(&self) -> Tick {
        self.now
    }

    pub fn schedule(&mut self, at: Tick, event: E) {
        self.scheduled += 1;
        self.due.push(Reverse((at.max(self.now), self.scheduled, event)));
    }

    /// Moves the clock to the next event, or to `end` if that comes first.
    pub fn next_until(&mut self, end: Tick) -> Option<E> {
        if self.due.peek().is_none_or(|Reverse((at, ..))| *at > end) {
            self.now = self.now.max(end);
            return None;
        }
        self.next()
    }

    pub fn next(&mut self) -> Option<E> {
        let Reverse((at, _, event)) = self.due.pop()?;
        self.now = at;
        Some(event)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_come_by_time_and_then_by_turn() {
        let mut agenda = Agenda::new();
        for (micros, event) in [(5, 'c'), (9, 'd'), (5, 'a'), (1, 'b')] {
            agenda.schedule(Tick::from_micros(micros), event);
        }
        let events: String = std::iter::from_fn(|| agenda.next_until(Tick::from_micros(7))).collect();
        assert_eq!((events.as_str(), agenda.now().as_micros()), ("bca", 7));
    }
}
