//! Dynamic querying: ask one neighbour at a time, and stop when there are results enough.

use std::time::Duration;

use super::bonchi::mix;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::wire::bonchi::NodeId;
use crate::wire::vendor::STOP_QUERY;

/// How many neighbours whose tables match are probed with TTL 1.
const PROBES: usize = 3;
/// The wait after a step, for each hop of the TTL that it sent, as the Dynamic Query Protocol has it.
const WAIT_PER_HOP: Duration = Duration::from_millis(2400);
/// Once this many ultrapeers have given under a tenth of the results wanted, each step halves the wait,
/// down to gtk-gnutella's shortest.
const WIDE_REACH: f64 = 3000.0;
const LEAST_WAIT: Duration = Duration::from_millis(1500);
const MAX_SOURCES: usize = 256;
/// Time enough to ask 32 neighbours at the full pace.
pub const LIFETIME: Duration = Duration::from_secs(320);

/// Sending a query to one ultrapeer.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub link: LinkId,
    pub ttl: u8,
    /// The same for all our searches that have asked the same links with the same TTLs so far, so
    /// that BONCHI can learn where the step brings nothing new. A probe has none.
    pub id: Option<NodeId>,
}

/// An ultrapeer that a query could be sent to.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub link: LinkId,
    pub degree: u8,
    pub max_ttl: u8,
    /// It takes a query again after a probe, and its table matches this one.
    pub worth_probing: bool,
    /// Higher ones are asked first.
    pub preference: u64,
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
    wait_per_hop: Duration,
    /// A hash of the steps so far.
    history: u64,
    asked: Vec<Asked>,
    /// How many results the leaf says that it kept.
    kept: Option<u16>,
}

fn reach(degree: u8, ttl: u8) -> f64 {
    (0..ttl).map(|hop| f64::from(degree.saturating_sub(1)).powi(hop.into())).sum()
}

impl DynamicQuery {
    /// `origin` tells this servent's steps from all others.
    pub fn restart(&mut self, now: Tick, wanted: u32, origin: u64) {
        self.asked.clear();
        *self = DynamicQuery {
            wanted,
            started: now,
            next_step: now,
            wait_per_hop: WAIT_PER_HOP,
            history: origin,
            asked: std::mem::take(&mut self.asked),
            kept: None,
        };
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

    /// Calls `send` with each step to take now. Returns whether there is more to do.
    pub fn step(&mut self, now: Tick, candidates: &mut Vec<Candidate>, mut send: impl FnMut(Step)) -> bool {
        let results = self.results();
        candidates.retain(|next| self.asked.iter().all(|asked| asked.link != next.link || asked.probed_only));
        if results >= self.wanted || self.kept == Some(STOP_QUERY) || now - self.started > LIFETIME {
            return false;
        }
        candidates.sort_unstable_by_key(|candidate| std::cmp::Reverse(candidate.preference));

        // With so few neighbours, a probe would only delay the query.
        if now == self.started && candidates.len() > PROBES {
            let probed = candidates.iter().filter(|candidate| candidate.worth_probing).take(PROBES);
            if probed.map(|candidate| send(self.ask(candidate, 1, true))).count() > 0 {
                self.next_step = now + WAIT_PER_HOP;
                return true;
            }
        }
        let Some(next) = candidates.first() else { return false };

        // As many ultrapeers as should yield the missing results, spread over the links left.
        let reached: f64 = self.asked.iter().map(|asked| asked.reach).sum();
        let needed = f64::from(self.wanted - results) * reached.max(1.0)
            / f64::from(results)
            / candidates.len() as f64;
        let ttl = (2..next.max_ttl).find(|&ttl| reach(next.degree, ttl) >= needed).unwrap_or(next.max_ttl);
        send(self.ask(next, ttl, false));

        let is_rare = reached >= WIDE_REACH && 10 * results < self.wanted;
        self.wait_per_hop = if is_rare { self.wait_per_hop / 2 } else { WAIT_PER_HOP };
        self.next_step = now + (self.wait_per_hop * ttl.into()).max(LEAST_WAIT);
        candidates.len() > 1
    }

    fn ask(&mut self, candidate: &Candidate, ttl: u8, probed_only: bool) -> Step {
        let asked =
            Asked { link: candidate.link, probed_only, reach: reach(candidate.degree, ttl), results: 0 };
        match self.asked.iter_mut().find(|before| before.link == candidate.link) {
            Some(before) => *before = Asked { results: before.results, ..asked },
            None => self.asked.push(asked),
        }
        if !probed_only {
            self.history = mix(mix(self.history ^ candidate.link.to_bits()) ^ u64::from(ttl));
        }
        Step { link: candidate.link, ttl, id: (!probed_only).then_some(NodeId(self.history as u32)) }
    }
}
