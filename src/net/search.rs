//! A search of our own, seen from outside the workers.

use std::sync::Arc;

use crossbeam_channel::{Receiver, bounded};

use super::hub::{Hub, RawHit};
use super::inbox::Command;
use crate::node::Style;
use crate::wire::Guid;
use crate::wire::vendor::STOP_QUERY;

/// Hits that wait for the reader. More are dropped, since a worker never blocks.
const WAITING_HITS: usize = 1024;

/// Dropping it ends the search.
pub struct Search {
    hub: Arc<Hub>,
    guid: Guid,
    hits: Receiver<RawHit>,
}

impl Search {
    pub(super) fn start(hub: Arc<Hub>, guid: Guid, payload: Vec<u8>, style: Style) -> Search {
        let (sender, hits) = bounded(WAITING_HITS);
        hub.searches.lock().insert(guid, sender);
        hub.inboxes[0].command(Command::Search { guid, payload, style });
        Search { hub, guid, hits }
    }

    pub fn hits(&self) -> &Receiver<RawHit> {
        &self.hits
    }

    /// Tells the ultrapeers how many results have been of use, so that they know when to stop.
    pub fn report_kept(&self, results: usize) {
        self.guide(results.min(usize::from(STOP_QUERY - 1)) as u16);
    }

    fn guide(&self, kept: u16) {
        for inbox in &self.hub.inboxes {
            inbox.try_command(Command::Guide { guid: self.guid, kept });
        }
    }
}

impl Drop for Search {
    fn drop(&mut self) {
        self.hub.searches.lock().remove(&self.guid);
        self.guide(STOP_QUERY);
    }
}
