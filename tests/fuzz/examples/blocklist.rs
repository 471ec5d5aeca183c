//! A list is refused at one of its lines, or blocks what its lines block one by one.
#![no_main]

use filbert::overlay::Blocklist;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match text.parse::<Blocklist>() {
        Ok(list) => {
            assert_eq!(list, text.lines().map(|line| line.parse().unwrap()).collect());
            assert!(text.lines().filter_map(|line| line.parse().ok()).all(|ip| list.contains(ip)));
        }
        Err(bad) => assert!(text.lines().nth(bad.number - 1).unwrap().parse::<Blocklist>().is_err()),
    }
});
