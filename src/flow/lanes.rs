//! Storage for waiting messages: any number of first-in, first-out lanes in one array of cells.

use std::sync::Arc;

use bytes::Bytes;

use super::budget::{Budget, Lease};
use super::parcels::Parcel;
use crate::base::tick::Tick;
use crate::wire::{Frames, Header};

/// With its other fields a cell is two cache lines.
const CELL_DATA: usize = 80;
const FEWEST_CELLS: usize = 16;
/// The most that one link's waiting messages may take, and its cells too.
const MAX_BYTES: usize = 8 * 1024 * 1024;
/// A shorter run is no larger than a note of it, and a note can't describe a longer one.
pub(super) const PARCEL_SIZES: std::ops::RangeInclusive<usize> = 128..=u16::MAX as usize;
const NONE: u32 = u32::MAX;

/// A message, a part of a larger one, or a note of a parcel of them.
#[derive(Debug)]
#[repr(C)]
struct Cell {
    since: Tick,
    next: u32,
    start: u16,
    end: u16,
    parcel: Option<Bytes>,
    data: [u8; CELL_DATA],
}

impl Cell {
    #[inline]
    fn unread(&self) -> &[u8] {
        &self.parcel.as_ref().map_or(&self.data[..], |parcel| parcel)[self.start.into()..self.end.into()]
    }
}

/// What can join a lane.
#[derive(Clone, Copy, Debug)]
pub(super) enum Item<'a> {
    Message(&'a [u8]),
    Parcel(&'a Parcel),
}

impl Item<'_> {
    pub fn len(self) -> usize {
        match self {
            Item::Message(bytes) => bytes.len(),
            Item::Parcel(parcel) => parcel.bytes.len(),
        }
    }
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
    bytes: usize,
    lease: Lease,
}

impl Lanes {
    pub fn new(budget: &Arc<Budget>) -> Lanes {
        Lanes { cells: Vec::new(), free: NONE, in_use: 0, messages: 0, bytes: 0, lease: Lease::new(budget) }
    }

    /// Appends an item, unless the limit or the budget leaves no room for it.
    #[inline]
    pub fn push(&mut self, lane: &mut Lane, now: Tick, item: Item<'_>) -> bool {
        match item {
            _ if self.bytes + item.len() > MAX_BYTES => return false,
            Item::Message(message) if self.reserve(message.len().div_ceil(CELL_DATA)) => {
                for part in message.chunks(CELL_DATA) {
                    self.add_cell(lane, now, part.len()).data[..part.len()].copy_from_slice(part);
                }
                self.messages += 1;
            }
            Item::Parcel(parcel) if self.reserve(1) => {
                self.add_cell(lane, now, item.len()).parcel = Some(parcel.bytes.clone());
                self.messages += parcel.messages;
            }
            _ => return false,
        }
        self.bytes += item.len();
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

    fn add_cell(&mut self, lane: &mut Lane, now: Tick, len: usize) -> &mut Cell {
        if self.free == NONE {
            self.free = self.cells.len() as u32;
            self.cells.push(Cell {
                since: now,
                next: NONE,
                start: 0,
                end: 0,
                parcel: None,
                data: [0; CELL_DATA],
            });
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
        (cell.since, cell.next, cell.start, cell.end) = (now, NONE, 0, len as u16);
        cell
    }

    #[inline]
    pub fn head(&self, lane: Lane) -> Option<Head> {
        let cell = self.cells.get(lane.head as usize)?;
        Some(Head { len: Header::len_of(cell.unread()), since: cell.since })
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
            put(&cell.unread()[..part]);
            cell.start += part as u16;
            missing -= part;
            if cell.start == cell.end {
                self.free_head(lane);
            }
        }
        self.messages -= 1;
        self.bytes -= len;
        len
    }

    /// Appends a lane's oldest messages to `out`, as many as fit in `most` bytes, and returns their length.
    pub fn pop_run(&mut self, lane: &mut Lane, most: usize, out: &mut Vec<u8>) -> usize {
        let mut len = 0;
        while let Some(cell) = self.cells.get_mut(lane.head as usize) {
            let (unread, room, start) = (cell.unread(), most - len, out.len());
            if Header::len_of(unread) > room {
                break;
            }
            // A parcel has long left the cache, and copying fetches it faster than framing would.
            out.extend_from_slice(&unread[..unread.len().min(room)]);
            let mut frames = Frames(&out[start..]);
            let messages = frames.by_ref().count();
            let span = out.len() - start - frames.0.len();
            out.truncate(start + span);
            if messages > 0 {
                cell.start += span as u16;
                if cell.start == cell.end {
                    self.free_head(lane);
                }
                (self.messages, self.bytes, len) = (self.messages - messages, self.bytes - span, len + span);
            } else {
                len += self.pop(lane, |part| out.extend_from_slice(part));
            }
        }
        len
    }

    fn free_head(&mut self, lane: &mut Lane) {
        let cell = &mut self.cells[lane.head as usize];
        cell.parcel = None;
        let next = std::mem::replace(&mut cell.next, self.free);
        self.free = lane.head;
        *lane = if next == NONE { Lane::EMPTY } else { Lane { head: next, ..*lane } };
        self.in_use -= 1;
    }

    /// Empties all lanes, gives the memory back, and returns how many messages there were.
    pub fn clear(&mut self) -> usize {
        (self.cells, self.free, self.in_use, self.bytes) = (Vec::new(), NONE, 0, 0);
        self.lease.shrink_to(0);
        std::mem::take(&mut self.messages)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::flow::parcels::Parcels;
    use crate::wire::{Guid, Kind};

    #[test]
    fn each_lane_behaves_like_a_queue_of_messages() {
        for seed in 0..50 {
            let (mut rng, mut lanes) = (fastrand::Rng::with_seed(seed), Lanes::new(&Budget::new(64 << 10)));
            let mut parcels = Parcels::new(&Budget::new(8 << 20));
            let mut queues = [(); 3].map(|()| (Lane::EMPTY, VecDeque::<Vec<u8>>::new()));
            for step in 0..1000 {
                let (now, (lane, model)) = (Tick::from_micros(step * 500), &mut queues[rng.usize(..3)]);
                if rng.u8(..5) < 3 {
                    let (mut message, most) = (Vec::new(), [50, 600, 3000][rng.usize(..3)]);
                    let payload = vec![rng.u8(..); rng.usize(..most)];
                    Header::new(Guid::from_random(rng.u128(..)), Kind::QUERY, 1)
                        .write(&mut message, &payload);
                    let run = message.repeat(3);
                    match Some(parcels.holding(&run)).filter(|parcel| !parcel.bytes.is_empty() && rng.bool())
                    {
                        Some(parcel) if lanes.push(lane, now, Item::Parcel(parcel)) => {
                            model.extend(vec![message; 3])
                        }
                        None if lanes.push(lane, now, Item::Message(&message)) => model.push_back(message),
                        _ => {}
                    }
                } else if rng.u8(..4) == 0 {
                    let (most, mut popped, mut expected) = (rng.usize(..4000), Vec::new(), Vec::new());
                    while let Some(next) = model.pop_front_if(|next| expected.len() + next.len() <= most) {
                        expected.extend(next);
                    }
                    assert_eq!(lanes.pop_run(lane, most, &mut popped), expected.len(), "seed {seed}");
                    assert_eq!(popped, expected, "seed {seed}");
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
