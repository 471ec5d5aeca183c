//! The name of a link, across workers and over time.

use std::fmt;
use std::net::{SocketAddr, SocketAddrV4};

/// Names one link. Routes outlive links, so a slot's next link gets a new generation and a late
/// reply can't reach it.
///
/// It can also hold an IPv4 endpoint, so that a route can lead to a host that speaks to us by UDP.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(u64);

/// In the place of a worker's number, for what is not a link.
const NO_WORKER: u64 = 0xFFFF << 48;

impl LinkId {
    /// Stands for this servent, as the source of its own messages.
    pub const LOCAL: LinkId = LinkId(u64::MAX);

    /// Stands for all who write to us by UDP, as the source of their requests. Together they get the
    /// share of one neighbour.
    pub const DATAGRAMS: LinkId = LinkId(NO_WORKER);

    pub const fn new(worker: u16, slot: u16, generation: u32) -> LinkId {
        LinkId((worker as u64) << 48 | (slot as u64) << 32 | generation as u64)
    }

    pub fn of_endpoint(addr: SocketAddr) -> Option<LinkId> {
        let SocketAddr::V4(addr) = addr else { return None };
        let id = LinkId(NO_WORKER | u64::from(addr.ip().to_bits()) << 16 | u64::from(addr.port()));
        id.endpoint().map(|_| id)
    }

    #[inline]
    pub fn endpoint(self) -> Option<SocketAddrV4> {
        (self > LinkId::DATAGRAMS && self < LinkId::LOCAL)
            .then(|| SocketAddrV4::new(((self.0 >> 16) as u32).into(), self.0 as u16))
    }

    /// The same for all the ports of one address, so that a host can't pass for many.
    pub fn without_port(self) -> LinkId {
        if self.endpoint().is_some() { LinkId(self.0 & !0xFFFF) } else { self }
    }

    /// What is not a link belongs to the first worker.
    pub const fn worker(self) -> usize {
        if self.0 >= NO_WORKER { 0 } else { (self.0 >> 48) as usize }
    }

    pub const fn slot(self) -> usize {
        (self.0 >> 32) as u16 as usize
    }

    pub const fn to_bits(self) -> u64 {
        self.0
    }

    pub const fn from_bits(bits: u64) -> LinkId {
        LinkId(bits)
    }
}

impl fmt::Debug for LinkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            LinkId::LOCAL => f.write_str("local"),
            LinkId::DATAGRAMS => f.write_str("datagrams"),
            _ if let Some(addr) = self.endpoint() => addr.fmt(f),
            _ => write!(f, "{}.{}.{}", self.worker(), self.slot(), self.0 as u32),
        }
    }
}
