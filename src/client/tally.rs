//! Which results of a search are new, and how many of them count towards ending it.
//!
//! An ultrapeer stops spreading a query once the searcher reports enough results. So the count that
//! we report must be one that a servent which answers everything with junk can't raise.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::net::SocketAddr;

use super::Found;
use super::question::Question;
use crate::wire::ServentId;

/// What a flood of hits may cost in memory, and the part of that which one source may fill.
pub const MAX_RESULTS: usize = 10_000;
const MAX_FROM_ONE: usize = MAX_RESULTS / 10;

#[derive(Debug, Default)]
pub struct Tally {
    seen: HashSet<(ServentId, u32)>,
    /// A source can claim any id and any address, so results count as one source's if either agrees.
    by_id: Sources<ServentId>,
    by_address: Sources<SocketAddr>,
}

#[derive(Debug)]
struct Sources<K>(HashMap<K, Given>);

#[derive(Clone, Copy, Debug, Default)]
struct Given {
    results: usize,
    matching: usize,
}

impl Tally {
    /// Records a result. False if it has come before, or there is no room for it.
    pub fn admit(&mut self, found: &Found, question: &Question) -> bool {
        let has_room = self.seen.len() < MAX_RESULTS
            && self.by_id.has_room(&found.servent)
            && self.by_address.has_room(&found.source);
        if !has_room || !self.seen.insert((found.servent, found.index)) {
            return false;
        }
        let matches = question.is_answered_by(found);
        self.by_id.add(found.servent, matches);
        self.by_address.add(found.source, matches);
        true
    }

    pub fn results(&self) -> usize {
        self.seen.len()
    }

    /// The results that match the question. The source that gave most counts only as much as the
    /// runner-up, so that it can't end the search alone.
    pub fn counted(&self) -> usize {
        self.by_id.counted().min(self.by_address.counted())
    }
}

impl<K> Default for Sources<K> {
    fn default() -> Sources<K> {
        Sources(HashMap::new())
    }
}

impl<K: Eq + Hash> Sources<K> {
    fn has_room(&self, source: &K) -> bool {
        self.0.get(source).is_none_or(|given| given.results < MAX_FROM_ONE)
    }

    fn add(&mut self, source: K, matches: bool) {
        let given = self.0.entry(source).or_default();
        given.results += 1;
        given.matching += usize::from(matches);
    }

    fn counted(&self) -> usize {
        let (mut total, mut most, mut runner_up) = (0, 0, 0);
        for given in self.0.values() {
            total += given.matching;
            runner_up = runner_up.max(most.min(given.matching));
            most = most.max(given.matching);
        }
        total - most + runner_up
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{FileRecord, Offer, Responder, Sha1Urn};

    /// Offers `count` files of this name from the servent with this id at this port.
    fn offer(tally: &mut Tally, id: u8, port: u16, name: &str, count: u32) {
        let (addr, servent) = (([127, 0, 0, 1], port).into(), ServentId([id; 16]));
        let question = Question::parse("Harbour KÖLN").unwrap();
        for index in 0..count {
            let file = FileRecord { index, size: 1, name, urn: Sha1Urn([id; 20]) };
            let mut payload = Vec::new();
            Responder { addr, servent, speed_kbps: 0, needs_push: false }.write_hit(&mut payload, &[file]);
            tally.admit(&Found::all_in(&payload, addr.ip()).next().unwrap(), &question);
        }
    }

    #[test]
    fn only_results_with_all_the_words_count() {
        let mut tally = Tally::default();
        for (id, name) in [(1, "harbour.ogg"), (2, "junk"), (3, "Koln_harbours.ogg"), (4, "köln harbour")] {
            offer(&mut tally, id, id.into(), name, 30);
        }
        assert_eq!((tally.results(), tally.counted()), (120, 60));
    }

    #[test]
    fn a_word_may_be_in_the_folder_or_spelt_as_people_type_it() {
        let (addr, servent) = (([127, 0, 0, 1], 1).into(), ServentId([1; 16]));
        let file = Offer::from(FileRecord { index: 1, size: 1, name: "01 Intro.ogg", urn: Sha1Urn([1; 20]) });
        let mut payload = Vec::new();
        let responder = Responder { addr, servent, speed_kbps: 0, needs_push: false };
        responder.write_offers(&mut payload, &[file.with_path("Pale Herons/Søren's Harbour")], &[]);
        let found = Found::all_in(&payload, addr.ip()).next().unwrap();
        let answers = |words| Question::parse(words).unwrap().is_answered_by(&found);
        assert_eq!(["pale herons", "sorens intro", "harbour outro"].map(answers), [true, true, false]);
    }

    #[test]
    fn one_source_cannot_end_a_search_or_fill_it() {
        let mut tally = Tally::default();
        offer(&mut tally, 1, 1, "köln harbour", 2000);
        assert_eq!((tally.results(), tally.counted()), (MAX_FROM_ONE, 0));
        offer(&mut tally, 2, 2, "köln harbour", 3);
        assert_eq!(tally.counted(), 6);

        let mut tally = Tally::default();
        (1..=60).for_each(|id| offer(&mut tally, id, 1, "köln harbour", 1));
        assert_eq!((tally.results(), tally.counted()), (60, 0));
    }
}
