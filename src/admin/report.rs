//! What `/status` says. Scripts depend on it, so within a `format` it only ever gains fields.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

pub use super::udp::{Reachability, Udp};
use crate::dht::DhtStats;
use crate::net::mapping::MappingStatus;
use crate::share::ShareStats;

pub const FORMAT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub format: u32,
    pub version: String,
    pub mode: String,
    pub servent_id: String,
    pub listen: Vec<SocketAddr>,
    pub advertised: Option<SocketAddr>,
    #[serde(default)]
    pub port_mapping: MappingStatus,
    #[serde(default)]
    pub reachability: Reachability,
    #[serde(default)]
    pub udp: Udp,
    /// `None` if it is off.
    #[serde(default)]
    pub dht: Option<DhtStats>,
    pub uptime_seconds: f64,
    /// By type of message.
    pub traffic: BTreeMap<String, Traffic>,
    /// Bytes as they cross the links: compressed and with handshakes, but without what TLS adds.
    pub wire_bytes_in: u64,
    pub wire_bytes_out: u64,
    /// By reason.
    pub drops: BTreeMap<String, u64>,
    /// Links by role.
    pub roles: BTreeMap<String, u64>,
    pub links_opened: u64,
    pub links_refused: u64,
    pub blocklist_entries: usize,
    /// The median age of the route table's entries.
    pub route_age_seconds: f64,
    pub bonchi: Bonchi,
    pub dcma: Dcma,
    pub transfers: ShareStats,
    pub limits: BTreeMap<String, Limit>,
    pub workers: Vec<Worker>,
    pub links: Vec<Link>,
}

/// Bytes are counted before compression.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Traffic {
    pub messages_in: u64,
    pub messages_out: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Bonchi {
    pub copies_saved: u64,
    pub stops: u64,
    pub resets: u64,
    #[serde(default)]
    pub pulls: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Dcma {
    pub rounds: u64,
    pub links_dropped: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Limit {
    pub used: u64,
    pub limit: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Worker {
    pub links: usize,
    pub busy_seconds: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Link {
    pub address: SocketAddr,
    /// Where it takes connections, if it has said.
    pub listens: Option<SocketAddr>,
    /// The peer's own text.
    pub agent: String,
    pub role: String,
    pub inbound: bool,
    pub worker: usize,
    pub age_seconds: f64,
    pub compressed: bool,
    #[serde(default)]
    pub tls: bool,
    /// `None` without BONCHI.
    pub bonchi_rules: Option<usize>,
    /// `None` until it has sent a query-routing table.
    pub table_slots: Option<usize>,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub bytes_in_per_second: u64,
    pub bytes_out_per_second: u64,
    pub window_bytes: u64,
    pub round_trip_ms: Option<f64>,
    /// False while it answers no pings and TCP's back-pressure stands in.
    pub acknowledges: bool,
    pub queued_bytes: u64,
    pub congested: bool,
    /// Messages for it that were dropped.
    pub drops: u64,
    /// Messages from it that went no further, duplicates included.
    pub drops_in: u64,
    /// The share of its queries that we had seen before.
    pub duplicate_share: f64,
}
