//! Finds the leaves that match a query without visiting each one's table.

use std::sync::Arc;

use super::keywords::{Keywords, MAX_WORDS};
use crate::base::link_id::LinkId;
use crate::sys::hints;
use crate::wire::qrp::{Table, WordHash};

/// The size of the index, and of the union of the leaves' tables that other ultrapeers are sent.
pub const LEAF_TABLE_BITS: u8 = 16;
const ROWS: usize = 1 << LEAF_TABLE_BITS;
const ROW_WORDS: usize = 8;
const GROUP: usize = 64 * ROW_WORDS;

/// A bit for each leaf of a group, in one cache line.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
struct Row([u64; ROW_WORDS]);

/// A leaf's place in the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Column(usize);

#[derive(Debug)]
struct Leaf {
    link: LinkId,
    table: Arc<Table>,
    /// Its table is finer than the index, and has the last word.
    is_finer: bool,
}

/// The tables of one worker's leaves, turned sideways: from slot to a bitmap of leaves.
#[derive(Debug, Default)]
pub struct LeafIndex {
    /// [`ROWS`] for each group.
    rows: Vec<Row>,
    columns: Vec<Option<Leaf>>,
    free: Vec<Column>,
    /// For each slot of the union, how many leaves set it.
    holders: Vec<u16>,
}

fn resized(table: &Table) -> Table {
    let mut resized = Table::new(LEAF_TABLE_BITS);
    resized.merge(table);
    resized
}

impl LeafIndex {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.columns.len() == self.free.len()
    }

    pub fn insert(&mut self, leaf: LinkId, table: Arc<Table>) -> Column {
        let column = self.free.pop().unwrap_or_else(|| {
            self.columns.push(None);
            Column(self.columns.len() - 1)
        });
        if column.0 / GROUP * ROWS == self.rows.len() {
            self.add_group();
        }
        for slot in resized(&table).set_slots() {
            self.holders[slot] += 1;
            *self.word(column, slot) |= 1 << (column.0 % 64);
        }
        self.columns[column.0] = Some(Leaf { link: leaf, is_finer: table.bits() > LEAF_TABLE_BITS, table });
        column
    }

    fn add_group(&mut self) {
        let len = self.rows.len() + ROWS;
        if len > self.rows.capacity() {
            let old = std::mem::replace(&mut self.rows, hints::with_huge_pages(len.next_power_of_two()));
            self.rows.extend(old);
        }
        self.rows.resize(len, Row::default());
        self.holders.resize(1 << LEAF_TABLE_BITS, 0);
    }

    pub fn remove(&mut self, column: Column) {
        let Leaf { table, .. } = self.columns[column.0].take().expect("a column is removed once");
        for slot in resized(&table).set_slots() {
            self.holders[slot] -= 1;
            *self.word(column, slot) &= !(1 << (column.0 % 64));
        }
        self.free.push(column);
    }

    fn word(&mut self, column: Column, slot: usize) -> &mut u64 {
        &mut self.rows[column.0 / GROUP * ROWS + slot].0[column.0 % GROUP / 64]
    }

    /// Everything that any leaf has.
    pub fn union(&self) -> Table {
        let mut union = Table::new(LEAF_TABLE_BITS);
        for (slot, _) in (0u32..).zip(&self.holders).filter(|&(_, &holders)| holders > 0) {
            union.insert(WordHash(slot << (32 - LEAF_TABLE_BITS)));
        }
        union
    }

    /// Has a query's rows loaded while earlier queries are matched.
    pub fn prefetch(&self, keywords: &Keywords) {
        for rows in self.rows.chunks(ROWS) {
            keywords.words.iter().for_each(|word| hints::prefetch(&rows[word.slot(LEAF_TABLE_BITS)]));
        }
    }

    #[inline]
    pub fn for_each_match(&self, keywords: &Keywords, mut each: impl FnMut(LinkId)) {
        for (rows, columns) in self.rows.chunks(ROWS).zip(self.columns.chunks(GROUP)) {
            for (at, mut bits) in candidates(rows, keywords).into_iter().enumerate() {
                while bits != 0 {
                    if let Some(leaf) = &columns[at * 64 + bits.trailing_zeros() as usize]
                        && (!leaf.is_finer || keywords.match_table(&leaf.table))
                    {
                        each(leaf.link);
                    }
                    bits &= bits - 1;
                }
            }
        }
    }
}

fn candidates(rows: &[Row], keywords: &Keywords) -> [u64; ROW_WORDS] {
    let by_urn = keywords.urn.map_or(Row::default(), |urn| rows[urn.slot(LEAF_TABLE_BITS)]).0;
    if keywords.words.is_empty() {
        return by_urn;
    }
    // `within[n]` holds the leaves that have missed at most n of the words so far.
    let mut within = [[u64::MAX; ROW_WORDS]; MAX_WORDS / 3 + 1];
    let allowed = keywords.misses_allowed();
    for word in &keywords.words {
        let (row, mut one_to_spare) = (rows[word.slot(LEAF_TABLE_BITS)].0, [0; ROW_WORDS]);
        for leaves in &mut within[..=allowed] {
            let still = std::array::from_fn(|i| leaves[i] & row[i] | one_to_spare[i]);
            one_to_spare = std::mem::replace(leaves, still);
        }
        if within[allowed].iter().fold(0, |any, leaves| any | leaves) == 0 {
            break;
        }
    }
    std::array::from_fn(|i| within[allowed][i] | by_urn[i])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_same_leaves_as_asking_each_table() {
        let mut rng = fastrand::Rng::with_seed(1);
        let word = |rng: &mut fastrand::Rng| format!("word{}", rng.u8(..40));
        let (mut index, mut leaves) = (LeafIndex::default(), Vec::new());
        for round in 0..1800 {
            if rng.u8(..3) == 0 && !leaves.is_empty() {
                let (_, _, column) = leaves.swap_remove(rng.usize(..leaves.len()));
                index.remove(column);
            } else {
                let mut table = Table::new(rng.u8(8..=18));
                (0..rng.u8(..12)).for_each(|_| table.insert(WordHash::of(&word(&mut rng))));
                let (leaf, table) = (LinkId::new(0, round, 1), Arc::new(table));
                leaves.push((leaf, table.clone(), index.insert(leaf, table)));
            }

            let text: Vec<_> = (0..rng.u8(..7)).map(|_| word(&mut rng)).collect();
            let keywords = Keywords::new(&text.join(" "), None);
            let mut expected: Vec<_> = leaves
                .iter()
                .filter(|(_, table, _)| keywords.match_table(table))
                .map(|leaf| leaf.0)
                .collect();
            let mut found = Vec::new();
            index.for_each_match(&keywords, |leaf| found.push(leaf));
            expected.sort();
            found.sort();
            assert_eq!(found, expected, "round {round}");
        }
        assert!(leaves.len() > GROUP);
        let mut union = Table::new(LEAF_TABLE_BITS);
        leaves.iter().for_each(|(_, table, _)| union.merge(table));
        assert_eq!(index.union(), union);
    }
}
