//! The slots that hold a worker's connections.

use crate::base::link_id::LinkId;
use crate::node::link::Link;

/// The most connections on one worker.
pub const MAX_LINKS: usize = u16::MAX as usize;

#[derive(Debug, Default)]
pub(super) struct Slots {
    slots: Vec<Option<Box<Link>>>,
    free: Vec<u16>,
    generation: u32,
}

impl Slots {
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

    pub fn remove(&mut self, id: LinkId) {
        if self.slots[id.slot()].take_if(|link| link.id == id).is_some() {
            self.free.push(id.slot() as u16);
        }
    }

    #[inline]
    pub fn get(&self, id: LinkId) -> Option<&Link> {
        self.slots.get(id.slot())?.as_deref().filter(|link| link.id == id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.slots.get_mut(id.slot())?.as_deref_mut().filter(|link| link.id == id)
    }

    #[inline]
    pub fn open_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.get_mut(id).filter(|link| link.is_open())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.slots.iter().flatten().map(|link| &**link)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.slots.iter_mut().flatten().map(|link| &mut **link)
    }

    pub fn slot_count(&self) -> usize {
        self.slots.len()
    }

    pub fn id_at(&self, slot: usize) -> Option<LinkId> {
        self.slots[slot].as_ref().map(|link| link.id)
    }
}
