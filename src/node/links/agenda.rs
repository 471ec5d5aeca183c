//! Which links are due to send: now, or when a batch has waited long enough or a pong is overdue.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::slots::Slots;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::node::link::Link;

#[derive(Debug, Default)]
pub(super) struct Agenda {
    now: VecDeque<LinkId>,
    /// A timer is never cancelled. If its batch has left early, it only makes us look again.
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
        } else if due > now && due < link.timer {
            link.timer = due;
            self.later.push(Reverse((due, link.id)));
        }
    }

    pub fn next_timer(&self) -> Tick {
        self.later.peek().map_or(Tick::NEVER, |&Reverse((due, _))| due)
    }

    /// The next link that is due. It may have closed.
    pub fn pop(&mut self, now: Tick, slots: &mut Slots) -> Option<LinkId> {
        while self.next_timer() <= now {
            let Reverse((timer, id)) = self.later.pop()?;
            if let Some(link) = slots.get_mut(id).filter(|link| link.timer == timer) {
                link.timer = Tick::NEVER;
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
