//! The `Range` header (RFC 9110, section 14).

use std::ops::Range;

use crate::wire::transfer::ByteRanges;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wanted {
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

impl Wanted {
    /// A header that makes no sense is ignored, as the RFC allows. Of several ranges the first that
    /// exists is served, as gtk-gnutella serves only one.
    pub fn parse(header: Option<&str>, size: u64) -> Wanted {
        // Old servents write `bytes 0-99`.
        let ranges = header.and_then(|header| header.split_once(['=', ' '])).and_then(|(unit, list)| {
            let specs = list.split(',').map(|spec| resolve(spec, size));
            specs.collect::<Option<Vec<_>>>().filter(|_| unit.eq_ignore_ascii_case("bytes"))
        });
        let Some(ranges) = ranges else { return Wanted::Whole };
        ranges.into_iter().find(|range| !range.is_empty()).map_or(Wanted::Unsatisfiable, Wanted::Part)
    }

    /// What we serve of a partial file: a range that starts in what we have, for as far as we have it.
    pub fn within(self, available: &ByteRanges, size: u64) -> Wanted {
        match self {
            Wanted::Whole if available.covers(&(0..size)) => Wanted::Whole,
            Wanted::Part(range) => {
                let part = available.within(range.clone()).next().filter(|part| part.start == range.start);
                part.map_or(Wanted::Unsatisfiable, Wanted::Part)
            }
            _ => Wanted::Unsatisfiable,
        }
    }
}

fn resolve(spec: &str, size: u64) -> Option<Range<u64>> {
    match spec.trim().split_once('-')? {
        ("", suffix) => Some(size.saturating_sub(number(suffix)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => Some(number(first)?..number(last)?.saturating_add(1).min(size)),
    }
}

fn number(digits: &str) -> Option<u64> {
    let valid = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    valid.then(|| digits.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::Wanted::{self, Part, Unsatisfiable, Whole};

    #[test]
    fn every_form_of_a_range() {
        for (header, expected) in [
            ("bytes=0-0", Part(0..1)),
            ("bytes=10-19", Part(10..20)),
            ("bytes=90-", Part(90..100)),
            ("bytes=-5", Part(95..100)),
            ("bytes=-500", Part(0..100)),
            ("Bytes= 5-99999999999999999999999", Part(5..100)),
            ("bytes 1-2", Part(1..3)),
            ("bytes=200-, 3-4, 7-8", Part(3..5)),
            ("bytes=100-", Unsatisfiable),
            ("bytes=-0", Unsatisfiable),
            ("bytes=9-3", Unsatisfiable),
            ("bytes=-", Whole),
            ("bytes=a-b", Whole),
            ("lines=1-2", Whole),
        ] {
            assert_eq!(Wanted::parse(Some(header), 100), expected, "{header}");
        }
        assert_eq!(Wanted::parse(Some("bytes=0-"), 0), Unsatisfiable);
    }
}
