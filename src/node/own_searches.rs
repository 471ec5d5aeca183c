//! How our own searches are doing, for the ultrapeers that ask.

use std::collections::VecDeque;

use crate::wire::Guid;
use crate::wire::vendor::STOP_QUERY;

/// How many results each of our recent searches has kept.
#[derive(Debug, Default)]
pub(super) struct OwnSearches(VecDeque<(Guid, u16)>);

impl OwnSearches {
    pub fn kept(&self, guid: Guid) -> u16 {
        self.0.iter().find(|&&(known, _)| known == guid).map_or(STOP_QUERY, |&(_, kept)| kept)
    }

    pub fn set(&mut self, guid: Guid, kept: u16) {
        self.0.retain(|&(known, _)| known != guid);
        self.0.truncate(63);
        self.0.push_front((guid, kept));
    }
}
