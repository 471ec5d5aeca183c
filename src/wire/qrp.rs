//! The Query Routing Protocol: tables of hashed words, and the messages that carry them.

use std::io::Write;

use flate2::write::ZlibEncoder;
use flate2::{Compression, Decompress, FlushDecompress, Status};

use super::reader::{Malformed, Reader};
use super::{Guid, Header, Kind};

/// The smallest and largest tables accepted, as powers of two.
pub const TABLE_BITS: std::ops::RangeInclusive<u8> = 3..=21;

const RESET: u8 = 0;
const PATCH: u8 = 1;
/// With this "infinity", a slot is set by -1 and cleared by +1.
const INFINITY: u8 = 2;
const PIECE: usize = 4096;
const MULTIPLIER: u32 = 0x4F1B_BCDC;
/// ASCII letters and digits in lower case, and 0 for all other bytes.
const LOWER_CASE: [u8; 256] = {
    let (mut table, mut byte) = ([0; 256], 0u8);
    while byte.is_ascii() {
        if byte.is_ascii_alphanumeric() {
            table[byte as usize] = byte.to_ascii_lowercase();
        }
        byte += 1;
    }
    table
};

/// A word's hash. Its top bits are the word's slot in a table of any size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WordHash(pub u32);

impl WordHash {
    pub fn of(word: &str) -> WordHash {
        let lower = word.encode_utf16().map(|unit| match u8::try_from(unit) {
            Ok(byte) => byte.to_ascii_lowercase(),
            Err(_) => unit as u8,
        });
        let mixed = lower.enumerate().fold(0, |x, (i, byte)| x ^ u32::from(byte) << (8 * (i % 4)));
        WordHash(mixed.wrapping_mul(MULTIPLIER))
    }

    /// Calls `each` with the hash of every run of at least `least` letters and digits.
    #[inline]
    pub(crate) fn of_ascii_words(text: &[u8], least: usize, mut each: impl FnMut(WordHash)) {
        let (mut mixed, mut len) = (0u32, 0);
        for &byte in text.iter().chain(b" ") {
            let lower = LOWER_CASE[usize::from(byte)];
            if lower != 0 {
                mixed ^= u32::from(lower) << (8 * (len % 4));
                len += 1;
                continue;
            }
            if len >= least {
                each(WordHash(mixed.wrapping_mul(MULTIPLIER)));
            }
            (mixed, len) = (0, 0);
        }
    }

    /// A file is entered under its whole URN, as if that were a word.
    pub fn of_urn(urn: super::Sha1Urn) -> WordHash {
        WordHash::of(str::from_utf8(&urn.to_ascii()).expect("a URN is ASCII"))
    }

    #[inline]
    pub fn slot(self, bits: u8) -> usize {
        (self.0 >> (32 - bits)) as usize
    }
}

/// Which words a servent may have: one bit a slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    bits: u8,
    slots: Box<[u64]>,
}

impl Table {
    /// An empty table of 2^`bits` slots. Panics outside [`TABLE_BITS`].
    pub fn new(bits: u8) -> Table {
        assert!(TABLE_BITS.contains(&bits), "no table has 2^{bits} slots");
        Table { bits, slots: vec![0; (1usize << bits).div_ceil(64)].into() }
    }

    pub fn bits(&self) -> u8 {
        self.bits
    }

    pub fn slot_count(&self) -> usize {
        1 << self.bits
    }

    pub fn set_count(&self) -> usize {
        self.slots.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn insert(&mut self, word: WordHash) {
        self.set(word.slot(self.bits), true);
    }

    #[inline]
    pub fn contains(&self, word: WordHash) -> bool {
        self.get(word.slot(self.bits))
    }

    #[inline]
    fn get(&self, slot: usize) -> bool {
        self.slots[slot / 64] >> (slot % 64) & 1 != 0
    }

    fn set(&mut self, slot: usize, present: bool) {
        let word = &mut self.slots[slot / 64];
        *word = *word & !(1 << (slot % 64)) | u64::from(present) << (slot % 64);
    }

    /// The slots that are set, in order.
    pub fn set_slots(&self) -> impl Iterator<Item = usize> {
        self.slots.iter().enumerate().flat_map(|(at, &word)| {
            let remaining = |word: u64| (word != 0).then_some(word);
            std::iter::successors(remaining(word), move |word| remaining(word & (word - 1)))
                .map(move |word| at * 64 + word.trailing_zeros() as usize)
        })
    }

    /// Adds everything that `other` contains, whatever its size.
    pub fn merge(&mut self, other: &Table) {
        if self.bits == other.bits {
            return self.slots.iter_mut().zip(&other.slots).for_each(|(ours, theirs)| *ours |= theirs);
        }
        let (coarser, finer) = (other.bits.saturating_sub(self.bits), self.bits.saturating_sub(other.bits));
        for slot in other.set_slots().map(|slot| slot >> coarser) {
            (slot << finer..(slot + 1) << finer).for_each(|slot| self.set(slot, true));
        }
    }

    /// Appends the messages that bring a neighbour to this table from `previous`, the last one sent.
    pub fn write_update(&self, previous: Option<&Table>, out: &mut Vec<u8>, mut guid: impl FnMut() -> Guid) {
        let previous = previous.filter(|previous| previous.bits == self.bits);
        if previous.is_none() {
            let [a, b, c, d] = (self.slot_count() as u32).to_le_bytes();
            Header::new(guid(), Kind::QRP, 1).write(out, &[RESET, a, b, c, d, INFINITY]);
        }

        // Four bits an entry is the one width that every servent reads correctly.
        let mut entries = vec![0u8; self.slot_count() / 2];
        let mut changed = self.clone();
        if let Some(previous) = previous {
            changed.slots.iter_mut().zip(&previous.slots).for_each(|(now, before)| *now ^= before);
        }
        for slot in changed.set_slots() {
            let change = if self.get(slot) { 0x0F } else { 0x01 };
            entries[slot / 2] |= if slot % 2 == 0 { change << 4 } else { change };
        }
        let mut encoder = ZlibEncoder::new(Vec::new(), Compression::default());
        let packed =
            encoder.write_all(&entries).and_then(|()| encoder.finish()).expect("a Vec takes any write");

        let pieces = packed.chunks(PIECE.max(packed.len().div_ceil(255)));
        let count = pieces.len() as u8;
        for (piece, number) in pieces.zip(1..=count) {
            Header::new(guid(), Kind::QRP, 1).write_with(out, |out| {
                out.extend_from_slice(&[PATCH, number, count, 1, 4]);
                out.extend_from_slice(piece);
            });
        }
    }
}

/// What one QRP message did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Reset,
    /// More pieces of this patch are to come.
    Partial,
    Complete,
}

/// Builds a neighbour's table from its messages. After an error the table can't be trusted.
#[derive(Debug, Default)]
pub struct Receiver {
    table: Option<std::sync::Arc<Table>>,
    sequence: Option<Sequence>,
}

#[derive(Debug)]
struct Sequence {
    /// Count of pieces, compressor and entry bits, which every piece repeats.
    format: [u8; 3],
    pieces: u8,
    next_slot: usize,
    inflater: Option<Decompress>,
}

impl Receiver {
    /// The table so far. A clone of the `Arc` is unaffected by later messages.
    pub fn table(&self) -> Option<&std::sync::Arc<Table>> {
        self.table.as_ref()
    }

    /// Applies the payload of a QRP message.
    pub fn apply(&mut self, payload: &[u8]) -> Result<Progress, Malformed> {
        let mut reader = Reader::new(payload, "QRP message");
        match reader.u8()? {
            RESET => self.reset(reader.u32()?, reader.u8()?),
            PATCH => self.patch(reader.u8()?, reader.array()?, reader.rest),
            _ => Err(Malformed("QRP variant")),
        }
    }

    fn reset(&mut self, slots: u32, infinity: u8) -> Result<Progress, Malformed> {
        let bits = slots.trailing_zeros() as u8;
        if !slots.is_power_of_two() || !TABLE_BITS.contains(&bits) || infinity == 0 {
            return Err(Malformed("QRP table size"));
        }
        *self = Receiver { table: Some(Table::new(bits).into()), sequence: None };
        Ok(Progress::Reset)
    }

    fn patch(&mut self, number: u8, format: [u8; 3], data: &[u8]) -> Result<Progress, Malformed> {
        let table = std::sync::Arc::make_mut(self.table.as_mut().ok_or(Malformed("QRP patch before reset"))?);
        let [count @ 1..=255, compressor @ (0 | 1), 1 | 2 | 4 | 8] = format else {
            return Err(Malformed("QRP patch format"));
        };
        let sequence = self.sequence.get_or_insert_with(|| Sequence {
            format,
            pieces: 0,
            next_slot: 0,
            inflater: (compressor == 1).then(|| Decompress::new(true)),
        });
        if sequence.format != format || sequence.pieces.checked_add(1) != Some(number) {
            return Err(Malformed("QRP patch order"));
        }
        sequence.pieces = number;
        sequence.feed(table, data)?;
        if number < count {
            return Ok(Progress::Partial);
        }
        if sequence.next_slot != table.slot_count() {
            return Err(Malformed("QRP patch: too short"));
        }
        self.sequence = None;
        Ok(Progress::Complete)
    }
}

impl Sequence {
    fn feed(&mut self, table: &mut Table, mut data: &[u8]) -> Result<(), Malformed> {
        let mut entries = [0; 4096];
        while let Some(inflater) = &mut self.inflater {
            let before = (inflater.total_in(), inflater.total_out());
            let status = inflater.decompress(data, &mut entries, FlushDecompress::None);
            let status = status.map_err(|_| Malformed("QRP patch compression"))?;
            data = &data[(inflater.total_in() - before.0) as usize..];
            let len = (inflater.total_out() - before.1) as usize;
            self.change(table, &entries[..len])?;
            if status != Status::Ok || (data.is_empty() && len < entries.len()) {
                return Ok(());
            }
        }
        self.change(table, data)
    }

    fn change(&mut self, table: &mut Table, entries: &[u8]) -> Result<(), Malformed> {
        let width = self.format[2];
        let per_byte = usize::from(8 / width);
        let first = self.next_slot;
        self.next_slot += entries.len() * per_byte;
        if self.next_slot > table.slot_count() {
            return Err(Malformed("QRP patch: too long"));
        }
        for (at, &byte) in entries.iter().enumerate().filter(|&(_, &byte)| byte != 0) {
            for i in 0..per_byte {
                let slot = first + at * per_byte + i;
                match (byte << (i as u8 * width)) as i8 >> (8 - width) {
                    0 => {}
                    _ if width == 1 => table.set(slot, !table.get(slot)),
                    change => table.set(slot, change < 0),
                }
            }
        }
        Ok(())
    }
}
