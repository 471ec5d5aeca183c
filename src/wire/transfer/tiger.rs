//! Tiger trees, by which a part of a file can be checked without the rest.
//!
//! A leaf is the hash of 1,024 bytes, and a parent that of its two children. A node without a partner
//! moves up unchanged. Nothing ties a root to a SHA-1 until the whole file has been seen.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use arrayvec::ArrayVec;
use data_encoding::BASE32_NOPAD;
use tiger::{Digest, Tiger};

use crate::wire::Malformed;

const LEAF_BYTES: usize = 1024;
const LEAF: [u8; 1] = [0];
const PARENT: [u8; 1] = [1];

/// Files are hashed in runs of this length. The hash of a run of zeros is computed only once, so that
/// the holes of a sparse file cost little.
const RUN_BYTES: usize = RUN_LEAVES as usize * LEAF_BYTES;
const RUN_LEAVES: u64 = 64;
static ZEROS: [u8; RUN_BYTES] = [0; RUN_BYTES];
static ZEROS_HASH: LazyLock<TigerHash> = LazyLock::new(|| TigerHash::of_leaves(&ZEROS));

/// A node of a Tiger tree. It displays as 39 base32 characters.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TigerHash(pub [u8; 24]);

impl TigerHash {
    /// The root of the tree over `bytes`.
    pub fn of(bytes: &[u8]) -> TigerHash {
        let run = |run: &[u8]| if run == ZEROS { *ZEROS_HASH } else { TigerHash::of_leaves(run) };
        TigerHash::over(bytes.chunks(RUN_BYTES).map(run))
    }

    fn of_leaves(bytes: &[u8]) -> TigerHash {
        TigerHash::over(bytes.chunks(LEAF_BYTES).map(TigerHash::leaf))
    }

    /// The root over neighbouring nodes of one level. With none, it is that of an empty file.
    pub fn over(nodes: impl IntoIterator<Item = TigerHash>) -> TigerHash {
        let mut peaks = Peaks::default();
        nodes.into_iter().for_each(|node| peaks.push(node));
        peaks.root()
    }

    fn leaf(bytes: &[u8]) -> TigerHash {
        TigerHash(Tiger::new().chain_update(LEAF).chain_update(bytes).finalize().into())
    }

    fn parent(left: TigerHash, right: TigerHash) -> TigerHash {
        TigerHash(
            Tiger::new().chain_update(PARENT).chain_update(left.0).chain_update(right.0).finalize().into(),
        )
    }
}

impl FromStr for TigerHash {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<TigerHash, Malformed> {
        let bytes = BASE32_NOPAD.decode(text.to_ascii_uppercase().as_bytes()).ok();
        bytes.and_then(|bytes| bytes.try_into().ok()).map(TigerHash).ok_or(Malformed("Tiger hash"))
    }
}

impl fmt::Display for TigerHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&BASE32_NOPAD.encode(&self.0))
    }
}

impl fmt::Debug for TigerHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The roots of the complete subtrees over the nodes so far, largest first.
#[derive(Clone, Debug, Default)]
struct Peaks {
    roots: ArrayVec<TigerHash, 64>,
    nodes: u64,
}

impl Peaks {
    fn push(&mut self, mut node: TigerHash) {
        // As in adding 1 to a binary number, each carry joins two subtrees of one size.
        for _ in 0..self.nodes.trailing_ones() {
            node = TigerHash::parent(self.roots.pop().expect("one root for each bit"), node);
        }
        self.roots.push(node);
        self.nodes += 1;
    }

    fn root(self) -> TigerHash {
        let joined = self.roots.into_iter().rev().reduce(|right, left| TigerHash::parent(left, right));
        joined.unwrap_or_else(|| TigerHash::leaf(&[]))
    }
}

/// The top of a file's tree, held as its lowest level.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HashTree {
    size: u64,
    /// Of `nodes` above the leaves.
    height: u32,
    nodes: Vec<TigerHash>,
    root: TigerHash,
}

impl HashTree {
    /// The tree served for a smaller file is only its root.
    pub const LEAST_SIZE_WITH_LEVELS: u64 = 1 << 18;

    /// `None` unless the tree of a file of `size` bytes has a level of this many nodes.
    pub fn new(size: u64, nodes: Vec<TigerHash>) -> Option<HashTree> {
        let height = (0..=root_height(size)).find(|&height| width(size, height) == nodes.len() as u64)?;
        Some(HashTree { size, height, root: TigerHash::over(nodes.iter().copied()), nodes })
    }

    /// The tree of `bytes`, as deep as servents serve it.
    pub fn of(bytes: &[u8]) -> HashTree {
        let mut hasher = TreeHasher::new(bytes.len() as u64);
        hasher.update(bytes);
        hasher.finish().expect("it was given every byte")
    }

    pub fn root(&self) -> TigerHash {
        self.root
    }

    /// Of the file, in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The lowest level. Each node is [`TigerHash::of`] one span of the file.
    pub fn nodes(&self) -> &[TigerHash] {
        &self.nodes
    }

    /// How many bytes each of [`HashTree::nodes`] covers, but for the last: a power of two.
    pub fn span(&self) -> u64 {
        (LEAF_BYTES as u64).saturating_mul(1 << self.height)
    }

    /// The same tree without its lowest level. `None` if it has only its root.
    pub fn shallower(&self) -> Option<HashTree> {
        let parents = self.nodes.chunks(2).map(|pair| TigerHash::over(pair.iter().copied()));
        (self.nodes.len() > 1).then(|| HashTree {
            height: self.height + 1,
            nodes: parents.collect(),
            ..*self
        })
    }

    /// How many nodes each level of a file's tree has, from the root down to the leaves.
    pub(super) fn widths(size: u64) -> impl Iterator<Item = u64> {
        (0..=root_height(size)).rev().map(move |height| width(size, height))
    }
}

fn width(size: u64, height: u32) -> u64 {
    size.div_ceil(LEAF_BYTES as u64).max(1).div_ceil(1 << height)
}

fn root_height(size: u64) -> u32 {
    width(size, 0).next_power_of_two().ilog2()
}

/// How many levels below the root gtk-gnutella and LimeWire serve.
fn served_depth(size: u64) -> u32 {
    match size.checked_ilog2().unwrap_or(0) {
        ..18 => 0,
        log @ 18..26 => log - 17,
        26..28 => 9,
        28..30 => 10,
        _ => 11,
    }
}

/// Computes a [`HashTree`] from a file's bytes, in pieces of any length.
#[derive(Clone, Debug)]
pub struct TreeHasher {
    size: u64,
    hashed: u64,
    runs_per_node: u64,
    nodes: Vec<TigerHash>,
    /// The runs of the next node.
    runs: Peaks,
    /// The bytes of the next run.
    unhashed: Vec<u8>,
}

impl TreeHasher {
    pub fn new(size: u64) -> TreeHasher {
        let leaves_per_node: u64 = 1 << (root_height(size) - served_depth(size));
        TreeHasher {
            size,
            hashed: 0,
            runs_per_node: leaves_per_node.div_ceil(RUN_LEAVES),
            nodes: Vec::new(),
            runs: Peaks::default(),
            unhashed: Vec::new(),
        }
    }

    pub fn update(&mut self, mut bytes: &[u8]) {
        self.hashed += bytes.len() as u64;
        while !bytes.is_empty() {
            let (taken, rest) = bytes.split_at(bytes.len().min(RUN_BYTES - self.unhashed.len()));
            bytes = rest;
            if taken.len() == RUN_BYTES {
                self.add_run(TigerHash::of(taken));
                continue;
            }
            self.unhashed.extend_from_slice(taken);
            if self.unhashed.len() == RUN_BYTES {
                self.add_run(TigerHash::of(&self.unhashed));
                self.unhashed.clear();
            }
        }
    }

    /// `None` unless it has had as many bytes as it was told of.
    pub fn finish(mut self) -> Option<HashTree> {
        if !self.unhashed.is_empty() || self.hashed == 0 {
            self.add_run(TigerHash::of(&self.unhashed));
        }
        if self.runs.nodes > 0 {
            self.nodes.push(self.runs.root());
        }
        HashTree::new(self.size, self.nodes).filter(|_| self.hashed == self.size)
    }

    fn add_run(&mut self, run: TigerHash) {
        self.runs.push(run);
        if self.runs.nodes == self.runs_per_node {
            self.nodes.push(std::mem::take(&mut self.runs).root());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first four are from the THEX specification, and the last from rhash.
    #[test]
    fn the_published_roots() {
        for (bytes, root) in [
            (&[][..], "LWPNACQDBZRYXW3VHJVCJ64QBZNGHOHHHZWCLNQ"),
            (&[0], "VK54ZIEEVTWNAUI5D5RDFIL37LX2IQNSTAXFKSA"),
            (&[b'A'; 1024], "L66Q4YVNAFWVS23X2HJIRA5ZJ7WXR3F26RSASFA"),
            (&[b'A'; 1025], "PZMRYHGY6LTBEH63ZWAHDORHSYTLO4LEFUIKHWY"),
            (&[b'A'; 5000], "UUP5PDB4H3O6DWLTNGDC6RO27HK5IYSEFPE2LLI"),
        ] {
            assert_eq!(TigerHash::of(bytes).to_string(), root);
            assert_eq!(Ok(HashTree::of(bytes).root()), root.to_lowercase().parse());
        }
    }

    #[test]
    fn each_node_is_the_hash_of_its_span_however_the_bytes_come() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (size, nodes) in [(262_143, 1), (262_144, 2), (300_000, 2), (524_289, 3), (1_300_000, 5)] {
            let mut bytes: Vec<u8> = (0..size).map(|_| rng.u8(..)).collect();
            bytes[RUN_BYTES - 1..3 * RUN_BYTES - 1].fill(0);
            let mut hasher = TreeHasher::new(size);
            bytes.chunks(rng.usize(500..3000)).for_each(|chunk| hasher.update(chunk));
            let tree = hasher.finish().unwrap();
            assert!(bytes.chunks(tree.span() as usize).map(TigerHash::of).eq(tree.nodes().iter().copied()));
            assert_eq!((tree.nodes().len(), tree.root()), (nodes, TigerHash::of_leaves(&bytes)));
        }
        assert_eq!(TreeHasher::new(1).finish(), None);
    }
}
