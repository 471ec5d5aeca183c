//! One walk of a shared folder, which brings what we know of it up to date.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::backlog::Before;
use super::exclude::LeftOut;
use super::folder::{Contents, Folder};
use super::shelf::Shelf;
use super::walk::{Root, Sighting, Step};
use super::watch::Watch;
use crate::share::file::Stamp;
use crate::sys::mounts::{self, Traits};

const RETRY_UNREADABLE: Duration = Duration::from_secs(600);
/// A walk logs no more warnings than this about single files.
const MAX_WARNINGS: usize = 20;

/// Walks one root, and remembers between walks what need not be said or tried again.
pub struct Survey {
    root: Root,
    watch: Watch,
    reported: HashSet<PathBuf>,
    unreadable: HashMap<PathBuf, (Stamp, Instant)>,
    watch_failure: Option<String>,
}

impl Survey {
    pub fn new(root: Root, watch: Watch) -> Survey {
        Survey { root, watch, reported: HashSet::new(), unreadable: HashMap::new(), watch_failure: None }
    }

    pub fn note_unreadable(&mut self, path: &Path, stamp: Stamp) {
        self.unreadable.insert(path.to_owned(), (stamp, Instant::now()));
    }

    pub fn walk(&mut self, shelf: &Shelf, folder: &Folder) {
        let (started, scope) = (Instant::now(), shelf.scope());
        let mut contents = folder.lock();
        contents.doubted_at = None;
        let retry = std::mem::take(&mut contents.retry_unreadable);
        drop(contents);
        self.unreadable.retain(|_, (_, failed)| !retry && failed.elapsed() < RETRY_UNREADABLE);

        let (keys, mut seen) = (RandomState::new(), HashSet::new());
        let (mut surprises, mut left_out) = (Vec::new(), 0);
        let (mut traits, mut is_local) = (mounts::traits(&self.root.real), true);
        self.watch.begin_walk();
        let walked = scope.walk(&self.root, |path, step| {
            if let Step::Folder { inode } = step {
                traits = mounts::traits(path);
                is_local &= traits.is_local;
                self.watch.visit(path, inode);
            }
            let mut contents = folder.lock();
            contents.busy_since = Some(Instant::now());
            match step {
                Step::File(file) if self.unreadable.get(path).is_none_or(|failed| failed.0 != file.stamp) => {
                    seen.insert(keys.hash_one(path));
                    take_in(shelf, &mut contents, path, file, traits);
                }
                Step::LeftOut(why) if why.is_surprising() => surprises.push((path.to_owned(), why)),
                Step::LeftOut(_) => left_out += 1,
                _ => {}
            }
            if contents.is_dropped { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        if walked.is_break() {
            return;
        }
        let watched = self.watch.end_walk();

        let mut guard = folder.lock();
        let contents = &mut *guard;
        let was_seen = |path: &Path| seen.contains(&keys.hash_one(path));
        let is_first = !std::mem::replace(&mut contents.has_been_walked, true);
        contents.backlog.retain(was_seen);
        contents.writes.retain(|path, write| write.at > started || contents.backlog.stamp(path).is_some());
        // Notices that were lost during this walk have asked for another, which alone can make up for them.
        contents.is_watched =
            watched.is_ok() && is_local && (contents.is_watched || contents.doubted_at.is_none());
        if contents.retain(|file| was_seen(&file.path)) || is_first {
            shelf.note_change();
        }
        contents.list_treeless();
        drop(guard);

        if is_first && seen.is_empty() {
            warn_of_nothing(folder, left_out + surprises.len());
        }
        self.report(folder, surprises, watched.err());
    }

    fn report(&mut self, folder: &Folder, surprises: Vec<(PathBuf, LeftOut)>, watch_failure: Option<String>) {
        let mut news = surprises.iter().filter(|(path, _)| !self.reported.contains(path));
        for (path, why) in news.by_ref().take(MAX_WARNINGS) {
            log::warn!("not sharing {path:?}: {why}");
        }
        if let more @ 1.. = news.count() {
            log::warn!("not sharing {more} more; `filbert preview {:?}` lists them", folder.path);
        }
        self.reported = surprises.into_iter().map(|(path, _)| path).collect();
        if let Some(cause) = watch_failure.as_ref().filter(|_| self.watch_failure.is_none()) {
            log::warn!("changes in {} will be found late: {cause}", folder.path.display());
        }
        self.watch_failure = watch_failure;
    }
}

/// Lists a file as shared if its hash is known, and else as waiting.
fn take_in(shelf: &Shelf, contents: &mut Contents, path: &Path, seen: Sighting, traits: Traits) {
    let old = contents.files.get(path).cloned();
    if old.as_ref().is_some_and(|old| old.stamp == seen.stamp) {
        return;
    }
    let may_be_written = seen.may_be_written || contents.writes.contains_key(path);
    let mut hashes = shelf.hashes.lock();
    if let Some(file) = hashes.recognise(path, Sighting { may_be_written, ..seen }, traits.keeps_inodes) {
        contents.insert(file);
        return shelf.note_change();
    }
    let before = match old {
        Some(old) => {
            // One that was replaced, and not written to, may turn up elsewhere.
            if old.stamp.inode == seen.stamp.inode {
                hashes.forget(&old);
            }
            contents.remove(path);
            shelf.note_change();
            Before::Hashed(old.stamp)
        }
        None if contents.has_been_walked => Before::Absent,
        None => Before::Unseen,
    };
    contents.backlog.add(path, seen.stamp, before, Instant::now());
}

fn warn_of_nothing(folder: &Folder, left_out: usize) {
    let path = &folder.path;
    match left_out {
        0 => {
            log::warn!("{} has no files to share; if it is a drive's folder, mount the drive", path.display())
        }
        _ => log::warn!("all that is in {} is left out; `filbert preview {path:?}` says why", path.display()),
    }
}
