//! Where messages wait for a link that has fallen behind: who goes next, and who is shed.

use std::time::Duration;

use super::cells::{Item, Store};
use super::run_log::Span;
use super::sources::{Patience, Sources};
use super::{Losses, Traffic};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::wire::{HEADER_LEN, Kind, MAX_QUERY};

const REPLY_PATIENCE: Patience = Patience { burst: Duration::from_secs(5), standing: Duration::from_secs(2) };
const REQUEST_PATIENCE: Patience =
    Patience { burst: Duration::from_secs(2), standing: Duration::from_millis(200) };
/// While both wait, replies get this many bytes for each byte of requests.
const REPLY_WEIGHT: usize = 3;

/// The message whose turn it is. Valid until the queue next changes.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    pub kind: Kind,
    pub len: usize,
    is_reply: bool,
}

/// One link's replies, and the requests that it has fallen behind with. This servent is a source like
/// any other, so a flood can't keep our own messages off the link. Clear it before it is dropped.
#[derive(Debug)]
pub struct FairQueue {
    replies: Sources,
    requests: Sources,
    /// Bytes of replies sent that requests have not yet had their share against.
    request_credit: usize,
    cells: usize,
}

impl Default for FairQueue {
    fn default() -> FairQueue {
        let (replies, requests) = (Sources::new(REPLY_PATIENCE), Sources::new(REQUEST_PATIENCE));
        FairQueue { replies, requests, request_credit: 0, cells: 0 }
    }
}

impl FairQueue {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.replies.bytes() + self.requests.bytes()
    }

    /// How much of the store it takes.
    pub fn cells(&self) -> usize {
        self.cells
    }

    /// Makes a change, and keeps count of the cells that it takes or frees.
    #[inline]
    fn change<R>(&mut self, store: &mut Store, change: impl FnOnce(&mut FairQueue, &mut Store) -> R) -> R {
        let before = store.cells_in_use();
        let result = change(self, store);
        self.cells = self.cells + store.cells_in_use() - before;
        result
    }

    pub fn push_reply(&mut self, store: &mut Store, now: Tick, source: LinkId, reply: &[u8]) {
        self.change(store, |queue, store| queue.replies.push(store, now, source, 0, Item::Message(reply)));
    }

    /// Adds requests from one source that all have this hop count.
    pub fn push_requests(&mut self, store: &mut Store, since: Tick, source: LinkId, hops: u8, span: Span) {
        self.change(store, |queue, store| {
            queue.requests.push(store, since, source, hops, Item::Logged(span))
        });
    }

    /// Whose turn it is. Stale messages in its way are dropped, and added to `losses`.
    pub fn turn(&mut self, store: &mut Store, now: Tick, losses: &mut Losses) -> Option<Turn> {
        self.change(store, |queue, store| {
            let [reply, request] =
                [(&mut queue.replies, true), (&mut queue.requests, false)].map(|(sources, is_reply)| {
                    let next = sources.next(store, now, losses)?;
                    Some(Turn { kind: next.kind, len: next.len, is_reply })
                });
            let has_credit = |request: &Turn| REPLY_WEIGHT * request.len <= queue.request_credit;
            request.filter(has_credit).or(reply).or(request)
        })
    }

    /// Gives `put` the message whose turn it is, and any of its run that fit in `room` bytes with it.
    pub fn pop(&mut self, store: &mut Store, turn: Turn, room: usize, put: impl FnMut(&[u8])) -> Traffic {
        self.change(store, |queue, store| {
            if turn.is_reply {
                // Credit is not saved up, beyond what lets the largest query go between two hits.
                let most = REPLY_WEIGHT * (HEADER_LEN + MAX_QUERY + MAX_QUERY / 8);
                queue.request_credit = queue.request_credit.min(most) + turn.len;
                return queue.replies.pop(store, room, put);
            }
            let replies_wait = queue.replies.bytes() > 0;
            let room = if replies_wait { room.min(queue.request_credit / REPLY_WEIGHT) } else { room };
            let taken = queue.requests.pop(store, room, put);
            queue.request_credit = queue.request_credit.saturating_sub(REPLY_WEIGHT * taken.bytes as usize);
            taken
        })
    }

    /// Drops every stale message.
    pub fn expire(&mut self, store: &mut Store, now: Tick, losses: &mut Losses) {
        self.change(store, |queue, store| {
            queue.replies.expire(store, now, losses);
            queue.requests.expire(store, now, losses);
        });
    }

    /// Makes room at the cost of the class that is over its share, and returns the messages lost.
    pub fn give_way(&mut self, store: &mut Store) -> u64 {
        self.change(store, |queue, store| {
            match REPLY_WEIGHT * queue.requests.bytes() > queue.replies.bytes() {
                true => queue.requests.give_way(store),
                false => queue.replies.give_way(store),
            }
        })
    }

    /// Drops everything, and returns how many messages that was.
    pub fn clear(&mut self, store: &mut Store) -> u64 {
        self.change(store, |queue, store| queue.replies.clear(store) + queue.requests.clear(store))
    }

    pub(super) fn trim(&mut self) {
        self.replies.trim();
        self.requests.trim();
    }
}
