//! What a query's GUID says about it, so that a delivery is checked without looking anything up.

use filbert::wire::Guid;
use serde::{Deserialize, Serialize};

use super::plan::Links;

/// From the low bits up: sequence number (36), sender (14), stream (6), copies (5) and two flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(u64);

impl Stamp {
    pub const MAX_QUERIES: u64 = 1 << 36;
    pub const MAX_SENDERS: usize = 1 << 14;
    pub const MAX_COPIES: usize = 31;
    const ANSWERED: u64 = 1 << 61;
    const SAMPLED: u64 = 1 << 62;

    pub fn new(stream: usize, sequence: u64, sender: usize, copies: usize) -> Stamp {
        Stamp(sequence | (sender as u64) << 36 | (stream as u64) << 50 | (copies as u64) << 56)
    }

    pub fn marked(self, answered: bool, sampled: bool) -> Stamp {
        Stamp(self.0 | (u64::from(answered) * Self::ANSWERED) | (u64::from(sampled) * Self::SAMPLED))
    }

    pub fn sequence(self) -> u64 {
        self.0 % Self::MAX_QUERIES
    }

    /// Counted from the stream's first sender. The senders after it send the copies.
    pub fn sender(self) -> usize {
        (self.0 >> 36) as usize % Self::MAX_SENDERS
    }

    pub fn stream(self) -> usize {
        (self.0 >> 50) as usize % 64
    }

    pub fn copies(self) -> usize {
        (self.0 >> 56) as usize & Self::MAX_COPIES
    }

    /// Whether `link`, among the stream's `senders`, sent this query or a copy of it.
    #[inline]
    pub fn sent_by(self, senders: &Links, link: usize) -> bool {
        let (position, count) = (link.wrapping_sub(senders.start), senders.end - senders.start);
        let ahead = position.wrapping_sub(self.sender());
        position < count && ahead.min(ahead.wrapping_add(count)) <= self.copies()
    }

    pub fn is_answered(self) -> bool {
        self.0 & Self::ANSWERED != 0
    }

    #[inline]
    pub fn is_plain_of_first_stream(self) -> bool {
        self.0 & (63 << 50 | Self::ANSWERED | Self::SAMPLED) == 0
    }

    /// Whether its deliveries are timed and their payloads compared.
    pub fn is_sampled(self) -> bool {
        self.0 & Self::SAMPLED != 0
    }
}

/// Hides stamps in GUIDs. Each run has its own, or a relay would remember the last run's queries.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Salt(pub u64);

impl Salt {
    // LimeWire drops a GUID that differs from a recent one in two bytes or fewer, so a stamp is
    // spread over the bytes by a multiplication that can be undone.
    const SPREAD: u64 = 0x9E37_79B9_7F4A_7C15;
    const GATHER: u64 = 0xF1DE_83E1_9937_733D;

    pub fn guid(self, stamp: Stamp) -> Guid {
        self.guid_around(stamp.0.wrapping_mul(Self::SPREAD) ^ self.0)
    }

    /// `None` for a GUID that this run did not make.
    #[inline]
    pub fn stamp(self, guid: Guid) -> Option<Stamp> {
        let spread = u128::from_le_bytes(guid.0) as u64;
        (guid == self.guid_around(spread)).then(|| Stamp((spread ^ self.0).wrapping_mul(Self::GATHER)))
    }

    /// The second half is a hash of the first, so that a GUID deflates no better than a random one.
    #[inline]
    fn guid_around(self, spread: u64) -> Guid {
        let hash = (spread ^ self.0.rotate_left(16)).swap_bytes().wrapping_mul(Self::SPREAD);
        Guid((u128::from(hash) << 64 | u128::from(spread)).to_le_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SALT: Salt = Salt(0x1234_5678_9ABC_DEF0);

    #[test]
    fn a_stamp_survives_its_guid() {
        let stamp = Stamp::new(63, Stamp::MAX_QUERIES - 1, 9_999, 30).marked(true, false);
        let back = SALT.stamp(SALT.guid(stamp)).unwrap();
        assert_eq!((back.stream(), back.sender(), back.copies()), (63, 9_999, 30));
        assert_eq!(back.sequence(), Stamp::MAX_QUERIES - 1);
        assert!(back.is_answered() && !back.is_sampled());
        assert_eq!(Salt(7).stamp(SALT.guid(stamp)), None);
    }

    #[test]
    fn neighbouring_guids_differ_in_many_bytes() {
        let guid = |sequence| SALT.guid(Stamp::new(0, sequence, 0, 0)).0;
        for sequence in 0..10_000 {
            let differing = guid(sequence).into_iter().zip(guid(sequence + 1)).filter(|(a, b)| a != b);
            assert!(differing.count() > 2);
        }
    }
}
