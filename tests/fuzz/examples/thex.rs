//! Any bytes are refused as a tree, or give one that reads back the same once we have written it.
#![no_main]

use filbert::wire::transfer::{HashTree, TigerHash};

libfuzzer_sys::fuzz_target!(|input: (u64, u8, &[u8])| {
    let (size, shift, bytes) = input;
    let size = size >> (shift % 64);
    let nodes = bytes.as_chunks().0.iter().copied().map(TigerHash).collect();
    let tree = HashTree::new(size, nodes).unwrap_or_else(|| HashTree::of(bytes));
    assert!(u128::from(tree.span()) * tree.nodes().len() as u128 >= tree.size().into());
    let read = |message: &[u8]| HashTree::from_thex(message, tree.size(), tree.root());
    let mut message = tree.to_thex();
    assert_eq!(read(&message).as_ref(), Ok(&tree));

    // Spoiling a good message reaches further than starting from nothing.
    for &[high, low, byte] in bytes.as_chunks().0.iter().take(4) {
        let at = usize::from(u16::from_be_bytes([high, low])) % message.len();
        message[at] = byte;
    }
    for found in [read(&message), read(bytes)].into_iter().flatten() {
        assert_eq!(read(&found.to_thex()), Ok(found));
    }
});
