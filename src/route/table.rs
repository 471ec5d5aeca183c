//! The route table: which requests we have seen, and the way back for their replies.

use std::time::Duration;

use siphasher::sip::SipHasher13;

use super::striped::{GuidHash, Key, Occupancy, Striped};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::wire::{Guid, Kind, ServentId};

/// How long a route is kept when nothing crowds it out.
pub const ROUTE_LIFETIME: Duration = Duration::from_secs(600);

/// Servent ids share the table with GUIDs, under a type byte that no request has.
const SERVENTS: u8 = Kind::HIT.0;

/// How long an insertion counts toward its link's pressure. With a long memory the first routes of a
/// flood would weigh little, and stay at the cost of fresh ones.
const PRESSURE_MEMORY: Duration = Duration::from_millis(200);

/// How hard one link is using the table: its recent insertions, which fade with time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pressure {
    recent: f32,
    at: Tick,
}

impl Pressure {
    #[inline]
    fn raise(&mut self, now: Tick) -> u16 {
        if now > self.at {
            self.recent *= (-(now - self.at).div_duration_f32(PRESSURE_MEMORY)).exp();
            self.at = now;
        }
        self.recent += 1.0;
        self.recent as u16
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

/// Packed, so that a bucket is three cache lines.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed)]
struct Route {
    link: u64,
    flags: u8,
}

/// No copy so far had TTL to go further.
const SPENT: u8 = 1;
/// A second link has brought it.
const COPIED: u8 = 2;

impl Route {
    /// Returns the link that until this copy was the only one to bring the request.
    #[inline]
    fn note_copy(&mut self, from: LinkId) -> Option<LinkId> {
        let first = LinkId::from_bits(self.link);
        let is_second_link = self.flags & COPIED == 0 && first != from;
        self.flags |= COPIED * u8::from(is_second_link);
        is_second_link.then_some(first)
    }
}

/// One for all workers.
#[derive(Debug)]
pub struct RouteTable {
    routes: Striped<Route>,
    hasher: SipHasher13,
}

impl RouteTable {
    pub fn new(capacity: usize, secret: u128) -> RouteTable {
        let hasher = SipHasher13::new_with_key(&secret.to_le_bytes());
        RouteTable { routes: Striped::new(capacity, ROUTE_LIFETIME).with_spares(), hasher }
    }

    #[inline]
    pub fn hash(&self, id: &[u8; 16]) -> GuidHash {
        GuidHash(self.hasher.hash(id))
    }

    fn key(&self, id: &[u8; 16], space: u8) -> Key {
        self.routes.key(self.hash(id), space)
    }

    /// Has the place of a GUID loaded while the messages before it are handled.
    #[inline]
    pub fn prefetch(&self, hash: GuidHash) {
        self.routes.prefetch(hash);
    }

    /// Checks and records in one step, so that of copies racing on two workers one is first.
    pub fn arrive(&self, now: Tick, request: Request, pressure: &mut Pressure) -> Arrival {
        self.arrive_hashed(now, request, self.hash(&request.guid.0), pressure)
    }

    /// Like [`RouteTable::arrive`], given the hash of the request's GUID.
    #[inline]
    pub fn arrive_hashed(
        &self,
        now: Tick,
        request: Request,
        hash: GuidHash,
        pressure: &mut Pressure,
    ) -> Arrival {
        let key = self.routes.key(hash, request.kind.0);
        let route = Route { link: request.from.to_bits(), flags: if request.spent { SPENT } else { 0 } };
        let again = self.routes.update_or_insert(now, key, (route, pressure.raise(now)), |route| {
            let revives = route.flags & SPENT != 0 && !request.spent;
            route.flags &= !(SPENT * u8::from(revives));
            Arrival::Again { revives, sole_carrier: route.note_copy(request.from) }
        });
        again.unwrap_or(Arrival::First)
    }

    /// Forgets a request that was not taken after all.
    pub fn withdraw(&self, guid: Guid, kind: Kind) {
        self.routes.remove(self.key(&guid.0, kind.0));
    }

    /// Notes that `link` has a query that it will not send us, and returns the sole carrier so far.
    pub fn also_has(&self, now: Tick, query: GuidHash, link: LinkId) -> Option<LinkId> {
        self.routes.update(now, self.routes.key(query, Kind::QUERY.0), |route| route.note_copy(link))?
    }

    /// The link by which a request first came.
    pub fn source(&self, now: Tick, guid: Guid, kind: Kind) -> Option<LinkId> {
        self.routes.get(now, self.key(&guid.0, kind.0)).map(|route| LinkId::from_bits(route.link))
    }

    /// Notes the way to a servent, for pushes. The latest hit wins, since older links may be gone.
    pub fn learn_servent(&self, now: Tick, servent: ServentId, link: LinkId, pressure: &mut Pressure) {
        let route = Route { link: link.to_bits(), ..Route::default() };
        self.routes.replace(now, self.key(&servent.0, SERVENTS), (route, pressure.raise(now)));
    }

    pub fn servent(&self, now: Tick, servent: ServentId) -> Option<LinkId> {
        self.source(now, Guid(servent.0), Kind(SERVENTS))
    }

    pub fn occupancy(&self, now: Tick) -> Occupancy {
        self.routes.occupancy(now)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    fn guid(number: u32) -> Guid {
        Guid(u128::from(number).to_le_bytes())
    }

    fn query(number: u32, from: LinkId) -> Request {
        Request { guid: guid(number), kind: Kind::QUERY, from, spent: false }
    }

    #[test]
    fn behaves_like_a_map_while_there_is_room() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (table, mut model) = (RouteTable::new(1 << 14, rng.u128(..)), HashMap::new());
            for _ in 0..1000 {
                let (from, kind) =
                    (LinkId::new(0, rng.u16(..3), 1), [Kind::QUERY, Kind::PING][rng.usize(..2)]);
                let request = Request { guid: guid(rng.u32(..200)), kind, from, spent: rng.bool() };
                let copies: &mut Vec<Request> = model.entry((request.guid, kind)).or_default();
                let expected = copies.first().map_or(Arrival::First, |first| Arrival::Again {
                    revives: !request.spent && copies.iter().all(|copy| copy.spent),
                    sole_carrier: Some(first.from)
                        .filter(|&sole| sole != from && copies.iter().all(|copy| copy.from == sole)),
                });
                copies.push(request);
                assert_eq!(
                    table.arrive(Tick::ZERO, request, &mut Pressure::default()),
                    expected,
                    "seed {seed}"
                );
                assert_eq!(table.source(Tick::ZERO, request.guid, kind), Some(copies[0].from), "seed {seed}");
            }
        }
    }

    #[test]
    fn a_route_ends_with_its_lifetime() {
        let (table, link) = (RouteTable::new(64, 1), LinkId::new(0, 0, 1));
        table.arrive(Tick::ZERO, query(1, link), &mut Pressure::default());
        let end = Tick::ZERO + ROUTE_LIFETIME;
        assert_eq!(
            table.source(Tick::from_micros(end.as_micros() - 10_000), guid(1), Kind::QUERY),
            Some(link)
        );
        assert_eq!(table.source(end, guid(1), Kind::QUERY), None);
        assert_eq!(table.arrive(end, query(1, link), &mut Pressure::default()), Arrival::First);
    }

    #[test]
    fn a_flood_loses_none_of_its_fresh_routes() {
        // The flood turns the table over in 2.6 s, and each route is asked for after 0.5 s.
        let (table, mut pressures) = (RouteTable::new(1 << 18, 1), [Pressure::default(); 32]);
        let lost = (0..400_000).filter(|&number: &u32| {
            let (now, link) = (Tick::from_micros(u64::from(number) * 10), number as usize % 32);
            table.arrive(now, query(number, LinkId::new(0, link as u16, 1)), &mut pressures[link]);
            number.checked_sub(50_000).is_some_and(|old| table.source(now, guid(old), Kind::QUERY).is_none())
        });
        assert_eq!(lost.count(), 0);
    }

    #[test]
    fn of_copies_that_race_on_several_threads_one_is_first() {
        let table = RouteTable::new(1 << 20, 1);
        let race = |worker| {
            let arrive = |&number: &u32| {
                table.arrive(Tick::ZERO, query(number, LinkId::new(worker, 0, 1)), &mut Pressure::default())
            };
            (0..50_000).filter(|number| arrive(number) == Arrival::First).count()
        };
        let firsts = std::thread::scope(|scope| {
            [0, 1, 2, 3].map(|worker| scope.spawn(move || race(worker))).map(|thread| thread.join().unwrap())
        });
        assert_eq!(firsts.iter().sum::<usize>(), 50_000);
    }
}
