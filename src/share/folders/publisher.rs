//! The thread that starts the scanners, publishes what they have found, and saves the hashes.
//!
//! It never touches a shared folder, so it can tell when one hangs.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::Receiver;

use super::folder::{Folder, FolderState};
use super::hashes::{self, Hashes};
use super::pace::Pace;
use super::scanner::{Scanner, amount};
use super::selection::STALL;
use super::shelf::Shelf;
use crate::catalog::Catalog;
use crate::share::error::ShareError;
use crate::share::library::Library;
use crate::sys::process::{spawn_background, thread_cpu_time};
use crate::sys::state::StateDir;

/// While more files are on their way.
const PUBLISH_EVERY: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(10);
const SWEEP_TREES_EVERY: Duration = Duration::from_secs(24 * 3600);
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub struct Publisher<F> {
    shelf: Arc<Shelf>,
    state: Option<StateDir>,
    announce: F,
    /// The folders whose scanner has been started.
    started: Vec<Weak<Folder>>,
    has_loaded: bool,
    publishing: Pace,
    /// `None` before the first time.
    saving: Option<Pace>,
    logged: Option<String>,
    sweep_at: Instant,
}

impl<F: Fn(Arc<Catalog>)> Publisher<F> {
    pub fn new(shelf: Arc<Shelf>, state: Option<StateDir>, announce: F) -> Publisher<F> {
        let (started, publishing) = (Vec::new(), Pace::new());
        Publisher {
            shelf,
            state,
            announce,
            started,
            has_loaded: false,
            publishing,
            saving: None,
            logged: None,
            sweep_at: Instant::now() + SAVE_EVERY,
        }
    }

    pub fn run(mut self, woken: &Receiver<()>) {
        while !self.shelf.is_stopped.load(Ordering::Acquire) {
            let (now, folders) = (Instant::now(), self.shelf.folders());
            self.start_scanners(&folders);
            folders.iter().for_each(|folder| check_for_stall(&self.shelf, folder, now));

            let is_busy = |state| matches!(state, FolderState::Scanning | FolderState::Hashing);
            let is_busy = folders.iter().any(|folder| is_busy(folder.lock().state()));
            let has_treeless = folders.iter().any(|folder| !folder.lock().treeless.is_empty());
            let publish_at =
                self.publishing.due(if is_busy || has_treeless { PUBLISH_EVERY } else { Duration::ZERO });
            let mut wake_at = now + LOOK_EVERY;
            if publish_at <= now && self.shelf.has_changed.swap(false, Ordering::AcqRel) {
                self.publish(is_busy);
            } else if self.shelf.has_changed.load(Ordering::Acquire) {
                wake_at = wake_at.min(publish_at);
            }
            if self.logged.is_some() && self.saving.as_ref().is_none_or(|pace| pace.due(SAVE_EVERY) <= now) {
                self.save();
            }
            if self.logged.is_some() && self.sweep_at <= now {
                let wanted = self.shelf.hashes.lock().tiger_roots();
                self.shelf.trees.retain(&wanted);
                self.sweep_at = now + SWEEP_TREES_EVERY;
            }
            let _ = woken.recv_deadline(wake_at);
        }
        self.save();
    }

    fn start_scanners(&mut self, folders: &[Arc<Folder>]) {
        self.started.retain(|folder| folder.strong_count() > 0);
        for folder in folders {
            if self.started.iter().any(|other| other.as_ptr() == Arc::as_ptr(folder)) {
                continue;
            }
            if let Some(state) = self.state.as_ref().filter(|_| !self.has_loaded) {
                *self.shelf.hashes.lock() = Hashes::load(state);
                self.has_loaded = true;
            }
            let scanner = Scanner::new(self.shelf.clone(), folder.clone());
            match spawn_background("scanner", move || scanner.run()) {
                Ok(_) => self.started.push(Arc::downgrade(folder)),
                Err(cause) => folder.lock().problem = Some(ShareError::Thread(cause).to_string()),
            }
        }
    }

    fn publish(&mut self, is_busy: bool) {
        let started = thread_cpu_time();
        let mut files = Vec::new();
        // Read anew: a folder that was dropped before `has_changed` was cleared must not be among them.
        for folder in self.shelf.folders() {
            let contents = folder.lock();
            if let Some(root) = contents.root.as_ref().filter(|_| !contents.is_stalled) {
                files.extend(contents.files.values().map(|file| (root.real.clone(), file.clone())));
            }
        }
        let library = Arc::new(Library::new(files));
        // Uploads must know of a file before any hit names it.
        let _old = std::mem::replace(&mut *self.shelf.library.lock(), library.clone());
        (self.announce)(library.catalog.clone());
        self.shelf.hashes.lock().tidy(library.files(), SystemTime::now());

        let files = library.files().len() as u64;
        let bytes = library.files().iter().fold(0u64, |sum, file| sum.saturating_add(file.stamp.size));
        let mut totals = self.shelf.totals.lock();
        totals.files = files;
        totals.bytes = bytes;
        drop(totals);
        // While the first file is being hashed there is nothing to say.
        let summary = Some(amount(files, bytes)).filter(|_| files > 0 || !is_busy || self.logged.is_some());
        if let Some(summary) = summary.filter(|summary| self.logged.as_ref() != Some(summary)) {
            log::info!("sharing {summary}");
            self.logged = Some(summary);
        }
        self.publishing = Pace::after(started);
    }

    fn save(&mut self) {
        let Some(state) = &self.state else { return };
        let started = thread_cpu_time();
        let Some(known) = self.shelf.hashes.lock().take_unsaved() else { return };
        hashes::save(state, &known);
        self.saving = Some(Pace::after(started));
    }
}

/// The files of a hanging drive are withdrawn, since each request for one would hold a connection.
fn check_for_stall(shelf: &Shelf, folder: &Folder, now: Instant) {
    let mut contents = folder.lock();
    let is_stalled = contents.busy_since.is_some_and(|since| now >= since + STALL);
    if std::mem::replace(&mut contents.is_stalled, is_stalled) == is_stalled {
        return;
    }
    drop(contents);
    shelf.note_change();
    let (path, seconds) = (folder.path.display(), STALL.as_secs());
    if is_stalled {
        log::warn!(
            "{path} has not answered for {seconds} s, and is not shared until it does; check its mount"
        );
    } else {
        log::info!("{path} answers again");
    }
}
