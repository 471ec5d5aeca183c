//! One connection, with what each part of the node keeps for it.

mod bonchi;
mod handshake;
mod keep_alive;
mod udp;

use std::net::SocketAddr;
use std::sync::Arc;

pub(super) use self::bonchi::{BonchiLink, Redundancy};
pub(super) use self::handshake::{Agreement, Handshake, Stage};
use self::keep_alive::KeepAlive;
pub(super) use self::udp::{Alias, UdpLink, Witness};
use super::snapshot::LinkSnapshot;
use crate::base::bucket::Bucket;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{Egress, FlowStatus, Ingress, Traffic};
use crate::overlay::{Dial, Role};
use crate::route::{Column, Keywords, Pressure};
use crate::wire::Header;
use crate::wire::qrp::{Receiver, Table};

/// A new connection.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub peer: SocketAddr,
    pub local: SocketAddr,
    /// Why we are calling; `None` if it called us.
    pub dial: Option<Dial>,
}

#[derive(Debug)]
pub(super) enum Phase {
    Handshake(Box<Handshake>),
    Open,
    /// Its last bytes are on their way, and its input is ignored.
    Closing {
        until: Tick,
    },
}

/// Its part in query routing.
#[derive(Debug, Default)]
pub(super) struct LinkTables {
    /// Its table as of its last complete patch.
    pub current: Option<Arc<Table>>,
    /// `None` if we have no use for its table.
    pub receiver: Option<Receiver>,
    /// A leaf's place in the index.
    pub column: Option<Column>,
    pub takes_ours: bool,
}

/// What it has told us by vendor messages.
#[derive(Debug, Default)]
pub(super) struct VendorLink {
    pub knows_whats_new: bool,
    pub takes_status_requests: bool,
    pub takes_status_responses: bool,
    pub offers_proxy: bool,
    pub asked_to_proxy: bool,
}

/// What it may make us do only so often.
#[derive(Debug, Default)]
pub(super) struct Rations {
    /// Pings that go beyond us, and pongs that we learn from.
    pub pings: Bucket,
    pub pongs: Bucket,
    /// Calls for pushes, and calls back.
    pub pushes: Bucket,
    pub connect_backs: Bucket,
    /// Vendor messages that cost an answer.
    pub answers: Bucket,
    pub table_slots: Bucket,
}

/// What has come in on it.
#[derive(Debug, Default)]
pub(super) struct Counts {
    pub received: Traffic,
    pub dropped: u64,
    pub queries: u64,
    pub duplicates: u64,
}

#[derive(Debug)]
pub(super) struct Link {
    pub id: LinkId,
    pub phase: Phase,
    pub role: Role,
    /// Its places on the agenda: among the links that are due now, and its earliest timer.
    pub listed: bool,
    pub timer: Tick,
    /// It takes only queries with fewer hops than this.
    pub hops_limit: u8,
    pub egress: Egress,
    pub ingress: Ingress,
    /// How hard it is using the route table.
    pub pressure: Pressure,
    pub counts: Counts,
    pub rations: Rations,
    pub tables: LinkTables,
    pub bonchi: Option<Box<BonchiLink>>,
    pub vendor: VendorLink,
    pub udp: UdpLink,

    pub opening: Opening,
    pub since: Tick,
    /// Our address, as this neighbour is told it.
    pub advertised: SocketAddr,
    pub agent: String,
    pub listens: Option<SocketAddr>,
    pub caches_pongs: bool,
    pub walks: bool,
    pub tls: bool,

    /// When we last pinged it for hosts, and when to see that it is alive.
    pub asked_for_hosts: Option<Tick>,
    pub keep_alive: KeepAlive,
}

impl Link {
    pub fn new(
        id: LinkId,
        now: Tick,
        opening: Opening,
        advertised: SocketAddr,
        egress: Egress,
        stage: Stage,
    ) -> Link {
        Link {
            id,
            phase: Phase::Handshake(Box::new(Handshake::new(stage))),
            role: Role::Plain,
            listed: false,
            timer: Tick::NEVER,
            hops_limit: u8::MAX,
            egress,
            ingress: Ingress::default(),
            pressure: Pressure::default(),
            counts: Counts::default(),
            rations: Rations::default(),
            tables: LinkTables::default(),
            bonchi: None,
            vendor: VendorLink::default(),
            udp: UdpLink::default(),
            opening,
            since: now,
            advertised,
            agent: String::new(),
            listens: None,
            caches_pongs: false,
            walks: false,
            tls: false,
            asked_for_hosts: None,
            keep_alive: KeepAlive::new(now),
        }
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open)
    }

    /// Whether it has said its last.
    pub fn is_finished(&self) -> bool {
        matches!(self.phase, Phase::Closing { .. }) && self.egress.is_empty()
    }

    /// Whether this peer wants a query that leaves with this header. Its table counts only on the
    /// last hop, since it says nothing of the ultrapeers beyond.
    #[inline]
    pub fn takes<'a>(&self, header: Header, keywords: impl FnOnce() -> &'a Keywords) -> bool {
        let by_table = self.tables.current.as_ref().filter(|_| header.ttl == 1);
        let matches = |table| {
            let keywords = keywords();
            keywords.match_table(table) & (self.vendor.knows_whats_new | !keywords.whats_new)
        };
        (header.hops < self.hops_limit) & by_table.is_none_or(|table| matches(table))
    }

    pub fn flow(&self, now: Tick) -> FlowStatus {
        self.ingress.status(self.egress.status(now))
    }

    pub fn snapshot(&self, now: Tick) -> LinkSnapshot {
        LinkSnapshot {
            id: self.id,
            addr: self.opening.peer,
            listens: self.listens,
            advertised: self.advertised,
            agent: self.agent.clone(),
            role: self.role,
            inbound: self.opening.dial.is_none(),
            age: now - self.since,
            compressed: self.ingress.decoder().is_deflated(),
            tls: self.tls,
            bonchi_rules: self.bonchi.as_ref().map(|bonchi| bonchi.rules.len()),
            walks: self.walks,
            table_slots: self.tables.current.as_ref().map(|table| table.slot_count()),
            received: self.counts.received,
            dropped: self.counts.dropped,
            queries: self.counts.queries,
            duplicates: self.counts.duplicates,
            flow: self.flow(now),
        }
    }
}
