//! Compressing what a link sends.
//!
//! A compressor takes some 300 KiB, so all the links of a worker share them. A link keeps only the
//! last bytes that it sent, and the compressor is primed with those before each of its blocks.

use std::collections::VecDeque;

use flate2::{Compress, Compression, FlushCompress};

use super::Ring;

/// Opens a zlib stream with a 32 KiB window.
pub(super) const ZLIB_HEADER: [u8; 2] = [0x78, 0x01];
/// How far back a block may refer. More would save little.
const HISTORY_BYTES: usize = 8192;
/// A lone ping or pong is mostly a random GUID, and does not shrink.
const LEAST_COMPRESSED: usize = 40;

/// A block shorter than this could not pay for Huffman codes of its own. zlib's fastest level doesn't
/// work any out, which halves the time.
const LEAST_WITH_OWN_CODES: usize = 700;

/// The last bytes that a link has sent, before compression.
#[derive(Debug, Default)]
pub(super) struct History(VecDeque<u8>);

impl History {
    fn extend(&mut self, sent: &[u8]) {
        let sent = &sent[sent.len().saturating_sub(HISTORY_BYTES)..];
        self.0.drain(..(self.0.len() + sent.len()).saturating_sub(HISTORY_BYTES));
        self.0.reserve_exact(HISTORY_BYTES - self.0.len());
        self.0.extend(sent);
    }

    /// Replaces `out` with the last `len` bytes, or all that there are.
    fn copy_recent(&self, len: usize, out: &mut Vec<u8>) {
        let (older, newer) = self.0.as_slices();
        let from_older = len.saturating_sub(newer.len()).min(older.len());
        out.clear();
        out.extend_from_slice(&older[older.len() - from_older..]);
        out.extend_from_slice(&newer[newer.len().saturating_sub(len)..]);
    }
}

/// Turns messages into deflate blocks, for one link at a time.
#[derive(Debug, Default)]
pub(super) struct Packer {
    /// For short blocks, and for long ones.
    compressors: [Option<Compress>; 2],
    /// The block that is being put together.
    plain: Vec<u8>,
    packed: Vec<u8>,
    hurried: bool,
}

impl Packer {
    /// A hurried packer does not compress, and keeps no history.
    pub fn set_hurried(&mut self, hurried: bool) {
        self.hurried = hurried;
    }

    #[inline]
    pub fn is_hurried(&self) -> bool {
        self.hurried
    }

    #[inline]
    pub fn stage(&mut self, bytes: &[u8]) {
        self.plain.extend_from_slice(bytes);
    }

    #[inline]
    pub fn staged(&self) -> usize {
        self.plain.len()
    }

    /// Appends all that is staged to a link's ring, so that the peer can inflate it at once.
    pub fn pack(&mut self, history: &mut History, ring: &mut Ring) {
        if self.plain.is_empty() {
            return;
        }
        if !self.hurried && self.plain.len() >= LEAST_COMPRESSED && self.compress(history) {
            ring.push(&self.packed);
        } else {
            store(&self.plain, ring);
        }
        if self.hurried {
            history.0.clear()
        } else {
            history.extend(&self.plain)
        }
        self.plain.clear();
    }

    /// Returns whether that made it smaller.
    fn compress(&mut self, history: &History) -> bool {
        let is_long = self.plain.len() >= LEAST_WITH_OWN_CODES;
        let level = if is_long { Compression::default() } else { Compression::fast() };
        let compressor =
            self.compressors[usize::from(is_long)].get_or_insert_with(|| Compress::new(level, false));
        compressor.reset();
        // Priming takes time for every byte, and a short block has little to find.
        history.copy_recent((6 * self.plain.len()).max(HISTORY_BYTES / 8), &mut self.packed);
        compressor.set_dictionary(&self.packed).expect("a fresh compressor takes a dictionary");
        self.packed.clear();
        // With room to spare, one call takes all the input and completes the flush.
        self.packed.reserve(2 * self.plain.len());
        compressor
            .compress_vec(&self.plain, &mut self.packed, FlushCompress::Sync)
            .expect("deflate takes any bytes");
        self.packed.len() <= self.plain.len()
    }
}

/// Wraps `plain` in blocks that are not compressed (RFC 1951, section 3.2.4).
fn store(plain: &[u8], ring: &mut Ring) {
    for chunk in plain.chunks(u16::MAX.into()) {
        let [low, high] = (chunk.len() as u16).to_le_bytes();
        ring.push(&[0, low, high, !low, !high]);
        ring.push(chunk);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::flow::Budget;

    fn pack(packer: &mut Packer, history: &mut History, plain: &[u8]) -> Vec<u8> {
        let mut ring = Ring::new(&Budget::new(1 << 20, 1));
        packer.stage(plain);
        packer.pack(history, &mut ring);
        ring.slices().concat()
    }

    #[test]
    fn links_that_share_the_packer_each_get_a_stream_that_inflates_at_once() {
        let (mut rng, mut packer) = (fastrand::Rng::with_seed(1), Packer::default());
        let mut links = [(); 3].map(|()| (History::default(), flate2::write::ZlibDecoder::new(Vec::new())));
        links.iter_mut().for_each(|(_, peer)| peer.write_all(&ZLIB_HEADER).unwrap());
        for round in 0..400 {
            let (len, alphabet) = (rng.usize(1..[100, 1000, 70_000][round % 3]), [3, 255][round % 2]);
            let plain: Vec<u8> = (0..len).map(|_| rng.u8(..=alphabet)).collect();
            let hurried = rng.u8(..5) == 0;
            packer.set_hurried(hurried);
            for (history, peer) in links.iter_mut().filter(|_| rng.bool()) {
                let packed = pack(&mut packer, history, &plain);
                assert!(packed.len() <= len + 10);
                assert!(hurried || alphabet == 255 || len < 256 || packed.len() < len);
                peer.write_all(&packed).and_then(|()| peer.flush()).unwrap();
                assert!(std::mem::take(peer.get_mut()) == plain, "round {round}");
            }
        }
    }

    #[test]
    fn a_block_refers_to_what_its_link_has_sent() {
        let (mut rng, mut packer, mut history) =
            (fastrand::Rng::with_seed(1), Packer::default(), History::default());
        let noise: Vec<u8> = (0..200).map(|_| rng.u8(..)).collect();
        let lens = [(); 2].map(|()| pack(&mut packer, &mut history, &noise).len());
        assert!(lens[0] > 200 && lens[1] < 20, "{lens:?}");
    }
}
