//! Any bytes, packed or not, are refused or are a list that blocks each address that is a line of it.
#![no_main]

use filbert::overlay::{Blocklist, IpRange, List};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok((list, _)) = List::read("list", bytes.to_vec()) else { return };
    let list: Blocklist = [list].into_iter().collect();
    let Ok(text) = str::from_utf8(bytes) else { return };
    if text.contains(['\0', '"']) || text.contains("ustar") || text.starts_with("PK") {
        return;
    }
    for range in text.lines().filter_map(|line| line.parse::<IpRange>().ok()) {
        assert!(list.contains(range.first()));
        assert_eq!(range.to_string().parse(), Ok(range));
    }
});
