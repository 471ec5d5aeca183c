//! The rules that stop messages set on a link.

use std::collections::HashMap;
use std::time::Duration;

use arrayvec::ArrayVec;
use foldhash::fast::FixedState;

use super::mix;
use crate::base::tick::Tick;
use crate::wire::bonchi::{MAX_STACK, NodeId, PathStack, Version};

pub const MAX_RULES: usize = 1024;
/// A rule goes when it has withheld nothing for this long. Leaves of one ultrapeer may search only
/// every few minutes.
const RULE_LIFETIME: Duration = Duration::from_secs(600);
/// Without notices nothing shows that a rule is wrong, so it goes when it has been idle for this long,
/// and after its lifetime in any case.
const UNCHECKED_IDLE: Duration = Duration::from_secs(120);

/// Names a rule: the hash of the ending that it withholds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RuleKey(u64);

/// The hashes of a path's endings, computed once and then looked up in each link's rules.
#[derive(Clone, Debug, Default)]
pub struct Endings {
    hashes: ArrayVec<u64, MAX_STACK>,
    /// The node that started this query selectively, as a [`Rule::relies_on`] mask.
    selective: Option<u64>,
}

fn ending_hashes(path: &[NodeId]) -> impl Iterator<Item = u64> {
    path.iter().rev().scan(0, |hash, node| {
        *hash = mix(*hash ^ (1 << 32 | u64::from(node.0)));
        Some(*hash)
    })
}

fn mask(node: NodeId) -> u64 {
    let hash = mix(node.0.into());
    1 << (hash & 63) | 1 << (hash >> 6 & 63) | 1 << (hash >> 12 & 63)
}

impl Endings {
    /// `path` ends with us, or names a step. A step is withheld only by a rule of its own.
    pub fn of(path: &PathStack) -> Endings {
        if path.step().is_some() {
            return Endings { hashes: ending_hashes(path).collect(), selective: None };
        }
        Endings {
            hashes: ending_hashes(path.flooders()).collect(),
            selective: path.first_is_selective.then(|| mask(path[0])),
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Rule {
    /// A Bloom filter of the kept branch. A query's origin passes on no copy that comes back to
    /// it, so if it sent selectively, a branch through it is no alternative.
    relies_on: u64,
    set_at: Tick,
    used_at: Tick,
}

/// What one neighbour has asked us to withhold.
#[derive(Debug)]
pub struct Rules(HashMap<u64, Rule, FixedState>);

impl Rules {
    pub fn new(secret: u64) -> Rules {
        Rules(HashMap::with_hasher(FixedState::with_seed(secret)))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns false if the link has all the rules that it may.
    pub fn insert(&mut self, now: Tick, redundant: &[NodeId], kept: &[NodeId]) -> bool {
        let relies_on = kept.iter().fold(0, |filter, &node| filter | mask(node));
        let hash = ending_hashes(redundant).last().filter(|_| self.0.len() < MAX_RULES);
        hash.map(|hash| self.0.insert(hash, Rule { relies_on, set_at: now, used_at: now })).is_some()
    }

    /// The rule that withholds a path with these endings, if there is one.
    pub fn find(&mut self, now: Tick, endings: &Endings) -> Option<RuleKey> {
        endings.hashes.iter().find_map(|&hash| {
            let is_safe =
                |rule: &&mut Rule| endings.selective.is_none_or(|origin| rule.relies_on & origin != origin);
            self.0.get_mut(&hash).filter(is_safe)?.used_at = now;
            Some(RuleKey(hash))
        })
    }

    pub fn remove(&mut self, RuleKey(hash): RuleKey) {
        self.0.remove(&hash);
    }

    pub fn expire(&mut self, now: Tick, version: Version) {
        self.0.retain(|_, rule| match version {
            Version::First => now - rule.used_at < UNCHECKED_IDLE && now - rule.set_at < RULE_LIFETIME,
            Version::WithNotices => now - rule.used_at < RULE_LIFETIME,
        });
    }

    /// Forgets the rules whose kept branch may pass through `lost`, or with `None` all rules.
    pub fn reset(&mut self, lost: Option<NodeId>) {
        let lost = lost.map_or(0, mask);
        self.0.retain(|_, rule| rule.relies_on & lost != lost);
    }
}
