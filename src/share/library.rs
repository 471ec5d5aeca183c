//! The shared files as uploads find them: by index or by hash, never by path.

use std::sync::Arc;

use super::file::SharedFile;
use crate::catalog::Catalog;
use crate::wire::Sha1Urn;

#[derive(Debug, Default)]
pub struct Library {
    by_index: Vec<Arc<SharedFile>>,
    by_urn: Vec<Arc<SharedFile>>,
    pub catalog: Arc<Catalog>,
}

impl Library {
    pub fn new(mut by_index: Vec<Arc<SharedFile>>) -> Library {
        by_index.sort_unstable_by_key(|file| file.index);
        let mut by_urn = by_index.clone();
        by_urn.sort_by_key(|file| file.urn);
        let catalog = Arc::new(Catalog::new(by_index.iter().map(|file| file.record())));
        Library { by_index, by_urn, catalog }
    }

    pub fn with_index(&self, index: u32) -> Option<&SharedFile> {
        let at = self.by_index.binary_search_by_key(&index, |file| file.index).ok()?;
        Some(&self.by_index[at])
    }

    /// Every copy of one content.
    pub fn with_urn(&self, urn: Sha1Urn) -> impl Iterator<Item = &SharedFile> {
        let from_first = &self.by_urn[self.by_urn.partition_point(|file| file.urn < urn)..];
        from_first.iter().map(Arc::as_ref).take_while(move |file| file.urn == urn)
    }
}
