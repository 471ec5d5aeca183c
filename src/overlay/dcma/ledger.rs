//! One worker's count of the copies that each link carried.

use std::mem;
use std::ops::AddAssign;

use crate::base::link_id::LinkId;

/// Room for the other workers' links. One that doesn't fit only looks more useful than it is.
const FOREIGN_LINKS: usize = 256;
const PROBES: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Tally {
    pub first: u64,
    pub later: u64,
    /// First copies that another link went on to repeat.
    pub repeated: u64,
    pub own: u64,
}

impl Tally {
    pub fn received(self) -> u64 {
        self.first + self.later
    }

    pub fn received_alone(self) -> u64 {
        self.first.saturating_sub(self.repeated)
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, more: Tally) {
        self.first += more.first;
        self.later += more.later;
        self.repeated += more.repeated;
        self.own += more.own;
    }
}

/// Counts for [`Dcma`](super::Dcma). Only [`Ledger::open`] allocates.
#[derive(Debug, Default)]
pub struct Ledger {
    slots: Vec<Option<(LinkId, Tally)>>,
    /// `repeated` for the other workers' links, as an open hash table.
    foreign: Vec<(LinkId, u64)>,
    has_foreign: bool,
    own_requests: u64,
}

impl Ledger {
    pub fn open(&mut self, link: LinkId) {
        self.foreign.resize(FOREIGN_LINKS, (LinkId::LOCAL, 0));
        if self.slots.len() <= link.slot() {
            self.slots.resize(link.slot() + 1, None);
        }
        self.slots[link.slot()] = Some((link, Tally::default()));
    }

    pub fn close(&mut self, link: LinkId) {
        if self.tally(link).is_some() {
            self.slots[link.slot()] = None;
        }
    }

    #[inline]
    pub fn first_copy(&mut self, link: LinkId) {
        if let Some(tally) = self.tally(link) {
            tally.first += 1;
        }
    }

    /// Counts a duplicate, whether it came or BONCHI withheld it.
    /// With a request's second copy, `sole_carrier` is the link that brought the first.
    #[inline]
    pub fn later_copy(&mut self, link: LinkId, sole_carrier: Option<LinkId>) {
        if let Some(tally) = self.tally(link) {
            tally.later += 1;
        }
        // A link that repeats itself is still the only carrier.
        if let Some(first) = sole_carrier.filter(|&first| first != link && first != LinkId::LOCAL) {
            match self.tally(first) {
                Some(tally) => tally.repeated += 1,
                None => self.repeat_foreign(first),
            }
        }
    }

    /// Begins a request of our own; [`Ledger::own_copy`] follows for each link that it takes.
    pub fn own_request(&mut self) {
        self.own_requests += 1;
    }

    pub fn own_copy(&mut self, link: LinkId) {
        if let Some(tally) = self.tally(link) {
            tally.own += 1;
        }
    }

    /// Hands over and clears the tallies, and returns the number of our own requests.
    pub(super) fn drain(&mut self, mut each: impl FnMut(LinkId, Tally)) -> u64 {
        for (link, tally) in self.slots.iter_mut().flatten() {
            each(*link, mem::take(tally));
        }
        if mem::take(&mut self.has_foreign) {
            for (link, repeated) in self.foreign.iter_mut().filter(|(_, repeated)| *repeated > 0) {
                each(*link, Tally { repeated: mem::take(repeated), ..Tally::default() });
            }
        }
        mem::take(&mut self.own_requests)
    }

    #[inline]
    fn tally(&mut self, link: LinkId) -> Option<&mut Tally> {
        match self.slots.get_mut(link.slot()) {
            Some(Some((id, tally))) if *id == link => Some(tally),
            _ => None,
        }
    }

    fn repeat_foreign(&mut self, link: LinkId) {
        let home = (link.to_bits().wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 56) as usize;
        for probe in home..home + PROBES {
            if let Some(entry) = self.foreign.get_mut(probe % FOREIGN_LINKS)
                && (entry.0 == link || entry.1 == 0)
            {
                *entry = (link, entry.1 + 1);
                self.has_foreign = true;
                return;
            }
        }
    }
}
