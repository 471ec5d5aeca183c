//! The parts of a file that a source has.

use std::fmt;
use std::ops::Range;

use crate::wire::handshake::Block;

/// Ranges of bytes, in order, of which no two touch. It displays as `X-Available-Ranges` has them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ByteRanges(Vec<Range<u64>>);

impl ByteRanges {
    /// `None` if there is no `X-Available-Ranges`. Items that are no range are passed over.
    pub fn available(headers: &Block) -> Option<ByteRanges> {
        const HEADER: &str = "X-Available-Ranges";
        headers.get(HEADER)?;
        let items =
            headers.items(HEADER).map(|item| item.trim_start_matches("bytes").trim_start_matches('='));
        Some(items.filter_map(byte_range).collect())
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Range<u64>> {
        self.0.iter().cloned()
    }

    pub fn covers(&self, wanted: &Range<u64>) -> bool {
        self.within(wanted.clone()).next().as_ref() == Some(wanted)
    }

    /// The parts of `bounds` that are in these ranges.
    pub fn within(&self, bounds: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let Range { start, end } = bounds;
        let first = self.0.partition_point(|range| range.end <= start);
        let clipped = self.0[first..].iter().map(move |range| range.start.max(start)..range.end.min(end));
        clipped.take_while(|range| !range.is_empty())
    }

    /// The parts of `bounds` that are not.
    pub fn gaps_within(&self, bounds: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut start = bounds.start;
        let parts = self.within(bounds.clone()).chain(std::iter::once(bounds.end..bounds.end));
        parts
            .map(move |part| std::mem::replace(&mut start, part.end)..part.start)
            .filter(|gap| !gap.is_empty())
    }
}

impl FromIterator<Range<u64>> for ByteRanges {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> ByteRanges {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        ByteRanges(ranges)
    }
}

impl fmt::Display for ByteRanges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let items: Vec<_> = self.iter().map(|range| format!("{}-{}", range.start, range.end - 1)).collect();
        write!(f, "bytes {}", items.join(","))
    }
}

/// Reads `first-last`, in which both are included.
pub fn byte_range(text: &str) -> Option<Range<u64>> {
    let (first, last) = text.split_once('-')?;
    let range = first.trim().parse().ok()?..last.trim().parse::<u64>().ok()?.checked_add(1)?;
    (!range.is_empty()).then_some(range)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn available(header: &str) -> Option<ByteRanges> {
        ByteRanges::available(&Block::parse(format!("HTTP/1.1 416 No\r\n{header}\r\n\r\n").as_bytes()))
    }

    #[test]
    fn ranges_are_sorted_and_joined() {
        let ranges =
            available("X-Available-Ranges: bytes=30-39, 0-9,\r\n  10-14, 9-2, junk, 0-18446744073709551615");
        assert_eq!(ranges.unwrap().to_string(), "bytes 0-14,30-39");
        assert_eq!(available("X-Available-Ranges: bytes"), Some(ByteRanges::default()));
        assert_eq!(available("X-Available: bytes 5"), None);
    }

    #[test]
    fn parts_and_gaps_make_up_the_bounds() {
        let ranges: ByteRanges = [0..15, 30..40].into_iter().collect();
        assert!(
            ranges.within(10..35).eq([10..15, 30..35]) && ranges.gaps_within(10..45).eq([15..30, 40..45])
        );
        assert_eq!([0..15, 14..16, 15..30].map(|wanted| ranges.covers(&wanted)), [true, false, false]);
    }
}
