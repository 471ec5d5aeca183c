//! Any bytes can be read as a block, within bounds, and any data survives being written in one.
#![no_main]

use filbert::wire::{Extensions, MAX_PAYLOAD, ggep};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert!(ggep::block_len(bytes).unwrap_or(0) <= bytes.len());
    for entry in ggep::entries(bytes) {
        let data = entry.data();
        assert!(data.as_ref().map_or(0, Vec::len) <= MAX_PAYLOAD);
        if let Some(short) = entry.short_data() {
            assert_eq!(data, Ok(short.to_vec()));
        }
    }
    Extensions(bytes).sha1();

    let mut block = Vec::new();
    ggep::Writer::new(&mut block).add_without_nul(b"X", bytes);
    assert!(!block.contains(&0));
    assert_eq!(ggep::block_len(&block), Ok(block.len()));
    assert_eq!(ggep::find(&block, b"X").unwrap().data().unwrap(), bytes);
});
