//! The shared files as uploads find them: by index or by hash, never by path.

use std::path::Path;
use std::sync::Arc;

use super::file::SharedFile;
use crate::catalog::{Catalog, Listing};
use crate::wire::{Offer, Sha1Urn};

#[derive(Debug, Default)]
pub struct Library {
    by_index: Vec<Arc<SharedFile>>,
    by_urn: Vec<Arc<SharedFile>>,
    pub catalog: Arc<Catalog>,
}

impl Library {
    /// Each file comes with the share in which it was found.
    pub fn new(mut files: Vec<(Arc<Path>, Arc<SharedFile>)>) -> Library {
        files.sort_unstable_by_key(|(_, file)| file.index);
        files.dedup_by_key(|(_, file)| file.index);
        let offers = files.iter().map(|(root, file)| {
            let folders = file.path.parent().and_then(|parent| parent.strip_prefix(root).ok()?.to_str());
            let offer = Offer::from(file.record()).with_path(folders.unwrap_or_default());
            Listing { offer: offer.with_tiger_root(file.tiger_root), modified: file.stamp.modified.0 }
        });
        let catalog = Arc::new(Catalog::new(offers));
        let by_index: Vec<_> = files.into_iter().map(|(_, file)| file).collect();
        let mut by_urn = by_index.clone();
        by_urn.sort_by_key(|file| file.urn);
        Library { by_index, by_urn, catalog }
    }

    pub fn files(&self) -> &[Arc<SharedFile>] {
        &self.by_index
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
