//! The waiting messages of one class on one link: a queue for each source, and whose turn it is.
//!
//! Turns follow start-time fair queueing (Goyal, Vin and Cheng, 1996), on a clock that counts bytes.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::time::Duration;

use foldhash::fast::FixedState;

use super::budget::worth_keeping;
use super::cells::{Chain, Head, Item, Store};
use super::{Losses, Traffic};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::wire::Kind;

/// Hop counts from 7 up share a chain.
const HOP_CHAINS: usize = 8;

/// How long messages may wait. A burst may take its time, but a standing queue only adds delay.
#[derive(Clone, Copy, Debug)]
pub(super) struct Patience {
    /// Once a source's queue has not been empty for this long, it stands.
    pub burst: Duration,
    /// What a message may wait in a queue that stands.
    pub standing: Duration,
}

/// The message whose turn it is. Valid until the queue next changes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Next {
    pub kind: Kind,
    pub len: usize,
}

#[derive(Debug, Default)]
struct SourceQueue {
    /// When it was last empty.
    since: Tick,
    bytes: usize,
    by_hops: [Chain; HOP_CHAINS],
}

impl SourceQueue {
    fn lowest_hops(&self) -> Option<usize> {
        self.by_hops.iter().position(|chain| !chain.is_empty())
    }

    /// Drops one chain's oldest item, and returns how many messages that was.
    fn discard(&mut self, store: &mut Store, hops: usize) -> u64 {
        let dropped = store.discard(&mut self.by_hops[hops]);
        self.bytes -= dropped.bytes as usize;
        dropped.messages
    }

    /// Drops what has waited too long in one chain, or longer than the log could keep it.
    fn expire(&mut self, store: &mut Store, now: Tick, patience: Patience, hops: usize, losses: &mut Losses) {
        let stands = now - self.since > patience.burst;
        while let Some(head) = store.head(self.by_hops[hops]) {
            let count = match head.bytes {
                None => &mut losses.crowded_out,
                Some(_) if stands && now - head.since > patience.standing => &mut losses.stale,
                Some(_) => break,
            };
            *count += self.discard(store, hops);
        }
    }

    /// Drops the highest hop counts, oldest first, until at most `keep` bytes are left.
    fn cut_to(&mut self, store: &mut Store, keep: usize) -> u64 {
        let mut dropped = 0;
        for hops in (0..HOP_CHAINS).rev() {
            while self.bytes > keep && !self.by_hops[hops].is_empty() {
                dropped += self.discard(store, hops);
            }
        }
        dropped
    }
}

#[derive(Debug)]
pub(super) struct Sources {
    patience: Patience,
    /// An empty queue stays until its next turn, so that a source gains nothing by pacing itself.
    queues: HashMap<LinkId, SourceQueue, FixedState>,
    /// When each of those may next send.
    turns: BinaryHeap<Reverse<(u64, LinkId)>>,
    clock: u64,
    bytes: usize,
}

impl Sources {
    pub fn new(patience: Patience) -> Sources {
        Sources { patience, queues: HashMap::default(), turns: BinaryHeap::new(), clock: 0, bytes: 0 }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, store: &mut Store, since: Tick, source: LinkId, hops: u8, item: Item<'_>) {
        let queue = self.queues.entry(source).or_insert_with(|| {
            self.turns.push(Reverse((self.clock, source)));
            SourceQueue::default()
        });
        if queue.bytes == 0 {
            queue.since = since;
        }
        store.push(&mut queue.by_hops[usize::from(hops).min(HOP_CHAINS - 1)], since, item);
        queue.bytes += item.len();
        self.bytes += item.len();
    }

    /// Stale messages in its way are dropped, and added to `losses`.
    pub fn next(&mut self, store: &mut Store, now: Tick, losses: &mut Losses) -> Option<Next> {
        while self.bytes > 0 {
            let &Reverse((_, source)) = self.turns.peek().expect("every queue has a turn");
            let queue = self.queues.get_mut(&source).expect("every turn has a queue");
            let Some(hops) = queue.lowest_hops() else {
                self.queues.remove(&source);
                self.turns.pop();
                continue;
            };
            self.bytes -= queue.bytes;
            queue.expire(store, now, self.patience, hops, losses);
            self.bytes += queue.bytes;
            if let Some((kind, len)) = store.head(queue.by_hops[hops]).and_then(Head::message) {
                return Some(Next { kind, len });
            }
        }
        None
    }

    /// Takes the message that [`Sources::next`] named, and any of its run that fit in `room` with it.
    pub fn pop(&mut self, store: &mut Store, room: usize, put: impl FnMut(&[u8])) -> Traffic {
        let mut turn = self.turns.peek_mut().expect("a turn was named");
        let Reverse((start, source)) = &mut *turn;
        let queue = self.queues.get_mut(source).expect("every turn has a queue");
        let hops = queue.lowest_hops().expect("a message was named");
        let taken = store.pop(&mut queue.by_hops[hops], room, put);
        queue.bytes -= taken.bytes as usize;
        self.bytes -= taken.bytes as usize;
        self.clock = *start;
        *start += taken.bytes;
        drop(turn);
        if self.bytes == 0 {
            self.forget_empty_queues();
        }
        taken
    }

    /// Drops every stale message.
    pub fn expire(&mut self, store: &mut Store, now: Tick, losses: &mut Losses) {
        let patience = self.patience;
        self.drop_from_each(|queue| {
            (0..HOP_CHAINS).for_each(|hops| queue.expire(store, now, patience, hops, losses))
        });
    }

    /// Each queue that is over half as long as the longest loses a quarter. Returns the messages lost.
    pub fn give_way(&mut self, store: &mut Store) -> u64 {
        let longest = self.queues.values().map(|queue| queue.bytes).max().unwrap_or(0);
        let mut lost = 0;
        self.drop_from_each(|queue| {
            if 2 * queue.bytes > longest {
                lost += queue.cut_to(store, queue.bytes / 4 * 3);
            }
        });
        lost
    }

    /// Drops everything, and returns how many messages that was.
    pub fn clear(&mut self, store: &mut Store) -> u64 {
        let mut lost = 0;
        self.drop_from_each(|queue| lost += queue.cut_to(store, 0));
        lost
    }

    fn drop_from_each(&mut self, drop_from: impl FnMut(&mut SourceQueue)) {
        self.queues.values_mut().for_each(drop_from);
        self.bytes = self.queues.values().map(|queue| queue.bytes).sum();
        self.forget_empty_queues();
    }

    fn forget_empty_queues(&mut self) {
        // One that has sent ahead of the clock keeps its place while others wait.
        self.turns.retain(|&Reverse((start, source))| {
            let stays = self.queues[&source].bytes > 0 || (self.bytes > 0 && start > self.clock);
            if !stays {
                self.queues.remove(&source);
            }
            stays
        });
    }

    /// Gives back the memory that a crowd of sources took.
    pub fn trim(&mut self) {
        let keep = worth_keeping(self.queues.capacity(), self.queues.len().max(4));
        self.queues.shrink_to(keep);
        self.turns.shrink_to(keep);
    }
}
