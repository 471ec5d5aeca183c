//! The thread of one shared folder: it opens it, walks it and hashes what is new in it.
//!
//! Any of that may hang with the drive, so no other thread ever waits for this one.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::backlog::{Backlog, Before};
use super::folder::{Contents, Folder};
use super::job::Job;
use super::pace::Pace;
use super::shelf::Shelf;
use super::survey::Survey;
use super::walk::Root;
use super::watch::Watch;
use crate::base::units::Size;
use crate::share::error::ShareError;
use crate::share::file::{ReadError, SharedFile, Stamp};
use crate::sys::mounts;
use crate::sys::process::thread_cpu_time;

/// No notice comes when a folder appears or a drive is mounted, so the root is looked at this often.
const PROBE_EVERY: Duration = Duration::from_secs(2);
/// One change is seldom alone.
const GATHER_CHANGES: Duration = Duration::from_millis(300);
const WALK_WATCHED_EVERY: Duration = Duration::from_secs(600);
const WALK_UNWATCHED_EVERY: Duration = Duration::from_secs(60);
const CHECK_BACKLOG_EVERY: Duration = Duration::from_millis(100);
const REPORT_EVERY: Duration = Duration::from_secs(5);

/// Differs once the root's path leads to another folder.
#[derive(PartialEq, Eq)]
struct Identity {
    root: Root,
    device: u64,
    inode: u64,
}

pub struct Scanner {
    shelf: Arc<Shelf>,
    folder: Arc<Folder>,
    open: Option<(Identity, Survey)>,
    mounts: u64,
    job: Option<Job>,
    /// For a file that is shared meanwhile. It waits while any new file is hashed.
    tree_job: Option<(Arc<SharedFile>, Job)>,
    probe_at: Instant,
    report_at: Instant,
    walking: Pace,
}

impl Scanner {
    pub fn new(shelf: Arc<Shelf>, folder: Arc<Folder>) -> Scanner {
        let now = Instant::now();
        let walking = Pace::new();
        Scanner {
            shelf,
            folder,
            open: None,
            mounts: 0,
            job: None,
            tree_job: None,
            probe_at: now,
            report_at: now,
            walking,
        }
    }

    pub fn run(mut self) {
        let folder = self.folder.clone();
        loop {
            let now = Instant::now();
            let mut contents = folder.lock();
            if contents.is_dropped {
                return;
            }
            contents.busy_since = Some(now);
            let walk_at = self.walk_at(&contents);
            drop(contents);

            if self.probe_at <= now || walk_at <= now {
                self.probe();
            }
            if let Some((_, survey)) = &mut self.open
                && (walk_at <= now || !folder.lock().has_been_walked)
            {
                let started = thread_cpu_time();
                survey.walk(&self.shelf, &folder);
                self.walking = Pace::after(started);
            }
            if !self.hash_a_chunk() && !self.grow_a_tree() {
                self.shelf.wake();
                folder.rest(|contents| {
                    let wait = if contents.backlog.files() > 0 { CHECK_BACKLOG_EVERY } else { PROBE_EVERY };
                    self.walk_at(contents).min(self.probe_at).min(Instant::now() + wait)
                });
            }
        }
    }

    fn walk_at(&self, contents: &Contents) -> Instant {
        match contents.doubted_at {
            Some(at) => self.walking.rested.max(at + GATHER_CHANGES),
            None if self.open.is_none() => self.probe_at,
            None if contents.is_watched => self.walking.due(WALK_WATCHED_EVERY),
            None => self.walking.due(WALK_UNWATCHED_EVERY),
        }
    }

    /// Notices that the root has come, gone or been replaced, or that a drive may have come below it.
    fn probe(&mut self) {
        self.probe_at = Instant::now() + PROBE_EVERY;
        let mounts = mounts::fingerprint();
        let mounts_differ = std::mem::replace(&mut self.mounts, mounts) != mounts;
        match self.identify() {
            Ok(identity) if self.open.as_ref().is_none_or(|open| open.0 != identity) => {
                self.take_up(identity)
            }
            Ok(_) if mounts_differ => self.folder.doubt(),
            Ok(_) => {}
            Err(cause) => self.give_up(cause),
        }
    }

    fn identify(&self) -> io::Result<Identity> {
        let root = Root::open(&self.folder.path, self.shelf.state_dir.as_deref())?;
        let metadata = root.real.metadata()?;
        // Of two shares that are one folder, the first has it.
        for other in self.shelf.folders().iter().take_while(|other| !Arc::ptr_eq(other, &self.folder)) {
            if other.lock().root.as_ref().is_some_and(|theirs| theirs.real == root.real) {
                return Err(io::Error::other(format!("it is shared already, as {}", other.path.display())));
            }
        }
        Ok(Identity { root, device: metadata.dev(), inode: metadata.ino() })
    }

    fn take_up(&mut self, identity: Identity) {
        let root = identity.root.clone();
        if self.reset(Some(root.clone()), None).is_some() {
            log::info!("{} is there now", self.folder.path.display());
        }
        if std::env::home_dir().is_some_and(|home| home.starts_with(&root.real)) {
            let path = &self.folder.path;
            log::warn!(
                "{} holds your whole home folder; `filbert preview {path:?}` lists what others get",
                path.display()
            );
        }
        if *root.real != root.given {
            // Another share may hold this one, or a link into it.
            self.shelf.doubt_all();
        }
        let watch = Watch::new(self.shelf.clone(), self.folder.clone(), root.clone());
        self.open = Some((identity, Survey::new(root, watch)));
    }

    fn give_up(&mut self, cause: io::Error) {
        let problem = ShareError::Folder { folder: self.folder.path.clone(), cause }.to_string();
        if self.reset(None, Some(problem.clone())).as_ref() != Some(&problem) {
            log::warn!("{problem}; trying again every {} s", PROBE_EVERY.as_secs());
            self.shelf.note_change();
        }
    }

    /// Starts afresh, and returns the problem that there was. The hashes stay known.
    fn reset(&mut self, root: Option<Root>, problem: Option<String>) -> Option<String> {
        self.open = None;
        self.job = None;
        self.tree_job = None;
        let mut contents = self.folder.lock();
        contents.retain(|_| false);
        contents.backlog = Backlog::default();
        contents.treeless.clear();
        contents.writes.clear();
        contents.root = root;
        contents.has_been_walked = false;
        contents.is_watched = false;
        contents.doubted_at = None;
        std::mem::replace(&mut contents.problem, problem)
    }

    /// False if there is nothing to hash now.
    fn hash_a_chunk(&mut self) -> bool {
        let Some(mut job) = self.next_job() else { return false };
        self.report(&job);
        let before = job.done;
        let result = job.step();
        self.shelf.totals.lock().hashed_bytes += job.done - before;
        match result {
            Ok(None) => self.job = Some(job),
            Ok(Some((urn, tree))) => {
                self.shelf.trees.keep(&tree);
                let file = self.shelf.hashes.lock().add(job.path, job.stamp, urn, Some(tree.root()));
                self.folder.lock().insert(file);
                self.shelf.totals.lock().hashed_files += 1;
                self.shelf.note_change();
            }
            Err(error) => self.put_off(&job, error),
        }
        true
    }

    /// Hashes a chunk of a file that lacks only its tree. False if there is none.
    fn grow_a_tree(&mut self) -> bool {
        let mut contents = self.folder.lock();
        let current = self.tree_job.take().filter(|(file, _)| contents.lists(file));
        let Some((file, mut job)) = current.or_else(|| {
            let file = contents.treeless.pop()?;
            Some((file.clone(), Job::new(file.path.clone(), file.stamp)))
        }) else {
            return false;
        };
        let (is_listed, others) = (contents.lists(&file), contents.treeless.len());
        drop(contents);
        if !is_listed {
            return true;
        }
        if self.is_report_due() {
            log::info!("computing Tiger trees: {} to go in {}", others + 1, self.folder.path.display());
        }
        match job.step() {
            Ok(None) => self.tree_job = Some((file, job)),
            Ok(Some((urn, tree))) => {
                self.shelf.trees.keep(&tree);
                let file = SharedFile { urn, tiger_root: Some(tree.root()), ..SharedFile::clone(&file) };
                let file = self.shelf.hashes.lock().put(file);
                self.folder.lock().insert(file);
                self.shelf.note_change();
            }
            Err(error) => {
                self.folder.lock().remove(&job.path);
                self.shelf.note_change();
                self.put_off(&job, error);
            }
        }
        true
    }

    fn next_job(&mut self) -> Option<Job> {
        let Contents { backlog, writes, .. } = &mut *self.folder.lock();
        self.job.take().filter(|job| backlog.stamp(&job.path) == Some(job.stamp)).or_else(|| {
            let is_open = |path: &_| writes.get(path).is_some_and(|write| !write.is_closed);
            let (path, stamp) = backlog.next(Instant::now(), is_open)?;
            // The hash will reflect those writes, or the stamp will show that it can't.
            writes.remove(&*path);
            Some(Job::new(path, stamp))
        })
    }

    fn put_off(&mut self, job: &Job, error: ReadError) {
        match (error, job.path.metadata()) {
            (ReadError::Changed, Ok(now)) if now.is_file() && Stamp::of(&now).inode == job.stamp.inode => {
                return self.folder.lock().backlog.add(
                    &job.path,
                    Stamp::of(&now),
                    Before::Absent,
                    Instant::now(),
                );
            }
            (ReadError::Io(error), _) if error.kind() != ErrorKind::NotFound => {
                log::warn!("not sharing {:?}: {error}", job.path);
                self.open.iter_mut().for_each(|(_, survey)| survey.note_unreadable(&job.path, job.stamp));
            }
            // Whatever has its name now, only a walk may judge it.
            _ => self.folder.doubt(),
        }
        self.folder.lock().backlog.remove(&job.path);
    }

    fn is_report_due(&mut self) -> bool {
        let is_due = self.report_at <= Instant::now();
        if is_due {
            self.report_at = Instant::now() + REPORT_EVERY;
        }
        is_due
    }

    fn report(&mut self, job: &Job) {
        if !self.is_report_due() {
            return;
        }
        let contents = self.folder.lock();
        let (files, bytes) = (contents.backlog.files(), contents.backlog.bytes().saturating_sub(job.done));
        drop(contents);
        log::info!("hashing: {} to go in {}", amount(files, bytes), self.folder.path.display());
    }
}

/// Such as `2 files (1.4 MiB)`.
pub fn amount(files: u64, bytes: u64) -> String {
    format!("{files} file{} ({:#})", if files == 1 { "" } else { "s" }, Size(bytes))
}
