//! Which tree to believe: the one whose root most sources announce.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::member::{Fault, Member, Status};
use super::tree::TreeOffer;
use crate::wire::transfer::TigerHash;

/// How long sources hold back for a tree that is on its way, so that a liar can't send much unchecked.
const AWAIT_TREE: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Votes {
    leader: Option<Leader>,
    false_roots: Vec<TigerHash>,
    is_fetching: bool,
}

#[derive(Debug)]
struct Leader {
    root: TigerHash,
    votes: usize,
    since: Instant,
}

impl Votes {
    /// Finds the leading root, among those whose tree is `in_use` or can be had. In a tie the leader stays.
    pub fn count(&mut self, members: &[Member], in_use: Option<TigerHash>) -> Option<TigerHash> {
        let voters =
            members.iter().filter(|member| !matches!(member.status, Status::Failed(Fault::WrongBytes)));
        let mut tally: BTreeMap<TigerHash, (usize, bool)> =
            in_use.map(|root| (root, (0, true))).into_iter().collect();
        for member in voters {
            let Some(offer) = member.tree.as_ref().filter(|offer| !self.false_roots.contains(&offer.root))
            else {
                continue;
            };
            let (votes, can_be_had) = tally.entry(offer.root).or_default();
            *votes += 1;
            *can_be_had |= !offer.has_failed && !matches!(member.status, Status::Failed(_));
        }
        let candidates = tally.into_iter().filter(|&(_, (_, can_be_had))| can_be_had);
        let best = candidates
            .map(|(root, (votes, _))| (root, votes))
            .max_by_key(|&(root, votes)| (votes, self.leader() == Some(root)));
        let former = self.leader.take();
        self.leader = best.map(|(root, votes)| {
            let since =
                former.filter(|former| former.root == root).map_or_else(Instant::now, |former| former.since);
            Leader { root, votes, since }
        });
        self.leader()
    }

    pub fn leader(&self) -> Option<TigerHash> {
        self.leader.as_ref().map(|leader| leader.root)
    }

    /// Whether the leading root has more than one source's word for it.
    pub fn is_corroborated(&self) -> bool {
        self.leader.as_ref().is_some_and(|leader| leader.votes > 1)
    }

    /// Whether it is still worth holding back for the leader's tree, if we lack it.
    pub fn is_tree_awaited(&self) -> bool {
        self.leader.as_ref().is_some_and(|leader| leader.since.elapsed() < AWAIT_TREE)
    }

    /// Whether to fetch this tree now. One source at a time does, unless it keeps the others waiting.
    pub fn start_fetch(&mut self, offer: &TreeOffer) -> bool {
        let is_its_turn = !self.is_fetching || !self.is_tree_awaited();
        let starts = is_its_turn && !offer.has_failed && self.leader() == Some(offer.root);
        self.is_fetching |= starts;
        starts
    }

    pub fn end_fetch(&mut self) {
        self.is_fetching = false;
    }

    pub fn strike_out(&mut self, root: TigerHash) {
        self.false_roots.push(root);
    }
}
