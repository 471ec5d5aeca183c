//! From terms to the names that have them.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::ops::Range;

use arrayvec::ArrayVec;
use foldhash::{fast, quality};

use super::terms::{self, Words};

/// More terms of one query than these add nothing worth the work.
const MAX_TERMS: usize = 64;
/// The seeks that one query may cost a worker. Only words that are each in thousands of names, and
/// seldom in the same one, get this far.
const MAX_SEEKS: usize = 16 * 1024;

#[derive(Debug)]
pub struct Index {
    /// A term is kept as its 64-bit hash. Peers only look up, so they cannot crowd a bucket.
    lists: HashMap<u64, Range<u32>, fast::FixedState>,
    /// All lists end to end, each holding positions of names in ascending order.
    positions: Vec<u32>,
}

fn key(term: &str) -> u64 {
    quality::FixedState::default().hash_one(term)
}

/// Calls `each` once for every term of every name, with the term's key and the name's position.
fn for_each_term(names: &Words, mut each: impl FnMut(u64, u32)) {
    let mut keys = Vec::new();
    for (position, words) in (0..).zip(names.iter()) {
        terms::of_name(words, |term| keys.push(key(term)));
        keys.sort_unstable();
        keys.dedup();
        keys.drain(..).for_each(|key| each(key, position));
    }
}

impl Index {
    /// Measures the lists and then fills them, so that building takes little more memory than the result.
    pub fn new(names: &Words) -> Index {
        let mut lists = HashMap::<u64, Range<u32>, _>::default();
        for_each_term(names, |key, _| lists.entry(key).or_default().end += 1);

        let mut total = 0;
        for list in lists.values_mut() {
            (*list, total) = (total..total, total + list.end);
        }
        let mut positions = vec![0; total as usize];
        for_each_term(names, |key, position| {
            let list = lists.get_mut(&key).expect("every term has been counted");
            positions[list.end as usize] = position;
            list.end += 1;
        });
        Index { lists, positions }
    }

    /// The positions of the names that have all of `words`, in ascending order.
    pub fn matches(&self, words: &str) -> Intersection<'_> {
        let mut lists = ArrayVec::new();
        for term in terms::of_query(words).take(MAX_TERMS) {
            let Some(list) = self.lists.get(&key(term)) else {
                lists.clear();
                break;
            };
            lists.push(&self.positions[list.start as usize..list.end as usize]);
        }
        lists.sort_unstable_by_key(|list| list.len());
        Intersection { lists, seeks_left: MAX_SEEKS }
    }
}

/// What all lists have in common. The shortest list proposes, and the others let it skip ahead.
pub struct Intersection<'a> {
    lists: ArrayVec<&'a [u32], MAX_TERMS>,
    seeks_left: usize,
}

impl Iterator for Intersection<'_> {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let mut candidate = *self.lists.first()?.first()?;
        let mut agreeing = 0;
        while let Some(list) = self.lists.get_mut(agreeing) {
            self.seeks_left = self.seeks_left.checked_sub(1)?;
            let found = seek(list, candidate)?;
            agreeing = if found == candidate || agreeing == 0 { agreeing + 1 } else { 0 };
            candidate = found;
        }
        self.lists[0].split_off_first();
        Some(candidate as usize)
    }
}

/// Drops what is below `target` from `list` and returns what then comes first. Doubling the stride
/// makes a short skip cheap in a long list.
fn seek(list: &mut &[u32], target: u32) -> Option<u32> {
    let mut stride = 1;
    while list.get(stride).is_some_and(|&position| position < target) {
        stride *= 2;
    }
    let skip = list[..stride.min(list.len())].partition_point(|&position| position < target);
    *list = &list[skip..];
    list.first().copied()
}
