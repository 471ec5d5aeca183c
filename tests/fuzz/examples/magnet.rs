//! Any text is refused, or is a link that reads back the same once we have written it.
#![no_main]

use filbert::client::Magnet;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let with_hash = format!("magnet:?xt=urn:sha1:PLSTHIPQGSSZTS5FJUPAKUZWUGYQYPFB&{text}");
    for magnet in [text, &with_hash].into_iter().filter_map(|link| link.parse::<Magnet>().ok()) {
        let written = magnet.to_string();
        assert!(written.bytes().all(|byte| byte.is_ascii_graphic()));
        assert_eq!(written.parse(), Ok(magnet));
    }
});
