//! BONCHI on the links: stop messages, better copies, and repair. See `docs/bonchi.md`.

use std::net::SocketAddr;
use std::time::Duration;

use super::batch::Envelope;
use super::fan_out::keywords_of;
use super::link::Link;
use super::{Handled, Node, Repair};
use crate::bucket::{Allowance, Bucket};
use crate::flow::{Class, DropReason};
use crate::link_id::LinkId;
use crate::overlay::{Reason, may_dial};
use crate::route::Keywords;
use crate::route::bonchi::{Endings, QueryCopy, Rules, find_stop};
use crate::tick::Tick;
use crate::wire::bonchi::{MAX_STACK, NodeId, PathStack};
use crate::wire::vendor::{Neighbours, Vendor};
use crate::wire::{ByeCode, Guid, Header, Kind};

/// Stop messages that we send on one link, and that we take from it.
const STOPS_OUT: Allowance = Allowance { per_second: 100.0, burst: 200.0 };
const STOPS_IN: Allowance = Allowance { per_second: 200.0, burst: 400.0 };
/// After a reset no rule is learnt for the first time, since it could rest on the lost link, and
/// no other reset is passed on for the second, since the first has cleared the way for it too.
const HOLD_DOWN: Duration = Duration::from_secs(1);
const RESET_GAP: Duration = Duration::from_millis(500);
/// A link that has carried a query this recently may be what some rule rests on.
const RELIED_ON: Duration = Duration::from_secs(600);
/// Such a link is pinged when it has been quiet, and counts as lost if that is not answered.
const QUIET: Duration = Duration::from_millis(500);
const UNANSWERED: Duration = Duration::from_millis(800);
const MAX_LISTED: usize = 64;
/// How many of a failed neighbour's neighbours each survivor calls.
const REPAIR_CALLS: usize = 2;

/// BONCHI's state for one link.
#[derive(Debug)]
pub(super) struct BonchiLink {
    neighbour: Option<NodeId>,
    rules: Rules,
    stops_out: Bucket,
    stops_in: Bucket,
    used_at: Option<Tick>,
    pinged_at: Option<Tick>,
    /// Repair has been done for it, and it has not been heard since.
    lost: bool,
    /// Its neighbours, and the version of ours that it has.
    list: Vec<SocketAddr>,
    listed_version: u64,
}

/// The last reset that this worker passed on.
#[derive(Debug, Default)]
pub(super) struct Resets {
    last: Option<(Tick, u8)>,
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

    fn is_on(&self, path: &PathStack) -> bool {
        self.neighbour.is_some_and(|neighbour| path.contains(&neighbour))
    }
}

/// One copy of a query as it would leave us.
struct Leaving {
    from: LinkId,
    header: Option<Header>,
    path: PathStack,
    endings: Endings,
}

impl Leaving {
    fn new(guid: Guid, copy: &QueryCopy, us: NodeId) -> Leaving {
        let mut path = copy.path.clone();
        path.push(us);
        let header = (copy.ttl > 1)
            .then(|| Header { guid, kind: Kind::QUERY, ttl: copy.ttl, hops: copy.hops }.relayed());
        Leaving { from: copy.from, header, endings: Endings::of(&path), path }
    }

    fn goes_on(&self, link: &mut Link, now: Tick, keywords: &Keywords) -> bool {
        link.id != self.from
            && self.header.is_some_and(|header| link.takes(header, || keywords))
            && link.bonchi.as_mut().is_some_and(|bonchi| !bonchi.withholds(now, &self.path, || &self.endings))
    }
}

impl Node {
    /// Compares a copy with the best before it and stops the worse path. Returns the one it beat.
    #[inline]
    pub(super) fn compare_paths(&mut self, guid: Guid, copy: &QueryCopy) -> Option<QueryCopy> {
        let us = self.shared.node_id();
        let rival = self.shared.paths()?.offer(self.cx.now, us, guid, copy)?;
        if let Some(stop) = find_stop(us, copy, &rival.copy).filter(|_| !self.is_held_down()) {
            let message =
                Vendor::Stop { redundant: PathStack::of(stop.redundant), kept: PathStack::of(stop.kept) };
            let write = |out: &mut Vec<u8>| {
                Header::new(guid, Kind::VENDOR, 1).write_with(out, |out| message.write(out))
            };
            self.compose(write, |node, message| {
                node.post(stop.link.worker(), Envelope::Stop { to: stop.link, message })
            });
        }
        rival.beaten.then_some(rival.copy)
    }

    fn bonchi_link(&mut self, id: LinkId) -> Result<&mut BonchiLink, DropReason> {
        self.links.open_mut(id).and_then(|link| link.bonchi.as_deref_mut()).ok_or(DropReason::Unexpected)
    }

    fn is_held_down(&self) -> bool {
        self.resets.last.is_some_and(|(at, _)| self.cx.now - at < HOLD_DOWN)
    }

    pub(super) fn deliver_stop(&mut self, to: LinkId, message: &[u8]) {
        let now = self.cx.now;
        if self.bonchi_link(to).is_ok_and(|bonchi| bonchi.stops_out.try_spend(now, STOPS_OUT, 1.0)) {
            self.tallies.bonchi_stops += 1;
            self.send_control(to, message);
        }
    }

    pub(super) fn on_stop(&mut self, from: LinkId, redundant: &PathStack, kept: &PathStack) -> Handled {
        let (now, us, held_down) = (self.cx.now, self.shared.node_id(), self.is_held_down());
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

    /// Rules count on the best path being followed, so it goes wherever the worse one did not.
    pub(super) fn deliver_better_copy(
        &mut self,
        guid: Guid,
        payload: &[u8],
        better: &QueryCopy,
        worse: &QueryCopy,
    ) {
        self.flush_run();
        let (now, us, keywords) = (self.cx.now, self.shared.node_id(), keywords_of(payload, &mut self.words));
        let (new, old) = (Leaving::new(guid, better, us), Leaving::new(guid, worse, us));
        let improves_upstream = better.hops.saturating_add(2) <= worse.hops;
        self.for_each_peer(|node, id| {
            let Some(link) = node.links.get_mut(id) else { return };
            let upstream = link.bonchi.as_ref().is_some_and(|bonchi| bonchi.is_on(&old.path));
            if (improves_upstream || !upstream)
                && !old.goes_on(link, now, &keywords)
                && new.goes_on(link, now, &keywords)
                && let Some(header) = new.header
            {
                node.send(id, Class::Request, new.from, header, |out| {
                    out.extend_from_slice(payload);
                    new.path.write(out);
                });
            }
        });
    }

    pub(super) fn on_reset(&mut self, from: LinkId, radius: u8) -> Handled {
        self.bonchi_link(from)?;
        self.start_reset(from, radius.min(MAX_STACK as u8));
        Ok(())
    }

    fn start_reset(&mut self, source: LinkId, radius: u8) {
        if self.is_news(radius) {
            self.post_to_all(Envelope::Reset { source, radius });
        }
    }

    fn is_news(&self, radius: u8) -> bool {
        self.resets.last.is_none_or(|(at, reached)| self.cx.now - at >= RESET_GAP || radius > reached)
    }

    pub(super) fn deliver_reset(&mut self, source: LinkId, radius: u8) {
        if !self.is_news(radius) {
            return;
        }
        self.resets.last = Some((self.cx.now, radius));
        self.tallies.bonchi_resets += 1;
        let guid = self.new_guid();
        self.for_each_peer(|node, id| {
            let Ok(bonchi) = node.bonchi_link(id) else { return };
            bonchi.rules.clear();
            if id != source && radius > 0 {
                node.send_vendor(id, guid, &Vendor::Reset { radius: radius - 1 });
            }
        });
    }

    pub(super) fn on_neighbour_list(&mut self, from: LinkId, list: Neighbours<'_>) -> Handled {
        let bonchi = self.bonchi_link(from)?;
        bonchi.list.clear();
        bonchi.list.extend(list.iter().take(MAX_LISTED));
        Ok(())
    }

    /// A neighbour that parts with only this link still joins its other neighbours to each other.
    pub(super) fn note_parting(&mut self, id: LinkId, code: ByeCode) {
        if let Ok(bonchi) = self.bonchi_link(id)
            && matches!(code, ByeCode::REPLACED | ByeCode::ALREADY_LINKED)
        {
            bonchi.list.clear();
        }
    }

    /// Repairs what may have rested on a link that has closed or gone silent.
    pub(super) fn repair_after(&mut self, id: LinkId) {
        let Some(Link { bonchi: Some(bonchi), opening, advertised, .. }) = self.links.get_mut(id) else {
            return;
        };
        if std::mem::replace(&mut bonchi.lost, true) || self.timers.stopping {
            return;
        }
        let config = &self.shared.config;
        if config.repair != Repair::Reset && config.degree > 0 {
            // Each survivor calls those after it in the list, which joins them all in a ring.
            bonchi.list.sort_by_key(|addr| (*addr <= *advertised, *addr));
            let overlay = &mut *self.shared.overlay.lock();
            let others = bonchi.list.iter().filter(|&addr| addr != advertised);
            for &addr in others
                .filter(|&&addr| overlay.reach.allows_learnt(addr, opening.peer.ip()))
                .take(REPAIR_CALLS)
            {
                overlay.dialler.request(addr, Reason::Repair);
            }
        }
        if config.repair != Repair::Lists && bonchi.used_at.is_some() {
            self.start_reset(id, config.max_ttl.min(MAX_STACK as u8));
        }
    }

    /// Notices a link that has gone silent, long before it would be closed for that.
    pub(super) fn watch_for_silence(&mut self, id: LinkId) {
        let now = self.cx.now;
        let Some(Link { bonchi: Some(bonchi), inflow, outflow, .. }) = self.links.open_mut(id) else {
            return;
        };
        if bonchi.pinged_at.take_if(|at| inflow.heard_at >= *at).is_some() {
            bonchi.lost = false;
        }
        match bonchi.pinged_at {
            Some(at) if now - at > UNANSWERED + 2 * outflow.rtt().unwrap_or_default() => {
                self.repair_after(id)
            }
            None if now - inflow.heard_at >= QUIET
                && bonchi.used_at.is_some_and(|at| now - at < RELIED_ON) =>
            {
                bonchi.pinged_at = Some(now);
                self.probe(id);
            }
            _ => {}
        }
    }

    /// Expires a link's rules, and sends it our neighbours if they have changed.
    pub(super) fn tend_bonchi(&mut self, id: LinkId) {
        let Some(Link { bonchi: Some(bonchi), opening, .. }) = self.links.open_mut(id) else { return };
        bonchi.rules.expire(self.cx.now);
        let overlay = self.shared.overlay.lock();
        let version = overlay.roster.version();
        if self.shared.config.repair == Repair::Reset
            || std::mem::replace(&mut bonchi.listed_version, version) == version
        {
            return;
        }
        let addrs = overlay.roster.peers().filter_map(|peer| peer.listens);
        let addrs: Vec<_> =
            addrs.filter(|addr| may_dial(addr.ip(), opening.peer.ip())).take(MAX_LISTED).collect();
        drop(overlay);
        let guid = self.new_guid();
        self.send_vendor_with(id, guid, |out| Neighbours::write(addrs.into_iter(), out));
    }
}
