//! What the threads of all shared folders have in common.
//!
//! A folder's lock may be held while another lock here is taken, and never the other way round.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use super::exclude::Excludes;
use super::folder::Folder;
use super::hashes::Hashes;
use super::trees::Trees;
use super::walk::{Root, Scope};
use crate::share::library::Library;

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// As last published.
    pub files: u64,
    pub bytes: u64,
    /// Since the start.
    pub hashed_files: u64,
    pub hashed_bytes: u64,
}

pub struct Shelf {
    pub folders: Mutex<Vec<Arc<Folder>>>,
    pub excludes: Mutex<Arc<Excludes>>,
    /// Without links.
    pub state_dir: Option<PathBuf>,
    pub hashes: Mutex<Hashes>,
    pub trees: Trees,
    pub library: Mutex<Arc<Library>>,
    pub totals: Mutex<Totals>,
    /// The library is out of date.
    pub has_changed: AtomicBool,
    pub is_stopped: AtomicBool,
    pub wake_publisher: Sender<()>,
}

impl Shelf {
    pub fn folders(&self) -> Vec<Arc<Folder>> {
        self.folders.lock().clone()
    }

    pub fn scope(&self) -> Scope {
        // A share that has not been opened may hang, so another's walk must keep out of it as well.
        let root = |folder: &Arc<Folder>| {
            let unopened = || Root { given: folder.path.clone(), real: folder.path.as_path().into() };
            folder.lock().root.clone().unwrap_or_else(unopened)
        };
        let roots = self.folders().iter().map(root).collect();
        Scope { roots, excludes: self.excludes.lock().clone(), state_dir: self.state_dir.clone() }
    }

    pub fn doubt_all(&self) {
        self.folders().iter().for_each(|folder| folder.doubt());
    }

    pub fn note_change(&self) {
        if !self.has_changed.swap(true, Ordering::AcqRel) {
            self.wake();
        }
    }

    pub fn wake(&self) {
        // If the channel is full, the publisher is about to wake anyway.
        let _ = self.wake_publisher.try_send(());
    }
}
