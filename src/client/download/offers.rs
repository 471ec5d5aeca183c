//! What a servent's running downloads have to offer to others: the spans that match their trees.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::partial::Partial;
use super::tree::Verified;
use crate::wire::Sha1Urn;
use crate::wire::transfer::{ByteRanges, HashTree};

/// The downloads that have a tree. Asking never waits for a download, and so never for its disk.
#[derive(Debug, Default)]
pub struct Offers {
    is_on: AtomicBool,
    listings: Mutex<Vec<Listing>>,
}

/// It lapses when its download ends or gives up that tree.
#[derive(Debug)]
struct Listing {
    urn: Sha1Urn,
    name: String,
    partial: Weak<Partial>,
    verified: Weak<Verified>,
}

/// One download, as it was when it was found.
#[derive(Debug)]
pub struct Offered {
    pub name: String,
    /// Never empty.
    pub ranges: ByteRanges,
    partial: Arc<Partial>,
    verified: Arc<Verified>,
}

impl Offers {
    /// Nothing is offered until this turns it on.
    pub fn switch(&self, is_on: bool) {
        self.is_on.store(is_on, Ordering::Relaxed);
    }

    pub fn find(&self, urn: Sha1Urn) -> Option<Offered> {
        if !self.is_on.load(Ordering::Relaxed) {
            return None;
        }
        self.listings.lock().iter().filter(|listing| listing.urn == urn).find_map(|listing| {
            let verified = listing.verified.upgrade()?;
            let ranges = Some(verified.ranges()).filter(|ranges| ranges.iter().len() > 0)?;
            Some(Offered {
                name: listing.name.clone(),
                ranges,
                partial: listing.partial.upgrade()?,
                verified,
            })
        })
    }

    /// Lists a download under the tree that it now uses.
    pub(super) fn list(&self, urn: Sha1Urn, name: String, partial: &Arc<Partial>, verified: &Arc<Verified>) {
        let (partial, verified) = (Arc::downgrade(partial), Arc::downgrade(verified));
        let mut listings = self.listings.lock();
        listings.retain(|other| other.verified.strong_count() > 0 && !other.verified.ptr_eq(&verified));
        listings.push(Listing { urn, name, partial, verified });
    }
}

impl Offered {
    pub fn tree(&self) -> &HashTree {
        self.verified.tree().hashes()
    }

    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.partial.read(buffer, offset)?;
        // Asked afterwards, since a download writes over verified bytes only once it has given up the tree.
        if self.verified.covers(offset..offset + buffer.len() as u64) {
            Ok(())
        } else {
            Err(io::Error::other("the download has ended, or no longer trusts these bytes"))
        }
    }
}
