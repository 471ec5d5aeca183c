//! The files inside a list as it is downloaded, going by its content and not by its name.

use std::io::{self, Cursor, Read};

use flate2::read::MultiGzDecoder;

use super::error::ListError;

/// A web server may gzip a `.tar.gz` once more.
const MAX_LAYERS: usize = 3;
const MAX_MEMBERS: usize = 1000;
const TAR_MAGIC_AT: usize = 257;

const UNREAD_FORMATS: [(&[u8], &str); 6] = [
    (b"7z\xBC\xAF\x27\x1C", "7-Zip"),
    (b"\xFD7zXZ\0", "xz"),
    (b"\x28\xB5\x2F\xFD", "Zstandard"),
    (b"BZh9", "bzip2"),
    (b"Rar!\x1A\x07", "RAR"),
    (b"\xFF\xFF\xFF\xFFP2B", "PeerGuardian's binary"),
];

/// The plain files in `bytes`, of which there is one unless it is an archive.
pub fn files_in(bytes: Vec<u8>, most_bytes: u64) -> Result<Vec<Vec<u8>>, ListError> {
    if bytes.len() as u64 > most_bytes {
        return Err(ListError::TooLarge);
    }
    let mut unpacker = Unpacker { files: Vec::new(), bytes_left: most_bytes, members_left: MAX_MEMBERS };
    unpacker.open(bytes, MAX_LAYERS)?;
    Ok(unpacker.files)
}

struct Unpacker {
    files: Vec<Vec<u8>>,
    bytes_left: u64,
    members_left: usize,
}

impl Unpacker {
    fn open(&mut self, bytes: Vec<u8>, layers_left: usize) -> Result<(), ListError> {
        if let Some((_, format)) = UNREAD_FORMATS.iter().find(|(magic, _)| bytes.starts_with(magic)) {
            return Err(ListError::UnreadFormat(format));
        }
        if bytes.starts_with(b"\x1F\x8B") {
            self.take(MultiGzDecoder::new(&bytes[..]), layers_left)?;
        } else if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"PK\x05\x06") {
            let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
            for index in 0..archive.len() {
                self.take(archive.by_index(index).map_err(damaged)?, layers_left)?;
            }
        } else if bytes.get(TAR_MAGIC_AT..).is_some_and(|rest| rest.starts_with(b"ustar")) {
            for member in tar::Archive::new(&bytes[..]).entries().map_err(damaged)? {
                self.take(member.map_err(damaged)?, layers_left)?;
            }
        } else {
            self.files.push(bytes);
        }
        Ok(())
    }

    fn take(&mut self, member: impl Read, layers_left: usize) -> Result<(), ListError> {
        let layers_left = layers_left.checked_sub(1).ok_or(ListError::TooManyParts)?;
        self.members_left = self.members_left.checked_sub(1).ok_or(ListError::TooManyParts)?;
        let mut bytes = Vec::new();
        member.take(self.bytes_left + 1).read_to_end(&mut bytes).map_err(damaged)?;
        self.bytes_left = self.bytes_left.checked_sub(bytes.len() as u64).ok_or(ListError::TooLarge)?;
        self.open(bytes, layers_left)
    }
}

fn damaged(error: impl Into<io::Error>) -> ListError {
    ListError::Damaged(error.into().to_string())
}
