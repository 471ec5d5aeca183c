//! One worker's state machine: bytes and the time go in, bytes and events come out.
//!
//! The `handle_*` methods take input and the `poll_*` methods say what to do next. `net` drives a
//! node with sockets, and the simulator and the tests drive the same node without.

mod batch;
mod bonchi;
mod closing;
mod config;
mod fan_out;
mod handshake;
mod headers;
mod input;
mod link;
mod neighbours;
mod output;
mod pings;
mod queries;
mod repair;
mod replies;
mod searches;
mod shared;
mod snapshot;
mod tables;
mod timers;
mod vendor;
mod walk;

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use fastrand::Rng;

pub use self::batch::{BATCH_CAPACITY, Lane};
pub use self::config::{Config, Mode, ORIGIN_TTL, Repair};
pub use self::handshake::{HANDSHAKE_TIMEOUT, MAX_HANDSHAKES};
pub use self::link::{MAX_LINKS, Opening};
pub use self::queries::SPEED_KBPS;
pub use self::searches::Style;
pub use self::shared::{Overlay, Setup, Shared};
pub use self::snapshot::{LinkSnapshot, NodeSnapshot, SharedSnapshot, Tallies};
use crate::base::bucket::{Allowance, Bucket};
use crate::base::link_id::LinkId;
use crate::catalog::Catalog;
use crate::flow::{self, DropReason};
use crate::overlay::dcma::{DcmaLink, Ledger};
use crate::overlay::{Blocklist, Dial};
use crate::route::bonchi::Resets;
use crate::route::walk::Walks;
use crate::route::{LeafIndex, Pressure};
use crate::wire::handshake::Protocol;
use crate::wire::{Guid, Push};

/// Log lines that peers can cause, for each worker.
const LOG_LINES: Allowance = Allowance { per_second: 5.0, burst: 100.0 };

/// What a node needs done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Close this link's socket. The node has forgotten it.
    Close(LinkId),
    /// This link is HTTP or a GIV, and `head` has been read from it. The node has forgotten it.
    HandOff { link: LinkId, protocol: Protocol, peer: SocketAddr, head: Vec<u8> },
    /// Connect and [`Node::open`] a link on any worker, or call [`Overlay::end_dial`].
    Dial(Dial),
    /// This neighbour answers no pings, so keep the kernel's buffer for it small.
    Deaf(LinkId),
    /// A whole hit for one of our own searches, and the address of the link that it came by.
    Hit { message: Vec<u8>, via: SocketAddr },
    /// Someone wants us to call them and serve a file. The address may be dialled.
    Push(Push),
}

pub struct Node {
    shared: Arc<Shared>,
    worker: usize,
    rng: Rng,
    /// The time, the counters, and what sending needs.
    cx: flow::Context,
    tallies: Tallies,
    events: VecDeque<Event>,

    links: link::Links,
    /// Open links to ultrapeers and plain neighbours.
    peers: Vec<LinkId>,
    /// Links that are still in their handshake, oldest first.
    handshakes: VecDeque<LinkId>,
    leaves: LeafIndex,
    writable: output::Writable,
    outboxes: batch::Outboxes,

    run: fan_out::Run,
    searches: searches::Searches,
    walks: Walks,
    resets: Resets,
    tables: tables::Tables,
    ledger: Ledger,
    timers: timers::Timers,
    /// Of our own requests on the route table.
    pressure: Pressure,
    log_lines: Bucket,

    // This worker's handles on what is replaced as a whole.
    catalog: Arc<Catalog>,
    catalog_version: u64,
    blocklist: Arc<Blocklist>,

    // Buffers that are reused so that no message allocates.
    message: Vec<u8>,
    single: Vec<u8>,
    words: String,
    dcma_links: Vec<DcmaLink>,
}

impl Node {
    pub fn new(shared: Arc<Shared>, worker: usize) -> Node {
        let mut overlay = shared.overlay.lock();
        let (rng, blocklist) = (overlay.rng.fork(), overlay.reach.blocklist.clone());
        drop(overlay);
        let catalog = shared.content.lock().catalog.clone();
        Node {
            worker,
            rng,
            cx: flow::Context::new(&shared.budget),
            tallies: Tallies::default(),
            events: VecDeque::new(),
            links: link::Links::default(),
            peers: Vec::new(),
            handshakes: VecDeque::new(),
            leaves: LeafIndex::default(),
            writable: output::Writable::default(),
            outboxes: batch::Outboxes::new(worker, shared.setup.workers),
            run: fan_out::Run::default(),
            searches: searches::Searches::default(),
            walks: Walks::default(),
            resets: Resets::default(),
            tables: tables::Tables::default(),
            ledger: Ledger::default(),
            timers: timers::Timers::default(),
            pressure: Pressure::default(),
            log_lines: Bucket::default(),
            catalog,
            blocklist,
            catalog_version: 0,
            message: Vec::new(),
            single: Vec::new(),
            words: String::new(),
            dcma_links: Vec::new(),
            shared,
        }
    }

    pub fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    fn new_guid(&mut self) -> Guid {
        Guid::from_random(self.rng.u128(..))
    }

    #[inline]
    fn count_drop(&mut self, reason: DropReason) {
        self.cx.counters.count_dropped(reason, 1);
    }

    /// Logs what a peer caused, unless peers have caused too much of late.
    fn log(&mut self, line: fmt::Arguments<'_>) {
        if log::log_enabled!(log::Level::Info) && self.log_lines.try_spend(self.cx.now, LOG_LINES, 1.0) {
            log::info!("{line}");
        }
    }
}

/// How handling one message ended. An error is counted, and costs nothing more.
type Handled = Result<(), DropReason>;

impl From<crate::wire::Malformed> for DropReason {
    fn from(_: crate::wire::Malformed) -> DropReason {
        DropReason::Malformed
    }
}
