//! Storage for waiting messages: any number of first-in, first-out lanes in one array of cells.

use std::sync::Arc;
use std::time::Duration;

use super::budget::{Budget, Lease};
use crate::tick::Tick;
use crate::wire::Header;

/// With its other fields a cell is 512 bytes.
const CELL_DATA: usize = 496;
/// Messages that come this close together share a cell, and its time.
const CELL_SPAN: Duration = Duration::from_millis(10);
const FEWEST_CELLS: usize = 4;
/// The most that one link's waiting messages may take.
const MAX_BYTES: usize = 8 * 1024 * 1024;
const NONE: u32 = u32::MAX;

/// Whole messages, or a part of one that is too large for a cell. That one starts a cell, so no
/// header is ever split.
#[derive(Clone, Debug)]
#[repr(C)]
struct Cell {
    since: Tick,
    next: u32,
    start: u16,
    end: u16,
    data: [u8; CELL_DATA],
}

/// A chain of cells.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lane {
    head: u32,
    tail: u32,
}

impl Lane {
    pub const EMPTY: Lane = Lane { head: NONE, tail: NONE };

    pub fn is_empty(self) -> bool {
        self.head == NONE
    }
}

/// The oldest message of a lane.
#[derive(Clone, Copy, Debug)]
pub(super) struct Head {
    pub len: usize,
    pub since: Tick,
}

#[derive(Debug)]
pub(super) struct Lanes {
    cells: Vec<Cell>,
    free: u32,
    in_use: usize,
    messages: usize,
    lease: Lease,
}

impl Lanes {
    pub fn new(budget: &Arc<Budget>) -> Lanes {
        Lanes { cells: Vec::new(), free: NONE, in_use: 0, messages: 0, lease: Lease::new(budget) }
    }

    /// Appends a message, unless the limit or the budget leaves no room for it.
    #[inline]
    pub fn push(&mut self, lane: &mut Lane, now: Tick, message: &[u8]) -> bool {
        let has_room = |tail: &&mut Cell| {
            usize::from(tail.end) + message.len() <= CELL_DATA && now < tail.since + CELL_SPAN
        };
        if let Some(tail) = self.cells.get_mut(lane.tail as usize).filter(has_room) {
            tail.append(message);
        } else if self.reserve(message.len().div_ceil(CELL_DATA)) {
            message.chunks(CELL_DATA).for_each(|part| self.add_cell(lane, now).append(part));
        } else {
            return false;
        }
        self.messages += 1;
        true
    }

    fn reserve(&mut self, more: usize) -> bool {
        if self.in_use + more <= self.cells.capacity() {
            return true;
        }
        let cells = (self.in_use + more).next_power_of_two().max(FEWEST_CELLS);
        let bytes = cells * size_of::<Cell>();
        let granted = bytes <= MAX_BYTES && self.lease.grow_to(bytes);
        if granted {
            self.cells.reserve_exact(cells - self.cells.len());
        }
        granted
    }

    fn add_cell(&mut self, lane: &mut Lane, now: Tick) -> &mut Cell {
        if self.free == NONE {
            self.free = self.cells.len() as u32;
            self.cells.push(Cell { since: now, next: NONE, start: 0, end: 0, data: [0; CELL_DATA] });
        }
        let at = self.free;
        match self.cells.get_mut(lane.tail as usize) {
            Some(tail) => tail.next = at,
            None => lane.head = at,
        }
        lane.tail = at;
        self.in_use += 1;
        let cell = &mut self.cells[at as usize];
        self.free = cell.next;
        (cell.since, cell.next, cell.start, cell.end) = (now, NONE, 0, 0);
        cell
    }

    #[inline]
    pub fn head(&self, lane: Lane) -> Option<Head> {
        let cell = self.cells.get(lane.head as usize)?;
        Some(Head { len: Header::len_of(&cell.data[cell.start.into()..]), since: cell.since })
    }

    /// Removes the oldest message of a lane that has one, gives it to `put` in pieces, and returns
    /// its length.
    #[inline]
    pub fn pop(&mut self, lane: &mut Lane, mut put: impl FnMut(&[u8])) -> usize {
        let len = self.head(*lane).expect("a message to pop").len;
        let mut missing = len;
        while missing > 0 {
            let cell = &mut self.cells[lane.head as usize];
            let part = missing.min(usize::from(cell.end - cell.start));
            put(&cell.data[cell.start.into()..][..part]);
            cell.start += part as u16;
            missing -= part;
            if cell.start == cell.end {
                self.free_head(lane);
            }
        }
        self.messages -= 1;
        len
    }

    fn free_head(&mut self, lane: &mut Lane) {
        let next = std::mem::replace(&mut self.cells[lane.head as usize].next, self.free);
        self.free = lane.head;
        *lane = if next == NONE { Lane::EMPTY } else { Lane { head: next, ..*lane } };
        self.in_use -= 1;
    }

    /// Empties all lanes, gives the memory back, and returns how many messages there were.
    pub fn clear(&mut self) -> usize {
        (self.cells, self.free, self.in_use) = (Vec::new(), NONE, 0);
        self.lease.shrink_to(0);
        std::mem::take(&mut self.messages)
    }
}

impl Cell {
    #[inline]
    fn append(&mut self, bytes: &[u8]) {
        self.data[self.end.into()..][..bytes.len()].copy_from_slice(bytes);
        self.end += bytes.len() as u16;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::wire::{Guid, Kind};

    #[test]
    fn each_lane_behaves_like_a_queue_of_messages() {
        for seed in 0..50 {
            let (mut rng, mut lanes) = (fastrand::Rng::with_seed(seed), Lanes::new(&Budget::new(64 << 10)));
            let mut queues = [(); 3].map(|()| (Lane::EMPTY, VecDeque::new()));
            for step in 0..1000 {
                let (now, (lane, model)) = (Tick::from_micros(step * 500), &mut queues[rng.usize(..3)]);
                if rng.u8(..5) < 3 {
                    let (mut message, most) = (Vec::new(), [50, 600, 3000][rng.usize(..3)]);
                    let payload = vec![rng.u8(..); rng.usize(..most)];
                    Header::new(Guid::from_random(rng.u128(..)), Kind::QUERY, 1)
                        .write(&mut message, &payload);
                    if lanes.push(lane, now, &message) {
                        model.push_back(message);
                    }
                } else if let Some(expected) = model.pop_front() {
                    let mut popped = Vec::new();
                    assert_eq!(
                        lanes.pop(lane, |part| popped.extend_from_slice(part)),
                        expected.len(),
                        "seed {seed}"
                    );
                    assert_eq!(popped, expected, "seed {seed}");
                }
                assert_eq!(
                    lanes.head(*lane).map(|head| head.len),
                    model.front().map(Vec::len),
                    "seed {seed}"
                );
            }
            assert_eq!(
                lanes.clear(),
                queues.iter().map(|(_, model)| model.len()).sum::<usize>(),
                "seed {seed}"
            );
        }
    }
}
