//! What an upload reads from: a shared file, or the verified part of a running download.

use std::io;
use std::sync::Arc;

use super::file::{SharedFile, Unchanged};
use crate::wire::Sha1Urn;
use crate::wire::transfer::{ByteRanges, HashTree, TigerHash};

/// A running download, as it was a moment ago.
pub trait Partial: Send + Sync {
    fn name(&self) -> &str;
    /// The tree that its pieces have been checked against.
    fn tree(&self) -> &HashTree;
    /// The bytes that match the tree, of which there are some.
    fn verified(&self) -> &ByteRanges;
    /// Fails unless those bytes are still verified.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
}

pub enum Content {
    Whole(SharedFile, Unchanged),
    Partial(Sha1Urn, Arc<dyn Partial>),
}

impl Content {
    pub fn urn(&self) -> Sha1Urn {
        match self {
            Content::Whole(file, _) => file.urn,
            Content::Partial(urn, _) => *urn,
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Content::Whole(file, _) => file.name(),
            Content::Partial(_, partial) => partial.name(),
        }
    }

    pub fn size(&self) -> u64 {
        match self {
            Content::Whole(file, _) => file.stamp.size,
            Content::Partial(_, partial) => partial.tree().size(),
        }
    }

    pub fn tiger_root(&self) -> Option<TigerHash> {
        match self {
            Content::Whole(file, _) => file.tiger_root,
            Content::Partial(_, partial) => Some(partial.tree().root()),
        }
    }

    /// `None` if we have all of it.
    pub fn available(&self) -> Option<&ByteRanges> {
        match self {
            Content::Whole(..) => None,
            Content::Partial(_, partial) => Some(partial.verified()),
        }
    }

    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match self {
            Content::Whole(_, open) => open.read_at(buffer, offset).map_err(io::Error::other),
            Content::Partial(_, partial) => partial.read_at(buffer, offset),
        }
    }
}
