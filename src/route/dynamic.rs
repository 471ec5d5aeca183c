//! Dynamic querying: ask a few neighbours at a time, and stop when there are results enough.

use std::time::Duration;

use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::wire::vendor::STOP_QUERY;

/// How many neighbours whose tables match are probed with TTL 1.
const PROBES: usize = 3;
/// The wait after a step. While nothing has been found, each step asks twice as many neighbours.
const PAUSE_WITHOUT_RESULTS: Duration = Duration::from_millis(500);
const PAUSE_WITH_RESULTS: Duration = Duration::from_millis(1500);
const MAX_SOURCES: usize = 256;
const LIFETIME: Duration = Duration::from_secs(120);

/// An ultrapeer that a query could be sent to.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub link: LinkId,
    pub degree: u8,
    pub max_ttl: u8,
    /// It takes a query again after a probe, and its table matches this one.
    pub worth_probing: bool,
    /// Higher ones are asked first.
    pub preference: u32,
}

#[derive(Clone, Copy, Debug)]
struct Asked {
    link: LinkId,
    probed_only: bool,
    /// The ultrapeers that our query should have reached through it.
    reach: f64,
    results: u32,
}

/// The progress of one query. It can be restarted for another, so that its storage is reused.
#[derive(Debug, Default)]
pub struct DynamicQuery {
    wanted: u32,
    started: Tick,
    next_step: Tick,
    batch: usize,
    asked: Vec<Asked>,
    /// How many results the leaf says that it kept.
    kept: Option<u16>,
}

fn reach(degree: u8, ttl: u8) -> f64 {
    (0..ttl).map(|hop| f64::from(degree.saturating_sub(1)).powi(hop.into())).sum()
}

impl DynamicQuery {
    pub fn restart(&mut self, now: Tick, wanted: u32) {
        self.asked.clear();
        (self.wanted, self.started, self.next_step, self.batch, self.kept) = (wanted, now, now, 1, None);
    }

    pub fn is_due(&self, now: Tick) -> bool {
        now >= self.next_step
    }

    pub fn on_results(&mut self, from: LinkId, results: u32) {
        if let Some(asked) = self.asked.iter_mut().find(|asked| asked.link == from) {
            asked.results = asked.results.saturating_add(results);
        } else if self.asked.len() < MAX_SOURCES {
            // One of our leaves, or our own files.
            self.asked.push(Asked { link: from, probed_only: true, reach: 0.0, results });
        }
    }

    pub fn on_guidance(&mut self, kept: u16) {
        self.kept = self.kept.max(Some(kept));
    }

    /// The results that count. The link that gave most counts only as much as the runner-up, so
    /// one neighbour's junk neither ends the search nor shortens its reach.
    pub fn results(&self) -> u32 {
        let (mut total, mut most, mut runner_up) = (0u32, 0, 0);
        for &Asked { results, .. } in &self.asked {
            total = total.saturating_add(results);
            (most, runner_up) = (most.max(results), runner_up.max(most.min(results)));
        }
        self.kept.map_or(total - most + runner_up, u32::from)
    }

    /// Calls `send` with each link to ask now and the TTL to use. Returns whether there is more to do.
    pub fn step(
        &mut self,
        now: Tick,
        candidates: &mut Vec<Candidate>,
        mut send: impl FnMut(LinkId, u8),
    ) -> bool {
        let results = self.results();
        candidates.retain(|next| self.asked.iter().all(|asked| asked.link != next.link || asked.probed_only));
        if results >= self.wanted || self.kept == Some(STOP_QUERY) || now - self.started > LIFETIME {
            return false;
        }
        candidates.sort_unstable_by_key(|candidate| std::cmp::Reverse(candidate.preference));
        self.next_step = now + if results == 0 { PAUSE_WITHOUT_RESULTS } else { PAUSE_WITH_RESULTS };

        // With so few neighbours, a probe would only delay the query.
        if now == self.started && candidates.len() > PROBES {
            let probed = candidates.iter().filter(|candidate| candidate.worth_probing).take(PROBES);
            if probed.map(|candidate| self.ask(candidate, 1, true, &mut send)).count() > 0 {
                return true;
            }
        }

        // As many ultrapeers as should yield the missing results, spread over the links left.
        let reached: f64 = self.asked.iter().map(|asked| asked.reach).sum();
        let needed = f64::from(self.wanted - results) * reached.max(1.0)
            / f64::from(results)
            / candidates.len() as f64;
        let batch = if results > 0 { 1 } else { self.batch.max(PROBES).min(candidates.len()) };
        for candidate in candidates.iter().take(batch) {
            let ttl = (2..candidate.max_ttl).find(|&ttl| reach(candidate.degree, ttl) >= needed);
            self.ask(candidate, ttl.unwrap_or(candidate.max_ttl), false, &mut send);
        }
        self.batch = 2 * batch;
        candidates.len() > batch
    }

    fn ask(&mut self, candidate: &Candidate, ttl: u8, probed_only: bool, send: &mut impl FnMut(LinkId, u8)) {
        let asked =
            Asked { link: candidate.link, probed_only, reach: reach(candidate.degree, ttl), results: 0 };
        match self.asked.iter_mut().find(|before| before.link == candidate.link) {
            Some(before) => *before = Asked { results: before.results, ..asked },
            None => self.asked.push(asked),
        }
        send(candidate.link, ttl);
    }
}
