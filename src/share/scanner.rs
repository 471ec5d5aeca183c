//! The thread that walks the shared folders again and again, and hashes what is new in them.
//!
//! Polling works on every file system and needs no watch per folder. Each chore waits for a multiple
//! of the time that it last took, so a large share is looked at less often, not at a greater cost.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use crossbeam_channel::Receiver;
use sha1::{Digest, Sha1};

use super::file::{ReadError, SharedFile, Stamp, Unchanged};
use super::library::Library;
use super::walk::Folders;
use super::{Context, hash_cache};
use crate::base::units::Size;
use crate::sys::state::StateDir;
use crate::wire::Sha1Urn;

const WALK_EVERY: Duration = Duration::from_secs(2);
const PUBLISH_EVERY: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(10);
const REPORT_EVERY: Duration = Duration::from_secs(5);
/// A long backlog of hashing is interrupted this often, between files, to look for changes.
const LONGEST_ROUND: Duration = Duration::from_secs(60);
const RETRY_UNREADABLE: Duration = Duration::from_secs(600);
const REST_PER_WORK: u32 = 20;
const CHUNK: usize = 256 * 1024;

/// When a recurring chore is next due.
struct Pace {
    every: Duration,
    due: Instant,
}

impl Pace {
    fn after(every: Duration) -> Pace {
        Pace { every, due: Instant::now() + every }
    }

    fn at_once(every: Duration) -> Pace {
        Pace { every, due: Instant::now() }
    }

    fn is_due(&self) -> bool {
        self.due <= Instant::now()
    }

    fn done(&mut self, started: Instant) {
        self.due = Instant::now() + self.every.max(started.elapsed() * REST_PER_WORK);
    }
}

pub struct Scanner {
    context: Arc<Context>,
    folders: Folders,
    state: Option<StateDir>,
    files: HashMap<OsString, Arc<SharedFile>>,
    /// Cached hashes from folders that this run doesn't share, kept for a run that does.
    elsewhere: Vec<SharedFile>,
    last_index: u32,
    /// What the last walk skipped, so that each is reported once.
    skipped: HashSet<PathBuf>,
    unreadable: HashMap<PathBuf, (Stamp, Instant)>,
    bytes_to_hash: u64,
    unpublished: bool,
    unsaved: bool,
    walking: Pace,
    publishing: Pace,
    saving: Pace,
    reporting: Pace,
}

impl Scanner {
    pub fn new(folders: Folders, state: Option<StateDir>, context: Arc<Context>) -> Scanner {
        Scanner {
            context,
            folders,
            state,
            files: HashMap::new(),
            elsewhere: Vec::new(),
            last_index: 0,
            skipped: HashSet::new(),
            unreadable: HashMap::new(),
            bytes_to_hash: 0,
            unpublished: true,
            unsaved: false,
            walking: Pace::after(WALK_EVERY),
            publishing: Pace::after(PUBLISH_EVERY),
            saving: Pace::at_once(SAVE_EVERY),
            reporting: Pace::at_once(REPORT_EVERY),
        }
    }

    pub fn run(mut self, wake: &Receiver<()>) {
        self.load();
        while let Some(backlog) = self.walk() {
            self.hash_all(backlog);
            if self.context.is_stopped() {
                break;
            }
            self.publish();
            self.do_chores();
            let _ = wake.recv_deadline(self.walking.due);
        }
        self.save();
    }

    fn load(&mut self) {
        for file in self.state.iter().flat_map(hash_cache::load) {
            self.last_index = file.index;
            if self.folders.cover(&file.path) {
                self.files.insert(file.path.clone().into(), Arc::new(file));
            } else {
                self.elsewhere.push(file);
            }
        }
    }

    /// Forgets the files that are gone or changed, and returns those to hash. `None` once stopped.
    fn walk(&mut self) -> Option<Vec<(PathBuf, Stamp)>> {
        let started = Instant::now();
        let mut unchanged = HashSet::with_capacity(self.files.len());
        let mut backlog = Vec::new();
        let reported = mem::take(&mut self.skipped);
        self.unreadable.retain(|_, (_, failed)| failed.elapsed() < RETRY_UNREADABLE);
        let stopped = || self.context.is_stopped();
        self.folders.walk(stopped, |path, found| match (found, self.files.get(path.as_os_str())) {
            (Ok(stamp), Some(file)) if file.stamp == stamp => _ = unchanged.insert(file.index),
            (Ok(stamp), _) if self.unreadable.get(&path).is_some_and(|failed| failed.0 == stamp) => {}
            (Ok(stamp), _) => backlog.push((path, stamp)),
            (Err(why), _) => {
                if !reported.contains(&path) {
                    log::warn!("not sharing {path:?}: {why}");
                }
                self.skipped.insert(path);
            }
        });
        if stopped() {
            return None;
        }
        if unchanged.len() < self.files.len() {
            self.files.retain(|_, file| unchanged.contains(&file.index));
            (self.unpublished, self.unsaved) = (true, true);
        }
        self.walking.done(started);
        Some(backlog)
    }

    fn hash_all(&mut self, mut backlog: Vec<(PathBuf, Stamp)>) {
        // Small files first: the most are shared soonest.
        backlog.sort_unstable_by(|a, b| (a.1.size, &a.0).cmp(&(b.1.size, &b.0)));
        self.bytes_to_hash = backlog.iter().fold(0, |sum, (_, stamp)| sum.saturating_add(stamp.size));
        self.context.stats.lock().files_to_hash = backlog.len() as u64;
        self.report();
        let end = self.walking.due.max(Instant::now() + LONGEST_ROUND);
        let mut buffer = vec![0; CHUNK];
        for (path, stamp) in backlog {
            match self.hash(&path, stamp, &mut buffer) {
                Ok(urn) => self.add(path, stamp, urn),
                Err(_) if self.context.is_stopped() => return,
                // The next walk finds it again.
                Err(ReadError::Changed) => {}
                Err(ReadError::Io(error)) => {
                    log::warn!("not sharing {path:?}: {error}");
                    self.unreadable.insert(path, (stamp, Instant::now()));
                }
            }
            self.context.stats.lock().files_to_hash -= 1;
            if Instant::now() > end {
                return;
            }
        }
    }

    fn hash(&mut self, path: &Path, stamp: Stamp, buffer: &mut [u8]) -> Result<Sha1Urn, ReadError> {
        thread::sleep(stamp.unsettled_for());
        let file = Unchanged::open(path, stamp)?;
        let mut sha1 = Sha1::new();
        for offset in (0..stamp.size).step_by(CHUNK) {
            if self.context.is_stopped() {
                return Err(io::Error::from(io::ErrorKind::Interrupted).into());
            }
            let chunk = &mut buffer[..(stamp.size - offset).min(CHUNK as u64) as usize];
            file.read_at(chunk, offset)?;
            sha1.update(&chunk);
            self.bytes_to_hash = self.bytes_to_hash.saturating_sub(chunk.len() as u64);
            self.context.stats.lock().hashed_bytes += chunk.len() as u64;
            self.do_chores();
        }
        Ok(Sha1Urn(sha1.finalize().into()))
    }

    fn add(&mut self, path: PathBuf, stamp: Stamp, urn: Sha1Urn) {
        self.last_index += 1;
        let file = SharedFile { index: self.last_index, urn, stamp, path };
        self.files.insert(file.path.clone().into(), Arc::new(file));
        self.context.stats.lock().hashed_files += 1;
        (self.unpublished, self.unsaved) = (true, true);
    }

    fn do_chores(&mut self) {
        // While the first file is being hashed there is nothing to announce.
        let is_news = !self.files.is_empty() || self.context.stats.lock().files > 0;
        if self.publishing.is_due() && is_news {
            self.publish();
        }
        // Just after publishing, so that a short round is saved whole.
        if self.saving.is_due() && !self.unpublished {
            self.save();
        }
        self.report();
    }

    fn publish(&mut self) {
        if !mem::take(&mut self.unpublished) {
            return;
        }
        let started = Instant::now();
        let library = Arc::new(Library::new(self.files.values().cloned().collect()));
        let catalog = library.catalog.clone();
        // Uploads must know of a file before any hit names it.
        let _old = mem::replace(&mut *self.context.library.lock(), library);
        self.context.network.publish(catalog);

        let files = self.files.len() as u64;
        let bytes = self.files.values().fold(0u64, |sum, file| sum.saturating_add(file.stamp.size));
        let mut stats = self.context.stats.lock();
        (stats.files, stats.bytes) = (files, bytes);
        drop(stats);
        log::info!("sharing {} ({:#})", count(files), Size(bytes));
        self.publishing.done(started);
    }

    fn save(&mut self) {
        if let Some(state) = &self.state
            && mem::take(&mut self.unsaved)
        {
            let started = Instant::now();
            hash_cache::save(state, self.files.values().map(Arc::as_ref).chain(&self.elsewhere));
            self.saving.done(started);
        }
    }

    fn report(&mut self) {
        let files = self.context.stats.lock().files_to_hash;
        if files == 0 || !self.reporting.is_due() {
            return;
        }
        log::info!("hashing: {} ({:#}) to go", count(files), Size(self.bytes_to_hash));
        self.reporting = Pace::after(REPORT_EVERY);
    }
}

fn count(files: u64) -> String {
    format!("{files} file{}", if files == 1 { "" } else { "s" })
}
