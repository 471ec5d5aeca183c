//! Finds the leaves that match a query without visiting each one's table.
//!
//! The index is the leaves' tables turned sideways: a row for each slot, and in it a bit for each leaf.
//! All workers read it, so a query is matched once, and goes only to the workers of the leaves that match.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use super::keywords::{Keywords, MAX_WORDS};
use crate::sys::hints;

/// The size of the index, and of the union of the leaves' tables that other ultrapeers are sent.
pub const LEAF_TABLE_BITS: u8 = 16;
const ROWS: usize = 1 << LEAF_TABLE_BITS;
const ROW_WORDS: usize = 8;
/// A worker is given the columns of eight leaves at a time, which are one byte of each row.
pub(super) const OCTET: usize = 8;
const OCTETS_PER_GROUP: usize = 8 * ROW_WORDS;
/// Enough for all the links that a worker can have.
const GROUPS_PER_WORKER: usize = (1 << 16) / (OCTET * OCTETS_PER_GROUP);

/// A bit for each leaf of a group, in one cache line.
#[derive(Debug, Default)]
#[repr(align(64))]
struct Row([AtomicU64; ROW_WORDS]);

/// The columns of 512 leaves.
#[derive(Debug)]
struct Group {
    rows: Box<[Row; ROWS]>,
    /// The leaves that answer "what's new?".
    whats_new: Row,
    /// For each octet, its worker and which of that worker's octets it is.
    owners: [AtomicU32; OCTETS_PER_GROUP],
}

/// Where the index has an octet.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place(usize);

/// Some of a worker's leaves that match a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Matches {
    /// Which of the worker's octets they are in.
    pub octet: u16,
    /// A bit for each.
    pub leaves: u8,
}

/// One for all workers. Each changes its own columns through its [`Leaves`](super::Leaves).
#[derive(Debug)]
pub struct LeafIndex {
    groups: Box<[OnceLock<Box<Group>>]>,
    octets: Mutex<usize>,
    pub(super) leaves: AtomicUsize,
}

impl Row {
    #[inline]
    fn load(&self) -> [u64; ROW_WORDS] {
        self.0.each_ref().map(|word| word.load(Relaxed))
    }

    fn set(&self, Place(place): Place, leaf: usize, present: bool) {
        let column = place % OCTETS_PER_GROUP * OCTET + leaf;
        let (word, bit) = (&self.0[column / 64], 1 << (column % 64));
        if present {
            word.fetch_or(bit, Relaxed)
        } else {
            word.fetch_and(!bit, Relaxed)
        };
    }
}

impl Group {
    fn new() -> Box<Group> {
        let mut rows = hints::with_huge_pages(ROWS);
        rows.resize_with(ROWS, Row::default);
        let rows = rows.try_into().expect("it has that many");
        Box::new(Group {
            rows,
            whats_new: Row::default(),
            owners: std::array::from_fn(|_| AtomicU32::new(0)),
        })
    }

    #[inline]
    fn row(&self, slot: usize) -> [u64; ROW_WORDS] {
        self.rows[slot].load()
    }

    /// The leaves that lack fewer than `N` of the words.
    #[inline]
    fn lacking_fewer_than<const N: usize>(&self, keywords: &Keywords) -> [u64; ROW_WORDS] {
        // `within[n]` holds the leaves that have missed at most n of the words so far.
        let mut within = [[u64::MAX; ROW_WORDS]; N];
        let allowed = keywords.misses_allowed().min(N - 1);
        for word in &keywords.words {
            let (row, mut one_to_spare) = (self.row(word.slot(LEAF_TABLE_BITS)), [0; ROW_WORDS]);
            for leaves in &mut within {
                let still = std::array::from_fn(|i| leaves[i] & row[i] | one_to_spare[i]);
                one_to_spare = std::mem::replace(leaves, still);
            }
        }
        within[allowed]
    }

    #[inline]
    fn matching(&self, keywords: &Keywords) -> [u64; ROW_WORDS] {
        // With a size that is known, the usual queries are matched in registers.
        let by_words = match keywords.misses_allowed() {
            _ if keywords.whats_new => self.whats_new.load(),
            _ if keywords.words.is_empty() => [0; ROW_WORDS],
            0 => self.lacking_fewer_than::<1>(keywords),
            1 => self.lacking_fewer_than::<2>(keywords),
            _ => self.lacking_fewer_than::<{ MAX_WORDS / 3 + 1 }>(keywords),
        };
        let Some(urn) = keywords.urn else { return by_words };
        let by_urn = self.row(urn.slot(LEAF_TABLE_BITS));
        std::array::from_fn(|i| by_words[i] | by_urn[i])
    }
}

impl LeafIndex {
    pub fn new(workers: usize) -> LeafIndex {
        let groups = (0..workers * GROUPS_PER_WORKER).map(|_| OnceLock::new()).collect();
        LeafIndex { groups, octets: Mutex::new(0), leaves: AtomicUsize::new(0) }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.leaves.load(Relaxed) == 0
    }

    #[inline]
    fn groups(&self) -> impl Iterator<Item = &Group> {
        self.groups.iter().map_while(OnceLock::get).map(Box::as_ref)
    }

    /// Gives a worker its octet with this number, for good.
    pub(super) fn add_octet(&self, worker: usize, number: usize) -> Place {
        let mut octets = self.octets.lock();
        let place = *octets;
        *octets += 1;
        let group = self.groups[place / OCTETS_PER_GROUP].get_or_init(Group::new);
        group.owners[place % OCTETS_PER_GROUP].store((worker << 16 | number) as u32, Relaxed);
        Place(place)
    }

    /// Says whether one leaf of an octet has a slot.
    pub(super) fn set(&self, place: Place, leaf: usize, slot: usize, present: bool) {
        self.group_of(place).rows[slot].set(place, leaf, present);
    }

    pub(super) fn set_whats_new(&self, place: Place, leaf: usize, answers: bool) {
        self.group_of(place).whats_new.set(place, leaf, answers);
    }

    fn group_of(&self, Place(place): Place) -> &Group {
        self.groups[place / OCTETS_PER_GROUP].get().expect("a place is in a group")
    }

    /// Has a query's rows loaded while other queries are read.
    #[inline]
    pub fn prefetch(&self, keywords: &Keywords) {
        for group in self.groups() {
            keywords.words.iter().for_each(|word| hints::prefetch(&group.rows[word.slot(LEAF_TABLE_BITS)]));
        }
    }

    /// Calls `each` with a worker and some of its leaves, until all that match have been named.
    #[inline]
    pub fn for_each_match(&self, keywords: &Keywords, mut each: impl FnMut(usize, Matches)) {
        for group in self.groups() {
            for (word, mut bits) in group.matching(keywords).into_iter().enumerate() {
                while bits != 0 {
                    let byte = bits.trailing_zeros() as usize / OCTET;
                    let owner = group.owners[8 * word + byte].load(Relaxed);
                    let leaves = (bits >> (OCTET * byte)) as u8;
                    each(owner as usize >> 16, Matches { octet: owner as u16, leaves });
                    bits &= !(0xFF << (OCTET * byte));
                }
            }
        }
    }
}
