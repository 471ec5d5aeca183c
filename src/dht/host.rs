//! What the DHT needs to know of the servent that it is part of.

use std::net::{IpAddr, SocketAddr};

use crate::wire::transfer::TigerHash;
use crate::wire::{ServentId, Sha1Urn};

pub trait Host {
    fn servent_id(&self) -> ServentId;
    /// The port at which others call us.
    fn port(&self) -> u16;
    /// The rule for whom we dial, for an address that `from` has named.
    fn may_call(&self, addr: SocketAddr, from: IpAddr) -> bool;
    /// Our push proxies, if others can't call us.
    fn proxies_if_firewalled(&self) -> Option<Vec<SocketAddr>>;
    /// Of the shared files that are `wanted`, the one with the lowest hash.
    fn first_file(&self, wanted: &dyn Fn(Sha1Urn) -> bool) -> Option<SharedFile>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SharedFile {
    pub urn: Sha1Urn,
    pub size: u64,
    pub tiger_root: Option<TigerHash>,
}
