//! What is known of one shared folder. Nobody touches the disk while holding its lock.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::backlog::Backlog;
use super::walk::Root;
use crate::share::file::SharedFile;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FolderState {
    /// It is being walked for the first time.
    Scanning,
    /// Some files wait to be still or to be hashed. The others are shared.
    Hashing,
    Ready,
    /// It can't be opened, and is tried every two seconds.
    Unavailable,
    /// Its drive does not answer. Its files are not offered meanwhile.
    Stalled,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FolderStatus {
    pub path: String,
    pub state: FolderState,
    /// Why it is unavailable.
    pub problem: Option<String>,
    pub files: u64,
    pub bytes: u64,
    pub files_to_hash: u64,
    /// Whether the system tells us of every change in it.
    pub watched: bool,
}

/// A write that the system has told us of.
pub struct Write {
    pub at: Instant,
    pub is_closed: bool,
}

#[derive(Default)]
pub struct Contents {
    /// `None` until it has been opened, and while it can't be.
    pub root: Option<Root>,
    pub problem: Option<String>,
    pub has_been_walked: bool,
    pub files: HashMap<Arc<Path>, Arc<SharedFile>>,
    pub bytes: u64,
    pub backlog: Backlog,
    /// Files that are shared but lack a Tiger tree, largest first.
    pub treeless: Vec<Arc<SharedFile>>,
    /// Writes that `files` may not reflect yet.
    pub writes: HashMap<PathBuf, Write>,
    /// Since the last walk began, `writes` has missed nothing.
    pub is_watched: bool,
    /// When a walk was first asked for, since the last one.
    pub doubted_at: Option<Instant>,
    pub retry_unreadable: bool,
    /// When the scanner last turned to the disk, unless it is resting.
    pub busy_since: Option<Instant>,
    pub is_stalled: bool,
    /// The folder is no longer shared, and its scanner should end.
    pub is_dropped: bool,
}

impl Contents {
    pub fn insert(&mut self, file: Arc<SharedFile>) {
        self.backlog.remove(&file.path);
        self.remove(&file.path);
        self.bytes = self.bytes.wrapping_add(file.stamp.size);
        self.files.insert(file.path.clone(), file);
    }

    pub fn remove(&mut self, path: &Path) {
        let removed = self.files.remove(path);
        self.bytes = self.bytes.wrapping_sub(removed.map_or(0, |file| file.stamp.size));
    }

    /// Returns whether any file went.
    pub fn retain(&mut self, keep: impl Fn(&SharedFile) -> bool) -> bool {
        let before = self.files.len();
        self.files.retain(|_, file| keep(file));
        self.bytes = self.files.values().fold(0, |sum, file| sum.wrapping_add(file.stamp.size));
        self.files.len() < before
    }

    pub fn list_treeless(&mut self) {
        self.treeless = self.files.values().filter(|file| file.tiger_root.is_none()).cloned().collect();
        self.treeless.sort_unstable_by_key(|file| std::cmp::Reverse(file.stamp.size));
    }

    /// Whether this very record is the one in `files`.
    pub fn lists(&self, file: &Arc<SharedFile>) -> bool {
        self.files.get(&file.path).is_some_and(|listed| Arc::ptr_eq(listed, file))
    }

    pub fn state(&self) -> FolderState {
        match self {
            Contents { is_stalled: true, .. } => FolderState::Stalled,
            Contents { problem: Some(_), .. } => FolderState::Unavailable,
            Contents { has_been_walked: false, .. } => FolderState::Scanning,
            _ if self.backlog.files() > 0 => FolderState::Hashing,
            _ => FolderState::Ready,
        }
    }
}

pub struct Folder {
    /// As the user wrote it.
    pub path: PathBuf,
    contents: Mutex<Contents>,
    news: Condvar,
}

impl Folder {
    pub fn new(path: PathBuf) -> Folder {
        Folder { path, contents: Mutex::default(), news: Condvar::new() }
    }

    pub fn lock(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock()
    }

    /// Asks for a walk.
    pub fn doubt(&self) {
        let mut contents = self.lock();
        if contents.doubted_at.is_none() {
            contents.doubted_at = Some(Instant::now());
            self.news.notify_one();
        }
    }

    pub fn stop_sharing(&self) {
        self.lock().is_dropped = true;
        self.news.notify_one();
    }

    /// The scanner's wait until the time that `until` gives, or for news.
    pub fn rest(&self, until: impl FnOnce(&Contents) -> Instant) {
        let mut contents = self.lock();
        contents.busy_since = None;
        if !contents.is_dropped {
            let deadline = until(&contents);
            self.news.wait_until(&mut contents, deadline);
        }
    }

    pub fn status(&self) -> FolderStatus {
        let contents = self.lock();
        FolderStatus {
            path: self.path.display().to_string(),
            state: contents.state(),
            problem: contents.problem.clone(),
            files: contents.files.len() as u64,
            bytes: contents.bytes,
            files_to_hash: contents.backlog.files(),
            watched: contents.is_watched,
        }
    }
}
