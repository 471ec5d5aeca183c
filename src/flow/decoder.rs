//! From a link's bytes to its messages, a slice at a time, so that a turn can end part way.

use super::LinkSize;
use super::inflate::{InflateError, Inflater, SLICE};
use crate::base::tick::Tick;
use crate::wire::{ByeCode, Framer, Frames, Oversized};

/// After one of these the stream is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StreamError {
    #[error(transparent)]
    Inflate(#[from] InflateError),
    #[error(transparent)]
    Oversized(#[from] Oversized),
}

impl StreamError {
    pub fn bye_code(self) -> ByeCode {
        match self {
            StreamError::Inflate(_) => ByeCode::BAD_STREAM,
            StreamError::Oversized(_) => ByeCode::OVERSIZED,
        }
    }
}

/// Takes the messages of one read.
pub trait Receiver {
    /// Takes all of these messages.
    fn receive(&mut self, frames: &mut Frames<'_>);

    /// A slice of `len` bytes has been received. Returns whether the link's turn goes on.
    fn end_slice(&mut self, len: usize) -> bool;
}

#[derive(Debug, Default)]
pub struct Decoder {
    inflater: Option<Box<Inflater>>,
    framer: Framer,
    /// Bytes, as they came, that the link's last turn did not get to.
    unread: Vec<u8>,
}

impl Decoder {
    pub(super) fn new(size: LinkSize, deflated: bool) -> Decoder {
        // Leaves are many, and mostly send too little for a message ever to be split.
        let framer = if size == LinkSize::Leaf { Framer::default() } else { Framer::preallocated() };
        Decoder { inflater: deflated.then(|| Box::new(Inflater::new(size))), framer, unread: Vec::new() }
    }

    pub fn is_deflated(&self) -> bool {
        self.inflater.is_some()
    }

    /// The bytes left over from the last turn.
    pub(super) fn unread(&self) -> usize {
        self.unread.len()
    }

    /// Whether a call without input could yield more.
    pub fn has_backlog(&self) -> bool {
        !self.unread.is_empty() || self.inflater.as_ref().is_some_and(|inflater| inflater.has_more())
    }

    /// Gives `receiver` what is left over and then `bytes`, until it ends the turn. Keeps the rest.
    #[inline]
    pub fn decode(
        &mut self,
        now: Tick,
        bytes: &[u8],
        receiver: &mut impl Receiver,
    ) -> Result<(), StreamError> {
        let mut unread = std::mem::take(&mut self.unread);
        if unread.is_empty() {
            unread.extend_from_slice(self.decode_slices(now, bytes, receiver)?);
        } else {
            unread.extend_from_slice(bytes);
            let left = self.decode_slices(now, &unread, receiver)?.len();
            unread.drain(..unread.len() - left);
        }
        self.unread = unread;
        Ok(())
    }

    /// Returns what it did not get to.
    fn decode_slices<'a>(
        &mut self,
        now: Tick,
        mut input: &'a [u8],
        receiver: &mut impl Receiver,
    ) -> Result<&'a [u8], StreamError> {
        while !input.is_empty() || self.has_backlog() {
            let slice = match &mut self.inflater {
                Some(inflater) => inflater.inflate(now, &mut input)?,
                None => input.split_off(..input.len().min(SLICE)).expect("within the input"),
            };
            let framed = self.framer.feed_together(slice, |frames| receiver.receive(frames));
            let goes_on = receiver.end_slice(slice.len());
            framed?;
            if !goes_on {
                break;
            }
        }
        Ok(input)
    }

    /// Gives back the memory that one large message or read took.
    pub fn trim(&mut self) {
        self.framer.shrink();
        self.unread.shrink_to_fit();
    }
}
