//! What a node is told at the start.

use std::net::SocketAddr;
use std::time::Duration;

use crate::flow::{DropReason, WindowMode};
use crate::overlay::Limits;
use crate::overlay::dcma::DcmaConfig;
use crate::overlay::selection::SelectionConfig;
use crate::wire::Header;

/// The most TTL that we announce, or give a query of our own or of a leaf.
pub const ORIGIN_TTL: u8 = 4;
/// Other servents take a higher sum of TTL and hops for an offence.
const HARD_TTL: u8 = 15;
/// More ultrapeers than this would bring a leaf nothing but duplicates.
const LEAF_DEGREE: usize = 4;

/// Our role in the network.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Relays for its neighbours, and shields its leaves.
    #[default]
    Ultrapeer,
    /// Relays nothing.
    Leaf,
}

/// How BONCHI recovers from a lost link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Repair {
    #[default]
    Both,
    /// Clear the rules around it.
    Reset,
    /// Link to the lost neighbour's neighbours.
    Lists,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub mode: Mode,
    pub degree: usize,
    pub max_peers: usize,
    pub max_leaves: usize,
    pub max_per_ip: usize,
    pub max_ttl: u8,
    pub window: WindowMode,
    pub compress: bool,
    /// The longest that a relayed request waits for company on a deflated link.
    pub batch_delay: Duration,
    pub bonchi: bool,
    pub repair: Repair,
    /// `None` turns DCMA off.
    pub dcma: Option<DcmaConfig>,
    /// `None` turns neighbour selection off.
    pub selection: Option<SelectionConfig>,
    /// Exchange query-routing tables with ultrapeers. Off, a query's last hop floods too.
    pub last_hop_routing: bool,
    pub advertise: Option<SocketAddr>,
    /// Our hits ask for a push instead of a connection.
    pub firewalled: bool,
    /// Unless `firewalled` is set, find out by connect-backs whether we can be reached.
    pub detect_firewall: bool,
    pub udp: bool,
    /// Offer and accept TLS. The driver must then obey [`Event::StartTls`](super::Event::StartTls).
    pub tls: bool,
    /// Bytes for all rings and queues.
    pub memory: usize,
    /// Entries in the route table.
    pub routes: usize,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            mode: Mode::Ultrapeer,
            degree: 32,
            max_peers: 64,
            max_leaves: 1000,
            max_per_ip: 4,
            max_ttl: 7,
            window: WindowMode::Auto,
            compress: true,
            batch_delay: Duration::from_millis(100),
            bonchi: true,
            repair: Repair::Both,
            dcma: Some(DcmaConfig::default()),
            selection: Some(SelectionConfig::default()),
            last_hop_routing: true,
            advertise: None,
            firewalled: false,
            detect_firewall: true,
            udp: true,
            tls: true,
            memory: 128 << 20,
            routes: 1 << 21,
        }
    }
}

impl Config {
    pub(super) fn is_ultrapeer(&self) -> bool {
        self.mode == Mode::Ultrapeer
    }

    /// Lowers a request's TTL so that TTL and hops stay within the limit.
    #[inline]
    pub(super) fn trimmed(&self, header: Header) -> Result<Header, DropReason> {
        let left = self.max_ttl.checked_sub(header.hops).ok_or(DropReason::TtlExpired)?;
        Ok(Header { ttl: header.ttl.min(left), ..header })
    }

    /// The most that the TTL and hops of a reply may add up to.
    pub(super) fn reply_reach(&self) -> u8 {
        self.max_ttl.max(HARD_TTL)
    }

    /// Lowers a reply's TTL so that TTL and hops stay within the limit, but not below 1.
    pub(super) fn trimmed_reply(&self, header: Header) -> Header {
        Header { ttl: header.ttl.min(self.reply_reach().saturating_sub(header.hops)).max(1), ..header }
    }

    pub fn limits(&self) -> Limits {
        let leaves = if self.is_ultrapeer() { self.max_leaves } else { 0 };
        Limits { peers: self.max_peers, leaves, per_ip: self.max_per_ip }
    }

    /// How many peers to keep by dialling.
    pub fn wanted_peers(&self) -> usize {
        self.degree.min(self.max_peers).min(if self.is_ultrapeer() { usize::MAX } else { LEAF_DEGREE })
    }
}
