//! Bye, the last message on a link.

use super::reader::{Malformed, Reader};

/// Why a link is being closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByeCode(pub u16);

impl ByeCode {
    pub const SHUTDOWN: ByeCode = ByeCode(200);
    /// Nothing is wrong, but the sender prefers another neighbour.
    pub const REPLACED: ByeCode = ByeCode(201);
    pub const OVERSIZED: ByeCode = ByeCode(400);
    pub const STALLED: ByeCode = ByeCode(405);
    pub const SILENT: ByeCode = ByeCode(406);
    pub const ALREADY_LINKED: ByeCode = ByeCode(409);
    pub const BAD_QRP: ByeCode = ByeCode(413);
    pub const LEAF_RELAYED: ByeCode = ByeCode(414);
    pub const HOSTILE: ByeCode = ByeCode(415);
    pub const BAD_STREAM: ByeCode = ByeCode(501);
    pub const QUEUE_FULL: ByeCode = ByeCode(502);
}

/// A Bye's payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bye<'a> {
    pub code: ByeCode,
    pub reason: &'a [u8],
}

impl<'a> Bye<'a> {
    pub fn parse(payload: &'a [u8]) -> Result<Bye<'a>, Malformed> {
        let mut reader = Reader::new(payload, "Bye");
        let code = ByeCode(reader.u16()?);
        Ok(Bye { code, reason: reader.until_nul().unwrap_or(reader.rest) })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.code.0.to_le_bytes());
        out.extend_from_slice(self.reason);
        out.push(0);
    }
}
