//! Copies of a node's state, for status pages, metrics and the simulator.

use std::net::SocketAddr;
use std::ops::AddAssign;
use std::time::Duration;

use super::{Node, Shared};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{Counters, FlowStatus, Traffic};
use crate::overlay::Role;
use crate::route::Occupancy;

/// Declares counters that can be summed over workers.
macro_rules! tallies {
    ($($(#[$doc:meta])* $field:ident,)*) => {
        /// What a worker counts beside messages.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct Tallies { $($(#[$doc])* pub $field: u64,)* }

        impl AddAssign for Tallies {
            fn add_assign(&mut self, more: Tallies) {
                $(self.$field += more.$field;)*
            }
        }
    };
}

tallies! {
    /// Bytes as they cross the sockets: compressed, and with handshakes.
    wire_bytes_received,
    wire_bytes_sent,
    links_opened,
    links_refused,
    /// Distinct queries that were taken.
    queries_seen,
    /// Copies that BONCHI saved.
    bonchi_withheld,
    bonchi_stops,
    bonchi_resets,
    dcma_rounds,
    dcma_drops,
}

#[derive(Clone, Debug)]
pub struct LinkSnapshot {
    pub id: LinkId,
    pub addr: SocketAddr,
    pub listens: Option<SocketAddr>,
    /// Our address, as it has been told it.
    pub advertised: SocketAddr,
    /// The peer's own text.
    pub agent: String,
    pub role: Role,
    pub inbound: bool,
    pub age: Duration,
    /// Whether what it sends us is compressed.
    pub compressed: bool,
    /// How many rules it has set, if it has BONCHI.
    pub bonchi_rules: Option<usize>,
    pub walks: bool,
    /// How many slots its query-routing table has, if it has sent one.
    pub table_slots: Option<usize>,
    pub received: Traffic,
    /// Messages from it that went no further, duplicates included.
    pub dropped: u64,
    pub queries: u64,
    pub duplicates: u64,
    pub flow: FlowStatus,
}

#[derive(Clone, Debug)]
pub struct NodeSnapshot {
    pub counters: Counters,
    pub tallies: Tallies,
    pub handshakes: usize,
    pub links: Vec<LinkSnapshot>,
}

#[derive(Clone, Copy, Debug)]
pub struct SharedSnapshot {
    pub routes: Occupancy,
    /// Bytes in rings and queues.
    pub memory_used: usize,
    pub known_hosts: usize,
    pub files: u32,
    pub kibibytes: u32,
}

impl Node {
    pub fn counters(&self) -> &Counters {
        &self.cx.counters
    }

    pub fn tallies(&self) -> &Tallies {
        &self.tallies
    }

    pub fn snapshot(&self, now: Tick) -> NodeSnapshot {
        let links = self.links.iter().filter(|link| link.is_open()).map(|link| LinkSnapshot {
            id: link.id,
            addr: link.opening.peer,
            listens: link.listens,
            advertised: link.advertised,
            agent: link.agent.clone(),
            role: link.role,
            inbound: link.opening.dial.is_none(),
            age: now - link.since,
            compressed: link.inflow.is_deflated(),
            bonchi_rules: link.bonchi.as_ref().map(|bonchi| bonchi.rule_count()),
            walks: link.walks,
            table_slots: link.tables.current.as_ref().map(|table| table.slot_count()),
            received: link.inflow.received,
            dropped: link.inflow.dropped,
            queries: link.inflow.queries,
            duplicates: link.inflow.duplicates,
            flow: link.outflow.status(now),
        });
        NodeSnapshot {
            counters: self.cx.counters.clone(),
            tallies: self.tallies,
            handshakes: self.handshakes.len(),
            links: links.collect(),
        }
    }
}

impl Shared {
    pub fn snapshot(&self, now: Tick) -> SharedSnapshot {
        let catalog = self.content.lock().catalog.clone();
        SharedSnapshot {
            routes: self.routes.occupancy(now),
            memory_used: self.budget.used(),
            known_hosts: self.overlay.lock().dialler.hosts.len(),
            files: catalog.files(),
            kibibytes: catalog.kibibytes(),
        }
    }
}
