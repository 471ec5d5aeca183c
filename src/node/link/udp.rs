//! What is kept of a link for the sake of datagrams.

use crate::base::bucket::Bucket;
use crate::base::tick::Tick;
use crate::wire::Guid;

#[derive(Debug, Default)]
pub(in crate::node) struct UdpLink {
    pub connect_backs: Witness,
    pub pings_back: Bucket,
    /// The leaf forbids us to take its hits out of band.
    pub vetoed: bool,
    pub aliases: Vec<Alias>,
}

/// Which connect-backs a neighbour offers.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::node) struct Witness {
    pub calls: bool,
    pub pings: bool,
}

/// A leaf's query that we have sent on under another GUID, to take its hits out of band.
#[derive(Debug)]
pub(in crate::node) struct Alias {
    pub guid: Guid,
    pub leafs_guid: Guid,
    pub since: Tick,
    pub results_sent: u32,
    pub results_kept: u16,
}
