//! An unfinished download on disk: two hidden files, named by the hash.
//!
//! `.part` has the bytes at their offsets. `.pieces` has a line with the format's version, the size
//! in 8 bytes, and a byte for each piece, set once the piece is written. It has its full length from
//! the start, so a full disk can't cost us the record. They are not kept in step on disk: what a power cut
//! loses is caught by the hash.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use super::plan::{MAX_SIZE, PIECE, Plan};
use crate::sys::sparse;
use crate::wire::Sha1Urn;

const FORMAT: &[u8] = b"filbert partial download, version ";
const VERSION: &[u8] = b"1\n";
const PIECES_AT: u64 = (FORMAT.len() + VERSION.len() + size_of::<u64>()) as u64;

#[derive(Debug)]
pub struct Partial {
    data: File,
    pieces: File,
    data_path: PathBuf,
    pieces_path: PathBuf,
}

impl Partial {
    /// Opens and locks the files, and returns what an earlier run left in them.
    pub fn open(dir: &Path, urn: Sha1Urn) -> io::Result<(Partial, Option<Plan>)> {
        let open = |path: &Path| {
            File::options().read(true).write(true).create(true).custom_flags(libc::O_NOFOLLOW).open(path)
        };
        let (data_path, pieces_path) = (path(dir, urn, "part"), path(dir, urn, "pieces"));
        let pieces = open(&pieces_path)?;
        if flock(&pieces, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK) {
            return Err(io::Error::new(
                ErrorKind::ResourceBusy,
                "this file is being downloaded there already",
            ));
        }
        let partial = Partial { data: open(&data_path)?, pieces, data_path, pieces_path };
        let plan = partial.read_plan()?;
        Ok((partial, plan))
    }

    /// Removes what an earlier run left, unless another is using it or it is of another version.
    pub fn discard(dir: &Path, urn: Sha1Urn) {
        if ["part", "pieces"].iter().any(|kind| path(dir, urn, kind).exists())
            && let Ok((partial, _)) = Partial::open(dir, urn)
        {
            partial.remove();
        }
    }

    /// Lets the next run begin, although a thread that waits for a source still has the files open.
    pub fn unlock(&self) {
        // Closing them unlocks them at the latest.
        let _ = flock(&self.pieces, FlockOperation::Unlock);
    }

    fn read_plan(&self) -> io::Result<Option<Plan>> {
        let mut record = Vec::new();
        (&self.pieces).read_to_end(&mut record)?;
        let Some(rest) = record.strip_prefix(FORMAT).filter(|rest| !rest.is_empty()) else { return Ok(None) };
        let rest = rest.strip_prefix(VERSION).ok_or_else(|| {
            io::Error::other(format!("{} is from another version of Filbert", self.pieces_path.display()))
        })?;
        let Some((&size, present)) = rest.split_first_chunk() else { return Ok(None) };
        let size = u64::from_le_bytes(size);
        let whole = size <= MAX_SIZE
            && size == self.data.metadata()?.len()
            && size.div_ceil(PIECE) == present.len() as u64;
        Ok((whole && present.contains(&1)).then(|| Plan::new(size, present.iter().map(|&byte| byte == 1))))
    }

    /// Starts afresh on a file of `size` bytes.
    pub fn begin(&self, size: u64) -> io::Result<Plan> {
        let mut record = [FORMAT, VERSION, &size.to_le_bytes()].concat();
        record.resize((PIECES_AT + size.div_ceil(PIECE)) as usize, 0);
        self.pieces.set_len(0)?;
        self.data.set_len(0)?;
        self.pieces.write_all_at(&record, 0)?;
        self.data.set_len(size)?;
        Ok(Plan::new(size, []))
    }

    pub fn write(&self, piece: usize, bytes: &[u8]) -> io::Result<()> {
        // Zeros are left as a hole, so that a sparse file stays sparse.
        if !is_zero(bytes) || !self.holds(piece, bytes)? {
            self.data.write_all_at(bytes, piece as u64 * PIECE)?;
        }
        Ok(())
    }

    /// Notes that a piece has been written, so that the next run need not fetch it.
    pub fn record(&self, piece: usize) -> io::Result<()> {
        self.pieces.write_all_at(&[1], PIECES_AT + piece as u64)
    }

    /// Notes that these pieces must be fetched again.
    pub fn unrecord(&self, pieces: Range<usize>) -> io::Result<()> {
        self.pieces.write_all_at(&vec![0; pieces.len()], PIECES_AT + pieces.start as u64)
    }

    pub fn holds(&self, piece: usize, bytes: &[u8]) -> io::Result<bool> {
        let mut present = vec![0; bytes.len()];
        self.read(&mut present, piece as u64 * PIECE)?;
        Ok(present == bytes)
    }

    pub fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        sparse::read_at(&self.data, buffer, offset)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.data.sync_data()
    }

    /// Gives the file its name, or fails with `AlreadyExists`.
    pub fn publish(&self, path: &Path) -> io::Result<()> {
        self.sync()?;
        crate::sys::files::rename_new(&self.data_path, path)
    }

    pub fn remove(&self) {
        for path in [&self.data_path, &self.pieces_path] {
            if let Err(error) = fs::remove_file(path)
                && error.kind() != ErrorKind::NotFound
            {
                log::warn!("cannot remove {}: {error}", path.display());
            }
        }
    }
}

fn path(dir: &Path, urn: Sha1Urn, kind: &str) -> PathBuf {
    dir.join(format!(".{}.{kind}", urn.to_string().replace("urn:sha1:", "")))
}

fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; PIECE as usize] = [0; PIECE as usize];
    *bytes == ZEROS[..bytes.len()]
}
