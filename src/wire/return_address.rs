//! A query's request for out-of-band hits, and the addresses that it names for them.

use std::net::{IpAddr, Ipv4Addr};

use super::address::NO_IPV4;
use super::{Guid, Query, ggep};

/// Asks for version 3. LimeWire sends it without the flag.
const SECURE: &[u8] = b"SO";
/// An IPv6 address for the hits. gtk-gnutella takes it for a request even without the flag.
const IPV6: &[u8] = b"6";

impl<'a> Query<'a> {
    /// Hits are wanted by UDP, at the address in the GUID.
    pub const OUT_OF_BAND: u16 = 0x0400;

    /// Whether any servent would take it to ask for out-of-band hits.
    pub(crate) fn asks_out_of_band(&self) -> bool {
        self.has_flag(Self::OUT_OF_BAND) || self.possible_entries().any(|entry| is_request(entry.id))
    }

    /// Whether `ip` is the only address that out-of-band hits could be offered to.
    pub(crate) fn has_hits_sent_only_to(&self, Guid([a, b, c, d, ..]): Guid, ip: IpAddr) -> bool {
        let mut in_extensions = self.possible_entries().filter(|entry| entry.id == IPV6);
        let in_guid = Ipv4Addr::new(a, b, c, d);
        match ip.to_canonical() {
            IpAddr::V4(ip) => in_guid == ip && in_extensions.next().is_none(),
            IpAddr::V6(ip) => {
                let is_ip =
                    |entry: ggep::Entry<'_>| entry.short_data().is_some_and(|data| *data == ip.octets());
                in_guid == NO_IPV4 && in_extensions.all(is_ip)
            }
        }
    }

    /// Appends the payload without its request for out-of-band hits.
    pub(crate) fn write_in_band(&self, out: &mut Vec<u8>) {
        let flags =
            if self.has_flag(Self::OUT_OF_BAND) { self.flags & !Self::OUT_OF_BAND } else { self.flags };
        Query { flags, ..*self }.write_edited(out, |id| !is_request(id), |_| {});
    }

    /// Every GGEP extension that a reader could find. gtk-gnutella looks for a block in the middle
    /// of other text too.
    fn possible_entries(&self) -> impl Iterator<Item = ggep::Entry<'a>> + use<'a> {
        let bytes = self.extensions.0;
        memchr::memchr_iter(ggep::MAGIC, bytes).flat_map(move |at| ggep::entries(&bytes[at..]))
    }
}

fn is_request(id: &[u8]) -> bool {
    id == SECURE || id == IPV6
}
