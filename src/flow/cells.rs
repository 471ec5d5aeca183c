//! Storage for the fair queues of one worker: any number of first-in, first-out chains in one array.

use std::sync::Arc;

use super::Traffic;
use super::budget::{Budget, Lease, worth_keeping};
use super::run_log::{RunLog, Span};
use crate::base::tick::Tick;
use crate::sys::hints;
use crate::wire::{Header, Kind};

/// With its other fields a cell is two cache lines.
const CELL_DATA: usize = 112;
const NONE: u32 = u32::MAX;

#[derive(Debug)]
enum Content {
    /// A message, or a part of a longer one.
    Copied {
        len: u8,
        data: [u8; CELL_DATA],
    },
    Logged(Span),
}

#[derive(Debug)]
struct Cell {
    since: Tick,
    next: u32,
    content: Content,
}

/// What can join a chain.
#[derive(Clone, Copy, Debug)]
pub(super) enum Item<'a> {
    Message(&'a [u8]),
    Logged(Span),
}

impl Item<'_> {
    pub fn len(self) -> usize {
        match self {
            Item::Message(message) => message.len(),
            Item::Logged(span) => span.len(),
        }
    }
}

/// Waiting messages, oldest first. It must be emptied before it is dropped.
#[derive(Clone, Copy, Debug)]
pub(super) struct Chain {
    head: u32,
    tail: u32,
}

impl Default for Chain {
    fn default() -> Chain {
        Chain { head: NONE, tail: NONE }
    }
}

impl Chain {
    pub fn is_empty(self) -> bool {
        self.head == NONE
    }
}

/// The oldest item of a chain.
#[derive(Clone, Copy, Debug)]
pub(super) struct Head<'a> {
    pub since: Tick,
    /// It starts with its first message. `None` if the log has lost it.
    pub bytes: Option<&'a [u8]>,
}

impl Head<'_> {
    /// The type and length of its first message.
    pub fn message(self) -> Option<(Kind, usize)> {
        self.bytes.map(|bytes| (Header::kind_of(bytes), Header::len_of(bytes)))
    }
}

/// Where the messages of one worker wait: its log, and the cells of its links' fair queues.
#[derive(Debug)]
pub struct Store {
    pub log: RunLog,
    cells: Vec<Cell>,
    free: u32,
    in_use: usize,
    /// The most cells in use since the last [`Store::trim`].
    peak: usize,
    lease: Lease,
}

impl Store {
    pub fn new(budget: &Arc<Budget>) -> Store {
        let (log, lease) = (RunLog::new(budget), Lease::new(budget));
        Store { log, cells: Vec::new(), free: NONE, in_use: 0, peak: 0, lease }
    }

    pub(super) fn cells_in_use(&self) -> usize {
        self.in_use
    }

    /// Whether the largest queues must give way. An eighth is left for what comes before they have.
    #[inline]
    pub fn is_short(&self) -> bool {
        self.in_use > 0 && 8 * self.in_use > 7 * self.most_cells()
    }

    fn most_cells(&self) -> usize {
        self.lease.budget().for_queues() / size_of::<Cell>()
    }

    pub(super) fn push(&mut self, chain: &mut Chain, since: Tick, item: Item<'_>) {
        match item {
            Item::Message(message) => {
                message.chunks(CELL_DATA).for_each(|part| self.add_cell(chain, since, copy_of(part)));
            }
            // A lone request takes no more room as a copy, and a flood can't push that out of the log.
            Item::Logged(span) => match self.log.get(span).filter(|bytes| is_lone_message(bytes)) {
                Some(message) => self.add_cell(chain, since, copy_of(message)),
                None => {
                    self.log.hold(span);
                    self.add_cell(chain, since, Content::Logged(span));
                }
            },
        }
    }

    fn add_cell(&mut self, chain: &mut Chain, since: Tick, content: Content) {
        let cell = Cell { since, next: NONE, content };
        let at = match self.cells.get_mut(self.free as usize) {
            Some(free) => std::mem::replace(&mut self.free, std::mem::replace(free, cell).next),
            None => self.add_new_cell(cell),
        };
        match self.cells.get_mut(chain.tail as usize) {
            Some(tail) => tail.next = at,
            None => chain.head = at,
        }
        chain.tail = at;
        self.prefetch(self.free);
        self.in_use += 1;
        self.peak = self.peak.max(self.in_use);
    }

    fn add_new_cell(&mut self, cell: Cell) -> u32 {
        let len = self.cells.len();
        if len == self.cells.capacity() {
            // Doubling stops at the budget, and beyond it the steps are small.
            self.cells.reserve_exact(len.min(self.most_cells().saturating_sub(len)).max(len / 16).max(16));
            self.lease.set(self.cells.capacity() * size_of::<Cell>());
        }
        self.cells.push(cell);
        len as u32
    }

    pub(super) fn head(&self, chain: Chain) -> Option<Head<'_>> {
        let cell = self.cells.get(chain.head as usize)?;
        let bytes = match &cell.content {
            Content::Copied { data, .. } => Some(&data[..]),
            Content::Logged(span) => self.log.get(*span),
        };
        Some(Head { since: cell.since, bytes })
    }

    /// Removes the oldest item of a chain, or as many of its messages as fit in `room` bytes, and at
    /// least one. `put` gets them in pieces.
    pub(super) fn pop(&mut self, chain: &mut Chain, room: usize, mut put: impl FnMut(&[u8])) -> Traffic {
        let len = match &mut self.cells[chain.head as usize].content {
            Content::Copied { data, .. } => Header::len_of(data),
            Content::Logged(span) => {
                let (taken, bytes) = self.log.prefix(*span, room).unwrap_or((*span, &[]));
                put(bytes);
                match span.after(taken) {
                    Some(rest) => *span = rest,
                    None => {
                        self.log.release(taken);
                        self.free_head(chain);
                    }
                }
                return taken.traffic();
            }
        };
        for _ in 0..len.div_ceil(CELL_DATA) {
            if let Content::Copied { len, data } = &self.cells[chain.head as usize].content {
                put(&data[..usize::from(*len)]);
            }
            self.free_head(chain);
        }
        Traffic::of(1, len)
    }

    /// Drops the oldest item of a chain.
    pub(super) fn discard(&mut self, chain: &mut Chain) -> Traffic {
        self.pop(chain, usize::MAX, |_| {})
    }

    fn free_head(&mut self, chain: &mut Chain) {
        let next = std::mem::replace(&mut self.cells[chain.head as usize].next, self.free);
        self.free = chain.head;
        *chain = if next == NONE { Chain::default() } else { Chain { head: next, ..*chain } };
        self.in_use -= 1;
        self.prefetch(next);
    }

    /// With hundreds of links congested, the cells are far more than the cache holds.
    fn prefetch(&self, cell: u32) {
        self.cells.get(cell as usize).into_iter().for_each(hints::prefetch);
    }

    /// Gives back what has not been needed since the last call. Cells can't move, so theirs goes
    /// only at a moment when none is in use.
    pub fn trim(&mut self) {
        self.log.trim();
        let needed = std::mem::replace(&mut self.peak, self.in_use);
        if self.in_use == 0 {
            self.cells.clear();
            self.cells.shrink_to(worth_keeping(self.cells.capacity(), needed));
            self.free = NONE;
            self.lease.set(self.cells.capacity() * size_of::<Cell>());
        }
    }
}

fn is_lone_message(bytes: &[u8]) -> bool {
    bytes.len() <= CELL_DATA && Header::len_of(bytes) == bytes.len()
}

fn copy_of(part: &[u8]) -> Content {
    let mut data = [0; CELL_DATA];
    data[..part.len()].copy_from_slice(part);
    Content::Copied { len: part.len() as u8, data }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::base::link_id::LinkId;
    use crate::wire::Guid;

    #[test]
    fn each_chain_behaves_like_a_queue_of_messages() {
        assert_eq!(size_of::<Cell>(), 128);
        for seed in 0..50 {
            let (mut rng, mut store) = (fastrand::Rng::with_seed(seed), Store::new(&Budget::new(8 << 20, 1)));
            let mut queues = [(); 3].map(|()| (Chain::default(), VecDeque::<Vec<u8>>::new()));
            for step in 0..1000 {
                let (now, (chain, model)) = (Tick::from_micros(step * 500), &mut queues[rng.usize(..3)]);
                if rng.bool() {
                    let (mut message, most) = (Vec::new(), [50, 600, 3000][rng.usize(..3)]);
                    let payload = vec![rng.u8(..); rng.usize(..most)];
                    Header::new(Guid::from_random(rng.u128(..)), Kind::QUERY, 1)
                        .write(&mut message, &payload);
                    let copies = rng.usize(..4);
                    let item = match copies {
                        0 => Item::Message(&message),
                        _ => Item::Logged(store.log.append(now, LinkId::LOCAL, &message.repeat(copies))),
                    };
                    store.push(chain, now, item);
                    model.extend(vec![message; copies.max(1)]);
                } else if !model.is_empty() {
                    let (room, mut popped) = (rng.usize(..4000), Vec::new());
                    let taken = store.pop(chain, room, |part| popped.extend_from_slice(part));
                    let expected: Vec<u8> = model.drain(..taken.messages as usize).flatten().collect();
                    assert!(popped == expected && taken.bytes == popped.len() as u64, "seed {seed}");
                    assert!(taken.messages == 1 || popped.len() <= room, "seed {seed}");
                }
                let head = store.head(*chain).and_then(Head::message);
                assert_eq!(head, model.front().map(|message| (Kind::QUERY, message.len())), "seed {seed}");
            }
            for (chain, _) in &mut queues {
                while !chain.is_empty() {
                    store.discard(chain);
                }
            }
            assert_eq!(store.cells_in_use(), 0, "seed {seed}");
        }
    }
}
