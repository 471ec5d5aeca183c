//! Inflating what a link brings, in bounded steps.

use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::inflate_flags::{
    TINFL_FLAG_HAS_MORE_INPUT, TINFL_FLAG_PARSE_ZLIB_HEADER, TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF,
};
use miniz_oxide::inflate::core::{DecompressorOxide, decompress};

use crate::base::bucket::{Allowance, Bucket};
use crate::base::tick::Tick;

/// How far back a deflate stream may refer.
const WINDOW: usize = 32 * 1024;
const FIRST_WINDOW: usize = 1024;
/// One call stops after this much, so that a small input can't hold up the worker.
const STEP: usize = 64 * 1024;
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

/// One link's zlib stream. It uses miniz_oxide, not flate2, because that lets us own the window:
/// it grows with what has arrived, so a quiet leaf does not pay for all of it.
#[derive(Default)]
pub struct Inflater {
    state: DecompressorOxide,
    window: Vec<u8>,
    /// Where in the window the next byte goes.
    at: usize,
    wrapped: bool,
    /// Input that the last call did not get to, and whether it stopped before its output did.
    backlog: Vec<u8>,
    interrupted: bool,
    excess: Bucket,
}

impl std::fmt::Debug for Inflater {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Inflater").finish_non_exhaustive()
    }
}

impl Inflater {
    /// Whether a call without input could yield more.
    pub fn has_backlog(&self) -> bool {
        self.interrupted
    }

    /// Gives `each` one step's worth of output, and keeps the rest of `input` for the next call.
    pub fn inflate(&mut self, now: Tick, input: &[u8], each: impl FnMut(&[u8])) -> Result<(), InflateError> {
        let mut backlog = std::mem::take(&mut self.backlog);
        if backlog.is_empty() {
            let taken = self.step(now, input, each)?;
            backlog.extend_from_slice(&input[taken..]);
        } else {
            backlog.extend_from_slice(input);
            let taken = self.step(now, &backlog, each)?;
            backlog.drain(..taken);
        }
        self.backlog = backlog;
        Ok(())
    }

    /// Returns how much of `input` it took.
    fn step(&mut self, now: Tick, input: &[u8], mut each: impl FnMut(&[u8])) -> Result<usize, InflateError> {
        let (mut taken, mut made) = (0, 0);
        self.interrupted = true;
        while self.interrupted && made < STEP {
            self.make_room();
            let linear = if self.wrapped { 0 } else { TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF };
            let flags = TINFL_FLAG_PARSE_ZLIB_HEADER | TINFL_FLAG_HAS_MORE_INPUT | linear;
            let (status, read, len) =
                decompress(&mut self.state, &input[taken..], &mut self.window, self.at, flags);
            each(&self.window[self.at..self.at + len]);
            (self.at, taken, made) = (self.at + len, taken + read, made + len);
            self.interrupted = match status {
                TINFLStatus::HasMoreOutput => true,
                TINFLStatus::NeedsMoreInput | TINFLStatus::Done if taken == input.len() => false,
                _ => return Err(InflateError::Damaged),
            };
        }
        let within = self.excess.try_spend(now, EXCESS, made as f64 - FREE_RATIO * taken as f64);
        within.then_some(taken).ok_or(InflateError::Bomb)
    }

    fn make_room(&mut self) {
        if self.at == WINDOW {
            (self.at, self.wrapped) = (0, true);
        } else if self.at == self.window.len() {
            self.window.resize((2 * self.at).max(FIRST_WINDOW), 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::deflate::{Packer, ZLIB_HEADER, packed_bound};

    fn inflate_all(inflater: &mut Inflater, input: &[u8], into: &mut Vec<u8>) -> Result<(), InflateError> {
        let mut input = input;
        loop {
            inflater
                .inflate(Tick::ZERO, std::mem::take(&mut input), |plain| into.extend_from_slice(plain))?;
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
            assert!(alphabet == 255 || len < 256 || packed.len() < len);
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
    fn a_stream_that_refers_back_inflates_while_the_window_grows_and_wraps() {
        use std::io::Write;
        let mut rng = fastrand::Rng::with_seed(1);
        let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::best());
        let (mut inflater, mut plain, mut inflated) = (Inflater::default(), vec![], vec![]);
        while plain.len() < 10 * WINDOW {
            let start = plain.len();
            let from = rng.usize(start.saturating_sub(WINDOW)..=start);
            plain.extend_from_within(from..start.min(from + rng.usize(..400)));
            plain.extend((0..rng.usize(1..100)).map(|_| rng.u8(..)));
            encoder.write_all(&plain[start..]).and_then(|()| encoder.flush()).unwrap();
            for piece in std::mem::take(encoder.get_mut()).chunks(rng.usize(1..200)) {
                inflate_all(&mut inflater, piece, &mut inflated).unwrap();
            }
            assert!(inflated[start..] == plain[start..], "at {start}");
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
