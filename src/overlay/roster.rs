//! Every link of the servent, on whichever worker, as the overlay sees it.

use std::collections::BTreeMap;
use std::net::{SocketAddr, SocketAddrV4};
use std::sync::Arc;

use super::Dial;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::wire::qrp::Table;
use crate::wire::{ServentId, bonchi};

/// What a neighbour announced itself as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Ultrapeer,
    Leaf,
    /// It announced no role, so it floods and is flooded.
    Plain,
}

impl Role {
    pub fn label(self) -> &'static str {
        match self {
            Role::Ultrapeer => "ultrapeer",
            Role::Leaf => "leaf",
            Role::Plain => "plain",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Neighbour {
    pub link: LinkId,
    pub role: Role,
    /// The far end of the socket.
    pub addr: SocketAddr,
    /// Where it takes connections.
    pub listens: Option<SocketAddr>,
    /// The random number by which a Filbert knows a servent under any address.
    pub token: Option<u64>,
    /// Why we called it; `None` if it called us.
    pub dial: Option<Dial>,
    pub since: Tick,
    pub degree: u8,
    pub max_ttl: u8,
    pub takes_probes: bool,
    pub walks: bool,
    pub bonchi: Option<bonchi::Version>,
    pub table: Option<Arc<Table>>,
    /// Bytes a second, if the link has been seen full.
    pub capacity: Option<u64>,
    /// Its servent id, once we are its push proxy.
    pub proxied: Option<ServentId>,
    /// Where an ultrapeer takes requests for pushes to us, once it is our push proxy.
    pub our_proxy: Option<SocketAddrV4>,
}

/// Ordered maps, so that a seed replays the same choices.
#[derive(Debug, Default)]
pub struct Roster {
    peers: BTreeMap<LinkId, Neighbour>,
    leaves: BTreeMap<LinkId, Neighbour>,
    /// The neighbours whose push proxy we are.
    proxied: BTreeMap<ServentId, LinkId>,
    version: u64,
}

impl Roster {
    /// Ultrapeers and plain neighbours.
    pub fn peers(&self) -> impl ExactSizeIterator<Item = &Neighbour> + Clone {
        self.peers.values()
    }

    /// Changes whenever the set of peers does.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn leaves(&self) -> impl ExactSizeIterator<Item = &Neighbour> + Clone {
        self.leaves.values()
    }

    pub fn all(&self) -> impl Iterator<Item = &Neighbour> {
        self.peers().chain(self.leaves())
    }

    pub fn get(&self, link: LinkId) -> Option<&Neighbour> {
        self.peers.get(&link).or_else(|| self.leaves.get(&link))
    }

    pub fn get_mut(&mut self, link: LinkId) -> Option<&mut Neighbour> {
        self.peers.get_mut(&link).or_else(|| self.leaves.get_mut(&link))
    }

    /// The neighbour with this servent id, if we are its push proxy.
    pub fn proxied(&self, servent: ServentId) -> Option<LinkId> {
        self.proxied.get(&servent).copied()
    }

    /// Makes us a neighbour's push proxy, unless one at another address has that servent id already.
    pub fn grant_proxy(&mut self, link: LinkId, servent: ServentId) -> bool {
        let host = |link| self.get(link).map(|neighbour| neighbour.addr.ip());
        if host(link).is_none() || self.proxied(servent).is_some_and(|holder| host(holder) != host(link)) {
            return false;
        }
        self.end_proxy(link);
        self.get_mut(link).expect("just seen").proxied = Some(servent);
        self.proxied.insert(servent, link);
        true
    }

    fn end_proxy(&mut self, link: LinkId) {
        let servent = self.get(link).and_then(|neighbour| neighbour.proxied);
        if let Some(servent) = servent.filter(|&servent| self.proxied(servent) == Some(link)) {
            self.proxied.remove(&servent);
        }
    }

    /// Whether we have a link to the peer that listens there. Another host's claim does not count.
    pub fn is_peer(&self, addr: SocketAddr) -> bool {
        self.peers().any(|peer| peer.listens == Some(addr) && peer.addr.ip() == addr.ip())
    }

    /// Adds a neighbour that [`Roster::admits`].
    pub fn insert(&mut self, neighbour: Neighbour) {
        self.version += u64::from(neighbour.role != Role::Leaf);
        let map = if neighbour.role == Role::Leaf { &mut self.leaves } else { &mut self.peers };
        map.insert(neighbour.link, neighbour);
    }

    pub fn remove(&mut self, link: LinkId) -> Option<Neighbour> {
        self.end_proxy(link);
        self.peers.remove(&link).inspect(|_| self.version += 1).or_else(|| self.leaves.remove(&link))
    }
}
