//! The parts of a report that say whether we can be reached, and what UDP has carried.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::net::Snapshot;
use crate::node::Reachable;
use crate::overlay::Access;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reachability {
    /// `open`, `firewalled` or `unknown`. UDP can also be `off`.
    pub tcp: String,
    pub udp: String,
    /// False if the settings say so, and no test was made.
    pub tested: bool,
    /// How many ultrapeers take pushes for us.
    pub push_proxies: usize,
    /// What the user can do, unless all is well.
    pub advice: Option<String>,
}

impl Reachability {
    /// `port` is the one that others are told.
    pub(super) fn new(snapshot: &Snapshot, port: u16) -> Reachability {
        let reachable = snapshot.shared.reachable;
        Reachability {
            tcp: reachable.tcp.label().into(),
            udp: reachable.udp.label().into(),
            tested: reachable.tested,
            push_proxies: snapshot.shared.push_proxies,
            advice: advice(reachable, port),
        }
    }
}

fn advice(Reachable { tcp, udp, tested, lacks_address }: Reachable, port: u16) -> Option<String> {
    Some(match (tcp, udp) {
        (Access::Firewalled, _) if !tested => {
            "That is what --firewalled on says; --firewalled auto would test it.".into()
        }
        (Access::Firewalled, _) => format!(
            "Files can't be exchanged with other firewalled hosts. Forward TCP and UDP port {port} to this \
             machine and allow them in its firewall, or try --port-mapping on."
        ),
        (Access::Unknown, _) => "The test needs a neighbour, and then takes half a minute.".into(),
        _ if lacks_address => {
            "Our outside address is not known until three neighbours agree on it. --advertise can give it."
                .into()
        }
        (_, Access::Firewalled) => {
            format!("Forward UDP port {port} too, so that hits can come straight to us.")
        }
        _ => return None,
    })
}

impl fmt::Display for Reachability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TCP {}, UDP {}", self.tcp, self.udp)?;
        self.advice.iter().try_for_each(|advice| write!(f, ". {advice}"))
    }
}

/// Totals. The DHT's datagrams are not among them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Udp {
    pub datagrams_in: u64,
    pub datagrams_out: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// Of those that came in. Their reasons are counted among the drops.
    pub refused: u64,
    /// Whether our searches, and our leaves', ask for out-of-band hits.
    pub takes_hits: bool,
    pub hits_in: u64,
    pub hits_out: u64,
    pub offers_sent: u64,
    /// Offers that could not be made, or were not claimed.
    pub offers_given_up: u64,
    pub claims_sent: u64,
    pub queries_proxied: u64,
    pub guess_queries_in: u64,
    pub guess_queries_out: u64,
}

impl Udp {
    pub(super) fn new(snapshot: &Snapshot) -> Udp {
        let tallies = snapshot.tallies();
        Udp {
            datagrams_in: tallies.datagrams_received,
            datagrams_out: tallies.datagrams_sent,
            bytes_in: tallies.datagram_bytes_received,
            bytes_out: tallies.datagram_bytes_sent,
            refused: tallies.datagrams_refused,
            takes_hits: snapshot.shared.takes_udp_hits,
            hits_in: tallies.udp_hits_received,
            hits_out: tallies.udp_hits_sent,
            offers_sent: tallies.offers_sent,
            offers_given_up: tallies.offers_given_up,
            claims_sent: tallies.claims_sent,
            queries_proxied: tallies.queries_proxied,
            guess_queries_in: tallies.guess_queries_served,
            guess_queries_out: tallies.guess_queries_sent,
        }
    }
}
