//! A ring of bytes, counted in the budget.

use std::collections::VecDeque;
use std::sync::Arc;

use super::budget::{Budget, Lease, worth_keeping};

/// A ring's content, in order. The second part is empty unless it wraps.
pub type Parts<'a> = [&'a [u8]; 2];

/// It grows with what it is given, and shrinks when that room goes unused.
#[derive(Debug)]
pub struct Ring {
    bytes: VecDeque<u8>,
    lease: Lease,
    /// The most that it has held since the last [`Ring::trim`].
    peak: usize,
}

fn capacity_for(len: usize) -> usize {
    if len == 0 { 0 } else { len.next_power_of_two().max(256) }
}

impl Ring {
    pub fn new(budget: &Arc<Budget>) -> Ring {
        Ring { bytes: VecDeque::new(), lease: Lease::new(budget), peak: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        let needed = self.len() + bytes.len();
        self.peak = self.peak.max(needed);
        if needed > self.bytes.capacity() {
            self.grow(needed);
        }
        self.bytes.extend(bytes);
    }

    #[cold]
    fn grow(&mut self, needed: usize) {
        self.bytes.reserve_exact(capacity_for(needed) - self.len());
        self.lease.set(self.bytes.capacity());
    }

    #[inline]
    pub fn slices(&self) -> Parts<'_> {
        self.bytes.as_slices().into()
    }

    /// The content in one piece, which may take moving it.
    pub fn contiguous(&mut self) -> &[u8] {
        self.bytes.make_contiguous()
    }

    /// Removes the oldest `len` bytes.
    #[inline]
    pub fn consume(&mut self, len: usize) {
        if len == self.len() {
            // Starting over keeps a link that keeps up on the same few cache lines.
            self.bytes.clear();
        } else {
            self.bytes.drain(..len);
        }
    }

    /// Gives back what has not been needed since the last call.
    pub fn trim(&mut self) {
        let needed = std::mem::replace(&mut self.peak, self.bytes.len());
        self.bytes.shrink_to(worth_keeping(self.bytes.capacity(), capacity_for(needed)));
        self.lease.set(self.bytes.capacity());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_like_a_vector_and_accounts_for_its_memory() {
        for seed in 0..200 {
            let (mut rng, budget) = (fastrand::Rng::with_seed(seed), Budget::new(1 << 20, 1));
            let (mut ring, mut model) = (Ring::new(&budget), Vec::new());
            for _ in 0..300 {
                let len = rng.usize(..3000);
                match rng.u8(..10) {
                    0..5 => {
                        let start = model.len();
                        model.extend((0..len).map(|_| rng.u8(..)));
                        ring.push(&model[start..]);
                    }
                    5..8 => ring.consume(model.drain(..len.min(model.len())).len()),
                    8 => assert_eq!(ring.contiguous(), model, "seed {seed}"),
                    _ => ring.trim(),
                }
                assert_eq!(ring.slices().concat(), model, "seed {seed}");
                assert_eq!(ring.slices()[0].is_empty(), model.is_empty(), "seed {seed}");
                assert_eq!(budget.used(), ring.bytes.capacity(), "seed {seed}");
            }
            drop(ring);
            assert_eq!(budget.used(), 0, "seed {seed}");
        }
    }
}
