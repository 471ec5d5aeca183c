//! The files that wait to be hashed. Each must first be still, or its hash would be out of date at once.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crate::share::file::Stamp;

/// For a file that was there before we looked. File times tick more often than this, but for FAT's.
const STILL_AT_START: Duration = Duration::from_millis(200);
/// For a file that came or changed while we looked, and for FAT's.
const STILL: Duration = Duration::from_secs(3);
/// For a file that its writer has not closed.
const STILL_WHILE_OPEN: Duration = Duration::from_secs(15);
/// A file that grows after a longer pause than this is not taken to be growing steadily.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

struct Waiting {
    stamp: Stamp,
    unchanged_since: Instant,
    /// How long it must stay so.
    still: Duration,
}

/// What we knew of a path before it was found with a new stamp.
#[derive(Clone, Copy)]
pub enum Before {
    /// We had not walked the folder yet.
    Unseen,
    Absent,
    Hashed(Stamp),
}

#[derive(Default)]
pub struct Backlog {
    waiting: HashMap<Arc<Path>, Waiting>,
    /// Those that were still when last looked at, largest first.
    ready: Vec<Arc<Path>>,
}

impl Backlog {
    pub fn add(&mut self, path: &Path, stamp: Stamp, before: Before, now: Instant) {
        if let Some(waiting) = self.waiting.get_mut(path) {
            if waiting.stamp != stamp {
                *waiting = Waiting { stamp, unchanged_since: now, still: waiting.still.max(STILL) };
            }
            return;
        }
        let (still, age) = match before {
            Before::Unseen if !stamp.is_coarse() => (STILL_AT_START, age(stamp)),
            Before::Unseen | Before::Absent => (STILL, age(stamp)),
            Before::Hashed(old) => (STILL.max(2 * pause_in_growth(old, stamp)), Duration::ZERO),
        };
        let unchanged_since = now.checked_sub(age.min(STILL)).unwrap_or(now);
        self.waiting.insert(path.into(), Waiting { stamp, unchanged_since, still });
    }

    /// The next file to hash, which stays listed until it is removed. Small files go first, so that
    /// the most are shared soonest.
    pub fn next(&mut self, now: Instant, is_open: impl Fn(&Path) -> bool) -> Option<(Arc<Path>, Stamp)> {
        let is_still = |path: &Path, file: &Waiting| {
            let still = if is_open(path) { file.still.max(STILL_WHILE_OPEN) } else { file.still };
            now >= file.unchanged_since + still
        };
        if self.ready.is_empty() {
            let mut ready: Vec<_> = self.waiting.iter().filter(|(path, file)| is_still(path, file)).collect();
            ready.sort_unstable_by(|a, b| {
                (b.1.stamp.size, b.0.as_os_str()).cmp(&(a.1.stamp.size, a.0.as_os_str()))
            });
            self.ready = ready.into_iter().map(|(path, _)| path.clone()).collect();
        }
        std::iter::from_fn(|| self.ready.pop()).find_map(|path| {
            let stamp = self.waiting.get(&path).filter(|file| is_still(&path, file))?.stamp;
            Some((path, stamp))
        })
    }

    pub fn stamp(&self, path: &Path) -> Option<Stamp> {
        self.waiting.get(path).map(|file| file.stamp)
    }

    pub fn remove(&mut self, path: &Path) {
        self.waiting.remove(path);
        if self.waiting.is_empty() {
            *self = Backlog::default();
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&Path) -> bool) {
        self.waiting.retain(|path, _| keep(path));
    }

    pub fn files(&self) -> u64 {
        self.waiting.len() as u64
    }

    pub fn bytes(&self) -> u64 {
        self.waiting.values().fold(0, |sum, file| sum.saturating_add(file.stamp.size))
    }
}

fn age(stamp: Stamp) -> Duration {
    SystemTime::now().duration_since(stamp.changed_at()).unwrap_or_default()
}

/// The pause that we mistook for the end of a file, or zero.
fn pause_in_growth(old: Stamp, new: Stamp) -> Duration {
    let pause = new.changed_at().duration_since(old.changed_at()).unwrap_or_default();
    let has_grown = new.inode == old.inode && new.size > old.size;
    if has_grown && pause <= LONGEST_PAUSE { pause } else { Duration::ZERO }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How often a file is hashed that grows every `pause` seconds for ten minutes.
    fn times_hashed(pause: u64, is_kept_open: bool) -> usize {
        let (start, path) = (Instant::now(), Path::new("film"));
        let (mut backlog, mut hashed) = (Backlog::default(), Vec::new());
        for second in 0..1500 {
            let (now, is_growing) = (start + Duration::from_secs(second), second < 600);
            if is_growing && second % pause == 0 {
                let time = [4_000_000_000 + second, 1];
                let json = serde_json::json!({"size": second, "inode": 1, "modified": time, "changed": time});
                let before = hashed.last().copied().map_or(Before::Absent, Before::Hashed);
                backlog.add(path, serde_json::from_value(json).unwrap(), before, now);
            }
            if let Some((_, stamp)) = backlog.next(now, |_| is_kept_open && is_growing) {
                backlog.remove(path);
                hashed.push(stamp);
            }
        }
        assert_eq!(hashed.last().unwrap().size, 600 - pause);
        hashed.len()
    }

    #[test]
    fn a_growing_file_is_hashed_in_vain_once_at_most() {
        assert_eq!([1, 2, 10, 60].map(|pause| times_hashed(pause, false)), [1, 1, 2, 2]);
        assert_eq!([1, 2, 10, 60].map(|pause| times_hashed(pause, true)), [1, 1, 1, 2]);
    }
}
