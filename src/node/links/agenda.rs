//! Which links are due to send: now, or when their batch has waited long enough.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::slots::Slots;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::node::link::Link;

/// A link is in each list at most once.
#[derive(Debug, Default)]
pub(super) struct Agenda {
    now: VecDeque<LinkId>,
    /// An entry may be early, if its batch has left with a reply and another has begun.
    later: BinaryHeap<Reverse<(Tick, LinkId)>>,
}

impl Agenda {
    /// Call it whenever the link's egress has been given something.
    #[inline]
    pub fn note(&mut self, now: Tick, link: &mut Link) {
        let due = link.egress.due();
        if due <= now && !link.listed {
            link.listed = true;
            self.now.push_back(link.id);
        } else if due > now && due != Tick::NEVER && !link.timed {
            link.timed = true;
            self.later.push(Reverse((due, link.id)));
        }
    }

    pub fn next_batch(&self) -> Tick {
        self.later.peek().map_or(Tick::NEVER, |&Reverse((due, _))| due)
    }

    /// The next link that is due. It may have closed.
    pub fn pop(&mut self, now: Tick, slots: &mut Slots) -> Option<LinkId> {
        while self.next_batch() <= now {
            let Reverse((_, id)) = self.later.pop()?;
            if let Some(link) = slots.get_mut(id) {
                link.timed = false;
                self.note(now, link);
            }
        }
        let id = self.now.pop_front()?;
        if let Some(link) = slots.get_mut(id) {
            link.listed = false;
        }
        Some(id)
    }
}
