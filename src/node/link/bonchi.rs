//! BONCHI's state for one link.

use std::net::SocketAddr;

use crate::base::bucket::Bucket;
use crate::base::tick::Tick;
use crate::flow::DropReason;
use crate::route::bonchi::{Endings, Rules};
use crate::wire::bonchi::{NodeId, PathStack};

#[derive(Debug)]
pub(in crate::node) struct BonchiLink {
    pub neighbour: Option<NodeId>,
    pub rules: Rules,
    pub stops_out: Bucket,
    pub stops_in: Bucket,
    pub used_at: Option<Tick>,
    pub pinged_at: Option<Tick>,
    /// Repair has been done for it, and it has not been heard since.
    pub lost: bool,
    /// Its neighbours, and the version of ours that it has.
    pub list: Vec<SocketAddr>,
    pub listed_version: u64,
}

impl BonchiLink {
    pub fn new(token: Option<u64>, secret: u64) -> Box<BonchiLink> {
        Box::new(BonchiLink {
            neighbour: token.map(NodeId::from_token),
            rules: Rules::new(secret),
            stops_out: Bucket::default(),
            stops_in: Bucket::default(),
            used_at: None,
            pinged_at: None,
            lost: false,
            list: Vec::new(),
            listed_version: 0,
        })
    }

    /// Splits an arriving query's payload from its stack.
    pub fn take_stack<'a>(
        &mut self,
        now: Tick,
        bytes: &'a [u8],
        us: NodeId,
    ) -> Result<(&'a [u8], PathStack), DropReason> {
        let (payload, path) = PathStack::split_off(bytes)?;
        self.neighbour = path.last().copied();
        self.used_at = Some(now);
        if path.contains(&us) { Err(DropReason::Duplicate) } else { Ok((payload, path)) }
    }

    /// The stack for a query that starts here and goes to some neighbours only.
    pub fn selective_stack(&mut self, now: Tick, us: NodeId) -> PathStack {
        self.used_at = Some(now);
        let mut path = PathStack::of(&[us]);
        path.first_is_selective = true;
        path
    }

    /// Whether the neighbour has had, or will get, a query with this path some other way.
    #[inline]
    pub fn withholds<'a>(
        &mut self,
        now: Tick,
        path: &PathStack,
        endings: impl FnOnce() -> &'a Endings,
    ) -> bool {
        self.used_at = Some(now);
        self.is_on(path) || (!self.rules.is_empty() && self.rules.withholds(now, endings()))
    }

    /// Whether it is plain that no query which has passed only these nodes is withheld.
    #[inline]
    pub fn withholds_none(&mut self, now: Tick, passed: &[NodeId]) -> bool {
        self.used_at = Some(now);
        // Counting, unlike searching, compiles to vector instructions.
        self.rules.is_empty()
            && self
                .neighbour
                .is_none_or(|neighbour| passed.iter().filter(|&&node| node == neighbour).count() == 0)
    }

    pub fn is_on(&self, path: &PathStack) -> bool {
        self.neighbour.is_some_and(|neighbour| path.contains(&neighbour))
    }
}
