//! The field load's words, tables and queries: what a deployed ultrapeer is assumed to see.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use filbert::wire::qrp::{Table, WordHash};

use super::deck::{Deck, TABLE_BITS};
use super::plan::{Plan, table_of};

pub const LEAVES: usize = 300;
pub const WRITE_EVERY: Duration = Duration::from_millis(10);
const VOCABULARY: usize = 30_000;
/// The word of rank r is drawn in proportion to 1 / (r + this).
const RANK_OFFSET: f64 = 200.0;
const DRAWS_PER_LEAF: usize = 400;
const DRAWS_PER_ULTRAPEER: usize = 13_000;
/// A longer run repeats its texts.
const MAX_DECK: u64 = 1 << 19;
/// Queries times links. A deck takes a bit and a half for each.
const MAX_DECK_BITS: u64 = 1 << 30;

pub struct Field {
    /// The commonest first.
    words: Vec<String>,
    /// For each rank, the weight of the words up to it.
    weights: Vec<f64>,
    rng: Rng,
}

impl Field {
    pub fn new(seed: u64) -> Field {
        let mut rng = Rng::with_seed(seed);
        let mut known = HashSet::new();
        let words = std::iter::repeat_with(|| word(&mut rng)).filter(|word| known.insert(word.clone()));
        let words = words.take(VOCABULARY).collect();
        let weights = (1..=VOCABULARY).scan(0.0, |sum, rank| {
            *sum += 1.0 / (rank as f64 + RANK_OFFSET);
            Some(*sum)
        });
        Field { words, weights: weights.collect(), rng }
    }

    pub fn leaf_tables(&mut self, count: usize) -> Arc<[Table]> {
        self.tables(count, DRAWS_PER_LEAF, Field::popular_rank)
    }

    pub fn ultrapeer_tables(&mut self, count: usize) -> Arc<[Table]> {
        self.tables(count, DRAWS_PER_ULTRAPEER, |field| field.rng.usize(..VOCABULARY))
    }

    /// Queries for a stream of `count`, routed among the links of `plan`.
    pub fn deck(&mut self, plan: &Plan, count: u64) -> Deck {
        let most = MAX_DECK.min(MAX_DECK_BITS / plan.link_count() as u64);
        Deck::new(plan, (0..count.clamp(1, most)).map(|_| (self.ttl(), self.text())))
    }

    fn tables(&mut self, count: usize, draws: usize, rank: fn(&mut Field) -> usize) -> Arc<[Table]> {
        let table = |_| {
            let ranks: Vec<usize> = (0..draws).map(|_| rank(self)).collect();
            table_of(ranks.iter().map(|&rank| self.words[rank].as_str()))
        };
        (0..count).map(table).collect()
    }

    fn popular_rank(&mut self) -> usize {
        let point = self.rng.f64() * self.weights[VOCABULARY - 1];
        self.weights.partition_point(|&weight| weight < point)
    }

    fn ttl(&mut self) -> u8 {
        match self.rng.u32(..1_000) {
            ..860 => 1,
            860..995 => 2,
            995.. => 3,
        }
    }

    /// No two of its words share a slot, since servents differ on whether those count once or twice.
    fn text(&mut self) -> String {
        let (count, mut slots) = (self.rng.usize(2..=4), arrayvec::ArrayVec::<_, 4>::new());
        let mut text = String::with_capacity(36);
        while slots.len() < count {
            let rank = self.popular_rank();
            let slot = WordHash::of(&self.words[rank]).slot(TABLE_BITS);
            if !slots.contains(&slot) {
                slots.push(slot);
                text.push_str(&self.words[rank]);
                text.push(' ');
            }
        }
        text.pop();
        text
    }
}

/// Three or four syllables of two letters.
pub fn word(rng: &mut Rng) -> String {
    let syllables = rng.usize(3..=4);
    let letter = |letters: &[u8]| char::from(letters[rng.usize(..letters.len())]);
    [&b"bcdfghklmnprstvw"[..], b"aeiou"].into_iter().cycle().take(2 * syllables).map(letter).collect()
}

#[cfg(test)]
mod tests {
    use filbert::wire::HEADER_LEN;

    use super::*;
    use crate::traffic::plan::Habits;

    #[test]
    fn a_query_has_about_58_bytes_and_four_or_five_receivers() {
        let (mut field, mut plan) = (Field::new(1), Plan::default());
        plan.add(
            "leaves",
            LEAVES,
            Habits { leaf: true, tables: field.leaf_tables(LEAVES), ..Habits::default() },
        );
        plan.add("ultrapeers", 32, Habits { tables: field.ultrapeer_tables(32), ..Habits::default() });
        let deck = field.deck(&plan, 10_000);
        let mean = |of: &dyn Fn(u64) -> usize| (0..10_000).map(of).sum::<usize>() as f64 / 10_000.0;
        let bytes = mean(&|sequence| HEADER_LEN + deck.payload(sequence).len());
        let receivers = mean(&|sequence| deck.receivers(sequence).len());
        let for_leaves_only = mean(&|sequence| usize::from(deck.ttl_and_hops(sequence) == (1, 3)));
        assert!((57.5..58.5).contains(&bytes), "{bytes}");
        assert!((4.0..5.0).contains(&receivers), "{receivers}");
        assert!((0.85..0.87).contains(&for_leaves_only), "{for_leaves_only}");
    }
}
