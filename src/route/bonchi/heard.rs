//! Which queries we have had, by their digests, and which steps of dynamic queries have come before.

use std::num::NonZero;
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
    entries: Striped<Entry>,
    secret: u64,
}

/// Packed, so that a bucket is four cache lines.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed(4))]
struct Entry {
    /// The [`GuidHash`] of a query, until the first notice of it.
    route: Option<NonZero<u64>>,
    digest: Digest,
}

/// A copy that a neighbour has withheld from us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Noticed {
    /// It would bring us something: the query, or TTL to send it on.
    Missing,
    /// Only the first notice of a query has its `route`, which spares the others a look-up.
    Duplicate { route: Option<GuidHash> },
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

    /// Notes a query that is new to us, or has more TTL than before. `route` finds it in the route table.
    #[inline]
    pub fn note(&self, now: Tick, query: Digest, GuidHash(route): GuidHash) {
        let entry = Entry { digest: query, route: NonZero::new(route) };
        self.entries.replace(now, self.key(query.spent().0, Space::Queries), (entry, 1));
    }

    /// What the copy that a notice stands for would have been to us.
    pub fn weigh(&self, now: Tick, copy: Digest) -> Noticed {
        let weigh = |had: &mut Entry| {
            if copy.goes_on() && !had.digest.goes_on() {
                return Noticed::Missing;
            }
            let route = had.route;
            had.route = None;
            Noticed::Duplicate { route: route.map(|route| GuidHash(route.get())) }
        };
        self.entries.update(now, self.key(copy.spent().0, Space::Queries), weigh).unwrap_or(Noticed::Missing)
    }

    /// Notes that `query` has come by way of this step, and returns whether another came that way first.
    pub fn step_recurs(&self, now: Tick, step: NodeId, query: Digest) -> bool {
        let entry = Entry { digest: query.spent(), route: None };
        let differs = |first: &mut Entry| first.digest != entry.digest;
        self.entries.update_or_insert(now, self.key(step.0, Space::Steps), (entry, 1), differs) == Some(true)
    }
}
