//! A stream gives the same messages however it is cut, and any payload can be read as any type.
#![no_main]

use filbert::wire::vendor::Vendor;
use filbert::wire::{Bye, Framer, Frames, Hit, Pong, Push, Query, words};

/// What parses must parse to the same thing once we have written it.
macro_rules! round_trip {
    ($payload:expr, $($message:ident),+) => {$(
        if let Ok(message) = $message::parse($payload) {
            let mut written = Vec::new();
            message.write(&mut written);
            assert_eq!($message::parse(&written), Ok(message));
        }
    )+};
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&cut, bytes)) = bytes.split_first() else { return };
    let (mut framer, mut whole) = (Framer::default(), Frames(bytes));
    let mut pieces = bytes.chunks(usize::from(cut) + 1);
    let _ = pieces.try_for_each(|piece| framer.feed(piece, |frame| assert_eq!(Some(frame), whole.next())));
    assert_eq!(whole.next(), None);

    round_trip!(bytes, Bye, Pong, Push, Query);
    if let Ok(query) = Query::parse(bytes) {
        query.extensions.sha1();
        let mut folded = String::new();
        words::fold(query.text, &mut folded);
        assert!(folded.split(' ').flat_map(words::with_prefixes).all(|word| folded.contains(word)));
    }
    if let Ok(hit) = Hit::parse(bytes) {
        let records = hit.records().map(|record| (record.size(), record.extensions.sha1()));
        assert_eq!(records.collect::<Vec<_>>().len(), usize::from(hit.count));
    }
    if let Ok(Some(message)) = Vendor::parse(bytes) {
        let mut written = Vec::new();
        message.write(&mut written);
        assert_eq!(Vendor::parse(&written), Ok(Some(message)));
    }
});
