//! Storage for waiting messages: any number of first-in, first-out lanes in one array of cells.

use std::sync::Arc;

use super::budget::{Budget, Lease};
use crate::tick::Tick;

/// A cell is two cache lines, and holds most queries whole.
const CELL_DATA: usize = 112;
const FEWEST_CELLS: usize = 16;
/// The most that one link's waiting messages may take.
const MAX_BYTES: usize = 8 * 1024 * 1024;
const NONE: u32 = u32::MAX;

#[derive(Clone, Debug)]
struct Cell {
    next: u32,
    /// Of the whole message.
    len: u32,
    since: Tick,
    data: [u8; CELL_DATA],
}

/// A chain of cells. A message starts a new one.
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

    /// Makes room for a message, if the limit and the budget allow.
    pub fn reserve(&mut self, len: usize) -> bool {
        let needed = self.in_use + len.div_ceil(CELL_DATA);
        if needed <= self.cells.capacity() {
            return true;
        }
        let cells = needed.next_power_of_two().max(FEWEST_CELLS);
        let bytes = cells * size_of::<Cell>();
        let granted = bytes <= MAX_BYTES && self.lease.grow_to(bytes);
        if granted {
            self.cells.reserve_exact(cells - self.cells.len());
        }
        granted
    }

    /// Appends a message for which room has been reserved.
    pub fn push(&mut self, lane: &mut Lane, now: Tick, message: &[u8]) {
        self.messages += 1;
        for chunk in message.chunks(CELL_DATA) {
            let at = self.take_cell();
            let cell = &mut self.cells[at as usize];
            (cell.next, cell.len, cell.since) = (NONE, message.len() as u32, now);
            cell.data[..chunk.len()].copy_from_slice(chunk);
            match lane.head {
                NONE => lane.head = at,
                _ => self.cells[lane.tail as usize].next = at,
            }
            lane.tail = at;
        }
    }

    fn take_cell(&mut self) -> u32 {
        self.in_use += 1;
        if self.free == NONE {
            self.cells.push(Cell { next: NONE, len: 0, since: Tick::ZERO, data: [0; CELL_DATA] });
            return self.cells.len() as u32 - 1;
        }
        let at = self.free;
        self.free = self.cells[at as usize].next;
        at
    }

    pub fn head(&self, lane: Lane) -> Option<Head> {
        self.cells.get(lane.head as usize).map(|cell| Head { len: cell.len as usize, since: cell.since })
    }

    /// Removes the oldest message of a lane that has one, gives it to `put` in pieces, and returns
    /// its length.
    pub fn pop(&mut self, lane: &mut Lane, mut put: impl FnMut(&[u8])) -> usize {
        let len = self.cells[lane.head as usize].len as usize;
        self.messages -= 1;
        for offset in (0..len).step_by(CELL_DATA) {
            let at = lane.head;
            let cell = &mut self.cells[at as usize];
            put(&cell.data[..CELL_DATA.min(len - offset)]);
            lane.head = std::mem::replace(&mut cell.next, self.free);
            self.free = at;
            self.in_use -= 1;
        }
        if self.in_use == 0 {
            // The next burst then fills the cells in order, whatever order this one left them in.
            self.cells.clear();
            self.free = NONE;
        }
        len
    }

    /// Empties all lanes, gives the memory back, and returns how many messages there were.
    pub fn clear(&mut self) -> usize {
        (self.cells, self.free, self.in_use) = (Vec::new(), NONE, 0);
        self.lease.shrink_to(0);
        std::mem::take(&mut self.messages)
    }
}
