//! Which files under a shared folder may be shared.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use super::exclude::{Excludes, Kind, LeftOut};
use crate::share::file::Stamp;

/// A shared folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Root {
    /// As the user wrote it.
    pub given: PathBuf,
    /// Without links, so that a link's target can be compared with it.
    pub real: Arc<Path>,
}

impl Root {
    pub fn open(given: &Path, state_dir: Option<&Path>) -> io::Result<Root> {
        fs::read_dir(given)?;
        let real = given.canonicalize()?;
        if state_dir == Some(&real) {
            return Err(io::Error::other("it is the state folder; give --state-dir another"));
        }
        Ok(Root { given: given.to_owned(), real: real.into() })
    }
}

/// A regular file.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub stamp: Stamp,
    /// A write may have come with a rename: we were told of one, or it has other names to be written by.
    pub may_be_written: bool,
}

/// One step of a walk.
pub enum Step {
    /// This folder is about to be read.
    Folder {
        inode: u64,
    },
    /// The disk has given one more name of it.
    Reading,
    File(Sighting),
    LeftOut(LeftOut),
}

/// All that is shared, as far as names tell.
#[derive(Clone)]
pub struct Scope {
    pub roots: Vec<Root>,
    pub excludes: Arc<Excludes>,
    pub state_dir: Option<PathBuf>,
}

impl Scope {
    /// Tells `each` of everything in `root` once. Another share inside it is left to its own walk.
    pub fn walk(&self, root: &Root, mut each: impl FnMut(&Path, Step) -> ControlFlow<()>) -> ControlFlow<()> {
        let mut folders = vec![root.real.to_path_buf()];
        while let Some(folder) = folders.pop() {
            let entries = match read_folder(&folder, &mut each)? {
                Ok(entries) => entries,
                Err(error) => {
                    each(&folder, Step::LeftOut(error.into()))?;
                    continue;
                }
            };
            let names: Vec<_> = entries.iter().map(fs::DirEntry::file_name).collect();
            let marks = names.iter().filter_map(|name| self.excludes.marked_unfinished(name.to_str()?));
            let mut unfinished: HashMap<_, _> = marks.collect();
            for (entry, name) in entries.iter().zip(&names) {
                let path = entry.path();
                if self.roots.iter().any(|other| *other.real == path) {
                    continue;
                }
                let marked = name.to_str().and_then(|name| unfinished.remove(name));
                match marked.map_or_else(|| self.examine(root, &path, entry), Err) {
                    Ok(Some(file)) => each(&path, Step::File(file))?,
                    Ok(None) => folders.push(path),
                    Err(why) => each(&path, Step::LeftOut(why))?,
                }
            }
        }
        ControlFlow::Continue(())
    }

    /// Judges the last name of `path`, without touching the disk.
    pub fn judge(&self, root: &Root, path: &Path, kind: Kind) -> Result<(), LeftOut> {
        if self.state_dir.as_deref() == Some(path) {
            return Err(LeftOut::StateDir);
        }
        let below = path.strip_prefix(&root.real).map_err(|_| LeftOut::LeadsOut)?;
        self.excludes.judge(&[&root.real, &root.given], below, kind)
    }

    /// Whether a path without links is in a share, and neither it nor a folder above it is left out.
    pub fn covers(&self, path: &Path, kind: Kind) -> bool {
        self.roots.iter().filter(|root| path.starts_with(&root.real)).any(|root| {
            let kinds = std::iter::once(kind).chain(std::iter::repeat(Kind::Folder));
            let mut below = path.ancestors().take_while(|&path| *path != *root.real).zip(kinds);
            below.all(|(path, kind)| self.judge(root, path, kind).is_ok())
        })
    }

    /// `None` is a folder to walk.
    fn examine(&self, root: &Root, path: &Path, entry: &fs::DirEntry) -> Result<Option<Sighting>, LeftOut> {
        let file_type = entry.file_type()?;
        self.judge(root, path, kind_of(file_type))?;
        if file_type.is_dir() {
            return Ok(None);
        }
        let metadata = if file_type.is_symlink() { self.follow(path)? } else { entry.metadata()? };
        if !metadata.is_file() {
            return Err(if metadata.is_dir() { LeftOut::LinkToFolder } else { LeftOut::Special });
        }
        let may_be_written = file_type.is_symlink() || metadata.nlink() > 1;
        Ok(Some(Sighting { stamp: Stamp::of(&metadata), may_be_written }))
    }

    fn follow(&self, link: &Path) -> Result<fs::Metadata, LeftOut> {
        let target = link.canonicalize()?;
        let metadata = target.symlink_metadata()?;
        if self.covers(&target, kind_of(metadata.file_type())) {
            Ok(metadata)
        } else {
            Err(LeftOut::LeadsOut)
        }
    }
}

fn kind_of(file_type: fs::FileType) -> Kind {
    if file_type.is_dir() { Kind::Folder } else { Kind::File }
}

fn read_folder(
    folder: &Path,
    each: &mut impl FnMut(&Path, Step) -> ControlFlow<()>,
) -> ControlFlow<(), io::Result<Vec<fs::DirEntry>>> {
    if let Ok(metadata) = folder.metadata() {
        each(folder, Step::Folder { inode: metadata.ino() })?;
    }
    let listing = match fs::read_dir(folder) {
        Ok(listing) => listing,
        Err(error) => return ControlFlow::Continue(Err(error)),
    };
    let mut entries = Vec::new();
    for entry in listing {
        each(folder, Step::Reading)?;
        match entry {
            Ok(entry) => entries.push(entry),
            Err(error) => return ControlFlow::Continue(Err(error)),
        }
    }
    ControlFlow::Continue(Ok(entries))
}
