//! A link's bytes whose order is final: its ring, and deflate before that if the link has it.

use std::sync::Arc;

use super::Budget;
use super::deflate::{History, Packer, ZLIB_HEADER};
use super::ring::{Parts, Ring};

#[derive(Debug)]
pub(super) struct Output {
    ring: Ring,
    /// The ring is the worker's, and the worker has this link's.
    borrowed: bool,
    /// `None` on a plain link.
    history: Option<History>,
}

impl Output {
    pub fn new(budget: &Arc<Budget>) -> Output {
        Output { ring: Ring::new(budget), borrowed: false, history: None }
    }

    /// Adds bytes that are not messages.
    pub fn put_raw(&mut self, bytes: &[u8]) {
        self.ring.push(bytes);
    }

    /// Compresses everything from here on.
    pub fn start_deflate(&mut self) {
        self.ring.push(&ZLIB_HEADER);
        self.history = Some(History::default());
    }

    pub fn is_deflated(&self) -> bool {
        self.history.is_some()
    }

    /// Swaps an empty ring for the worker's. Links that keep up are filled and written one after
    /// another, so they all use the same memory, and it stays in the cache.
    #[inline]
    pub fn borrow_ring(&mut self, hot: &mut Ring) {
        if self.ring.is_empty() && !self.borrowed {
            std::mem::swap(&mut self.ring, hot);
            self.borrowed = true;
        }
    }

    /// Swaps back, once all has been written.
    #[inline]
    pub fn return_ring(&mut self, hot: &mut Ring) {
        if self.ring.is_empty() && self.borrowed {
            std::mem::swap(&mut self.ring, hot);
            self.borrowed = false;
        }
    }

    /// Adds messages. [`Output::flush`] must follow before the packer serves another link.
    #[inline]
    pub fn put(&mut self, packer: &mut Packer, messages: &[u8]) {
        if self.is_deflated() { packer.stage(messages) } else { self.ring.push(messages) }
    }

    #[inline]
    pub fn flush(&mut self, packer: &mut Packer) {
        if let Some(history) = &mut self.history {
            packer.pack(history, &mut self.ring);
        }
    }

    /// The bytes in the ring.
    #[inline]
    pub fn len(&self) -> usize {
        self.ring.len()
    }

    #[inline]
    pub fn parts(&self) -> Parts<'_> {
        self.ring.slices()
    }

    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.ring.consume(len);
    }

    pub fn trim(&mut self) {
        self.ring.trim();
    }
}
