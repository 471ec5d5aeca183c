//! Reading and renaming whole files.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use crate::base::text;

/// Reads a text file, in any encoding that [`text::decode`] knows.
pub fn read_text(path: &Path) -> io::Result<String> {
    let bytes = fs::read(path)?;
    if bytes.starts_with(b"\x1F\x8B") || bytes.starts_with(b"PK\x03\x04") {
        return Err(io::Error::other("it is compressed: unpack it first"));
    }
    Ok(text::decode(&bytes))
}

/// Creates a folder and those above it, unless it is there. `mode` is before the umask.
pub fn create_folder(path: &Path, mode: u32) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(mode).create(path).map_err(|error| match path.is_file() {
        true => io::Error::new(io::ErrorKind::NotADirectory, "it is a file, not a folder"),
        false => error,
    })
}

/// Renames `from`, or fails with `AlreadyExists` if `to` is taken.
pub fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        use rustix::io::Errno;
        match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {}
            result => return Ok(result?),
        }
    }
    // Where the system or the file system lacks the flag, claim the name first.
    File::create_new(to)?;
    fs::rename(from, to)
}
