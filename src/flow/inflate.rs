//! Inflating what a link brings, in bounded steps.

use flate2::{Decompress, FlushDecompress};
use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::inflate_flags::{
    TINFL_FLAG_HAS_MORE_INPUT, TINFL_FLAG_IGNORE_ADLER32, TINFL_FLAG_PARSE_ZLIB_HEADER,
    TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF,
};
use miniz_oxide::inflate::core::{DecompressorOxide, decompress_with_limit};

use super::LinkSize;
use crate::base::bucket::{Allowance, Bucket};
use crate::base::tick::Tick;

/// The bytes of messages that are handled before the link's share of the turn is looked at again.
pub(super) const SLICE: usize = 4096;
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

/// One link's zlib stream.
pub struct Inflater {
    engine: Engine,
    /// The last call stopped before its output did.
    has_more: bool,
    excess: Bucket,
}

enum Engine {
    /// zlib-rs, which takes 50 KiB from the start.
    Fast {
        state: Decompress,
        output: Box<[u8]>,
    },
    Lean(Box<Lean>),
}

/// miniz_oxide is slower, but lets us own the window. That grows with what has arrived, so a quiet leaf
/// does not pay for all of it.
#[derive(Default)]
struct Lean {
    state: DecompressorOxide,
    window: Vec<u8>,
    /// Where in the window the next byte goes.
    at: usize,
    wrapped: bool,
}

/// What one call did. Unless it has `more` to give, it must have taken all its input.
struct Progress<'a> {
    taken: usize,
    made: &'a [u8],
    more: bool,
}

impl std::fmt::Debug for Inflater {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Inflater").finish_non_exhaustive()
    }
}

impl Inflater {
    pub fn new(size: LinkSize) -> Inflater {
        let engine = match size {
            LinkSize::Peer => Engine::Fast { state: Decompress::new(true), output: vec![0; SLICE].into() },
            LinkSize::Leaf => Engine::Lean(Box::default()),
        };
        Inflater { engine, has_more: false, excess: Bucket::default() }
    }

    /// Whether a call without input could yield more.
    pub fn has_more(&self) -> bool {
        self.has_more
    }

    /// Takes from the start of `input`, and returns the bytes that this yields, up to a slice.
    pub fn inflate(&mut self, now: Tick, input: &mut &[u8]) -> Result<&[u8], InflateError> {
        let progress = match &mut self.engine {
            Engine::Fast { state, output } => inflate_fast(state, input, output),
            Engine::Lean(lean) => lean.inflate(input),
        };
        let is_sound = |progress: &Progress| progress.more || progress.taken == input.len();
        let Progress { taken, made, more } = progress.filter(is_sound).ok_or(InflateError::Damaged)?;
        (*input, self.has_more) = (&input[taken..], more);
        if !self.excess.try_spend(now, EXCESS, made.len() as f64 - FREE_RATIO * taken as f64) {
            return Err(InflateError::Bomb);
        }
        Ok(made)
    }
}

fn inflate_fast<'a>(state: &mut Decompress, input: &[u8], output: &'a mut [u8]) -> Option<Progress<'a>> {
    let before = (state.total_in(), state.total_out());
    state.decompress(input, output, FlushDecompress::None).ok()?;
    let (taken, made) = ((state.total_in() - before.0) as usize, (state.total_out() - before.1) as usize);
    Some(Progress { taken, more: made == output.len(), made: &output[..made] })
}

impl Lean {
    fn inflate(&mut self, input: &[u8]) -> Option<Progress<'_>> {
        self.make_room();
        let linear = if self.wrapped { 0 } else { TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF };
        // The checksum comes only at the stream's end, when every message has been acted on.
        let flags =
            TINFL_FLAG_IGNORE_ADLER32 | TINFL_FLAG_PARSE_ZLIB_HEADER | TINFL_FLAG_HAS_MORE_INPUT | linear;
        let (status, taken, made) =
            decompress_with_limit(&mut self.state, input, &mut self.window, self.at, SLICE, flags);
        let more = match status {
            TINFLStatus::HasMoreOutput => true,
            TINFLStatus::NeedsMoreInput | TINFLStatus::Done => false,
            _ => return None,
        };
        self.at += made;
        Some(Progress { taken, made: &self.window[self.at - made..self.at], more })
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
            into.extend_from_slice(inflater.inflate(Tick::ZERO, &mut input)?);
        }
        Ok(())
    }

    #[test]
    fn a_stream_that_refers_back_inflates_while_the_window_grows_and_wraps() {
        [LinkSize::Leaf, LinkSize::Peer].into_iter().for_each(inflates_a_long_stream);
    }

    fn inflates_a_long_stream(size: LinkSize) {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::best());
        let (mut inflater, mut plain, mut inflated) = (Inflater::new(size), vec![], vec![]);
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
        let mut ended =
            flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast()).finish().unwrap();
        ended.extend_from_slice(b"after the end");
        for size in [LinkSize::Leaf, LinkSize::Peer] {
            let mut inflated = Vec::new();
            let mut inflate = |input| inflate_all(&mut Inflater::new(size), input, &mut inflated);
            assert_eq!(inflate(&bomb), Err(InflateError::Bomb));
            assert_eq!(inflate(b"not deflate"), Err(InflateError::Damaged));
            assert_eq!(inflate(&ended), Err(InflateError::Damaged));
            assert!(inflated.len() < 32 << 20);
        }
    }
}
