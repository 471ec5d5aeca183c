//! A link's place in the log: the requests that it has yet to send, in the order in which they came.

use std::collections::VecDeque;

use super::budget::worth_keeping;
use super::run_log::{RunLog, Span};

/// How many spans ahead of the one that is sent the log is loaded. What has waited has left the cache.
const LOOK_AHEAD: usize = 6;

/// It holds its spans in the log, so it must be emptied before it is dropped.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    spans: VecDeque<Span>,
    bytes: usize,
    /// The most spans since the last [`Backlog::trim`].
    peak: usize,
}

impl Backlog {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn span_count(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn push(&mut self, log: &mut RunLog, span: Span) {
        self.bytes += span.len();
        if !self.spans.back_mut().is_some_and(|last| last.absorb(span)) {
            log.hold(span);
            self.spans.push_back(span);
            self.peak = self.peak.max(self.spans.len());
        }
    }

    #[inline]
    pub fn front(&self) -> Option<Span> {
        self.spans.front().copied()
    }

    /// Removes the front span, or the `first` part of it.
    #[inline]
    pub fn consume(&mut self, log: &mut RunLog, first: Span) {
        self.bytes -= first.len();
        match self.spans[0].after(first) {
            Some(rest) => self.spans[0] = rest,
            None => {
                self.spans.pop_front();
                log.release(first);
                if let Some(&ahead) = self.spans.get(LOOK_AHEAD) {
                    log.prefetch(ahead);
                }
            }
        }
    }

    /// Gives back the memory that a busy spell took.
    pub fn trim(&mut self) {
        let needed = std::mem::replace(&mut self.peak, self.spans.len());
        self.spans.shrink_to(worth_keeping(self.spans.capacity(), needed.max(8)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::link_id::LinkId;
    use crate::base::tick::Tick;
    use crate::flow::Budget;
    use crate::wire::{Frames, Guid, Header, Kind};

    fn run(rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut run = Vec::new();
        for _ in 0..rng.usize(1..9) {
            let header = Header::new(Guid::from_random(rng.u128(..)), Kind::QUERY, 1);
            header.write(&mut run, &vec![7; rng.usize(..300)]);
        }
        run
    }

    #[test]
    fn each_link_gets_its_own_runs_in_order_and_nothing_stays_held() {
        for seed in 0..50 {
            let (mut rng, budget) = (fastrand::Rng::with_seed(seed), Budget::new(8 << 20, 1));
            let mut log = RunLog::new(&budget);
            let mut links = [(); 4].map(|()| (Backlog::default(), Vec::new()));
            for step in 0..1000 {
                if step < 200 {
                    let run = run(&mut rng);
                    let span = log.append(Tick::ZERO, LinkId::LOCAL, &run);
                    for (backlog, model) in links.iter_mut().filter(|_| rng.bool()) {
                        backlog.push(&mut log, span);
                        model.extend_from_slice(&run);
                    }
                }
                for (backlog, model) in &mut links {
                    if let Some(front) = backlog.front() {
                        let (part, bytes) = log.prefix(front, rng.usize(..700)).unwrap();
                        assert!(model.drain(..bytes.len()).eq(bytes.iter().copied()), "seed {seed}");
                        assert_eq!(part.traffic().messages, Frames(bytes).count() as u64, "seed {seed}");
                        backlog.consume(&mut log, part);
                    }
                    assert_eq!(backlog.bytes(), model.len(), "seed {seed}");
                }
            }
            log.trim();
            log.trim();
            assert_eq!(budget.used(), 0, "seed {seed}");
        }
    }

    #[test]
    fn a_full_log_loses_its_oldest_runs_and_keeps_to_the_budget() {
        let (mut rng, budget) = (fastrand::Rng::with_seed(1), Budget::new(1 << 20, 1));
        let (mut log, mut backlog) = (RunLog::new(&budget), Backlog::default());
        let runs: Vec<_> = (0..3000).map(|_| run(&mut rng)).collect();
        let mut spans = Vec::new();
        for run in &runs {
            spans.push(log.append(Tick::ZERO, LinkId::LOCAL, run));
            backlog.push(&mut log, *spans.last().unwrap());
        }
        let lost = spans.iter().take_while(|&&span| log.get(span).is_none()).count();
        assert!((1000..2500).contains(&lost) && budget.used() <= 1 << 20, "{lost}");
        assert!(spans.iter().zip(&runs).skip(lost).all(|(&span, run)| log.get(span) == Some(run)));
    }
}
