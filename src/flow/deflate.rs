//! Compressed links.
//!
//! What we send is a series of deflate blocks that refer to nothing before them. So a link needs
//! no compressor of its own, a run of queries is compressed once for all links, and nothing is
//! ever held back for a flush.

use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress, Status};

use crate::bucket::{Allowance, Bucket};
use crate::tick::Tick;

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

/// Real traffic shrinks to a half or a fifth, so this ratio is free.
const FREE_RATIO: f64 = 32.0;
/// What may be inflated beyond that. The burst holds several of the largest routing tables.
const EXCESS: Allowance = Allowance { per_second: 1024.0 * 1024.0, burst: 16.0 * 1024.0 * 1024.0 };

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InflateError {
    #[error("the deflate stream is damaged")]
    Damaged,
    #[error("the deflate stream expands too much")]
    Bomb,
}

/// Inflates one link's input, a buffer at a time.
#[derive(Debug)]
pub struct Inflater {
    stream: Decompress,
    /// Input that did not fit the last buffer.
    backlog: Vec<u8>,
    filled: bool,
    excess: Bucket,
}

impl Default for Inflater {
    fn default() -> Self {
        Inflater {
            stream: Decompress::new(true),
            backlog: Vec::new(),
            filled: false,
            excess: Bucket::default(),
        }
    }
}

impl Inflater {
    /// Whether a call without input could yield more.
    pub fn has_backlog(&self) -> bool {
        self.filled
    }

    /// Fills at most `out`, and keeps the rest of `input` for the next call.
    pub fn inflate(&mut self, now: Tick, input: &[u8], out: &mut [u8]) -> Result<usize, InflateError> {
        let resuming = !self.backlog.is_empty();
        if resuming {
            self.backlog.extend_from_slice(input);
        }
        let source = if resuming { &self.backlog } else { input };
        let before = (self.stream.total_in(), self.stream.total_out());
        let status = self.stream.decompress(source, out, FlushDecompress::None);
        let taken = (self.stream.total_in() - before.0) as usize;
        let made = (self.stream.total_out() - before.1) as usize;
        self.filled = made == out.len();
        match status {
            Ok(Status::StreamEnd) if made == 0 && taken < source.len() => return Err(InflateError::Damaged),
            Ok(_) if resuming => drop(self.backlog.drain(..taken)),
            Ok(_) => self.backlog.extend_from_slice(&input[taken..]),
            Err(_) => return Err(InflateError::Damaged),
        }
        let within = self.excess.try_spend(now, EXCESS, made as f64 - FREE_RATIO * taken as f64);
        within.then_some(made).ok_or(InflateError::Bomb)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn inflate_all(inflater: &mut Inflater, input: &[u8], into: &mut Vec<u8>) -> Result<(), InflateError> {
        let (mut out, mut input) = ([0; 4096], input);
        loop {
            let len = inflater.inflate(Tick::ZERO, std::mem::take(&mut input), &mut out)?;
            into.extend_from_slice(&out[..len]);
            if !inflater.has_backlog() {
                return Ok(());
            }
        }
    }

    #[test]
    fn any_selection_of_blocks_is_a_stream_that_inflates_at_once() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut packer, mut inflater, mut inflated) = (Packer::default(), Inflater::default(), Vec::new());
        inflate_all(&mut inflater, &ZLIB_HEADER, &mut inflated).unwrap();
        for round in 0..400 {
            let (len, alphabet) = (rng.usize(1..[100, 1000, 70_000][round % 3]), [3, 255][round % 2]);
            let plain: Vec<u8> = (0..len).map(|_| rng.u8(..=alphabet)).collect();
            let packed = packer.pack(&plain);
            assert!(packed.len() <= packed_bound(len));
            assert!(alphabet == 255 || len < WORTH_COMPRESSING || packed.len() < len);
            if rng.bool() {
                inflated.clear();
                for piece in packed.chunks(rng.usize(1..5000)) {
                    inflate_all(&mut inflater, piece, &mut inflated).unwrap();
                }
                assert!(inflated == plain, "round {round}");
            }
        }
    }

    #[test]
    fn a_bomb_and_a_damaged_stream_are_errors() {
        let bomb = [&ZLIB_HEADER, Packer::default().pack(&vec![0; 64 << 20])].concat();
        let mut inflated = Vec::new();
        assert_eq!(inflate_all(&mut Inflater::default(), &bomb, &mut inflated), Err(InflateError::Bomb));
        assert!(inflated.len() < 32 << 20);
        assert_eq!(
            inflate_all(&mut Inflater::default(), b"not deflate", &mut inflated),
            Err(InflateError::Damaged)
        );
    }
}
