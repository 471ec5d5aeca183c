//! A link's bytes whose order is final: its ring, and deflate before that if the link has it.

use std::sync::Arc;

use super::Budget;
use super::deflate::{History, Packer, ZLIB_HEADER};
use super::ring::{Parts, Ring};

#[derive(Debug)]
pub(super) struct Output {
    ring: Ring,
    /// `None` on a plain link.
    history: Option<History>,
}

impl Output {
    pub fn new(budget: &Arc<Budget>) -> Output {
        Output { ring: Ring::new(budget), history: None }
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
