//! How far one link's handshake has come.

use crate::wire::handshake::{Block, MAX_HANDSHAKE, block_len};

#[derive(Debug)]
pub(in crate::node) enum Stage {
    /// It called, and we wait for its first block.
    Connect,
    /// We accepted this first block, and wait for its last.
    Confirm(Vec<u8>),
    /// We called, and wait for its answer.
    Answer { spoke_04: bool },
    /// The driver is shaking hands in TLS: after the blocks, or with `None` before them.
    Tls(Option<Agreement>),
}

/// What the blocks have settled.
#[derive(Debug)]
pub(in crate::node) struct Agreement {
    /// All of the neighbour's headers.
    pub theirs: Block,
    pub we_deflate: bool,
    pub upgrades: bool,
}

impl Agreement {
    pub fn of_04(theirs: Block) -> Agreement {
        Agreement { theirs, we_deflate: false, upgrades: false }
    }
}

#[derive(Debug)]
pub(in crate::node) struct Handshake {
    pub stage: Stage,
    /// The block that is arriving.
    pub buffer: Vec<u8>,
    /// What is left of the handshake's size limit.
    room: usize,
}

impl Handshake {
    pub fn new(stage: Stage) -> Handshake {
        Handshake { stage, buffer: Vec::new(), room: MAX_HANDSHAKE }
    }

    /// Whether the peer has said nothing to our 0.6 call.
    pub fn is_unanswered(&self) -> bool {
        matches!(self.stage, Stage::Answer { spoke_04: false }) && self.buffer.is_empty()
    }

    /// Takes from `bytes` up to the end of a block, and returns the block once it is whole.
    pub fn take_block(&mut self, bytes: &mut &[u8]) -> Result<Option<Vec<u8>>, &'static str> {
        let before = self.buffer.len();
        self.buffer.extend_from_slice(&bytes[..bytes.len().min(self.room - before)]);
        let start = &self.buffer[..self.buffer.len().min(8)];
        if !b"GNUTELLA".starts_with(start) {
            return Err("not a Gnutella handshake");
        }
        let Some(len) = block_len(&self.buffer, before) else {
            *bytes = &[];
            return if self.buffer.len() < self.room {
                Ok(None)
            } else {
                Err("the handshake is over 16 KiB")
            };
        };
        *bytes = &bytes[len - before..];
        self.room -= len;
        self.buffer.truncate(len);
        Ok(Some(std::mem::take(&mut self.buffer)))
    }
}
