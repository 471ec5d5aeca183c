//! A shared file, and how we know that it still is what was hashed.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::sys::sparse;
use crate::wire::transfer::TigerHash;
use crate::wire::{FileRecord, Sha1Urn};

/// Differs once a file has been written or replaced, even if its modification time was put back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub size: u64,
    pub inode: u64,
    pub modified: (i64, i64),
    changed: (i64, i64),
}

impl Stamp {
    pub fn of(metadata: &Metadata) -> Stamp {
        Stamp {
            size: metadata.len(),
            inode: metadata.ino(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    /// When the file was last written, renamed or given other attributes.
    pub fn changed_at(&self) -> SystemTime {
        let since_epoch = Duration::new(self.changed.0.max(0) as u64, self.changed.1 as u32);
        UNIX_EPOCH.checked_add(since_epoch).unwrap_or(UNIX_EPOCH)
    }

    /// Whether the file system's clock seems to tick no faster than once a second.
    pub fn is_coarse(&self) -> bool {
        self.changed.1 == 0
    }
}

#[derive(Clone, Debug)]
pub struct SharedFile {
    pub index: u32,
    pub urn: Sha1Urn,
    /// `None` for a file that an older release hashed, until its tree has been computed.
    pub tiger_root: Option<TigerHash>,
    pub stamp: Stamp,
    pub path: Arc<Path>,
}

impl SharedFile {
    pub fn name(&self) -> &str {
        self.path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
    }

    pub fn record(&self) -> FileRecord<'_> {
        FileRecord { index: self.index, size: self.stamp.size, name: self.name(), urn: self.urn }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("the file has changed")]
    Changed,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// An open file that yields bytes only while it has the stamp that it was opened with.
pub struct Unchanged {
    file: File,
    stamp: Stamp,
}

impl Unchanged {
    pub fn open(path: &Path, stamp: Stamp) -> Result<Unchanged, ReadError> {
        // Opening would block if a FIFO had taken the file's place.
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        let opened = Unchanged { file, stamp };
        opened.check().map(|()| opened)
    }

    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<(), ReadError> {
        let read = sparse::read_at(&self.file, buffer, offset);
        self.check()?;
        Ok(read?)
    }

    fn check(&self) -> Result<(), ReadError> {
        if Stamp::of(&self.file.metadata()?) == self.stamp { Ok(()) } else { Err(ReadError::Changed) }
    }
}
