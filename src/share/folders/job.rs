//! Computing the SHA-1 and the Tiger tree of one file in one pass, a chunk at a time so that other
//! chores can come between.

use std::path::Path;
use std::sync::Arc;

use sha1::{Digest, Sha1};

use crate::share::file::{ReadError, Stamp, Unchanged};
use crate::wire::Sha1Urn;
use crate::wire::transfer::{HashTree, TreeHasher};

const CHUNK: u64 = 256 * 1024;

pub struct Job {
    pub path: Arc<Path>,
    pub stamp: Stamp,
    /// Bytes hashed so far.
    pub done: u64,
    file: Option<Unchanged>,
    sha1: Sha1,
    tree: TreeHasher,
    buffer: Vec<u8>,
}

impl Job {
    pub fn new(path: Arc<Path>, stamp: Stamp) -> Job {
        Job {
            path,
            stamp,
            done: 0,
            file: None,
            sha1: Sha1::new(),
            tree: TreeHasher::new(stamp.size),
            buffer: vec![0; CHUNK.min(stamp.size) as usize],
        }
    }

    /// Hashes the next chunk, and gives the result after the last.
    pub fn step(&mut self) -> Result<Option<(Sha1Urn, HashTree)>, ReadError> {
        let file = match &mut self.file {
            Some(file) => file,
            unopened => unopened.insert(Unchanged::open(&self.path, self.stamp)?),
        };
        let chunk = &mut self.buffer[..CHUNK.min(self.stamp.size - self.done) as usize];
        file.read_at(chunk, self.done)?;
        self.sha1.update(&chunk);
        self.tree.update(chunk);
        self.done += chunk.len() as u64;
        if self.done < self.stamp.size {
            return Ok(None);
        }
        let tree =
            std::mem::replace(&mut self.tree, TreeHasher::new(0)).finish().expect("it has had every byte");
        Ok(Some((Sha1Urn(self.sha1.finalize_reset().into()), tree)))
    }
}
