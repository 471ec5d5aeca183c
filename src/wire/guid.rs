//! The two 16-byte identifiers.

use std::fmt;
use std::str::FromStr;

use data_encoding::{BASE32_NOPAD, HEXLOWER_PERMISSIVE};

use super::Malformed;

/// Names one request and the replies to it.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Guid(pub [u8; 16]);

impl Guid {
    /// Makes a GUID from random bits, marked as modern servents mark theirs.
    pub fn from_random(bits: u128) -> Guid {
        let mut bytes = bits.to_le_bytes();
        bytes[8] = 0xFF;
        bytes[15] = 0;
        Guid(bytes)
    }
}

impl fmt::Debug for Guid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        HEXLOWER_PERMISSIVE.encode_write(&self.0, f)
    }
}

/// Names a servent in its hits, so that pushes can find it.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ServentId(pub [u8; 16]);

impl fmt::Display for ServentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        HEXLOWER_PERMISSIVE.encode_write(&self.0, f)
    }
}

impl fmt::Debug for ServentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Accepts 32 hex digits or 26 base32 characters, in either case.
impl FromStr for ServentId {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let bytes = match text.len() {
            26 => BASE32_NOPAD.decode(text.to_ascii_uppercase().as_bytes()),
            _ => HEXLOWER_PERMISSIVE.decode(text.as_bytes()),
        };
        let id = bytes.ok().and_then(|bytes| bytes.try_into().ok());
        id.map(ServentId).ok_or(Malformed("servent id"))
    }
}
