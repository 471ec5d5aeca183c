//! Queries prepared before a run, each with the links that routing tables send it to.
//!
//! A stream deals its deck in order, again and again under new GUIDs. Sending a query is then a copy,
//! and checking a delivery a test of one bit. The matching is our own, not the relay's code.

use std::ops::Range;

use filbert::wire::qrp::WordHash;
use filbert::wire::{Query, ggep};

use super::plan::Plan;

/// Every table that the generator sends has 65,536 slots.
pub const TABLE_BITS: u8 = 16;
/// A query's TTL and hops add up to this.
const REACH: u8 = 4;

#[derive(Clone, Debug)]
struct Card {
    payload: Range<u32>,
    receivers: Range<u32>,
}

#[derive(Debug, Default)]
pub struct Deck {
    cards: Vec<Card>,
    /// Apart from the cards, so that checking a delivery reads little memory.
    ttls: Vec<u8>,
    payloads: Vec<u8>,
    /// Each card's links in ascending order. Its sender may be among them.
    receivers: Vec<u32>,
    /// The same by link. A link's deliveries come in batches, which read this nearly in order.
    hands: Vec<Hand>,
}

/// The cards that one link gets.
#[derive(Clone, Debug)]
struct Hand {
    /// One bit for each card.
    cards: Vec<u64>,
    /// For each word of `cards`, the bits that are set before it.
    before: Vec<u32>,
    count: u32,
}

impl Deck {
    /// Takes queries as their TTL and text, which is one to five different words.
    pub fn new(plan: &Plan, queries: impl Iterator<Item = (u8, String)>) -> Deck {
        let (index, mut deck) = (Index::new(plan), Deck::default());
        let mut extensions = Vec::new();
        let mut block = ggep::Writer::new(&mut extensions);
        // What many deployed servents add: audio only, and partial files welcome.
        block.add(b"M", &[0x04]);
        block.add(b"PR", &[]);
        for (ttl, text) in queries {
            let (payload, receivers) = (deck.payloads.len() as u32, deck.receivers.len() as u32);
            Query::new(&text).write(&mut deck.payloads);
            deck.payloads.extend_from_slice(&extensions);
            index.route(ttl, &text, &mut deck.receivers);
            deck.ttls.push(ttl);
            deck.cards.push(Card {
                payload: payload..deck.payloads.len() as u32,
                receivers: receivers..deck.receivers.len() as u32,
            });
        }
        assert!(!deck.cards.is_empty(), "a deck needs a query");
        deck.hands = deck.hands(plan.link_count());
        deck
    }

    fn hands(&self, links: usize) -> Vec<Hand> {
        let words = self.cards.len().div_ceil(64);
        let mut hands = vec![Hand { cards: vec![0; words], before: Vec::new(), count: 0 }; links];
        for card in 0..self.cards.len() {
            for &link in self.receivers(card as u64) {
                hands[link as usize].cards[card / 64] |= 1 << (card % 64);
            }
        }
        for hand in &mut hands {
            for word in &hand.cards {
                hand.before.push(hand.count);
                hand.count += word.count_ones();
            }
        }
        hands
    }

    #[inline]
    fn card(&self, sequence: u64) -> &Card {
        &self.cards[sequence as usize % self.cards.len()]
    }

    /// How many queries it holds.
    pub fn size(&self) -> u64 {
        self.cards.len() as u64
    }

    /// As the query is sent.
    #[inline]
    pub fn ttl_and_hops(&self, sequence: u64) -> (u8, u8) {
        let ttl = self.ttls[sequence as usize % self.ttls.len()];
        (ttl, REACH - ttl)
    }

    pub fn payload(&self, sequence: u64) -> &[u8] {
        let Range { start, end } = self.card(sequence).payload;
        &self.payloads[start as usize..end as usize]
    }

    /// The links that get the query, unless they sent it.
    #[inline]
    pub fn receivers(&self, sequence: u64) -> &[u32] {
        let Range { start, end } = self.card(sequence).receivers;
        &self.receivers[start as usize..end as usize]
    }

    /// Numbers one link's deliveries in order. `None` if the query is not for this link.
    #[inline]
    pub fn delivery(&self, sequence: u64, link: usize) -> Option<u64> {
        let card = sequence as usize % self.cards.len();
        let wanted = self.hands[link].cards[card / 64] >> (card % 64) & 1 != 0;
        wanted.then(|| self.deliveries_before(sequence, link))
    }

    /// How many of the queries before this one are for `link`.
    #[inline]
    pub fn deliveries_before(&self, sequence: u64, link: usize) -> u64 {
        let (hand, size) = (&self.hands[link], self.cards.len() as u64);
        let (deals, card) = (sequence / size, (sequence % size) as usize);
        let in_word = hand.cards[card / 64] & ((1 << (card % 64)) - 1);
        deals * u64::from(hand.count) + u64::from(hand.before[card / 64] + in_word.count_ones())
    }
}

/// Sets of links, as one bit a link.
struct Index {
    /// For each slot, the links whose tables have it.
    slots: Vec<u64>,
    leaves: Vec<u64>,
    ultrapeers: Vec<u64>,
    /// Ultrapeers that sent no table, and so get every query on its last hop.
    tableless: Vec<u64>,
}

impl Index {
    fn new(plan: &Plan) -> Index {
        let width = plan.link_count().div_ceil(64);
        let set = || vec![0; width];
        let mut index =
            Index { slots: vec![0; width << TABLE_BITS], leaves: set(), ultrapeers: set(), tableless: set() };
        for link in 0..plan.link_count() {
            let (column, bit) = (link / 64, 1 << (link % 64));
            let leaf = plan.class_of(link).habits.leaf;
            let role = if leaf { &mut index.leaves } else { &mut index.ultrapeers };
            role[column] |= bit;
            match plan.table(link) {
                Some(table) => table.set_slots().for_each(|slot| index.slots[slot * width + column] |= bit),
                None if leaf => {}
                None => index.tableless[column] |= bit,
            }
        }
        index
    }

    /// A table matches if it has all of one or two words, or all but one of more.
    fn route(&self, ttl: u8, text: &str, receivers: &mut Vec<u32>) {
        let width = self.leaves.len();
        let slots: arrayvec::ArrayVec<usize, 5> =
            text.split(' ').map(|word| WordHash::of(word).slot(TABLE_BITS)).collect();
        for column in 0..width {
            let (mut all, mut all_but_one) = (u64::MAX, u64::MAX);
            for slot in &slots {
                let have = self.slots[slot * width + column];
                all_but_one = all | (all_but_one & have);
                all &= have;
            }
            let matching = if slots.len() < 3 { all } else { all_but_one };
            let mut links = match ttl {
                ..=1 => matching & self.leaves[column],
                2 => matching | self.tableless[column],
                3.. => matching | self.ultrapeers[column],
            };
            while links != 0 {
                receivers.push(column as u32 * 64 + links.trailing_zeros());
                links &= links - 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::traffic::plan::{Habits, table_of};

    #[test]
    fn ttl_and_tables_decide_who_gets_a_query() {
        let mut plan = Plan::default();
        let tables = [table_of(["alpha", "bravo"]), table_of(["alpha"])];
        plan.add("leaves", 2, Habits { leaf: true, tables: tables.clone().into(), ..Habits::default() });
        plan.add("ultrapeers", 2, Habits { tables: tables.into(), ..Habits::default() });
        plan.add("tableless", 1, Habits::default());
        let cases: [(u8, &str, &[u32]); 6] = [
            (1, "alpha", &[0, 1]),
            (1, "alpha bravo", &[0]),
            (1, "charlie alpha bravo", &[0]),
            (1, "alpha bravo charlie delta", &[]),
            (2, "alpha bravo", &[0, 2, 4]),
            (3, "alpha bravo", &[0, 2, 3, 4]),
        ];
        let deck = Deck::new(&plan, cases.iter().map(|&(ttl, text, _)| (ttl, text.to_owned())));
        for (sequence, (_, text, receivers)) in (0..).zip(cases) {
            assert_eq!(deck.receivers(sequence), receivers, "{text}");
        }
        let numbered = (0..12).filter_map(|sequence| Some((sequence, deck.delivery(sequence, 2)?)));
        assert_eq!(numbered.collect::<Vec<_>>(), [(4, 0), (5, 1), (10, 2), (11, 3)]);
    }
}
