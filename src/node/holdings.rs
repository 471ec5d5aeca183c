//! How a node asks the uploads, to answer a HEAD ping.

use std::fmt::Debug;

use crate::wire::Sha1Urn;
use crate::wire::datagram::Holding;

/// What the uploads know of a file. A worker asks, so the answer must not wait for the disk.
pub trait Holdings: Debug + Send + Sync {
    fn holding(&self, urn: Sha1Urn) -> Option<Holding>;
}
