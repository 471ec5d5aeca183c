//! The name of a link, across workers and over time.

use std::fmt;

/// Names one link. Routes outlive links, so a slot's next link gets a new generation and a late
/// reply can't reach it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(u64);

impl LinkId {
    /// Stands for this servent, as the source of its own messages.
    pub const LOCAL: LinkId = LinkId(u64::MAX);

    pub const fn new(worker: u16, slot: u16, generation: u32) -> LinkId {
        LinkId((worker as u64) << 48 | (slot as u64) << 32 | generation as u64)
    }

    pub const fn worker(self) -> usize {
        (self.0 >> 48) as usize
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
            _ => write!(f, "{}.{}.{}", self.worker(), self.slot(), self.0 as u32),
        }
    }
}
