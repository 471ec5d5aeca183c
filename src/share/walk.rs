//! Which files under the shared folders may be shared.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::ShareError;
use super::file::Stamp;

/// Why something is not shared, where its owner may not expect that.
#[derive(Debug, thiserror::Error)]
pub enum Skipped {
    #[error("its name is not UTF-8")]
    NotUtf8,
    #[error("other servents take a name with \\..\\ in it for an attack")]
    LooksLikePath,
    #[error("it is not a regular file")]
    Special,
    #[error("it is a link that leads out of what is shared")]
    LeadsOut,
    #[error(transparent)]
    Unreadable(#[from] io::Error),
}

enum Found {
    File(Stamp),
    Folder,
    /// What is in it is shared under its real path.
    LinkToFolder,
}

#[derive(Debug)]
pub struct Folders {
    /// Canonical, so that a link's target can be compared with them.
    roots: Vec<PathBuf>,
    state_dir: Option<PathBuf>,
}

impl Folders {
    pub fn new(folders: &[PathBuf], state_dir: Option<&Path>) -> Result<Folders, ShareError> {
        let state_dir = state_dir.and_then(|dir| dir.canonicalize().ok());
        let roots = folders.iter().map(|folder| {
            let root = fs::read_dir(folder).and_then(|_| folder.canonicalize()).and_then(|root| {
                let is_state_dir = state_dir.as_ref() == Some(&root);
                if is_state_dir { Err(io::Error::other("it is the state folder")) } else { Ok(root) }
            });
            root.map_err(|cause| ShareError::Folder { folder: folder.clone(), cause })
        });
        let mut roots = roots.collect::<Result<Vec<_>, _>>()?;
        roots.sort();
        roots.dedup();
        Ok(Folders { roots, state_dir })
    }

    /// Whether a canonical path is in a shared folder, and not hidden there.
    pub fn cover(&self, path: &Path) -> bool {
        let mut within = self.roots.iter().filter_map(|root| path.strip_prefix(root).ok());
        within.any(|rest| !rest.iter().any(is_hidden))
    }

    /// Tells `each` of every file once, unless `stopped` ends the walk.
    pub fn walk(&self, stopped: impl Fn() -> bool, mut each: impl FnMut(PathBuf, Result<Stamp, Skipped>)) {
        let mut folders = self.roots.clone();
        while let Some(folder) = folders.pop() {
            let entries = match fs::read_dir(&folder).and_then(Iterator::collect::<io::Result<Vec<_>>>) {
                Ok(entries) => entries,
                Err(error) => {
                    each(folder, Err(error.into()));
                    continue;
                }
            };
            for entry in entries.iter().filter(|entry| !is_hidden(&entry.file_name())) {
                if stopped() {
                    return;
                }
                let path = entry.path();
                match self.examine(entry) {
                    Ok(Found::File(stamp)) => each(path, Ok(stamp)),
                    Ok(Found::Folder)
                        if !self.roots.contains(&path) && self.state_dir.as_ref() != Some(&path) =>
                    {
                        folders.push(path);
                    }
                    Ok(Found::Folder | Found::LinkToFolder) => {}
                    Err(why) => each(path, Err(why)),
                }
            }
        }
    }

    fn examine(&self, entry: &fs::DirEntry) -> Result<Found, Skipped> {
        if entry.file_name().to_str().ok_or(Skipped::NotUtf8)?.split('\\').any(|part| part == "..") {
            return Err(Skipped::LooksLikePath);
        }
        let mut metadata = entry.metadata()?;
        if metadata.is_dir() {
            return Ok(Found::Folder);
        }
        if metadata.is_symlink() {
            let target = entry.path().canonicalize()?;
            if !self.cover(&target) || target.parent() == self.state_dir.as_deref() {
                return Err(Skipped::LeadsOut);
            }
            metadata = target.symlink_metadata()?;
        }
        match metadata.file_type() {
            kind if kind.is_file() => Ok(Found::File(Stamp::of(&metadata))),
            kind if kind.is_dir() => Ok(Found::LinkToFolder),
            _ => Err(Skipped::Special),
        }
    }
}

fn is_hidden(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".")
}
