//! DCMA (Zhuang et al.): replace the link that brings the most duplicates and the least else.
//!
//! Each worker counts copies in a [`Ledger`]. The servent's one [`Dcma`] sums the ledgers and, once
//! a period, computes the F-measure with each link left out.

mod ledger;
#[cfg(test)]
mod tests;

use std::fmt;
use std::time::Duration;

pub use self::ledger::Ledger;
use self::ledger::Tally;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;

/// The paper's weights, and the guards that it lacks.
#[derive(Clone, Debug)]
pub struct DcmaConfig {
    pub own_weight: f64,
    pub received_weight: f64,
    /// The gain that a drop must exceed in the first round.
    pub first_threshold: f64,
    /// The threshold follows the mean gain, so without a floor some link is always about to go.
    /// A gain is at most about half of a link's share of the traffic, so the floor is this divided
    /// by the number of links.
    pub min_threshold: f64,
    /// A link stays if it alone carried more than this share of the distinct requests.
    pub max_sole_share: f64,
    /// If fewer than this share of the received requests came by one link only, we already hear
    /// the whole network, and a replacement would bring the same duplicates.
    pub min_novelty: f64,
    /// If fewer than this share of the received copies were duplicates, our links are already as
    /// good as random ones.
    pub min_duplicates: f64,
    /// Fewer distinct requests than this prove nothing.
    pub min_requests: u64,
    pub min_period: Duration,
    /// Each drop ends a link several periods old, so the mean lifetime would grow without end.
    pub max_period: Duration,
}

impl Default for DcmaConfig {
    fn default() -> DcmaConfig {
        DcmaConfig {
            own_weight: 0.3,
            received_weight: 0.7,
            first_threshold: 0.10,
            min_threshold: 0.2,
            max_sole_share: 0.10,
            min_novelty: 0.08,
            min_duplicates: 0.25,
            min_requests: 100,
            min_period: Duration::from_secs(60),
            max_period: Duration::from_secs(3600),
        }
    }
}

/// A link to an ultrapeer.
#[derive(Clone, Copy, Debug)]
pub struct DcmaLink {
    pub id: LinkId,
    pub since: Tick,
    /// It is counted, but never dropped.
    pub protected: bool,
}

/// The paper's U and T.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Measure {
    pub distinct: f64,
    pub copies: f64,
}

impl Measure {
    /// The F-measure: 1 without duplicates, and 0 without requests.
    pub fn f(self) -> f64 {
        if self.distinct > 0.0 { 2.0 * self.distinct / (self.distinct + self.copies) } else { 0.0 }
    }
}

/// Why a link can't be dropped, whatever the gain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    Protected,
    SoleCarrier,
    NothingNew,
    FewDuplicates,
    NoReplacement,
}

/// What a period would have been without one link.
#[derive(Clone, Copy, Debug)]
pub struct LeftOut {
    pub link: LinkId,
    pub measure: Measure,
    pub guard: Option<Guard>,
}

/// The end of one period.
#[derive(Clone, Debug)]
pub struct Decision {
    pub drop: Option<LinkId>,
    pub round: u32,
    pub overall: Measure,
    pub without: Vec<LeftOut>,
    pub threshold: f64,
}

impl Decision {
    pub fn gain(&self, left_out: &LeftOut) -> f64 {
        left_out.measure.f() - self.overall.f()
    }

    fn best(&self, eligible: impl Fn(&LeftOut) -> bool) -> Option<&LeftOut> {
        self.without.iter().filter(|link| eligible(link)).max_by(|a, b| self.gain(a).total_cmp(&self.gain(b)))
    }
}

impl fmt::Display for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Measure { distinct, copies } = self.overall;
        write!(f, "round {}: U {distinct:.1}, T {copies:.1}, f {:.3}", self.round, self.overall.f())?;
        let Some(best) = self.best(|link| self.drop.is_none_or(|dropped| dropped == link.link)) else {
            return Ok(());
        };
        let (gain, threshold) = (self.gain(best), self.threshold);
        let verdict = match best.guard {
            _ if self.drop.is_some() => "dropped",
            _ if gain <= threshold => "kept",
            Some(Guard::Protected) => "kept, as it is protected",
            Some(Guard::SoleCarrier) => "kept, as it alone carries too much",
            Some(Guard::NothingNew) => "kept, as a replacement would bring nothing new",
            Some(Guard::FewDuplicates) => "kept, as there are few duplicates in all",
            Some(Guard::NoReplacement) => "kept, as there is no host to replace it",
            None => "kept",
        };
        write!(f, "; without link {:?} f {:.3}", best.link, best.measure.f())?;
        write!(f, ", gain {gain:.3} against {threshold:.3}: {verdict}")
    }
}

/// One servent's record of the current period.
#[derive(Debug)]
pub struct Dcma {
    config: DcmaConfig,
    threshold: f64,
    rounds: u32,
    lifetimes: Duration,
    links_closed: u32,
    period_start: Option<Tick>,
    record_start: Tick,
    /// The links of the record, sorted.
    tallies: Vec<(LinkId, Tally)>,
    own_requests: u64,
}

impl Dcma {
    pub fn new(config: DcmaConfig) -> Dcma {
        Dcma {
            threshold: config.first_threshold,
            config,
            rounds: 0,
            lifetimes: Duration::ZERO,
            links_closed: 0,
            period_start: None,
            record_start: Tick::ZERO,
            tallies: Vec::new(),
            own_requests: 0,
        }
    }

    /// Moves a worker's counts into the record.
    pub fn absorb(&mut self, ledger: &mut Ledger) {
        self.own_requests += ledger.drain(|link, tally| {
            if let Ok(at) = self.tallies.binary_search_by_key(&link, |&(id, _)| id) {
                self.tallies[at].1 += tally;
            }
        });
    }

    pub fn link_closed(&mut self, lifetime: Duration) {
        self.lifetimes += lifetime;
        self.links_closed += 1;
    }

    /// The mean lifetime of the links that have closed, within the configured bounds.
    pub fn period(&self) -> Duration {
        let mean = self.lifetimes.checked_div(self.links_closed).unwrap_or_default();
        mean.min(self.config.max_period).max(self.config.min_period)
    }

    /// The paper's epsilon, before the floor is applied.
    pub fn threshold(&self) -> f64 {
        self.threshold
    }

    /// Ends the period if it is over. `links` are all links to ultrapeers, and no others.
    pub fn decide(
        &mut self,
        now: Tick,
        links: &[DcmaLink],
        degree_full: bool,
        has_replacement: bool,
    ) -> Option<Decision> {
        // What a lost link duplicated, another may now carry alone.
        if links.len() != self.tallies.len() || links.iter().any(|link| self.tally(link.id).is_none()) {
            self.start_record(now, links);
        }
        if !degree_full {
            return None;
        }
        let period_start = *self.period_start.get_or_insert(now);
        let received: u64 = self.tallies.iter().map(|(_, tally)| tally.first).sum();
        if now - period_start < self.period()
            || now - self.record_start < self.config.min_period / 4
            || received + self.own_requests < self.config.min_requests
        {
            return None;
        }
        let decision = self.judge(links, received, has_replacement);
        self.start_record(now, links);
        self.period_start = decision.drop.is_none().then_some(now);
        Some(decision)
    }

    fn start_record(&mut self, now: Tick, links: &[DcmaLink]) {
        self.tallies.clear();
        self.tallies.extend(links.iter().map(|link| (link.id, Tally::default())));
        self.tallies.sort_unstable_by_key(|&(id, _)| id);
        self.own_requests = 0;
        self.record_start = now;
    }

    fn tally(&self, link: LinkId) -> Option<Tally> {
        self.tallies.binary_search_by_key(&link, |&(id, _)| id).ok().map(|at| self.tallies[at].1)
    }

    fn weigh(&self, own: u64, received: u64) -> f64 {
        own as f64 * self.config.own_weight + received as f64 * self.config.received_weight
    }

    fn judge(&mut self, links: &[DcmaLink], received: u64, has_replacement: bool) -> Decision {
        let overall = Measure {
            distinct: self.weigh(self.own_requests, received),
            copies: self.tallies.iter().map(|(_, tally)| self.weigh(tally.own, tally.received())).sum(),
        };
        let novel: u64 = self.tallies.iter().map(|(_, tally)| tally.received_alone()).sum();
        let later: u64 = self.tallies.iter().map(|(_, tally)| tally.later).sum();
        let futile = if !has_replacement {
            Some(Guard::NoReplacement)
        } else if (novel as f64) < self.config.min_novelty * received as f64 {
            Some(Guard::NothingNew)
        } else {
            ((later as f64) < self.config.min_duplicates * (received + later) as f64)
                .then_some(Guard::FewDuplicates)
        };
        self.rounds += 1;
        let mut decision = Decision {
            drop: None,
            round: self.rounds,
            overall,
            without: links.iter().map(|link| self.leave_out(link, overall, futile)).collect(),
            threshold: self.threshold.max(self.config.min_threshold / links.len().max(1) as f64),
        };
        decision.drop = decision
            .best(|link| link.guard.is_none())
            .filter(|best| decision.gain(best) > decision.threshold)
            .map(|best| best.link);

        // The paper's formula 8.
        let best_gain = decision.best(|_| true).map_or(0.0, |best| decision.gain(best));
        let n = f64::from(self.rounds);
        self.threshold = (n * self.threshold + best_gain) / (n + 1.0);
        decision
    }

    /// `futile` is the guard that holds for all links, if any.
    fn leave_out(&self, link: &DcmaLink, overall: Measure, futile: Option<Guard>) -> LeftOut {
        let tally = self.tally(link.id).unwrap_or_default();
        // Our own requests can always take another link.
        let sole = self.weigh(0, tally.received_alone());
        // A bridge to a few quiet nodes carries a small share, but no other link repeats any of it.
        let may_be_bridge = 2 * tally.received_alone() >= tally.received();
        let guard = if link.protected {
            Some(Guard::Protected)
        } else {
            (may_be_bridge || sole > self.config.max_sole_share * overall.distinct)
                .then_some(Guard::SoleCarrier)
                .or(futile)
        };
        let measure = Measure {
            distinct: overall.distinct - sole,
            copies: overall.copies - self.weigh(tally.own, tally.received()),
        };
        LeftOut { link: link.id, measure, guard }
    }
}
