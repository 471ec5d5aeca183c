//! The vendor code and number with which each of these vendor messages starts.

use crate::wire::vendor::Selector;

pub const UDP_CONNECT_BACK: Selector = Selector(*b"GTKG", 7);
pub(super) const CLAIM: Selector = Selector(*b"LIME", 11);
pub(super) const OFFER: Selector = Selector(*b"LIME", 12);
pub const PROXY_VETO: Selector = Selector(*b"LIME", 13);
pub const HEAD_PING: Selector = Selector(*b"LIME", 23);
pub(super) const HEAD_PONG: Selector = Selector(*b"LIME", 24);

pub(super) fn begin(out: &mut Vec<u8>, Selector(vendor, number): Selector, version: u16) {
    out.extend_from_slice(&vendor);
    out.extend_from_slice(&number.to_le_bytes());
    out.extend_from_slice(&version.to_le_bytes());
}
