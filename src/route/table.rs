//! The route table: which requests we have seen, and the way back for their replies.

use std::time::Duration;

use super::striped::{Occupancy, Striped};
use crate::link_id::LinkId;
use crate::tick::Tick;
use crate::wire::{Guid, Kind, ServentId};

/// How long a route is kept when nothing crowds it out.
pub const ROUTE_LIFETIME: Duration = Duration::from_secs(600);

/// Servent ids share the table with GUIDs, under a type byte that no request has.
const SERVENTS: u8 = Kind::HIT.0;

/// How hard one link is using the table: its recent insertions, halved every second.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pressure(u32);

impl Pressure {
    pub fn decay(&mut self) {
        self.0 /= 2;
    }

    fn raise(&mut self) -> u32 {
        self.0 = self.0.saturating_add(1);
        self.0
    }
}

/// One copy of a ping, query or push.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub guid: Guid,
    pub kind: Kind,
    pub from: LinkId,
    /// It has no TTL to go further.
    pub spent: bool,
}

/// What the table knew of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    First,
    Again {
        /// A query that could go no further the first time, and now can.
        revives: bool,
        /// The link that until now was the only one to bring it.
        sole_carrier: Option<LinkId>,
    },
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed)]
struct Route {
    link: u64,
    spent: bool,
    copied: bool,
}

/// One for all workers.
#[derive(Debug)]
pub struct RouteTable(Striped<Route>);

impl RouteTable {
    pub fn new(capacity: usize, secret: u128) -> RouteTable {
        RouteTable(Striped::new(capacity, ROUTE_LIFETIME, secret))
    }

    /// Checks and records in one step, so that of copies racing on two workers one is first.
    #[inline]
    pub fn arrive(&self, now: Tick, request: Request, pressure: &mut Pressure) -> Arrival {
        let key = self.0.key(&request.guid.0, request.kind.0);
        let route = Route { link: request.from.to_bits(), spent: request.spent, copied: false };
        let again = self.0.update_or_insert(now, key, (route, pressure.raise()), |route| {
            let first = LinkId::from_bits(route.link);
            let revives = route.spent && !request.spent;
            let shared = !route.copied && first != request.from;
            route.spent &= request.spent;
            route.copied |= shared;
            Arrival::Again { revives, sole_carrier: shared.then_some(first) }
        });
        again.unwrap_or(Arrival::First)
    }

    /// Forgets a request that was not taken after all.
    pub fn withdraw(&self, now: Tick, guid: Guid, kind: Kind) {
        self.0.remove(now, self.0.key(&guid.0, kind.0));
    }

    /// The link by which a request first came.
    pub fn source(&self, now: Tick, guid: Guid, kind: Kind) -> Option<LinkId> {
        self.0.get(now, self.0.key(&guid.0, kind.0)).map(|route| LinkId::from_bits(route.link))
    }

    /// Notes the way to a servent, for pushes. The latest hit wins, since older links may be gone.
    pub fn learn_servent(&self, now: Tick, servent: ServentId, link: LinkId, pressure: &mut Pressure) {
        let route = Route { link: link.to_bits(), ..Route::default() };
        self.0.replace(now, self.0.key(&servent.0, SERVENTS), (route, pressure.raise()));
    }

    pub fn servent(&self, now: Tick, servent: ServentId) -> Option<LinkId> {
        self.source(now, Guid(servent.0), Kind(SERVENTS))
    }

    pub fn occupancy(&self, now: Tick) -> Occupancy {
        self.0.occupancy(now)
    }
}
