//! What we ask of a router, whichever protocol it speaks.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Protocol {
    NatPmp,
    Upnp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Udp,
}

/// A port of the router's that leads to one of ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub transport: Transport,
    pub inside_port: u16,
    pub outside_port: u16,
}

/// An error is a clause about the router, for the log and the status.
pub trait Router {
    fn protocol(&self) -> Protocol;
    /// Its address on the other side.
    fn outside_ip(&self) -> Result<IpAddr, String>;
    /// Makes or renews the mapping, and returns for how long it was granted.
    fn add(&self, mapping: Mapping, lease: Duration) -> Result<Duration, String>;
    fn remove(&self, mapping: Mapping) -> Result<(), String>;
}

impl Mapping {
    pub fn taken(self) -> String {
        let Mapping { transport, outside_port, .. } = self;
        format!("its {transport} port {outside_port} is taken; choose another with --listen")
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Transport::Tcp { "TCP" } else { "UDP" })
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Protocol::NatPmp { "NAT-PMP" } else { "UPnP" })
    }
}
