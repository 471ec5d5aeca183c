//! A worker's links, and the time. Every part of the node sends through them.

mod agenda;
mod ending;
mod sending;
mod slots;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use self::agenda::Agenda;
pub(super) use self::ending::Ended;
pub use self::slots::MAX_LINKS;
use self::slots::Slots;
use super::journal::Journal;
use super::link::{BonchiLink, Link, Opening, Stage};
use super::shared::Shared;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{Context, Counters, DropReason, Egress, Traffic, Work};
use crate::overlay::Role;
use crate::overlay::dcma::Ledger;
use crate::wire::{Frame, Guid};

/// How handling one message ended. An error is counted, and costs nothing more.
pub(super) type Handled = Result<(), DropReason>;

#[derive(Debug)]
pub(super) struct Links {
    /// What has happened on the links, for the driver and the metrics, and for DCMA.
    pub journal: Journal,
    pub ledger: Ledger,
    shared: Arc<Shared>,
    worker: usize,
    slots: Slots,
    /// Open links to ultrapeers and plain neighbours.
    peers: Vec<LinkId>,
    cx: Context,
    agenda: Agenda,
    /// Links whose end the other parts have yet to hear of, and links to forget after that.
    ended: VecDeque<Ended>,
    gone: Vec<LinkId>,
    /// The work done since someone last answered for it.
    work: Work,
    unwritten: usize,
    rng: Rng,
    /// Where a message is put together, so that none allocates.
    message: Vec<u8>,
}

impl Links {
    pub fn new(shared: &Arc<Shared>, worker: usize) -> Links {
        Links {
            journal: Journal::default(),
            ledger: Ledger::default(),
            shared: shared.clone(),
            worker,
            slots: Slots::default(),
            peers: Vec::new(),
            cx: Context::new(&shared.budget),
            agenda: Agenda::default(),
            ended: VecDeque::new(),
            gone: Vec::new(),
            work: Work::default(),
            unwritten: 0,
            rng: shared.fork_rng(),
            message: Vec::new(),
        }
    }

    #[inline]
    pub fn now(&self) -> Tick {
        self.cx.now
    }

    #[inline]
    pub fn set_time(&mut self, now: Tick) {
        self.cx.now = now;
    }

    pub fn on_turn_end(&mut self, took: Duration) {
        self.cx.on_turn_end(took);
    }

    pub fn on_busy(&mut self, busy_for: Duration) {
        self.cx.on_busy(busy_for);
    }

    pub fn worker(&self) -> usize {
        self.worker
    }

    pub fn new_guid(&mut self) -> Guid {
        Guid::from_random(self.rng.u128(..))
    }

    /// Adds a link that is about to shake hands, unless all slots are taken.
    pub fn insert(&mut self, opening: Opening, advertised: SocketAddr, stage: Stage) -> Option<LinkId> {
        let now = self.now();
        let egress = Egress::new(now, self.shared.config.window, &self.shared.budget, self.rng.u128(..));
        self.slots.insert(self.worker, |id| Link::new(id, now, opening, advertised, egress, stage))
    }

    /// Counts an open link among the peers.
    pub fn add_peer(&mut self, id: LinkId) {
        self.peers.push(id);
        self.shared.set_has_peers(self.worker, true);
        if self.shared.config.dcma.is_some() {
            self.ledger.open(id);
        }
    }

    /// Connections in any phase.
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn get(&self, id: LinkId) -> Option<&Link> {
        self.slots.get(id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.slots.get_mut(id)
    }

    /// The link, if it can carry messages.
    #[inline]
    pub fn open_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.slots.open_mut(id)
    }

    /// BONCHI's state for an open link that has it.
    #[inline]
    pub fn bonchi_mut(&mut self, id: LinkId) -> Result<&mut BonchiLink, DropReason> {
        self.open_mut(id).and_then(|link| link.bonchi.as_deref_mut()).ok_or(DropReason::Unexpected)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.slots.iter()
    }

    pub fn peers(&self) -> impl Iterator<Item = &Link> {
        self.peers.iter().filter_map(|&id| self.get(id))
    }

    pub fn slot_count(&self) -> usize {
        self.slots.slot_count()
    }

    pub fn id_at(&self, slot: usize) -> Option<LinkId> {
        self.slots.id_at(slot)
    }

    /// Calls `each` for the peers. It may close the one that it is given.
    #[inline]
    pub fn for_each_peer(&mut self, mut each: impl FnMut(&mut Links, LinkId)) {
        for at in (0..self.peers.len()).rev() {
            if let Some(&peer) = self.peers.get(at) {
                each(self, peer);
            }
        }
    }

    /// Calls `each` for all links, in any phase.
    pub fn for_each(&mut self, mut each: impl FnMut(&mut Links, LinkId)) {
        for slot in 0..self.slot_count() {
            if let Some(id) = self.id_at(slot) {
                each(self, id);
            }
        }
    }

    pub fn counters(&self) -> &Counters {
        &self.cx.counters
    }

    /// Counts a message that has come in, and returns the link's role unless it has closed.
    #[inline]
    pub fn count_received(&mut self, from: LinkId, frame: Frame<'_>) -> Option<Role> {
        let link = self.slots.open_mut(from)?;
        let traffic = Traffic::of(1, frame.bytes().len());
        link.counts.received += traffic;
        self.cx.counters.count_received(frame.header().kind, traffic);
        Some(link.role)
    }

    /// Counts a message that came in and goes no further.
    #[inline]
    pub fn count_refused(&mut self, from: LinkId, reason: DropReason) {
        self.count_drop(reason);
        if let Some(link) = self.get_mut(from) {
            link.counts.dropped += 1;
        }
    }

    #[inline]
    pub fn count_drop(&mut self, reason: DropReason) {
        self.count_drops(reason, 1);
    }

    #[inline]
    pub fn count_drops(&mut self, reason: DropReason, messages: usize) {
        self.cx.counters.count_dropped(reason, messages);
    }

    /// Tells DCMA of a query of our own that goes to every peer.
    pub fn count_own_flood(&mut self) {
        self.ledger.own_request();
        self.peers.iter().for_each(|&peer| self.ledger.own_copy(peer));
    }

    /// Adds to the work that the link or batch whose turn it is has caused.
    #[inline]
    pub fn charge(&mut self, work: Work) {
        self.work += work;
    }

    pub fn take_work(&mut self) -> Work {
        std::mem::take(&mut self.work)
    }

    /// Gives back memory that has not been needed since the last call.
    pub fn trim(&mut self) {
        self.cx.trim();
    }
}
