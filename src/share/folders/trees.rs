//! The Tiger trees of the shared files: one file each in the state folder's `trees`, named by its root.
//!
//! Such a file has a line with the format's version, and then the tree's lowest level. A tree that is only
//! a root needs none. Where there is no state folder, or it is full, trees stay in memory.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;

use crate::wire::transfer::{HashTree, TigerHash};

const FORMAT: &[u8] = b"filbert tiger tree, version 1\n";
/// A younger tree may belong to a file that is just being listed.
const SPARE_YOUNGER: Duration = Duration::from_secs(60);

pub struct Trees {
    folder: Option<PathBuf>,
    unsaved: Mutex<HashMap<TigerHash, HashTree>>,
}

impl Trees {
    pub fn new(state_dir: Option<&Path>) -> Trees {
        Trees { folder: state_dir.map(|dir| dir.join("trees")), unsaved: Mutex::default() }
    }

    /// It is not synced, since a damaged tree is noticed by its root and computed again.
    pub fn keep(&self, tree: &HashTree) {
        let save = |folder: &PathBuf| {
            let nodes: Vec<_> = tree.nodes().iter().map(|node| node.0).collect();
            let _ = fs::create_dir(folder);
            fs::write(folder.join(tree.root().to_string()), [FORMAT, nodes.as_flattened()].concat()).is_ok()
        };
        if tree.nodes().len() > 1 && !self.folder.as_ref().is_some_and(save) {
            self.unsaved.lock().insert(tree.root(), tree.clone());
        }
    }

    /// `None` if it has been lost or damaged.
    pub fn get(&self, root: TigerHash, size: u64) -> Option<HashTree> {
        if size < HashTree::LEAST_SIZE_WITH_LEVELS {
            return HashTree::new(size, vec![root]);
        }
        let unsaved = self.unsaved.lock().get(&root).cloned();
        unsaved.or_else(|| {
            let bytes = fs::read(self.folder.as_ref()?.join(root.to_string())).ok()?;
            let nodes = bytes.strip_prefix(FORMAT)?.as_chunks().0.iter().copied().map(TigerHash);
            HashTree::new(size, nodes.collect()).filter(|tree| tree.root() == root)
        })
    }

    /// Deletes all other trees.
    pub fn retain(&self, wanted: &HashSet<TigerHash>) {
        self.unsaved.lock().retain(|root, _| wanted.contains(root));
        for entry in self.folder.iter().flat_map(fs::read_dir).flatten().flatten() {
            let root = entry.file_name().to_str().and_then(|name| name.parse().ok());
            let age = || entry.metadata().ok()?.modified().ok()?.elapsed().ok();
            if root.is_some_and(|root| !wanted.contains(&root))
                && age().is_some_and(|age| age > SPARE_YOUNGER)
            {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}
