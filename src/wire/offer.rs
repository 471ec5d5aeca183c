//! A file as we describe it in a hit.

use super::extensions::SEPARATOR;
use super::transfer::TigerHash;
use super::{Sha1Urn, ggep};

/// From this size on, gtk-gnutella expects GGEP `LF`.
const LARGE_FILE: u64 = 1 << 31;
const MAX_PATH: usize = 255;

/// One file in a hit that we write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileRecord<'a> {
    pub index: u32,
    pub size: u64,
    /// Must hold no NUL.
    pub name: &'a str,
    pub urn: Sha1Urn,
}

/// A [`FileRecord`] with what else a hit may say of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer<'a> {
    pub file: FileRecord<'a>,
    path: &'a str,
    tiger_root: Option<TigerHash>,
}

impl<'a> From<FileRecord<'a>> for Offer<'a> {
    fn from(file: FileRecord<'a>) -> Offer<'a> {
        Offer { file, path: "", tiger_root: None }
    }
}

impl<'a> Offer<'a> {
    /// Names the folders that the file is in, with `/` between them: as many of the innermost as
    /// fit in 255 bytes. They go out as GGEP `PATH`, which explains a hit that its name does not.
    pub fn with_path(self, mut path: &'a str) -> Offer<'a> {
        while path.len() > MAX_PATH {
            path = path.split_once('/').map_or("", |(_, inner)| inner);
        }
        Offer { path, ..self }
    }

    pub fn path(&self) -> &'a str {
        self.path
    }

    /// Names the root of the file's Tiger tree, as GGEP `TT`, which every servent with trees reads.
    pub fn with_tiger_root(self, tiger_root: Option<TigerHash>) -> Offer<'a> {
        Offer { tiger_root, ..self }
    }

    pub fn tiger_root(&self) -> Option<TigerHash> {
        self.tiger_root
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let FileRecord { index, size, name, urn } = self.file;
        let is_large = size >= LARGE_FILE;
        out.extend_from_slice(&index.to_le_bytes());
        out.extend_from_slice(&if is_large { u32::MAX } else { size as u32 }.to_le_bytes());
        out.extend_from_slice(name.as_bytes());
        out.push(0);
        out.extend_from_slice(&urn.to_ascii());
        if is_large || self.tiger_root.is_some() || !self.path.is_empty() {
            out.push(SEPARATOR);
        }
        let mut block = ggep::Writer::new(out);
        if let Some(root) = self.tiger_root {
            block.add_without_nul(b"TT", &root.0);
        }
        if is_large {
            let significant = 8 - size.leading_zeros() as usize / 8;
            block.add_without_nul(b"LF", &size.to_le_bytes()[..significant]);
        }
        if !self.path.is_empty() {
            block.add_without_nul(b"PATH", self.path.as_bytes());
        }
        out.push(0);
    }
}
