//! Every hash that we know, whether or not its file is shared now, and `hashes.json`, which keeps them.
//!
//! A file is known by its stamp rather than its path, so it is still known after a move or an absence.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::walk::Sighting;
use crate::share::file::{SharedFile, Stamp};
use crate::sys::state::StateDir;
use crate::wire::Sha1Urn;
use crate::wire::transfer::TigerHash;

const NAME: &str = "hashes.json";
const VERSION: u32 = 1;
/// Indices stay well clear of the values near 2^31 and 2^32 that have a meaning of their own.
const MAX_INDEX: u32 = 1 << 30;
const KEEP_ABSENT: Duration = Duration::from_secs(8 * 7 * 24 * 3600);
const MAX_ABSENT: usize = 1_000_000;

/// What a move leaves alone, in an order that makes the candidates for one file neighbours.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    size: u64,
    modified: (i64, i64),
    inode: u64,
    index: u32,
}

impl Key {
    fn new(Stamp { size, modified, inode, .. }: Stamp, index: u32) -> Key {
        Key { size, modified, inode, index }
    }

    fn of(file: &SharedFile) -> Key {
        Key::new(file.stamp, file.index)
    }
}

#[derive(Clone)]
pub struct Known {
    file: Arc<SharedFile>,
    /// In seconds since 1970.
    absent_since: Option<u64>,
}

#[derive(Default)]
pub struct Hashes {
    known: BTreeMap<Key, Known>,
    /// By index, when we were told that a file had been renamed, with no write to it before.
    renamed: BTreeMap<u32, SystemTime>,
    last_index: u32,
    unsaved: bool,
}

impl Hashes {
    pub fn add(
        &mut self,
        path: Arc<Path>,
        stamp: Stamp,
        urn: Sha1Urn,
        tiger_root: Option<TigerHash>,
    ) -> Arc<SharedFile> {
        self.last_index += 1;
        self.put(SharedFile { index: self.last_index, urn, tiger_root, stamp, path })
    }

    /// Replaces what is known under the file's index.
    pub fn put(&mut self, file: SharedFile) -> Arc<SharedFile> {
        let file = Arc::new(file);
        self.known.insert(Key::of(&file), Known { file: file.clone(), absent_since: None });
        self.unsaved = true;
        file
    }

    pub fn forget(&mut self, file: &SharedFile) {
        self.unsaved |= self.known.remove(&Key::of(file)).is_some();
    }

    pub fn tiger_roots(&self) -> HashSet<TigerHash> {
        self.known.values().filter_map(|known| known.file.tiger_root).collect()
    }

    pub fn note_rename(&mut self, file: &SharedFile, at: SystemTime) {
        self.renamed.insert(file.index, at);
    }

    /// The file at `path`, if it is certain to have content that we have hashed.
    pub fn recognise(&mut self, path: &Path, seen: Sighting, keeps_inodes: bool) -> Option<Arc<SharedFile>> {
        let stamp = seen.stamp;
        let (first, last) = (Key::new(stamp, 0), Key::new(stamp, u32::MAX));
        let same_inode = || self.known.range(first..=last).map(|(_, known)| &known.file);
        if let Some(same) = same_inode().find(|old| old.stamp == stamp && *old.path == *path) {
            return Some(same.clone());
        }
        // A rename sets the change time, and so does a write whose modification time is put back.
        // Only the system's notices tell the two apart.
        let was_only_renamed = |old: &SharedFile| {
            !seen.may_be_written && self.renamed.get(&old.index).is_some_and(|&at| stamp.changed_at() <= at)
        };
        let folder_was_moved =
            |old: &SharedFile| old.stamp == stamp && old.path.file_name() == path.file_name();
        let renumbered = || {
            let any_inode = self.known.range(Key { inode: 0, ..first }..=Key { inode: u64::MAX, ..last });
            let mut files = any_inode.map(|(_, known)| &known.file);
            files.find(|old| old.stamp.changed_at() == stamp.changed_at() && *old.path == *path)
        };
        let moved = same_inode().find(|old| folder_was_moved(old) || was_only_renamed(old));
        let old = moved.or_else(|| if keeps_inodes { None } else { renumbered() })?;
        Some(self.add(path.into(), stamp, old.urn, old.tiger_root))
    }

    /// Starts or stops each file's time of absence, and forgets what will not be needed again.
    /// `present` is in the order of its indices.
    pub fn tidy(&mut self, present: &[Arc<SharedFile>], now: SystemTime) {
        let seconds = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let mut identities: Vec<_> = present.iter().map(|file| Key::new(file.stamp, 0)).collect();
        identities.sort_unstable();
        let newest = present.last().map_or(0, |file| file.index);
        let before = self.known.len();
        self.known.retain(|key, known| {
            let is_present = present.binary_search_by_key(&key.index, |file| file.index).is_ok();
            let absent_since = (!is_present).then(|| known.absent_since.unwrap_or(seconds));
            self.unsaved |= known.absent_since != absent_since;
            known.absent_since = absent_since;
            // An index past the newest belongs to a file that is yet to be published.
            let has_moved =
                || key.index < newest && identities.binary_search(&Key { index: 0, ..*key }).is_ok();
            absent_since
                .is_none_or(|since| seconds.saturating_sub(since) < KEEP_ABSENT.as_secs() && !has_moved())
        });
        let mut absences: Vec<_> =
            self.known.iter().filter_map(|(key, known)| Some((known.absent_since?, *key))).collect();
        if let Some(excess @ 1..) = absences.len().checked_sub(MAX_ABSENT) {
            absences.sort_unstable();
            absences[..excess].iter().for_each(|(_, key)| _ = self.known.remove(key));
        }
        self.unsaved |= self.known.len() < before;
        self.renamed.retain(|_, &mut at| now.duration_since(at).is_ok_and(|age| age.as_secs() < 3600));
    }

    pub fn load(state: &StateDir) -> Hashes {
        let mut entries: Vec<Entry<'_>> = state.load(NAME, VERSION).unwrap_or_default();
        entries.retain(|entry| entry.index <= MAX_INDEX);
        entries.sort_unstable_by_key(|entry| entry.index);
        entries.dedup_by_key(|entry| entry.index);
        let last_index = entries.last().map_or(0, |entry| entry.index);
        let known =
            entries.into_iter().filter_map(|Entry { index, urn, tiger_root, stamp, path, absent_since }| {
                let path = Path::new(&*path).into();
                let tiger_root = tiger_root.and_then(|root| root.parse().ok());
                let file = Arc::new(SharedFile {
                    index,
                    urn: Sha1Urn::parse(urn.as_bytes())?,
                    tiger_root,
                    stamp,
                    path,
                });
                Some((Key::of(&file), Known { file, absent_since }))
            });
        Hashes { known: known.collect(), last_index, ..Hashes::default() }
    }

    /// What to [`save`], if anything has changed. Saving is apart so that no lock is held meanwhile.
    pub fn take_unsaved(&mut self) -> Option<Vec<Known>> {
        std::mem::take(&mut self.unsaved).then(|| self.known.values().cloned().collect())
    }
}

#[derive(Serialize, Deserialize)]
struct Entry<'a> {
    index: u32,
    urn: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    tiger_root: Option<String>,
    stamp: Stamp,
    path: Cow<'a, str>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    absent_since: Option<u64>,
}

impl Serialize for Known {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let SharedFile { index, urn, tiger_root, stamp, ref path } = *self.file;
        let (tiger_root, absent_since) = (tiger_root.map(|root| root.to_string()), self.absent_since);
        Entry { index, urn: urn.to_string(), tiger_root, stamp, path: path.to_string_lossy(), absent_since }
            .serialize(serializer)
    }
}

pub fn save(state: &StateDir, known: &[Known]) {
    if let Err(error) = state.save(NAME, VERSION, known) {
        let path = state.path().join(NAME);
        log::warn!("cannot save {}: {error}; new files will be hashed again after a restart", path.display());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const URN: Sha1Urn = Sha1Urn([7; 20]);

    fn stamp(inode: u64, changed: i64) -> Stamp {
        let json =
            serde_json::json!({"size": 9, "inode": inode, "modified": [50, 1], "changed": [changed, 1]});
        serde_json::from_value(json).unwrap()
    }

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn one_file() -> (Hashes, Arc<SharedFile>) {
        let mut hashes = Hashes::default();
        let file = hashes.add(Path::new("/a/song").into(), stamp(1, 100), URN, None);
        (hashes, file)
    }

    fn knows(hashes: &mut Hashes, path: &str, stamp: Stamp, keeps_inodes: bool) -> bool {
        hashes.recognise(Path::new(path), Sighting { stamp, may_be_written: false }, keeps_inodes).is_some()
    }

    #[test]
    fn a_new_change_time_is_excused_only_by_a_rename_that_we_saw() {
        let (mut hashes, file) = one_file();
        assert!(knows(&mut hashes, "/b/song", stamp(1, 100), true));
        assert!(!knows(&mut hashes, "/a/tune", stamp(1, 200), true));
        hashes.note_rename(&file, at(201));
        assert!(!knows(&mut hashes, "/a/tune", stamp(1, 202), true));
        assert!(knows(&mut hashes, "/a/tune", stamp(1, 200), true));
    }

    #[test]
    fn a_new_inode_is_excused_only_where_mounting_renumbers_them() {
        let (mut hashes, _) = one_file();
        assert!(!knows(&mut hashes, "/a/song", stamp(2, 100), true));
        assert!(!knows(&mut hashes, "/a/song", stamp(2, 101), false));
        assert!(!knows(&mut hashes, "/b/song", stamp(2, 100), false));
        assert!(knows(&mut hashes, "/a/song", stamp(2, 100), false));
    }

    #[test]
    fn an_absent_files_hash_is_kept_for_eight_weeks_across_restarts() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::open(folder.path()).unwrap();
        let (mut hashes, _) = one_file();
        hashes.tidy(&[], at(1000));
        save(&state, &hashes.take_unsaved().unwrap());
        for (days, is_kept) in [(55, true), (57, false)] {
            let mut hashes = Hashes::load(&state);
            hashes.tidy(&[], at(days * 24 * 3600));
            assert_eq!(knows(&mut hashes, "/a/song", stamp(1, 100), true), is_kept);
        }
    }

    #[test]
    fn moves_leave_no_trail() {
        let (mut hashes, file) = one_file();
        let seen = Sighting { stamp: file.stamp, may_be_written: false };
        let moved = hashes.recognise(Path::new("/b/song"), seen, true).unwrap();
        hashes.tidy(&[moved], at(1000));
        assert_eq!(hashes.known.len(), 1);
    }
}
