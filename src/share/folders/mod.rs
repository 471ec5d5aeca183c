//! The shared folders: from what the user selected to a library of hashed files.
//!
//! Each folder has a scanner thread, so one that is missing or hangs costs only itself. One more
//! thread, the publisher, gathers their files.

mod backlog;
mod exclude;
mod folder;
mod hashes;
mod job;
mod pace;
mod publisher;
mod scanner;
mod selection;
mod shelf;
mod survey;
mod trees;
mod walk;
mod watch;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use parking_lot::Mutex;

pub use self::exclude::LeftOut;
use self::folder::Folder;
pub use self::folder::{FolderState, FolderStatus};
use self::publisher::Publisher;
pub use self::selection::Selection;
use self::shelf::{Shelf, Totals};
use self::trees::Trees;
use super::error::ShareError;
use super::file::SharedFile;
use super::library::Library;
use crate::catalog::Catalog;
use crate::sys::process::spawn_background;
use crate::sys::state::StateDir;
use crate::wire::transfer::HashTree;

pub struct Folders {
    shelf: Arc<Shelf>,
    publisher: Mutex<Option<JoinHandle<()>>>,
}

impl Folders {
    /// `announce` is given each new catalog.
    pub fn start(
        selection: &Selection,
        state: Option<StateDir>,
        announce: impl Fn(Arc<Catalog>) + Send + 'static,
    ) -> Result<Folders, ShareError> {
        let (wake_publisher, woken) = crossbeam_channel::bounded(1);
        let shelf = Arc::new(Shelf {
            folders: Mutex::default(),
            excludes: Mutex::new(selection.excludes()?),
            state_dir: state.as_ref().and_then(|state| state.path().canonicalize().ok()),
            hashes: Mutex::default(),
            trees: Trees::new(state.as_ref().map(StateDir::path)),
            library: Mutex::default(),
            totals: Mutex::default(),
            has_changed: AtomicBool::new(false),
            is_stopped: AtomicBool::new(false),
            wake_publisher,
        });
        let publisher = Publisher::new(shelf.clone(), state, announce);
        let thread =
            spawn_background("publisher", move || publisher.run(&woken)).map_err(ShareError::Thread)?;
        let folders = Folders { shelf, publisher: Mutex::new(Some(thread)) };
        folders.share_only(selection);
        Ok(folders)
    }

    pub fn select(&self, selection: &Selection) -> Result<(), ShareError> {
        let excludes = selection.excludes()?;
        *self.shelf.excludes.lock() = excludes;
        self.share_only(selection);
        self.shelf.doubt_all();
        Ok(())
    }

    fn share_only(&self, selection: &Selection) {
        let mut folders = self.shelf.folders.lock();
        let mut unwanted = std::mem::take(&mut *folders);
        for path in &selection.folders {
            if folders.iter().all(|folder| folder.path != *path) {
                let kept = unwanted.extract_if(.., |folder| folder.path == *path).next();
                folders.push(kept.unwrap_or_else(|| Arc::new(Folder::new(path.clone()))));
            }
        }
        drop(folders);
        for folder in unwanted {
            folder.stop_sharing();
            self.shelf.note_change();
        }
        self.shelf.wake();
    }

    pub fn rescan(&self) {
        for folder in self.shelf.folders() {
            folder.lock().retry_unreadable = true;
            folder.doubt();
        }
    }

    /// Asks for a walk of the folder that lists `file`, which has turned out to be gone or changed.
    pub fn doubt(&self, file: &Path) {
        let folders = self.shelf.folders();
        folders
            .iter()
            .filter(|folder| folder.lock().files.contains_key(file))
            .for_each(|folder| folder.doubt());
    }

    /// The file's Tiger tree. One that has been lost is computed again for the next who asks.
    pub fn tree(&self, file: &SharedFile) -> Option<HashTree> {
        let tree = self.shelf.trees.get(file.tiger_root?, file.stamp.size);
        for folder in self.shelf.folders().iter().filter(|_| tree.is_none()) {
            let mut contents = folder.lock();
            if contents
                .files
                .get(&file.path)
                .is_some_and(|it| it.index == file.index && it.tiger_root.is_some())
            {
                let treeless = self.shelf.hashes.lock().put(SharedFile { tiger_root: None, ..file.clone() });
                contents.insert(treeless.clone());
                contents.treeless.push(treeless);
            }
        }
        tree
    }

    pub fn library(&self) -> Arc<Library> {
        self.shelf.library.lock().clone()
    }

    pub fn statuses(&self) -> Vec<FolderStatus> {
        self.shelf.folders().iter().map(|folder| folder.status()).collect()
    }

    pub fn totals(&self) -> Totals {
        *self.shelf.totals.lock()
    }

    /// Returns once the hashes are saved.
    pub fn stop(&self) {
        self.shelf.folders().iter().for_each(|folder| folder.stop_sharing());
        self.shelf.is_stopped.store(true, Ordering::Release);
        self.shelf.wake();
        if self.publisher.lock().take().is_some_and(|thread| thread.join().is_err()) {
            log::error!("the publisher of shared files had failed");
        }
    }
}
