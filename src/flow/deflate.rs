//! Compressing what a link sends.
//!
//! What we send is a series of deflate blocks that refer to nothing before them. So a link needs
//! no compressor of its own, a run of queries is compressed once for all links, and nothing is
//! ever held back for a flush.

use flate2::{Compress, Compression, FlushCompress};

/// Opens a zlib stream with a 32 KiB window.
pub(super) const ZLIB_HEADER: [u8; 2] = [0x78, 0x01];

/// Less than this, mostly a random GUID or two, does not shrink on its own.
const WORTH_COMPRESSING: usize = 256;
const STORED_HEADER: usize = 5;
const STORED_MAX: usize = u16::MAX as usize;

/// The most that `len` bytes can take once packed.
#[inline]
pub(super) fn packed_bound(len: usize) -> usize {
    len + STORED_HEADER * (1 + len / STORED_MAX)
}

/// Turns messages into deflate blocks, for all the links of one worker.
#[derive(Debug, Default)]
pub struct Packer {
    compressor: Option<Compress>,
    plain: Vec<u8>,
    packed: Vec<u8>,
}

impl Packer {
    /// Blocks that inflate to `plain`. Asking for the same bytes again costs only a comparison.
    pub(super) fn pack(&mut self, plain: &[u8]) -> &[u8] {
        if plain != self.plain {
            self.plain.clear();
            self.plain.extend_from_slice(plain);
            if plain.len() < WORTH_COMPRESSING || !self.compress() {
                self.packed.clear();
                store(plain, |bytes| self.packed.extend_from_slice(bytes));
            }
        }
        &self.packed
    }

    /// Whether that made it smaller.
    fn compress(&mut self) -> bool {
        let compressor = self.compressor.get_or_insert_with(|| Compress::new(Compression::fast(), false));
        self.packed.clear();
        // With room to spare, one call takes all the input and completes the flush.
        self.packed.reserve(2 * self.plain.len());
        compressor
            .compress_vec(&self.plain, &mut self.packed, FlushCompress::Full)
            .expect("deflate takes any bytes");
        self.packed.len() < self.plain.len()
    }
}

/// Wraps `plain` in blocks that are not compressed.
pub(super) fn store(plain: &[u8], mut put: impl FnMut(&[u8])) {
    for chunk in plain.chunks(STORED_MAX) {
        let [low, high] = (chunk.len() as u16).to_le_bytes();
        put(&[0, low, high, !low, !high]);
        put(chunk);
    }
}
