//! What the user has chosen to share, and what that would come to.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use super::exclude::{Excludes, LeftOut};
use super::walk::{Root, Scope, Step};
use crate::share::error::ShareError;
use crate::share::file::{ReadError, Unchanged};

/// A drive that has not answered for this long is taken to hang. A sleeping disk wakes sooner.
pub const STALL: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selection {
    pub folders: Vec<PathBuf>,
    /// Patterns of what to leave out.
    pub exclude: Vec<String>,
    /// Also leave out what systems and download programs leave lying about.
    pub default_excludes: bool,
}

impl Default for Selection {
    fn default() -> Selection {
        Selection { folders: Vec::new(), exclude: Vec::new(), default_excludes: true }
    }
}

impl Selection {
    /// Fails if a pattern is bad. It touches no disk.
    pub fn check_patterns(&self) -> Result<(), ShareError> {
        self.excludes().map(drop)
    }

    /// Fails if a pattern is bad or a folder can't be read now. It waits 10 s at most for a drive.
    pub fn check(&self, state_dir: Option<&Path>) -> Result<(), ShareError> {
        self.scope(state_dir).map(drop)
    }

    /// Tells `each` the size of every file that would be shared, and why anything else would not.
    pub fn preview(
        &self,
        state_dir: Option<&Path>,
        mut each: impl FnMut(&Path, Result<u64, LeftOut>),
    ) -> Result<(), ShareError> {
        let scope = self.scope(state_dir)?;
        for root in &scope.roots {
            let _ = scope.walk(root, |path, step| {
                match step {
                    Step::File(file) => match Unchanged::open(path, file.stamp) {
                        Err(ReadError::Io(error)) => each(path, Err(error.into())),
                        Ok(_) | Err(ReadError::Changed) => each(path, Ok(file.stamp.size)),
                    },
                    Step::LeftOut(why) => each(path, Err(why)),
                    Step::Folder { .. } | Step::Reading => {}
                }
                ControlFlow::Continue(())
            });
        }
        Ok(())
    }

    pub(super) fn excludes(&self) -> Result<Arc<Excludes>, ShareError> {
        Excludes::new(&self.exclude, self.default_excludes).map(Arc::new)
    }

    fn scope(&self, state_dir: Option<&Path>) -> Result<Scope, ShareError> {
        let state_dir = state_dir.and_then(|dir| dir.canonicalize().ok());
        let mut scope = Scope { roots: Vec::new(), excludes: self.excludes()?, state_dir };
        for folder in &self.folders {
            let root = open_in_time(folder.clone(), scope.state_dir.clone());
            let root = root.map_err(|cause| ShareError::Folder { folder: folder.clone(), cause })?;
            if scope.roots.iter().all(|other| other.real != root.real) {
                scope.roots.push(root);
            }
        }
        Ok(scope)
    }
}

fn open_in_time(folder: PathBuf, state_dir: Option<PathBuf>) -> io::Result<Root> {
    let (answer, answered) = crossbeam_channel::bounded(1);
    thread::Builder::new().spawn(move || answer.send(Root::open(&folder, state_dir.as_deref())).is_ok())?;
    answered
        .recv_timeout(STALL)
        .map_err(|_| io::Error::other("its drive does not answer; check the mount"))?
}
