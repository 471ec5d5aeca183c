//! Which queries we have had, by their digests, and which steps of dynamic queries have come before.

use std::time::Duration;

use crate::base::tick::Tick;
use crate::route::GuidHash;
use crate::route::striped::{Key, Striped};
use crate::wire::bonchi::{Digest, NodeId};

/// Longer than any dynamic query lives.
const LIFETIME: Duration = Duration::from_secs(600);

/// One for all workers.
#[derive(Debug)]
pub struct Heard {
    entries: Striped<Digest>,
    secret: u64,
}

/// Queries and steps share the table.
#[derive(Clone, Copy)]
enum Space {
    Queries,
    Steps,
}

impl Heard {
    pub fn new(capacity: usize, secret: u64) -> Heard {
        Heard { entries: Striped::new(capacity, LIFETIME), secret }
    }

    #[inline]
    fn hash(&self, id: u32) -> GuidHash {
        GuidHash(super::mix(self.secret ^ u64::from(id)))
    }

    #[inline]
    fn key(&self, id: u32, space: Space) -> Key {
        self.entries.key(self.hash(id), space as u8)
    }

    /// Has a query's place loaded, ahead of [`Heard::note`].
    #[inline]
    pub fn prefetch(&self, query: Digest) {
        self.entries.prefetch(self.hash(query.spent().0));
    }

    /// Notes a query that is new to us, or has more TTL than before.
    #[inline]
    pub fn note(&self, now: Tick, query: Digest) {
        self.entries.replace(now, self.key(query.spent().0, Space::Queries), (query, 1));
    }

    /// Whether a copy with this digest would bring us something: the query, or TTL to send it on.
    pub fn misses(&self, now: Tick, copy: Digest) -> bool {
        let had = self.entries.get(now, self.key(copy.spent().0, Space::Queries));
        had.is_none_or(|had| copy.goes_on() && !had.goes_on())
    }

    /// Notes that `query` has come by way of this step, and returns whether another came that way first.
    pub fn step_recurs(&self, now: Tick, step: NodeId, query: Digest) -> bool {
        let differs = |first: &mut Digest| *first != query.spent();
        self.entries.update_or_insert(now, self.key(step.0, Space::Steps), (query.spent(), 1), differs)
            == Some(true)
    }
}
