//! The state folder: what a servent keeps from one run to the next.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{FlockOperation, flock};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

/// A folder that is this servent's alone until the last clone is dropped.
#[derive(Clone, Debug)]
pub struct StateDir {
    path: PathBuf,
    /// The kernel's lock on this file keeps other servents out, and ends with the process however
    /// that dies. The mutex does the same for our own threads.
    lock: Arc<Mutex<File>>,
}

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    version: u32,
    data: T,
}

impl StateDir {
    /// `$XDG_STATE_HOME/filbert`, or else `~/.local/state/filbert`.
    pub fn default_path() -> Option<PathBuf> {
        let absolute = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let base = absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")))?;
        Some(base.join("filbert"))
    }

    /// Creates the folder if need be, and locks it.
    pub fn open(path: &Path) -> io::Result<StateDir> {
        super::files::create_folder(path, 0o700)?;
        let lock = File::create(path.join("lock"))?;
        match flock(&lock, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => Ok(StateDir { path: path.to_owned(), lock: Arc::new(Mutex::new(lock)) }),
            Err(rustix::io::Errno::WOULDBLOCK) => Err(io::Error::new(
                ErrorKind::ResourceBusy,
                "another servent is using it, and each needs its own --state-dir",
            )),
            Err(error) => Err(error.into()),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What was saved as `name`. A file that can't be used is set aside, with a warning.
    pub fn load<T: DeserializeOwned>(&self, name: &str, version: u32) -> Option<T> {
        let path = self.path.join(name);
        let problem = match read(&path, version) {
            Ok(data) => return Some(data),
            Err(error) if error.kind() == ErrorKind::NotFound => return None,
            Err(error) => error,
        };
        let mut names = (1..).map(|number| format!("{name}.damaged-{number}"));
        let aside = names.find(|name| !self.path.join(name).exists())?;
        match fs::rename(&path, self.path.join(&aside)) {
            Ok(()) => log::warn!("{} is damaged ({problem}): set aside as {aside}", path.display()),
            Err(error) => log::warn!("{} is damaged ({problem}) and can't be moved: {error}", path.display()),
        }
        None
    }

    /// Replaces the file `name` in one step: after a crash it is the old one or the new one.
    pub fn save<T: Serialize + ?Sized>(&self, name: &str, version: u32, data: &T) -> io::Result<()> {
        let _only_writer = self.lock.lock();
        write(&self.path.join(name), version, data).map(drop)
    }
}

/// Does what [`StateDir::save`] does, for a file that needs no lock. Returns the new file, still open.
pub fn write<T: Serialize + ?Sized>(path: &Path, version: u32, data: &T) -> io::Result<File> {
    let mut json = serde_json::to_vec(&Stored { version, data })?;
    json.push(b'\n');
    replace(path, &json)
}

/// Replaces a file in one step with one that only its owner can read.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<File> {
    let draft = path.with_added_extension("new");
    // A draft that a crash has left would keep its mode.
    let _ = fs::remove_file(&draft);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    file.write_all(content)?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    Ok(file)
}

/// Reads what [`write`] wrote, if it is of this version.
pub fn read<T: DeserializeOwned>(path: &Path, version: u32) -> io::Result<T> {
    let bytes = fs::read(path)?;
    match serde_json::from_slice::<Stored<IgnoredAny>>(&bytes)?.version {
        found if found == version => Ok(serde_json::from_slice::<Stored<T>>(&bytes)?.data),
        found => Err(io::Error::other(format!("its format is version {found}, not {version}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_has_one_user_at_a_time() {
        let folder = tempfile::tempdir().unwrap();
        let first = StateDir::open(folder.path()).unwrap();
        first.save("list", 1, &[1, 2]).unwrap();
        assert_eq!(StateDir::open(folder.path()).unwrap_err().kind(), ErrorKind::ResourceBusy);
        drop(first);
        assert_eq!(StateDir::open(folder.path()).unwrap().load("list", 1), Some([1, 2]));
    }

    #[test]
    fn a_save_that_stops_half_way_leaves_the_last_one() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::open(folder.path()).unwrap();
        state.save("list", 1, &[1, 2]).unwrap();
        let not_json = std::collections::BTreeMap::from([((1, 2), 3)]);
        assert!(state.save("list", 1, &(vec![0; 10_000], not_json)).is_err());
        assert_eq!(state.load("list", 1), Some([1, 2]));
    }

    #[test]
    fn damaged_and_newer_files_are_set_aside_whole() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::open(folder.path()).unwrap();
        for (content, number) in ["", r#"{"version":1,"da"#, r#"{"version":2,"data":7}"#].iter().zip(1..) {
            fs::write(folder.path().join("count"), content).unwrap();
            assert_eq!(state.load::<u8>("count", 1), None);
            let aside = folder.path().join(format!("count.damaged-{number}"));
            assert_eq!(&fs::read_to_string(aside).unwrap(), content);
        }
    }
}
