//! What a node has to tell: events for its driver, tallies for the metrics, and lines for the log.

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;
use std::ops::AddAssign;

use crate::base::bucket::{Allowance, Bucket};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::overlay::Dial;
use crate::wire::Push;
use crate::wire::handshake::Protocol;

/// Log lines that peers can cause, for each worker.
const LOG_LINES: Allowance = Allowance { per_second: 5.0, burst: 100.0 };

/// What a node needs done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Close this link's socket. The node has forgotten it.
    Close(LinkId),
    /// This link is HTTP or a GIV, and `head` has been read from it. The node has forgotten it.
    HandOff { link: LinkId, protocol: Protocol, peer: SocketAddr, head: Vec<u8> },
    /// Write this link's output as it is, and shake hands in TLS, of which `head` has been read. The
    /// caller is the client. Then call [`Node::handle_secured`](super::Node::handle_secured).
    StartTls { link: LinkId, we_called: bool, head: Vec<u8> },
    /// Connect and open a link on any worker, or tell the overlay that the dial has ended.
    Dial(Dial),
    /// This neighbour answers no pings, so keep the kernel's buffer for it small.
    Deaf(LinkId),
    /// A whole hit for one of our own searches, and the address of the link that it came by.
    Hit { message: Vec<u8>, via: SocketAddr },
    /// Someone wants us to call them and serve a file. The address may be dialled.
    Push(Push),
}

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
    /// Bytes as they cross the links: compressed and with handshakes, but without what TLS adds.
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
    /// Withheld copies that we have asked for after all.
    bonchi_pulls,
    dcma_rounds,
    dcma_drops,
    /// Datagrams other than the DHT's, and the bytes of their messages.
    datagrams_received,
    datagram_bytes_received,
    datagrams_sent,
    datagram_bytes_sent,
    /// Received ones that led to nothing.
    datagrams_refused,
    udp_hits_received,
    udp_hits_sent,
    /// Out-of-band hits. An offer is given up if it can't be sent, or is not claimed.
    offers_sent,
    offers_given_up,
    claims_sent,
    queries_proxied,
    guess_queries_served,
    guess_queries_sent,
}

#[derive(Debug, Default)]
pub(super) struct Journal {
    pub tallies: Tallies,
    events: VecDeque<Event>,
    log_lines: Bucket,
}

impl Journal {
    pub fn emit(&mut self, event: Event) {
        self.events.push_back(event);
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Logs what a peer caused, unless peers have caused too much of late.
    pub fn log(&mut self, now: Tick, line: fmt::Arguments<'_>) {
        if log::log_enabled!(log::Level::Info) && self.log_lines.try_spend(now, LOG_LINES, 1.0) {
            log::info!("{line}");
        }
    }
}
