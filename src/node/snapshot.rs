//! Copies of a node's state, for status pages, metrics and the simulator.

use std::net::SocketAddr;
use std::time::Duration;

use super::journal::Tallies;
use crate::base::link_id::LinkId;
use crate::flow::{Counters, FlowStatus, Traffic};
use crate::overlay::Reachable;
use crate::overlay::Role;
use crate::route::Occupancy;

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
    pub tls: bool,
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
    /// Dynamic queries under way.
    pub searches: usize,
    pub links: Vec<LinkSnapshot>,
}

#[derive(Clone, Copy, Debug)]
pub struct SharedSnapshot {
    pub routes: Occupancy,
    /// Bytes in rings, logs and queues.
    pub memory_used: usize,
    pub known_hosts: usize,
    pub reachable: Reachable,
    /// How many ultrapeers take pushes for us.
    pub push_proxies: usize,
    pub takes_udp_hits: bool,
    pub files: u32,
    pub kibibytes: u32,
}
