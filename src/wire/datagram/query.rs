//! What out-of-band hits and GUESS add to a query.

use std::net::{Ipv4Addr, SocketAddrV4};

use super::{Token, token};
use crate::wire::{Guid, Query};

/// Asks for replies in gtk-gnutella's semi-reliable layer, which we don't read.
const SEMI_RELIABLE: u16 = 0x0100;

/// Where an out-of-band query with this GUID wants its offers.
pub fn return_address(Guid(guid): Guid) -> SocketAddrV4 {
    let [a, b, c, d, .., low, high, _] = guid;
    SocketAddrV4::new(Ipv4Addr::new(a, b, c, d), u16::from_le_bytes([low, high]))
}

pub fn with_return_address(Guid(mut guid): Guid, addr: SocketAddrV4) -> Guid {
    guid[..4].copy_from_slice(&addr.ip().octets());
    guid[13..15].copy_from_slice(&addr.port().to_le_bytes());
    Guid(guid)
}

/// The key of a GUESS query.
pub fn key_of(query: &Query<'_>) -> Option<Token> {
    query.extensions.ggep(b"QK").and_then(token)
}

#[doc(hidden)]
impl Query<'_> {
    /// Whether it asks for offers of version 3 at the IPv4 address in its GUID.
    pub fn takes_offers(&self) -> bool {
        self.extensions.ggep(b"SO").is_some() && self.extensions.ggep(b"6").is_none()
    }

    /// Whether a leaf forbids its ultrapeer to take the hits in its place.
    pub fn forbids_proxy(&self) -> bool {
        self.extensions.ggep(b"NP").is_some()
    }

    /// Appends the payload with a request for out-of-band hits, in both forms that servents look for.
    pub fn write_out_of_band(&self, out: &mut Vec<u8>) {
        // Without its mark the field is a minimum speed, whose bits must not turn into flags.
        let flags = if self.has_flag(Self::HAS_FLAGS) { self.flags } else { Self::HAS_FLAGS };
        let query = Query { flags: flags & !SEMI_RELIABLE | Self::OUT_OF_BAND, ..*self };
        query.write_edited(out, |id| !matches!(id, b"SO" | b"NP" | b"6"), |block| block.add(b"SO", &[]));
    }

    /// Appends the payload as it goes to a GUESS server.
    pub fn write_with_key(&self, out: &mut Vec<u8>, key: &[u8]) {
        self.write_edited(out, |id| id != b"QK", |block| block.add_without_nul(b"QK", key));
    }

    /// Appends the payload without what was meant for the GUESS server alone.
    pub fn write_without_key(&self, out: &mut Vec<u8>) {
        self.write_edited(out, |id| !matches!(id, b"QK" | b"SCP" | b"Z"), |_| {});
    }
}
