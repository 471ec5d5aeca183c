//! Any run of QRP messages is applied or refused, and a table so built can be sent on unchanged.
#![no_main]

use filbert::wire::qrp::{Progress, Receiver, Table};
use filbert::wire::{Frames, Guid};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut rest, mut receiver) = (bytes, Receiver::default());
    let mut progress = Progress::Reset;
    while let Some(payload) = rest.split_off_first().and_then(|&len| rest.split_off(..usize::from(len))) {
        let Ok(step) = receiver.apply(payload) else { return };
        progress = step;
    }
    let Some(table) = receiver.table().filter(|_| progress == Progress::Complete) else { return };

    let mut merged = Table::new(8);
    merged.merge(table);
    assert_eq!(merged.set_count() == 0, table.set_count() == 0);

    let (mut messages, mut next) = (Vec::new(), Receiver::default());
    table.write_update(None, &mut messages, Guid::default);
    assert!(Frames(&messages).all(|frame| next.apply(frame.payload()).is_ok()));
    assert_eq!(next.table(), Some(table));
});
