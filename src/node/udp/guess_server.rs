//! GUESS, as a server: queries that come by UDP, for us and our leaves.

use std::net::SocketAddr;
use std::sync::Arc;

use super::Datagram;
use super::outlet::{Outlet, Purpose};
use crate::base::bucket::{Allowance, Bucket};
use crate::base::link_id::LinkId;
use crate::base::rations::Rations;
use crate::base::secret::Secret;
use crate::base::tick::Tick;
use crate::catalog::Catalog;
use crate::flow::DropReason;
use crate::node::first_hop::FirstHop;
use crate::node::links::Links;
use crate::node::queries;
use crate::node::shared::{Setup, Shared};
use crate::route::{Arrival, Pressure, Request};
use crate::wire::datagram::{Token, UdpPong, key_of};
use crate::wire::{Header, Kind, Pong, Query};

/// Queries with a good key: from one address, and from all.
const PER_ADDRESS: Allowance = Allowance { per_second: 1.0, burst: 10.0 };
const IN_ALL: Allowance = Allowance { per_second: 200.0, burst: 400.0 };
const MICROS_PER_DAY: u64 = 24 * 3600 * 1_000_000;

/// A query key shows that its bearer receives datagrams at the address that it writes from.
#[derive(Debug)]
pub(super) struct Keys(Secret);

impl Keys {
    pub fn new(setup: &Setup) -> Keys {
        Keys(setup.secret("query keys"))
    }

    fn of_day(&self, day: u64, bearer: SocketAddr) -> [u8; 8] {
        self.0.of((day, bearer)).to_le_bytes()
    }

    /// `None` for an IPv6 address, to which no route can lead.
    pub fn issue(&self, now: Tick, bearer: SocketAddr) -> Option<Token> {
        bearer.is_ipv4().then(|| self.of_day(now.as_micros() / MICROS_PER_DAY, bearer).into_iter().collect())
    }

    /// A key holds on the day of its making and on the next.
    fn accepts(&self, now: Tick, bearer: SocketAddr, key: &[u8]) -> bool {
        let today = now.as_micros() / MICROS_PER_DAY;
        (today.saturating_sub(1)..=today).any(|day| self.of_day(day, bearer) == key)
    }
}

/// Our pong for a host that we have no link to.
pub(super) fn own_pong(shared: &Shared, catalog: &Catalog, asker: SocketAddr) -> UdpPong {
    let addr = shared.address_for(asker.ip());
    let pong = Pong { addr, files: catalog.files(), kibibytes: catalog.kibibytes() };
    UdpPong::new(
        if shared.config.is_ultrapeer() { pong.marked_ultrapeer() } else { pong },
        shared.serves_guess(),
    )
}

/// A query whose route has been noted.
#[derive(Clone, Copy, Debug)]
pub(in crate::node) struct GuessQuery<'a> {
    pub client: LinkId,
    pub header: Header,
    /// Without the key.
    pub payload: &'a [u8],
}

#[derive(Debug)]
pub(super) struct GuessServer {
    shared: Arc<Shared>,
    keys: Keys,
    per_address: Rations,
    in_all: Bucket,
    /// Of all clients on the route table.
    pressure: Pressure,
    first_hop: FirstHop,
    payload: Vec<u8>,
}

impl GuessServer {
    pub fn new(shared: &Arc<Shared>) -> GuessServer {
        GuessServer {
            shared: shared.clone(),
            keys: Keys::new(&shared.setup),
            per_address: Rations::new(shared.setup.secret("GUESS"), PER_ADDRESS),
            in_all: Bucket::default(),
            pressure: Pressure::default(),
            first_hop: FirstHop::default(),
            payload: Vec::new(),
        }
    }

    /// Acknowledges a query with a pong. If its key is wrong, that pong brings a new one, and is all it gets.
    pub fn admit(
        &mut self,
        links: &mut Links,
        outlet: &mut Outlet,
        catalog: &Catalog,
        Datagram { from, frame }: Datagram<'_>,
    ) -> Result<Option<GuessQuery<'_>>, DropReason> {
        let (now, guid) = (links.now(), frame.header().guid);
        queries::check(frame.payload())?;
        let query = Query::parse(frame.payload())?;
        let key = key_of(&query).filter(|_| self.shared.config.is_ultrapeer() && frame.header().hops == 0);
        let (key, client) = key.zip(LinkId::of_endpoint(from)).ok_or(DropReason::Unexpected)?;

        let (mut ack, header) = (own_pong(&self.shared, catalog, from), Header::new(guid, Kind::PONG, 1));
        if !self.keys.accepts(now, from, &key) {
            ack.key = self.keys.issue(now, from);
            return outlet.send(links, Purpose::Unproven, from, header, |out| ack.write(out)).map(|()| None);
        } else if !self.per_address.try_spend(now, from.ip(), 1.0) || !self.in_all.try_spend(now, IN_ALL, 1.0)
        {
            return Err(DropReason::RateLimited);
        }
        if query.extensions.ggep(b"SCP").is_some() {
            ack.hosts = self.shared.guess_servers.lock().to_tell(from);
        }
        outlet.send(links, Purpose::Arranged, from, header, |out| ack.write(out))?;

        self.payload.clear();
        query.write_without_key(&mut self.payload);
        let payload = self.first_hop.vet_from(from.ip(), guid, &self.payload)?;
        let request = Request { guid, kind: Kind::QUERY, from: client, spent: true };
        if self.shared.routes.arrive(now, request, &mut self.pressure) != Arrival::First {
            return Err(DropReason::Duplicate);
        }
        links.journal.tallies.guess_queries_served += 1;
        Ok(Some(GuessQuery { client, header: Header::new(guid, Kind::QUERY, 1), payload }))
    }
}
