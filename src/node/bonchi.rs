//! BONCHI on the links: stop messages and better copies. See `docs/bonchi.md`.

use std::net::SocketAddr;

use super::batch::Envelope;
use super::fan_out::keywords_of;
use super::{Handled, Node};
use crate::base::bucket::{Allowance, Bucket};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{Class, DropReason};
use crate::route::GuidHash;
use crate::route::bonchi::{Endings, QueryCopy, Rules, find_stop};
use crate::wire::bonchi::{NodeId, PathStack};
use crate::wire::vendor::Vendor;
use crate::wire::{Guid, Header, Kind};

/// Stop messages that we send on one link, and that we take from it.
const STOPS_OUT: Allowance = Allowance { per_second: 100.0, burst: 200.0 };
const STOPS_IN: Allowance = Allowance { per_second: 200.0, burst: 400.0 };

/// BONCHI's state for one link.
#[derive(Debug)]
pub(super) struct BonchiLink {
    pub neighbour: Option<NodeId>,
    pub rules: Rules,
    stops_out: Bucket,
    stops_in: Bucket,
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

    pub fn rule_count(&self) -> usize {
        self.rules.len()
    }

    pub fn has_rules(&self) -> bool {
        !self.rules.is_empty()
    }

    /// Splits an arriving query's payload from its stack.
    pub fn take_stack<'a>(
        &mut self,
        now: Tick,
        bytes: &'a [u8],
        us: NodeId,
    ) -> Result<(&'a [u8], PathStack), DropReason> {
        let (payload, path) = PathStack::split_off(bytes)?;
        (self.neighbour, self.used_at) = (path.last().copied(), Some(now));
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
        self.is_on(path) || (self.has_rules() && self.rules.withholds(now, endings()))
    }

    /// Whether it is plain that no query which has passed only these nodes is withheld.
    #[inline]
    pub fn withholds_none(&mut self, now: Tick, passed: &[NodeId]) -> bool {
        self.used_at = Some(now);
        // Counting, unlike searching, compiles to vector instructions.
        !self.has_rules()
            && self
                .neighbour
                .is_none_or(|neighbour| passed.iter().filter(|&&node| node == neighbour).count() == 0)
    }

    fn is_on(&self, path: &PathStack) -> bool {
        self.neighbour.is_some_and(|neighbour| path.contains(&neighbour))
    }
}

impl Node {
    /// Compares a copy with the best before it and stops the worse path. Returns the one it beat.
    #[inline]
    pub(super) fn compare_paths(
        &mut self,
        guid: Guid,
        hash: GuidHash,
        copy: &QueryCopy,
    ) -> Option<QueryCopy> {
        let rival = self.shared.paths()?.offer(self.cx.now, self.shared.node_id(), hash, copy)?;
        self.stop_worse_path(guid, copy, &rival.copy);
        rival.beaten.then_some(rival.copy)
    }

    fn stop_worse_path(&mut self, guid: Guid, copy: &QueryCopy, rival: &QueryCopy) {
        let us = self.shared.node_id();
        if let Some(stop) =
            find_stop(us, copy, rival).filter(|stop| !self.resets.hold_down(self.cx.now, stop.kept))
        {
            let message =
                Vendor::Stop { redundant: PathStack::of(stop.redundant), kept: PathStack::of(stop.kept) };
            let write = |out: &mut Vec<u8>| {
                Header::new(guid, Kind::VENDOR, 1).write_with(out, |out| message.write(out))
            };
            self.compose(write, |node, message| {
                node.post(stop.link.worker(), Envelope::Stop { to: stop.link, message })
            });
        }
    }

    pub(super) fn bonchi_link(&mut self, id: LinkId) -> Result<&mut BonchiLink, DropReason> {
        self.links.open_mut(id).and_then(|link| link.bonchi.as_deref_mut()).ok_or(DropReason::Unexpected)
    }

    pub(super) fn deliver_stop(&mut self, to: LinkId, message: &[u8]) {
        let now = self.cx.now;
        if self.bonchi_link(to).is_ok_and(|bonchi| bonchi.stops_out.try_spend(now, STOPS_OUT, 1.0)) {
            self.tallies.bonchi_stops += 1;
            self.send_control(to, message);
        }
    }

    pub(super) fn on_stop(&mut self, from: LinkId, redundant: &PathStack, kept: &PathStack) -> Handled {
        let (now, us, held_down) =
            (self.cx.now, self.shared.node_id(), self.resets.hold_down(self.cx.now, kept));
        let bonchi = self.bonchi_link(from)?;
        if redundant.len() < 2 || redundant.last() != Some(&us) || redundant.first() != kept.first() {
            return Err(DropReason::Malformed);
        }
        let taken = held_down
            || (bonchi.stops_in.try_spend(now, STOPS_IN, 1.0) && bonchi.rules.insert(now, redundant, kept));
        taken.then_some(()).ok_or(DropReason::RateLimited)
    }

    pub(super) fn spread_better_copy(
        &mut self,
        guid: Guid,
        payload: &[u8],
        better: &QueryCopy,
        worse: &QueryCopy,
    ) {
        // The worse copy may still be in the run, and must not arrive after the better one.
        self.flush_run();
        self.post_to_all(Envelope::BetterCopy {
            guid,
            better: better.clone(),
            worse: worse.clone(),
            payload,
        });
    }

    /// Rules count on the best path being followed, so it goes on even where the worse one went: a
    /// rule further on may withhold that one, and not this.
    pub(super) fn deliver_better_copy(
        &mut self,
        guid: Guid,
        payload: &[u8],
        better: &QueryCopy,
        worse: &QueryCopy,
    ) {
        self.flush_run();
        let (now, keywords) = (self.cx.now, keywords_of(payload, &mut self.words));
        let header = Header { guid, kind: Kind::QUERY, ttl: better.ttl, hops: better.hops }.relayed();
        let mut path = better.path.clone();
        path.push(self.shared.node_id());
        let endings = Endings::of(&path);
        let improves_upstream = better.hops.saturating_add(2) <= worse.hops;
        self.for_each_peer(|node, id| {
            if let Some(link) = node.links.get_mut(id)
                && id != better.from
                && link.takes(header, || &keywords)
                && let Some(bonchi) = &mut link.bonchi
                && (improves_upstream || !bonchi.is_on(&worse.path))
                && !bonchi.withholds(now, &path, || &endings)
            {
                node.send(id, Class::Request, better.from, header, |out| {
                    out.extend_from_slice(payload);
                    path.write(out);
                });
            }
        });
    }
}
