//! One connection, and the slots that hold a worker's connections.

use std::net::SocketAddr;

use super::bonchi::BonchiLink;
use super::handshake::Handshake;
use super::input::Inflow;
use super::tables::LinkTables;
use super::vendor::VendorLink;
use crate::base::bucket::Bucket;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::Outflow;
use crate::overlay::{Dial, Role};

/// The most connections on one worker.
pub const MAX_LINKS: usize = u16::MAX as usize;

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

#[derive(Debug)]
pub(super) struct Link {
    pub id: LinkId,
    pub phase: Phase,
    pub role: Role,
    /// It is in the list of links that have something to write.
    pub listed: bool,
    /// It takes only queries with fewer hops than this.
    pub hops_limit: u8,
    pub outflow: Outflow,
    pub inflow: Inflow,
    pub tables: LinkTables,
    pub bonchi: Option<Box<BonchiLink>>,
    pub vendor: VendorLink,

    pub opening: Opening,
    pub since: Tick,
    /// Our address, as this neighbour is told it.
    pub advertised: SocketAddr,
    pub agent: String,
    pub listens: Option<SocketAddr>,
    pub caches_pongs: bool,
    pub walks: bool,

    /// When we last pinged it for hosts, and when to see that it is alive.
    pub asked_for_hosts: Option<Tick>,
    pub kept_alive: Tick,
    /// Its broadcast pings, the hosts that it has told us of, and the calls that it has asked for.
    pub pings: Bucket,
    pub pongs: Bucket,
    pub calls: Bucket,
}

impl Link {
    pub fn new(
        id: LinkId,
        now: Tick,
        opening: Opening,
        advertised: SocketAddr,
        outflow: Outflow,
        phase: Phase,
    ) -> Link {
        Link {
            id,
            phase,
            role: Role::Plain,
            listed: false,
            hops_limit: u8::MAX,
            outflow,
            inflow: Inflow::new(now),
            tables: LinkTables::default(),
            bonchi: None,
            vendor: VendorLink::default(),
            opening,
            since: now,
            advertised,
            agent: String::new(),
            listens: None,
            caches_pongs: false,
            walks: false,
            asked_for_hosts: None,
            kept_alive: now,
            pings: Bucket::default(),
            pongs: Bucket::default(),
            calls: Bucket::default(),
        }
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open)
    }
}

#[derive(Debug, Default)]
pub(super) struct Links {
    slots: Vec<Option<Box<Link>>>,
    free: Vec<u16>,
    generation: u32,
}

impl Links {
    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// `None` if all slots are taken.
    pub fn insert(&mut self, worker: usize, link: impl FnOnce(LinkId) -> Link) -> Option<LinkId> {
        if self.free.is_empty() && self.slots.len() < MAX_LINKS {
            self.free.push(self.slots.len() as u16);
            self.slots.push(None);
        }
        self.generation = self.generation.wrapping_add(1);
        let id = LinkId::new(worker as u16, self.free.pop()?, self.generation);
        self.slots[id.slot()] = Some(Box::new(link(id)));
        Some(id)
    }

    pub fn remove(&mut self, id: LinkId) -> Option<Box<Link>> {
        let link = self.slots.get_mut(id.slot())?.take_if(|link| link.id == id)?;
        self.free.push(id.slot() as u16);
        Some(link)
    }

    #[inline]
    pub fn get(&self, id: LinkId) -> Option<&Link> {
        self.slots.get(id.slot())?.as_deref().filter(|link| link.id == id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.slots.get_mut(id.slot())?.as_deref_mut().filter(|link| link.id == id)
    }

    /// The link, if it can carry messages.
    #[inline]
    pub fn open_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.get_mut(id).filter(|link| link.is_open())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.slots.iter().flatten().map(|link| &**link)
    }

    /// For walking over the links while some may be removed.
    pub fn slot_count(&self) -> usize {
        self.slots.len()
    }

    pub fn id_at(&self, slot: usize) -> Option<LinkId> {
        self.slots[slot].as_ref().map(|link| link.id)
    }
}
