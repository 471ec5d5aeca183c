//! BONCHI's reasoning: which of two paths is redundant, and the rules that withhold it.
//! See `docs/bonchi.md`.

use std::collections::HashMap;
use std::time::Duration;

use arrayvec::ArrayVec;
use foldhash::fast::FixedState;

use super::striped::Striped;
use crate::link_id::LinkId;
use crate::tick::Tick;
use crate::wire::Guid;
use crate::wire::bonchi::{MAX_STACK, NodeId, PathStack};

pub const MAX_RULES: usize = 1024;
/// A rule goes when it has withheld nothing for the first time, and after the second in any case,
/// so that a wrong one can't last.
const RULE_IDLE: Duration = Duration::from_secs(120);
const RULE_LIFETIME: Duration = Duration::from_secs(600);
/// Copies of one query arrive within seconds of each other.
const PATH_LIFETIME: Duration = Duration::from_secs(30);

/// Part of the protocol: every node must weigh an edge alike.
fn mix(mut x: u64) -> u64 {
    x = (x ^ x >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    x = (x ^ x >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    x ^ x >> 31
}

/// Breaks ties between paths of one length. Being a sum, it keeps their order when both grow.
fn weight(path: &[NodeId], end: NodeId) -> u64 {
    let next = path.iter().skip(1).chain([&end]);
    path.iter()
        .zip(next)
        .map(|(a, b)| mix(u64::from(a.0.min(b.0)) << 32 | u64::from(a.0.max(b.0))) >> 8)
        .sum()
}

/// One copy of a query, as it arrived.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueryCopy {
    pub from: LinkId,
    pub ttl: u8,
    pub hops: u8,
    /// Empty if it came by a link without BONCHI.
    pub path: PathStack,
}

/// [`QueryCopy`] in a form that the table can hold.
#[derive(Clone, Copy, Debug, Default)]
struct Stored {
    from: u64,
    nodes: [NodeId; MAX_STACK],
    len: u8,
    first_is_selective: bool,
    ttl: u8,
    hops: u8,
}

impl From<&QueryCopy> for Stored {
    fn from(copy: &QueryCopy) -> Stored {
        let QueryCopy { from, ttl, hops, ref path } = *copy;
        let mut nodes = [NodeId::default(); MAX_STACK];
        nodes[..path.len()].copy_from_slice(path);
        Stored {
            from: from.to_bits(),
            nodes,
            len: path.len() as u8,
            first_is_selective: path.first_is_selective,
            ttl,
            hops,
        }
    }
}

impl From<Stored> for QueryCopy {
    fn from(stored: Stored) -> QueryCopy {
        let mut path = PathStack::of(&stored.nodes[..stored.len.into()]);
        path.first_is_selective = stored.first_is_selective;
        QueryCopy { from: LinkId::from_bits(stored.from), ttl: stored.ttl, hops: stored.hops, path }
    }
}

/// The best copy before a new one.
#[derive(Debug)]
pub struct Rival {
    pub copy: QueryCopy,
    pub beaten: bool,
}

/// The best copy of each recent query. One for all workers.
#[derive(Debug)]
pub struct Paths(Striped<Stored>);

impl Paths {
    pub fn new(capacity: usize, secret: u128) -> Paths {
        Paths(Striped::new(capacity, PATH_LIFETIME, secret))
    }

    /// Keeps `copy` if it is the best so far, and returns the best before it.
    pub fn offer(&self, now: Tick, us: NodeId, guid: Guid, copy: &QueryCopy) -> Option<Rival> {
        let stored = Stored::from(copy);
        let rank = |copy: &QueryCopy| (copy.hops, weight(&copy.path, us));
        self.0.update_or_insert(now, self.0.key(&guid.0, 0), (stored, 1), |best| {
            let rival = QueryCopy::from(*best);
            let beaten = rank(copy) < rank(&rival);
            if beaten {
                *best = stored;
            }
            Rival { copy: rival, beaten }
        })
    }
}

/// A loop that two copies have shown: the link to stop, and both branches from the fork on.
#[derive(Debug, PartialEq, Eq)]
pub struct Stop<'a> {
    pub link: LinkId,
    pub redundant: &'a [NodeId],
    pub kept: &'a [NodeId],
}

/// Compares two copies that reached `us` from the last node that they share.
pub fn find_stop<'a>(us: NodeId, a: &'a QueryCopy, b: &'a QueryCopy) -> Option<Stop<'a>> {
    let (path_a, path_b) = (a.path.flooders(), b.path.flooders());
    let fork_in_b = |at: usize| path_b.iter().position(|&node| node == path_a[at]);
    let (branch_a, branch_b) =
        (0..path_a.len()).rev().find_map(|at| Some((&path_a[at..], &path_b[fork_in_b(at)?..])))?;
    let rank = |branch: &[NodeId]| (branch.len(), weight(branch, us));
    match rank(branch_a).cmp(&rank(branch_b)) {
        std::cmp::Ordering::Greater => Some(Stop { link: a.from, redundant: branch_a, kept: branch_b }),
        std::cmp::Ordering::Less => Some(Stop { link: b.from, redundant: branch_b, kept: branch_a }),
        std::cmp::Ordering::Equal => None,
    }
}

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
    /// `path` ends with us.
    pub fn of(path: &PathStack) -> Endings {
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

    pub fn withholds(&mut self, now: Tick, endings: &Endings) -> bool {
        !self.0.is_empty()
            && endings.hashes.iter().any(|hash| match self.0.get_mut(hash) {
                Some(rule) if endings.selective.is_none_or(|origin| rule.relies_on & origin != origin) => {
                    rule.used_at = now;
                    true
                }
                _ => false,
            })
    }

    pub fn expire(&mut self, now: Tick) {
        self.0.retain(|_, rule| now - rule.used_at < RULE_IDLE && now - rule.set_at < RULE_LIFETIME);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
