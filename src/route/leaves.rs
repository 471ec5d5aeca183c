//! One worker's leaves, and their columns in the [`LeafIndex`].

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::leaf_index::{LEAF_TABLE_BITS, LeafIndex, Matches, OCTET, Place};
use crate::base::link_id::LinkId;
use crate::wire::qrp::{Table, WordHash};

/// A leaf's place among its worker's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Column(usize);

#[derive(Debug)]
pub struct Leaf {
    pub link: LinkId,
    table: Arc<Table>,
    is_finer: bool,
}

impl Leaf {
    /// Its table, if that is finer than the index and so has the last word.
    #[inline]
    pub fn finer_table(&self) -> Option<&Table> {
        self.is_finer.then_some(&*self.table)
    }
}

#[derive(Debug)]
pub struct Leaves {
    index: Arc<LeafIndex>,
    worker: usize,
    octets: Vec<Place>,
    columns: Vec<Option<Leaf>>,
    free: Vec<Column>,
    /// For each slot of the union, how many leaves set it.
    holders: Vec<u16>,
}

fn resized(leaf: Option<&Leaf>) -> Table {
    let mut resized = Table::new(LEAF_TABLE_BITS);
    leaf.inspect(|leaf| resized.merge(&leaf.table));
    resized
}

impl Leaves {
    pub fn new(index: &Arc<LeafIndex>, worker: usize) -> Leaves {
        let index = index.clone();
        Leaves {
            index,
            worker,
            octets: Vec::new(),
            columns: Vec::new(),
            free: Vec::new(),
            holders: Vec::new(),
        }
    }

    /// Gives a leaf this table, in the column that it has or in a new one.
    pub fn set(&mut self, column: Option<Column>, link: LinkId, table: Arc<Table>) -> Column {
        let column = column.unwrap_or_else(|| self.add_column());
        self.replace(column, Some(Leaf { link, is_finer: table.bits() > LEAF_TABLE_BITS, table }));
        column
    }

    fn add_column(&mut self) -> Column {
        self.index.leaves.fetch_add(1, Relaxed);
        self.holders.resize(1 << LEAF_TABLE_BITS, 0);
        self.free.pop().unwrap_or_else(|| {
            if self.columns.len().is_multiple_of(OCTET) {
                self.octets.push(self.index.add_octet(self.worker, self.octets.len()));
            }
            self.columns.push(None);
            Column(self.columns.len() - 1)
        })
    }

    /// Says whether a leaf answers "what's new?".
    pub fn set_whats_new(&mut self, Column(column): Column, answers: bool) {
        self.index.set_whats_new(self.octets[column / OCTET], column % OCTET, answers);
    }

    pub fn remove(&mut self, column: Column) {
        self.set_whats_new(column, false);
        self.replace(column, None);
        self.free.push(column);
        self.index.leaves.fetch_sub(1, Relaxed);
    }

    /// Only the slots that change are touched, so other workers find the rest throughout.
    fn replace(&mut self, Column(column): Column, leaf: Option<Leaf>) {
        let (old, new) = (resized(self.columns[column].as_ref()), resized(leaf.as_ref()));
        for (from, to, present) in [(&old, &new, true), (&new, &old, false)] {
            for slot in to.set_slots().filter(|&slot| !from.contains(hash_in(slot))) {
                self.holders[slot] = if present { self.holders[slot] + 1 } else { self.holders[slot] - 1 };
                self.index.set(self.octets[column / OCTET], column % OCTET, slot, present);
            }
        }
        self.columns[column] = leaf;
    }

    /// Everything that any of them has.
    pub fn union(&self) -> Table {
        let mut union = Table::new(LEAF_TABLE_BITS);
        let held = self.holders.iter().enumerate().filter(|&(_, &holders)| holders > 0);
        held.for_each(|(slot, _)| union.insert(hash_in(slot)));
        union
    }

    /// The leaves that the index has named, but for those that have gone since.
    #[inline]
    pub fn named_by(&self, Matches { octet, mut leaves }: Matches) -> impl Iterator<Item = &Leaf> {
        let columns = std::iter::from_fn(move || {
            let bit = (leaves != 0).then(|| leaves.trailing_zeros())?;
            leaves &= leaves - 1;
            Some(usize::from(octet) * OCTET + bit as usize)
        });
        columns.filter_map(|column| self.columns.get(column)?.as_ref())
    }
}

fn hash_in(slot: usize) -> WordHash {
    WordHash((slot as u32) << (32 - LEAF_TABLE_BITS))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::route::Keywords;

    #[test]
    fn the_index_finds_the_same_leaves_as_asking_each_table() {
        let mut rng = fastrand::Rng::with_seed(1);
        let word = |rng: &mut fastrand::Rng| format!("word{}", rng.u8(..40));
        let (index, mut leaves) = (Arc::new(LeafIndex::new(3)), Vec::<(LinkId, Arc<Table>, Column)>::new());
        let mut workers = [0, 1, 2].map(|worker| Leaves::new(&index, worker));
        for round in 0..2400 {
            let old = (rng.u8(..5) < 2 && !leaves.is_empty())
                .then(|| leaves.swap_remove(rng.usize(..leaves.len())));
            if let Some((leaf, _, column)) = old.as_ref().filter(|_| rng.bool()) {
                workers[leaf.worker()].remove(*column);
            } else {
                let mut table = Table::new(rng.u8(8..=18));
                (0..rng.u8(..12)).for_each(|_| table.insert(WordHash::of(&word(&mut rng))));
                let leaf = old.as_ref().map_or(LinkId::new(rng.u16(..3), round, 1), |old| old.0);
                let table = Arc::new(table);
                let column = workers[leaf.worker()].set(old.map(|old| old.2), leaf, table.clone());
                leaves.push((leaf, table, column));
            }

            let text: Vec<_> = (0..rng.u8(..9)).map(|_| word(&mut rng)).collect();
            let keywords = Keywords::new(&text.join(" "), None);
            let matching = leaves.iter().filter(|(_, table, _)| keywords.match_table(table));
            let mut expected: Vec<_> = matching.map(|leaf| leaf.0).collect();
            let mut found = Vec::new();
            index.for_each_match(&keywords, |worker, matches| {
                let agrees =
                    |leaf: &&Leaf| leaf.finer_table().is_none_or(|table| keywords.match_table(table));
                found.extend(workers[worker].named_by(matches).filter(agrees).map(|leaf| leaf.link));
            });
            expected.sort();
            found.sort();
            assert_eq!(found, expected, "round {round}");
        }
        assert!(leaves.len() > 512, "more than one group");
        let mut union = Table::new(LEAF_TABLE_BITS);
        leaves.iter().filter(|(leaf, ..)| leaf.worker() == 1).for_each(|(_, table, _)| union.merge(table));
        assert_eq!(workers[1].union(), union);

        leaves.into_iter().for_each(|(leaf, _, column)| workers[leaf.worker()].remove(column));
        assert!(index.is_empty());
    }
}
