//! The bytes on their way to one socket.

use std::collections::VecDeque;
use std::sync::Arc;

use super::budget::{Budget, Lease};

const SMALLEST: usize = 512;

/// A ring of bytes that grows and shrinks under the [`Budget`].
#[derive(Debug)]
pub struct Ring {
    bytes: VecDeque<u8>,
    lease: Lease,
    /// The most that it has held since the last [`Ring::trim`].
    peak: usize,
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

    /// Makes room for `extra` more bytes, if the budget allows.
    #[inline]
    pub fn reserve(&mut self, extra: usize) -> bool {
        let needed = self.len() + extra;
        self.peak = self.peak.max(needed);
        needed <= self.bytes.capacity() || self.grow(needed)
    }

    #[cold]
    fn grow(&mut self, needed: usize) -> bool {
        let capacity = needed.next_power_of_two().max(SMALLEST);
        let granted = self.lease.grow_to(capacity);
        if granted {
            self.bytes.reserve_exact(capacity - self.len());
        }
        granted
    }

    /// Appends bytes for which room has been reserved.
    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        debug_assert!(self.len() + bytes.len() <= self.bytes.capacity(), "push without reserve");
        self.bytes.extend(bytes);
    }

    /// The content, in order. The second part is empty unless it wraps.
    #[inline]
    pub fn slices(&self) -> [&[u8]; 2] {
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
        let capacity = if needed == 0 { 0 } else { (4 * needed).next_power_of_two().max(SMALLEST) };
        if capacity < self.bytes.capacity() {
            self.bytes.shrink_to(capacity);
            self.lease.shrink_to(capacity);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_like_a_vector_and_accounts_for_its_memory() {
        const LIMIT: usize = 64 * 1024;
        for seed in 0..200 {
            let (mut rng, budget) = (fastrand::Rng::with_seed(seed), Budget::new(LIMIT));
            let (mut ring, mut model) = (Ring::new(&budget), Vec::new());
            for _ in 0..300 {
                let len = rng.usize(..3000);
                match rng.u8(..10) {
                    0..5 if ring.reserve(len) => {
                        let start = model.len();
                        model.extend((0..len).map(|_| rng.u8(..)));
                        ring.push(&model[start..]);
                    }
                    0..5 => assert!(model.len() + len > LIMIT / 2, "seed {seed}: refused with room to spare"),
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
