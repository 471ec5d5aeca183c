//! Query-routing tables on the wire.

use std::collections::BTreeSet;
use std::io::Write;

use filbert::wire::qrp::{Progress, Receiver, TABLE_BITS, Table, WordHash};

use super::*;

pub fn deflated(data: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

fn table(bits: u8, words: &[u32]) -> Table {
    let mut table = Table::new(bits);
    words.iter().for_each(|&word| table.insert(WordHash(word)));
    table
}

fn reset(slots: u32) -> Vec<u8> {
    [&[0], &slots.to_le_bytes()[..], &[7]].concat()
}

/// The changes between two tables, packed without the crate's help.
fn entries(before: &Table, after: &Table, width: usize) -> Vec<u8> {
    let (old, new) = (BTreeSet::from_iter(before.set_slots()), BTreeSet::from_iter(after.set_slots()));
    let mut packed = vec![0; after.slot_count() * width / 8];
    for slot in old.symmetric_difference(&new) {
        let magnitude: i8 = if width < 4 { 1 } else { 6 };
        let change = if new.contains(slot) { -magnitude } else { magnitude };
        packed[slot * width / 8] |= (change as u8) << (8 - width) >> (slot * width % 8);
    }
    packed
}

#[test]
fn words_hash_to_the_slots_in_the_specification() {
    let of_13 = [("", 0), ("eb", 6791), ("ebc", 7082), ("ebck", 6698), ("ebckl", 3179), ("ebcklmenq", 3527)];
    let of_16 = [("n", 65003), ("nd", 54193), ("ndf", 4953), ("ndflaleme", 45559)];
    let of_10 = [
        ("ol2j34lj", 318),
        ("a234d", 281),
        ("3nja9", 581),
        ("3NJA9", 581),
        ("2459345938032343", 146),
        ("zzzzzzzzzzz", 944),
    ];
    for (bits, values) in [(13, &of_13[..]), (16, &of_16), (10, &of_10)] {
        values.iter().for_each(|&(word, slot)| assert_eq!(WordHash::of(word).slot(bits), slot, "{word}"));
    }
}

#[test]
fn a_bad_table_is_an_error() {
    let patch = |head: [u8; 4], data: &[u8]| [&[1], &head[..], data].concat();
    for (fault, messages) in [
        ("too small", vec![reset(4)]),
        ("too large", vec![reset(1 << 22)]),
        ("no slots", vec![reset(0)]),
        ("no power of two", vec![reset(1000)]),
        ("cut short", vec![vec![0, 8]]),
        ("unknown variant", vec![vec![2; 6]]),
        ("no reset", vec![patch([1, 1, 0, 8], &[0; 8])]),
        ("too few entries", vec![reset(8), patch([1, 1, 0, 8], &[0; 7])]),
        ("too many entries", vec![reset(8), patch([1, 1, 0, 8], &[0; 9])]),
        ("inflates too far", vec![reset(8), patch([1, 1, 1, 8], &deflated(&vec![0; 1 << 20]))]),
        ("not zlib", vec![reset(8), patch([1, 1, 1, 8], &[0; 8])]),
        ("unknown compressor", vec![reset(8), patch([1, 1, 2, 8], &[0; 8])]),
        ("unknown width", vec![reset(8), patch([1, 1, 0, 3], &[0; 3])]),
        ("second piece first", vec![reset(8), patch([2, 2, 0, 8], &[0; 4])]),
        ("piece repeated", vec![reset(8), patch([1, 2, 0, 8], &[0; 4]), patch([1, 2, 0, 8], &[0; 4])]),
        ("width changed", vec![reset(8), patch([1, 2, 0, 8], &[0; 4]), patch([2, 2, 0, 4], &[0; 2])]),
    ] {
        let mut receiver = Receiver::default();
        let first_error = messages.iter().position(|payload| receiver.apply(payload).is_err());
        assert_eq!(first_error, Some(messages.len() - 1), "{fault}");
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn patches_of_any_form_build_on_the_last_table(
        bits in TABLE_BITS,
        steps in vec((vec(any::<u32>(), 0..40), select(&[1, 2, 4, 8][..]), any::<bool>(), prop_oneof![Just(1), Just(255), 1..=255u8]), 1..4),
    ) {
        let (mut receiver, mut before) = (Receiver::default(), Table::new(bits));
        prop_assert_eq!(receiver.apply(&reset(1 << bits))?, Progress::Reset);
        for (words, width, zlib, count) in steps {
            let mut after = table(bits, &words);
            before.set_slots().step_by(2).for_each(|slot| after.insert(WordHash((slot as u32) << (32 - bits))));
            let data = entries(&before, &after, width.into());
            let data = if zlib { deflated(&data) } else { data };
            for number in 1..=count {
                let edge = |number: u8| data.len() * usize::from(number) / usize::from(count);
                let payload = [&[1, number, count, zlib.into(), width], &data[edge(number - 1)..edge(number)]].concat();
                prop_assert_eq!(receiver.apply(&payload)? == Progress::Complete, number == count);
            }
            prop_assert!(**receiver.table().unwrap() == after);
            before = after;
        }
    }

    #[test]
    fn our_updates_bring_a_neighbour_to_our_table(tables in vec((select(&[3, 9, 17][..]), 0..20_000usize, any::<u64>()), 1..4)) {
        let (mut receiver, mut previous) = (Receiver::default(), None);
        for (bits, words, seed) in tables {
            let mut rng = fastrand::Rng::with_seed(seed);
            let table = table(bits, &Vec::from_iter((0..words).map(|_| rng.u32(..))));
            for frame in Frames(&written(|out| table.write_update(previous.as_ref(), out, Guid::default))) {
                prop_assert_eq!(frame.header(), Header::new(Guid::default(), Kind::QRP, 1));
                receiver.apply(frame.payload())?;
            }
            prop_assert!(**receiver.table().unwrap() == table);
            previous = Some(table);
        }
    }

    #[test]
    fn merging_loses_no_word_whatever_the_sizes(from in 3..=18u8, into in 3..=18u8, words in vec(any::<u32>(), 0..20)) {
        let mut merged = Table::new(into);
        merged.merge(&table(from, &words));
        prop_assert!(words.iter().all(|&word| merged.contains(WordHash(word))));
        prop_assert!(merged.set_count() <= words.len() << into.saturating_sub(from));
    }

    #[test]
    fn no_patch_panics_or_hangs_a_receiver(pieces in vec((0..3u8, 0..3u8, 0..2u8, select(&[1, 4, 8][..]), bytes(20)), 1..4)) {
        let mut receiver = Receiver::default();
        receiver.apply(&reset(32))?;
        for (number, count, compressor, width, data) in pieces {
            let _ = receiver.apply(&[&[1, number, count, compressor, width, 0x78, 0x9C], &data[..]].concat());
        }
    }
}
