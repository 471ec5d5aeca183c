//! Path stacks and BONCHI's control messages are refused, or are written back as they came.
#![no_main]

use filbert::wire::bonchi::{MAX_STACK, NodeId, PathStack};
use filbert::wire::vendor::{NEIGHBOURS, RESET, STOP, Vendor};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok((query, mut stack)) = PathStack::split_off(bytes) {
        let mut written = query.to_vec();
        stack.write(&mut written);
        assert_eq!(written, bytes);
        stack.push(NodeId(0));
        let flooders = if stack.step().is_some() { 0..=0 } else { 1..=MAX_STACK };
        assert!(flooders.contains(&stack.flooders().len()));
    }
    for selector in [STOP, RESET, NEIGHBOURS] {
        let payload = [&selector.0[..], &selector.1.to_le_bytes(), &[1, 0], bytes].concat();
        let Ok(Some(message)) = Vendor::parse(&payload) else { continue };
        if let Vendor::Neighbours(list) = &message {
            assert!(list.iter().count() <= bytes.len() / 18);
        }
        let mut written = Vec::new();
        message.write(&mut written);
        assert_eq!(Vendor::parse(&written), Ok(Some(message)));
    }
});
