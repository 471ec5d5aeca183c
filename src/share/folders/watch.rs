//! The system's notices of changes in a shared folder.
//!
//! Each folder in it is watched as a walk comes to it, so nothing is spent on what is left out.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use notify::event::{AccessKind, ModifyKind, RenameMode};
use notify::{Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use super::exclude::Kind;
use super::folder::{Folder, Write};
use super::shelf::Shelf;
use super::walk::Root;

/// Past this many writes between two walks we stop listing them, and trust no rename.
const MAX_WRITES: usize = 100_000;

pub struct Watch {
    watcher: notify::Result<RecommendedWatcher>,
    /// The inode of each watched folder.
    watched: HashMap<PathBuf, u64>,
    /// Those that the present walk has not come to.
    unvisited: HashSet<PathBuf>,
    failure: Option<String>,
}

impl Watch {
    pub fn new(shelf: Arc<Shelf>, folder: Arc<Folder>, root: Root) -> Watch {
        let config = Config::default().with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let handler = move |event| take_notice(&shelf, &folder, &root, event);
        let watcher = RecommendedWatcher::new(handler, config);
        Watch { watcher, watched: HashMap::new(), unvisited: HashSet::new(), failure: None }
    }

    pub fn begin_walk(&mut self) {
        self.failure = self.watcher.as_ref().err().map(ToString::to_string);
        // The watch of a folder ends when that is deleted or unmounted.
        let alive = self.watcher.iter().flat_map(Watcher::watched_paths).flatten();
        self.unvisited = alive.map(|watched| watched.path).collect();
        self.watched.retain(|path, _| self.unvisited.contains(path));
    }

    pub fn visit(&mut self, folder: &Path, inode: u64) {
        self.unvisited.remove(folder);
        let Ok(watcher) = &mut self.watcher else { return };
        if self.watched.get(folder) == Some(&inode) {
            return;
        }
        match watcher.watch(folder, RecursiveMode::NonRecursive) {
            Ok(()) => _ = self.watched.insert(folder.to_owned(), inode),
            Err(error) if matches!(error.kind, notify::ErrorKind::MaxFilesWatch) => {
                self.failure =
                    Some("the system allows no more watches; raise fs.inotify.max_user_watches".into());
            }
            // The folder has gone or can't be read, which the walk is about to find.
            Err(_) => {}
        }
    }

    /// The error says why some folders are not watched.
    pub fn end_walk(&mut self) -> Result<(), String> {
        for gone in std::mem::take(&mut self.unvisited) {
            self.watched.remove(&gone);
            let _ = self.watcher.as_mut().map(|watcher| watcher.unwatch(&gone));
        }
        self.failure.take().map_or(Ok(()), Err)
    }
}

fn take_notice(shelf: &Shelf, folder: &Folder, root: &Root, event: notify::Result<Event>) {
    let event = event.ok().filter(|event| !event.need_rescan());
    let Some((kind, path)) = event.as_ref().and_then(|event| Some((event.kind, event.paths.first()?))) else {
        folder.lock().is_watched = false;
        return folder.doubt();
    };
    let is_news = match kind {
        EventKind::Modify(ModifyKind::Data(_)) => note_write(shelf, folder, root, path, false),
        EventKind::Access(AccessKind::Close(_)) => note_write(shelf, folder, root, path, true),
        EventKind::Modify(ModifyKind::Name(RenameMode::From)) => {
            let contents = folder.lock();
            let is_unwritten = contents.is_watched && !contents.writes.contains_key(path);
            if let Some(file) = contents.files.get(path.as_path()).filter(|_| is_unwritten) {
                shelf.hashes.lock().note_rename(file, SystemTime::now());
            }
            true
        }
        _ => true,
    };
    if is_news {
        folder.doubt();
    }
}

/// Returns whether it takes a walk to see the effect. A download in progress thus causes only one.
fn note_write(shelf: &Shelf, folder: &Folder, root: &Root, path: &Path, is_closed: bool) -> bool {
    let excludes = shelf.excludes.lock().clone();
    let below = path.strip_prefix(&root.real).unwrap_or(path);
    let mut contents = folder.lock();
    let is_awaited = contents.backlog.stamp(path).is_some();
    if !is_awaited && excludes.judge(&[&root.real, &root.given], below, Kind::File).is_err() {
        return false;
    }
    if contents.writes.len() < MAX_WRITES || contents.writes.contains_key(path) {
        contents.writes.insert(path.to_owned(), Write { at: Instant::now(), is_closed });
    } else {
        contents.is_watched = false;
    }
    !is_awaited || is_closed
}
