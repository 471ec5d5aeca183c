//! BONCHI's reasoning: which of two paths is redundant, and the rules that withhold it.
//! See `docs/bonchi.md`.

mod heard;
mod notices;
mod resets;
mod rules;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use self::heard::{Heard, Noticed};
pub use self::notices::{Notices, Shelf, Withheld};
pub use self::resets::{Reset, Resets};
pub use self::rules::{Endings, MAX_RULES, RuleKey, Rules};
use super::striped::{GuidHash, Striped};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::wire::bonchi::{MAX_STACK, NodeId, PathStack};

/// The steps of one dynamic query can be minutes apart.
const PATH_LIFETIME: Duration = Duration::from_secs(300);

/// Part of the protocol: every node must weigh an edge alike.
pub fn mix(mut x: u64) -> u64 {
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

/// [`QueryCopy`] in a form that the table can hold. Four of them fit a bucket of six cache lines.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed(4))]
struct Stored {
    from: u64,
    nodes: [NodeId; MAX_STACK],
    len: u8,
    first_is_selective: bool,
    is_step: bool,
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
            is_step: path.step().is_some(),
            ttl,
            hops,
        }
    }
}

impl From<Stored> for QueryCopy {
    fn from(stored: Stored) -> QueryCopy {
        let nodes = &stored.nodes[..stored.len.into()];
        let mut path = if stored.is_step { PathStack::of_step(nodes[0]) } else { PathStack::of(nodes) };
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
pub struct Paths(Striped<Stored, 4>);

impl Paths {
    pub fn new(capacity: usize) -> Paths {
        Paths(Striped::new(capacity, PATH_LIFETIME))
    }

    /// Has the place of a GUID loaded while the messages before it are handled.
    #[inline]
    pub fn prefetch(&self, hash: GuidHash) {
        self.0.prefetch(hash);
    }

    /// Keeps `copy` if it is the best so far, and returns the best before it.
    pub fn offer(&self, now: Tick, us: NodeId, hash: GuidHash, copy: &QueryCopy) -> Option<Rival> {
        let stored = Stored::from(copy);
        let rank = |copy: &QueryCopy| (copy.hops, weight(&copy.path, us));
        self.0.update_or_insert(now, self.0.key(hash, 0), (stored, 1), |best| {
            let rival = QueryCopy::from(*best);
            let beaten = rank(copy) < rank(&rival);
            if beaten {
                *best = stored;
            }
            Rival { copy: rival, beaten }
        })
    }

    /// Takes a copy that a step of a dynamic query has sent, and returns the link by which that step need
    /// not come. `is_news` if the copy brings the query, or TTL to send it on.
    ///
    /// Of one step's copies the one with the fewest hops is kept. A later step is needed only where it
    /// brings news, since a search that takes it has always taken the earlier ones.
    pub fn offer_step(&self, now: Tick, hash: GuidHash, copy: &QueryCopy, is_news: bool) -> Option<LinkId> {
        let stored = Stored::from(copy);
        let rank = |copy: &Stored| (copy.hops, mix(copy.from ^ u64::from(copy.nodes[0].0)));
        let redundant = self.0.update_or_insert(now, self.0.key(hash, 0), (stored, 1), |best| {
            let same_step = best.is_step && best.nodes[0] == stored.nodes[0];
            if is_news || (same_step && rank(&stored) < rank(best)) {
                let beaten = std::mem::replace(best, stored);
                return same_step.then_some(beaten.from).filter(|&from| from != stored.from);
            }
            // A probe depends on the query's words, so the next search may not make it.
            let is_probe = best.first_is_selective && !best.is_step;
            let is_kept_link = same_step && stored.from == best.from;
            (!is_probe && !is_kept_link).then_some(stored.from)
        });
        redundant.flatten().map(LinkId::from_bits)
    }
}

/// What BONCHI remembers of recent queries. One for all workers.
#[derive(Debug)]
pub struct Memory {
    pub paths: Paths,
    pub heard: Heard,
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
