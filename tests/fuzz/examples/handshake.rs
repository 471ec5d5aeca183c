//! A block ends at the same byte however it trickles in, and whatever it holds can be read.
#![no_main]

use filbert::wire::handshake::{Block, BlockWriter, OK, Protocol, block_len};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let trickled = (1..=bytes.len()).find_map(|len| block_len(&bytes[..len], len - 1));
    assert_eq!(trickled, block_len(bytes, 0));
    let early = (0..=bytes.len()).find_map(|len| Protocol::detect(&bytes[..len]));
    assert_eq!(early, Protocol::detect(bytes));

    let block = Block::parse(bytes);
    block.flag("X-Ultrapeer");
    block.lists("Accept-Encoding", "deflate");
    let hosts: Vec<_> = block.endpoints("X-Try-Ultrapeers").collect();
    let mut again = BlockWriter::new(OK);
    again.endpoints("X-Try", &hosts);
    assert!(Block::parse(&again.finish()).endpoints("X-Try").eq(hosts));
});
