//! Files named by their SHA-1 (the HUGE extension).

use std::fmt;
use std::str::FromStr;

use data_encoding::{BASE32_NOPAD, HEXLOWER_PERMISSIVE};

use super::Malformed;

const PREFIX: &[u8; 9] = b"urn:sha1:";

/// A file's SHA-1. It displays as `urn:sha1:` and 32 base32 characters.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Sha1Urn(pub [u8; 20]);

impl Sha1Urn {
    /// Reads the data of GGEP `H`: a SHA-1, or one with a Tiger root behind it.
    pub(super) fn from_ggep(data: &[u8]) -> Option<Sha1Urn> {
        let [1 | 2, hash @ ..] = data else { return None };
        hash.first_chunk().copied().map(Sha1Urn)
    }

    /// Reads `urn:sha1:` with base32 or hex, or the SHA-1 of a `urn:bitprint:`, in either case.
    pub fn parse(text: &[u8]) -> Option<Sha1Urn> {
        let digits = strip_prefix(text, PREFIX).or_else(|| {
            let bitprint = strip_prefix(text, b"urn:bitprint:")?;
            bitprint.split(|&byte| byte == b'.').next()
        })?;
        let mut hash = [0; 20];
        if let Ok(mut base32) = <[u8; 32]>::try_from(digits) {
            base32.make_ascii_uppercase();
            BASE32_NOPAD.decode_mut(&base32, &mut hash).ok()?;
        } else {
            let hex = <&[u8; 40]>::try_from(digits).ok()?;
            HEXLOWER_PERMISSIVE.decode_mut(hex, &mut hash).ok()?;
        }
        Some(Sha1Urn(hash))
    }

    /// The displayed form, without allocating.
    pub fn to_ascii(self) -> [u8; 41] {
        let mut text = [0; 41];
        let (prefix, digits) = text.split_at_mut(PREFIX.len());
        prefix.copy_from_slice(PREFIX);
        BASE32_NOPAD.encode_mut(&self.0, digits);
        text
    }
}

fn strip_prefix<'a>(text: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix).then_some(rest)
}

impl FromStr for Sha1Urn {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        Sha1Urn::parse(text.as_bytes()).ok_or(Malformed("SHA-1 URN"))
    }
}

impl fmt::Display for Sha1Urn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from_utf8_lossy(&self.to_ascii()))
    }
}

impl fmt::Debug for Sha1Urn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
