//! BONCHI's state for one link.

use std::net::SocketAddr;
use std::time::Duration;

use crate::base::bucket::Bucket;
use crate::base::tick::Tick;
use crate::flow::{DropReason, Egress};
use crate::route::bonchi::{Endings, Notices, RuleKey, Rules};
use crate::wire::bonchi::{NodeId, PathStack, Version};

const FLOOD_AFTER_STRAIN: Duration = Duration::from_secs(10);
/// Where queries are this far apart, each notice takes a packet of its own, and rules don't pay for their stops.
const QUIET_GAP: Duration = Duration::from_secs(10);
/// Time for all the copies of a query that ends such a gap to arrive.
const NO_STOPS_AFTER_QUIET: Duration = Duration::from_secs(1);

/// Why a link is not sent a copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::node) enum Redundancy {
    /// The query's path says that the neighbour has had it.
    Passed,
    Rule(RuleKey),
}

#[derive(Debug)]
pub(in crate::node) struct BonchiLink {
    pub neighbour: Option<NodeId>,
    pub rules: Rules,
    /// `None` on a link of version 0.1.
    pub notices: Option<Notices>,
    pub no_stops_until: Tick,
    /// When it last brought a query, or notice of one.
    brought_at: Option<Tick>,
    pub stops_out: Bucket,
    pub early_stops: Bucket,
    pub stops_in: Bucket,
    pub resets_in: Bucket,
    pub lists_out: Bucket,
    /// When it last carried a query, or was spared one.
    pub used_at: Option<Tick>,
    /// When repair was done for it, unless it has been heard since.
    pub lost_at: Option<Tick>,
    /// Its neighbours, and the version of ours that it has.
    pub list: Vec<SocketAddr>,
    pub listed_version: u64,
}

impl BonchiLink {
    pub fn new(version: Version, token: Option<u64>, secret: u64) -> Box<BonchiLink> {
        Box::new(BonchiLink {
            neighbour: token.map(NodeId::from_token),
            rules: Rules::new(secret),
            notices: (version == Version::WithNotices).then(Notices::default),
            no_stops_until: Tick::ZERO,
            brought_at: None,
            stops_out: Bucket::default(),
            early_stops: Bucket::default(),
            stops_in: Bucket::default(),
            resets_in: Bucket::default(),
            lists_out: Bucket::default(),
            used_at: None,
            lost_at: None,
            list: Vec::new(),
            listed_version: 0,
        })
    }

    pub fn version(&self) -> Version {
        if self.notices.is_some() { Version::WithNotices } else { Version::First }
    }

    /// Whether it knows the stacks that name a step of a dynamic query.
    pub fn takes_steps(&self) -> bool {
        self.notices.is_some()
    }

    /// A congested link can't be a kept branch, and has no room for stacks, stops and notices. So it
    /// carries queries as a plain link would.
    #[inline]
    pub fn floods(&self, now: Tick, egress: &Egress) -> bool {
        self.version() == Version::WithNotices && egress.was_strained_within(now, FLOOD_AFTER_STRAIN)
    }

    /// A query or a notice has come. One that ends a long silence is not worth a stop.
    #[inline]
    pub fn note_brought(&mut self, now: Tick) {
        if self.brought_at.replace(now).is_some_and(|at| now - at >= QUIET_GAP) && self.notices.is_some() {
            self.no_stops_until = self.no_stops_until.max(now + NO_STOPS_AFTER_QUIET);
        }
    }

    /// Splits an arriving query's payload from its stack.
    pub fn take_stack<'a>(
        &mut self,
        now: Tick,
        bytes: &'a [u8],
        us: NodeId,
    ) -> Result<(&'a [u8], PathStack), DropReason> {
        let (payload, path) = PathStack::split_off(bytes)?;
        match path.last().filter(|_| path.step().is_none()) {
            Some(&sender) => self.neighbour = Some(sender),
            None if self.takes_steps() => {}
            None => return Err(DropReason::Malformed),
        }
        self.used_at = Some(now);
        self.note_brought(now);
        if path.contains(&us) { Err(DropReason::Duplicate) } else { Ok((payload, path)) }
    }

    /// The stack for a query that goes to some neighbours only, perhaps as this step of a dynamic query.
    pub fn selective_stack(&mut self, now: Tick, us: NodeId, step: Option<NodeId>) -> PathStack {
        self.used_at = Some(now);
        step.filter(|_| self.takes_steps()).map_or_else(|| PathStack::selective(us), PathStack::of_step)
    }

    /// Why the neighbour has had, or will get, a query with this path some other way, if it will.
    #[inline]
    pub fn withholds<'a>(
        &mut self,
        now: Tick,
        path: &PathStack,
        endings: impl FnOnce() -> &'a Endings,
    ) -> Option<Redundancy> {
        self.used_at = Some(now);
        if self.is_on(path) {
            return Some(Redundancy::Passed);
        }
        (!self.rules.is_empty()).then(|| self.rules.find(now, endings()))?.map(Redundancy::Rule)
    }

    /// Whether it is plain that no query which has passed only these nodes is withheld.
    #[inline]
    pub fn withholds_none(&mut self, now: Tick, passed: &[NodeId]) -> bool {
        self.used_at = Some(now);
        // Counting, unlike searching, compiles to vector instructions.
        let is_absent = |neighbour| passed.iter().filter(|&&node| node == neighbour).count() == 0;
        self.rules.is_empty() && self.neighbour.is_none_or(is_absent)
    }

    pub fn is_on(&self, path: &PathStack) -> bool {
        self.neighbour.is_some_and(|neighbour| path.contains(&neighbour))
    }
}
