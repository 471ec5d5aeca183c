//! One copy of what a worker is about to write, for all its links.
//!
//! A socket that keeps up is written straight from here, while the bytes are still in the cache.
//! Only what it refuses is copied into the link's ring.

use std::ops::Range;
use std::sync::Arc;

use arrayvec::ArrayVec;

use super::{Budget, Ring};

/// Beyond this a shelf has left the cache, and bytes go to the rings after all.
const MAX_SHELF: usize = 1024 * 1024;
/// Copying many short spans is cheaper than having the kernel gather them.
const MAX_SPANS: usize = 10;

/// What to write next, in order. The empty parts come last.
pub type Parts<'a> = [&'a [u8]; 2 + MAX_SPANS];

/// Each form has a shelf of its own, so that the runs that one link takes lie side by side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shelf {
    Plain,
    /// Queries with path stacks.
    Stacked,
    /// What is for one link alone, and must not overtake its runs.
    Private,
}

/// Where some bytes lie in the [`Spool`].
#[derive(Clone, Copy, Debug)]
pub struct Span {
    shelf: Shelf,
    start: u32,
    end: u32,
}

impl Span {
    #[inline]
    pub fn part(self, within: Range<usize>) -> Span {
        Span { start: self.start + within.start as u32, end: self.start + within.end as u32, ..self }
    }

    #[inline]
    fn len(self) -> usize {
        (self.end - self.start) as usize
    }
}

#[derive(Debug, Default)]
pub struct Spool([Vec<u8>; 3]);

impl Spool {
    /// `None` if there is no room.
    #[inline]
    pub fn add(&mut self, shelf: Shelf, bytes: &[u8]) -> Option<Span> {
        let held = &mut self.0[shelf as usize];
        let (start, end) = (held.len(), held.len() + bytes.len());
        (end <= MAX_SHELF).then(|| {
            held.extend_from_slice(bytes);
            Span { shelf, start: start as u32, end: end as u32 }
        })
    }

    #[inline]
    fn get(&self, span: Span) -> &[u8] {
        &self.0[span.shelf as usize][span.start as usize..span.end as usize]
    }

    /// Every link must have settled first.
    pub fn clear(&mut self) {
        self.0.iter_mut().for_each(Vec::clear);
    }
}

/// One link's bytes whose order is final: its ring, and then spans for which the ring keeps room.
#[derive(Debug)]
pub(super) struct Unwritten {
    ring: Ring,
    /// The length of the spans together.
    spooled: usize,
    spans: ArrayVec<Span, MAX_SPANS>,
}

impl Unwritten {
    pub fn new(budget: &Arc<Budget>) -> Unwritten {
        Unwritten { ring: Ring::new(budget), spooled: 0, spans: ArrayVec::new() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.ring.len() + self.spooled
    }

    /// Makes room for `extra` more bytes, if the budget allows.
    #[inline]
    pub fn reserve(&mut self, extra: usize) -> bool {
        self.ring.reserve(self.spooled + extra)
    }

    /// Appends a copy of bytes for which room has been reserved.
    #[inline]
    pub fn push(&mut self, spool: &mut Spool, bytes: &[u8]) {
        if self.spooled > 0
            && !self.spans.is_full()
            && let Some(span) = spool.add(Shelf::Private, bytes)
        {
            self.push_span(spool, span);
        } else {
            self.settle(spool);
            self.ring.push(bytes);
        }
    }

    /// Like [`Unwritten::push`], without the copy.
    #[inline]
    pub fn push_span(&mut self, spool: &Spool, span: Span) {
        match self.spans.last_mut() {
            Some(last) if (last.shelf, last.end) == (span.shelf, span.start) => last.end = span.end,
            _ if span.len() == 0 => {}
            _ => {
                if self.spans.is_full() {
                    self.settle(spool);
                }
                self.spans.push(span);
            }
        }
        self.spooled += span.len();
    }

    /// Copies the spans into the ring, so that the spool can be cleared.
    pub fn settle(&mut self, spool: &Spool) {
        self.spans.drain(..).for_each(|span| self.ring.push(spool.get(span)));
        self.spooled = 0;
    }

    #[inline]
    pub fn parts<'a>(&'a self, spool: &'a Spool) -> Parts<'a> {
        let (mut parts, [first, second]) = (Parts::default(), self.ring.slices());
        (parts[0], parts[1]) = (first, second);
        let in_ring = usize::from(!first.is_empty()) + usize::from(!second.is_empty());
        parts[in_ring..].iter_mut().zip(&self.spans).for_each(|(part, &span)| *part = spool.get(span));
        parts
    }

    /// Removes the oldest `len` bytes.
    #[inline]
    pub fn consume(&mut self, len: usize) {
        let from_ring = len.min(self.ring.len());
        self.ring.consume(from_ring);
        let mut rest = len - from_ring;
        self.spooled -= rest;
        self.spans.retain(|span| {
            let taken = rest.min(span.len());
            (span.start, rest) = (span.start + taken as u32, rest - taken);
            span.len() > 0
        });
    }

    /// Gives back what has not been needed since the last call.
    pub fn trim(&mut self) {
        if self.spooled == 0 {
            self.ring.trim();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_link_writes_its_own_bytes_in_order_wherever_they_lie() {
        for seed in 0..60 {
            let (mut rng, budget) = (fastrand::Rng::with_seed(seed), Budget::new(1 << 30));
            let mut spool = Spool::default();
            let mut links = [(); 3].map(|()| (Unwritten::new(&budget), Vec::new()));
            // Some seeds fill the shelves.
            let longest = if seed % 20 == 0 { MAX_SHELF / 8 } else { 200 };
            for step in 0..300 {
                let mut bytes = vec![0; rng.usize(..longest)];
                rng.fill(&mut bytes);
                let shared = spool.add([Shelf::Plain, Shelf::Stacked][usize::from(rng.u8(..8) == 0)], &bytes);
                for (link, model) in &mut links {
                    let part = if rng.bool() { 0 } else { rng.usize(..=bytes.len()) }..bytes.len();
                    match rng.u8(..20) {
                        0 => link.consume(model.drain(..rng.usize(..=model.len())).len()),
                        1 => link.trim(),
                        choice => {
                            assert!(link.reserve(part.len()));
                            model.extend_from_slice(&bytes[part.clone()]);
                            match shared.filter(|_| choice > 8) {
                                Some(span) => link.push_span(&spool, span.part(part)),
                                None => link.push(&mut spool, &bytes[part]),
                            }
                        }
                    }
                    let parts = link.parts(&spool);
                    assert!(parts.concat() == *model && link.len() == model.len(), "seed {seed}");
                    assert!(parts.is_sorted_by_key(|part| part.is_empty()), "seed {seed}");
                }
                if step % 50 == 0 {
                    links.iter_mut().for_each(|(link, _)| link.settle(&spool));
                    spool.clear();
                }
            }
        }
    }
}
