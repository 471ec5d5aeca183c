//! Inflating what a link brings, in bounded steps.

use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::inflate_flags::{
    TINFL_FLAG_HAS_MORE_INPUT, TINFL_FLAG_IGNORE_ADLER32, TINFL_FLAG_PARSE_ZLIB_HEADER,
    TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF,
};
use miniz_oxide::inflate::core::{DecompressorOxide, decompress_with_limit};

use crate::base::bucket::{Allowance, Bucket};
use crate::base::tick::Tick;

/// How far back a deflate stream may refer.
const WINDOW: usize = 32 * 1024;
const FIRST_WINDOW: usize = 1024;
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
    /// The last call stopped before its output did.
    has_more: bool,
    excess: Bucket,
}

impl std::fmt::Debug for Inflater {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Inflater").finish_non_exhaustive()
    }
}

impl Inflater {
    /// Whether a call without input could yield more.
    pub fn has_more(&self) -> bool {
        self.has_more
    }

    /// Takes from the start of `input`, and returns the `most` bytes or fewer that this yields.
    pub fn inflate(&mut self, now: Tick, input: &mut &[u8], most: usize) -> Result<&[u8], InflateError> {
        self.make_room();
        let linear = if self.wrapped { 0 } else { TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF };
        // The checksum comes only at the stream's end, when every message has been acted on.
        let flags =
            TINFL_FLAG_IGNORE_ADLER32 | TINFL_FLAG_PARSE_ZLIB_HEADER | TINFL_FLAG_HAS_MORE_INPUT | linear;
        let (status, taken, made) =
            decompress_with_limit(&mut self.state, input, &mut self.window, self.at, most, flags);
        *input = &input[taken..];
        self.has_more = match status {
            TINFLStatus::HasMoreOutput => true,
            TINFLStatus::NeedsMoreInput | TINFLStatus::Done if input.is_empty() => false,
            _ => return Err(InflateError::Damaged),
        };
        if !self.excess.try_spend(now, EXCESS, made as f64 - FREE_RATIO * taken as f64) {
            return Err(InflateError::Bomb);
        }
        self.at += made;
        Ok(&self.window[self.at - made..self.at])
    }

    fn make_room(&mut self) {
        if self.at == WINDOW {
            self.at = 0;
            self.wrapped = true;
        } else if self.at == self.window.len() {
            self.window.resize((2 * self.at).max(FIRST_WINDOW), 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn inflate_all(
        inflater: &mut Inflater,
        mut input: &[u8],
        into: &mut Vec<u8>,
    ) -> Result<(), InflateError> {
        while !input.is_empty() || inflater.has_more() {
            into.extend_from_slice(inflater.inflate(Tick::ZERO, &mut input, 300)?);
        }
        Ok(())
    }

    #[test]
    fn a_stream_that_refers_back_inflates_while_the_window_grows_and_wraps() {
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
        let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(&vec![0; 64 << 20]).unwrap();
        let bomb = encoder.finish().unwrap();
        let mut inflated = Vec::new();
        assert_eq!(inflate_all(&mut Inflater::default(), &bomb, &mut inflated), Err(InflateError::Bomb));
        assert!(inflated.len() < 32 << 20);
        assert_eq!(
            inflate_all(&mut Inflater::default(), b"not deflate", &mut inflated),
            Err(InflateError::Damaged)
        );
    }
}
