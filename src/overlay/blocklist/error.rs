//! What can be wrong with a list.

use std::fmt;

use super::range::BadRange;
use crate::base::units::Size;

/// The most that a list may have, and the most that all its layers together may unpack to.
pub const MAX_LIST_BYTES: u64 = 128 << 20;

/// The lines of a list that could not be read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BadLines {
    pub count: usize,
    /// Counted from 1.
    pub first_number: usize,
    pub(super) first_text: String,
    pub(super) first_problem: BadRange,
}

/// Why a file is of no use as a list.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ListError {
    #[error("it is a web page, not a list: download the list itself, by its raw or direct link")]
    WebPage,
    #[error("it is mostly not a list of addresses: it has {good} good and {bad}")]
    MostlyBad { good: usize, bad: BadLines },
    #[error("it is JSON that is cut short or has a mistake: {0}")]
    BadJson(String),
    #[error("it is JSON without any address, and starts with {0:?}")]
    JsonWithoutEntries(String),
    #[error("it is in {0} format: unpack it first, or download it as gzip, zip or text")]
    UnreadFormat(&'static str),
    #[error("it can't be unpacked ({0}): download it again, or unpack it yourself")]
    Damaged(String),
    #[error("it has or unpacks to more than {}: split it", Size(MAX_LIST_BYTES))]
    TooLarge,
    #[error("it is packed in too many layers or parts: unpack it first")]
    TooManyParts,
}

impl fmt::Display for BadLines {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let BadLines { count, first_number, first_text, first_problem } = self;
        let lines = if *count == 1 { "line," } else { "lines, the first being" };
        write!(f, "{count} bad {lines} line {first_number}: {first_text:?} {first_problem}")
    }
}
