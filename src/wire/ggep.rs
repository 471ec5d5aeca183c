//! GGEP, the block of named extensions that may end a message.

use std::io::Read;

use arrayvec::ArrayVec;
use miniz_oxide::inflate::decompress_slice_iter_to_slice;

use super::reader::{Malformed, Reader};

/// The byte that opens a block.
pub const MAGIC: u8 = 0xC3;

const LAST: u8 = 0x80;
const COBS: u8 = 0x40;
const DEFLATED: u8 = 0x20;
const RESERVED: u8 = 0x10;
const ID_LEN: u8 = 0x0F;
const MORE_LENGTH: u8 = 0x80;
const FINAL_LENGTH: u8 = 0x40;
const BAD: Malformed = Malformed("GGEP block");

/// One extension, as it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub id: &'a [u8],
    flags: u8,
    stored: &'a [u8],
}

impl Entry<'_> {
    /// The data, if it is as short as a hash or an address and not deflated. Does not allocate.
    pub fn short_data(&self) -> Option<ArrayVec<u8, 64>> {
        let mut data = ArrayVec::new();
        let fits = self.flags & DEFLATED == 0 && self.stored.len() <= data.capacity();
        (fits && self.unstuff(&mut data).is_ok()).then_some(data)
    }

    /// The data with COBS and deflate undone, if it has at most `N` bytes. Does not allocate.
    pub(super) fn data_within<const N: usize>(&self) -> Option<ArrayVec<u8, N>> {
        let mut data = ArrayVec::new();
        (self.stored.len() <= N).then(|| self.unstuff(&mut data))?.ok()?;
        if self.flags & DEFLATED == 0 {
            return Some(data);
        }
        let mut inflated = ArrayVec::from([0; N]);
        let len = decompress_slice_iter_to_slice(&mut inflated, [&data[..]].into_iter(), true, false).ok()?;
        inflated.truncate(len);
        Some(inflated)
    }

    /// The data with COBS and deflate undone, up to the size of a message.
    pub fn data(&self) -> Result<Vec<u8>, Malformed> {
        let mut data = Vec::new();
        self.unstuff(&mut data)?;
        if self.flags & DEFLATED == 0 {
            return Ok(data);
        }
        let mut inflated = Vec::new();
        let mut limited = flate2::read::ZlibDecoder::new(&data[..]).take(super::MAX_PAYLOAD as u64 + 1);
        match limited.read_to_end(&mut inflated) {
            Ok(len) if len <= super::MAX_PAYLOAD => Ok(inflated),
            _ => Err(BAD),
        }
    }

    fn unstuff(&self, out: &mut impl Extend<u8>) -> Result<(), Malformed> {
        if self.flags & COBS == 0 {
            out.extend(self.stored.iter().copied());
            return Ok(());
        }
        let mut reader = Reader::new(self.stored, BAD.0);
        while let Ok(code) = reader.u8() {
            let literal = reader.bytes(usize::from(code.checked_sub(1).ok_or(BAD)?))?;
            out.extend(literal.iter().copied());
            if code != 255 && !reader.rest.is_empty() {
                out.extend([0]);
            }
        }
        Ok(())
    }
}

fn read_entry<'a>(reader: &mut Reader<'a>) -> Result<Entry<'a>, Malformed> {
    let flags = reader.u8()?;
    if flags & RESERVED != 0 || flags & ID_LEN == 0 {
        return Err(BAD);
    }
    let id = reader.bytes(usize::from(flags & ID_LEN))?;
    let mut len = 0;
    for _ in 0..3 {
        let byte = reader.u8()?;
        len = len << 6 | usize::from(byte & 0x3F);
        match byte & (MORE_LENGTH | FINAL_LENGTH) {
            FINAL_LENGTH => return Ok(Entry { id, flags, stored: reader.bytes(len)? }),
            MORE_LENGTH => {}
            _ => break,
        }
    }
    Err(BAD)
}

/// The length of the block that starts `bytes`.
pub fn block_len(bytes: &[u8]) -> Result<usize, Malformed> {
    let mut reader = Reader::new(bytes.strip_prefix(&[MAGIC]).ok_or(BAD)?, BAD.0);
    while read_entry(&mut reader)?.flags & LAST == 0 {}
    Ok(bytes.len() - reader.rest.len())
}

/// The extensions of the block that starts `bytes`, as far as they are well formed.
pub fn entries(bytes: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    let mut reader = Reader::new(bytes.strip_prefix(&[MAGIC]).unwrap_or_default(), BAD.0);
    std::iter::from_fn(move || {
        let entry = read_entry(&mut reader).ok();
        if entry.is_none_or(|entry| entry.flags & LAST != 0) {
            reader.rest = &[];
        }
        entry
    })
}

/// The first extension called `id` in the block that starts `bytes`.
pub fn find<'a>(bytes: &'a [u8], id: &[u8]) -> Option<Entry<'a>> {
    entries(bytes).find(|entry| entry.id == id)
}

/// Appends a block that is complete after every call. With no extension it appends nothing.
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    last_flags_at: Option<usize>,
}

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        Writer { out, last_flags_at: None }
    }

    /// Adds an extension. Panics unless `id` has 1 to 15 bytes and `data` is under 256 KiB.
    pub fn add(&mut self, id: &[u8], data: &[u8]) {
        self.begin(id, 0, data.len());
        self.out.extend_from_slice(data);
    }

    /// Adds an extension free of NULs, as a query or a hit's record needs.
    pub fn add_without_nul(&mut self, id: &[u8], data: &[u8]) {
        if !data.contains(&0) {
            return self.add(id, data);
        }
        // A full piece implies no zero, so a run ends with a shorter one, even an empty one.
        let pieces = || {
            data.split(|&byte| byte == 0).flat_map(|run| {
                let (full, last) = run.split_at(run.len() - run.len() % 254);
                full.chunks(254).chain([last])
            })
        };
        self.begin(id, COBS, pieces().map(|piece| piece.len() + 1).sum());
        for piece in pieces() {
            self.out.push(piece.len() as u8 + 1);
            self.out.extend_from_slice(piece);
        }
    }

    /// Adds an extension of another block, as it is stored there.
    pub(crate) fn copy(&mut self, entry: Entry<'_>) {
        self.begin(entry.id, entry.flags & (COBS | DEFLATED), entry.stored.len());
        self.out.extend_from_slice(entry.stored);
    }

    fn begin(&mut self, id: &[u8], flags: u8, len: usize) {
        assert!((1..=15).contains(&id.len()) && len < 1 << 18, "no GGEP extension is that size");
        match self.last_flags_at {
            Some(at) => self.out[at] &= !LAST,
            None => self.out.push(MAGIC),
        }
        self.last_flags_at = Some(self.out.len());
        self.out.push(LAST | flags | id.len() as u8);
        self.out.extend_from_slice(id);
        for shift in [12, 6].into_iter().filter(|shift| len >> shift != 0) {
            self.out.push(MORE_LENGTH | (len >> shift) as u8 & 0x3F);
        }
        self.out.push(FINAL_LENGTH | len as u8 & 0x3F);
    }
}
