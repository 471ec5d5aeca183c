//! Hashes and indices, kept between runs in the state folder.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::file::{SharedFile, Stamp};
use crate::sys::state::StateDir;
use crate::wire::Sha1Urn;

const NAME: &str = "hashes.json";
const VERSION: u32 = 1;
/// Indices stay well clear of the values near 2^31 and 2^32 that have a meaning of their own.
const MAX_INDEX: u32 = 1 << 30;

#[derive(Serialize, Deserialize)]
struct Entry<'a> {
    index: u32,
    urn: String,
    stamp: Stamp,
    path: Cow<'a, str>,
}

/// The files last saved, in the order of their indices, which all differ.
pub fn load(state: &StateDir) -> Vec<SharedFile> {
    let mut entries: Vec<Entry<'_>> = state.load(NAME, VERSION).unwrap_or_default();
    entries.sort_unstable_by_key(|entry| entry.index);
    entries.dedup_by_key(|entry| entry.index);
    let files = entries.into_iter().filter_map(|Entry { index, urn, stamp, path }| {
        Some(SharedFile {
            index,
            urn: Sha1Urn::parse(urn.as_bytes())?,
            stamp,
            path: path.into_owned().into(),
        })
    });
    files.filter(|file| file.index <= MAX_INDEX).collect()
}

pub fn save<'a>(state: &StateDir, files: impl Iterator<Item = &'a SharedFile>) {
    let entries = files.map(|SharedFile { index, urn, stamp, path }| Entry {
        index: *index,
        urn: urn.to_string(),
        stamp: *stamp,
        path: path.to_string_lossy(),
    });
    if let Err(error) = state.save(NAME, VERSION, &entries.collect::<Vec<_>>()) {
        log::warn!("cannot save {}: {error}", state.path().join(NAME).display());
    }
}
