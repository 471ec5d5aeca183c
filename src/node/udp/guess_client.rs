//! GUESS, as a client: a search of our own that has found little asks ultrapeers one by one.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Datagram;
use super::outlet::{Outlet, Purpose};
use crate::base::tick::Tick;
use crate::flow::DropReason;
use crate::node::links::{Handled, Links};
use crate::node::shared::Shared;
use crate::wire::datagram::{UdpPing, UdpPong};
use crate::wire::vendor::STOP_QUERY;
use crate::wire::{Guid, Header, Hit, Kind, Query};

/// The links get this long first. After that a search goes on by GUESS while it has kept fewer
/// than `ENOUGH` results.
const HEAD_START: Duration = Duration::from_secs(5);
const ENOUGH: u16 = 25;
/// Between two visits, of all searches together.
const PACE: Duration = Duration::from_millis(200);
const MAX_VISITS: usize = 200;
const MAX_SEARCHES: usize = 16;
const LIFETIME: Duration = Duration::from_secs(300);
/// The results that we take from one server.
const RESULTS_PER_VISIT: u8 = 200;
/// The second query is for a server that has answered the first with a new key.
const QUERIES_PER_VISIT: u8 = 2;

#[derive(Debug)]
struct Visit {
    /// The GUID of the pong that we wait for: that of our ping for a key, and then the query's.
    awaited: Option<Guid>,
    queries: u8,
    results_left: u8,
}

#[derive(Debug)]
struct Search {
    guid: Guid,
    payload: Vec<u8>,
    since: Tick,
    visits: BTreeMap<SocketAddr, Visit>,
}

impl Search {
    fn ask(&mut self, links: &mut Links, outlet: &mut Outlet, server: SocketAddr, key: &[u8]) -> Handled {
        let visit = self.visits.get_mut(&server).filter(|visit| visit.queries < QUERIES_PER_VISIT);
        let (visit, query) = (visit.ok_or(DropReason::Unexpected)?, Query::parse(&self.payload)?);
        visit.queries += 1;
        visit.awaited = Some(self.guid);
        links.journal.tallies.guess_queries_sent += 1;
        let header = Header::new(self.guid, Kind::QUERY, 1);
        outlet.send(links, Purpose::Arranged, server, header, |out| query.write_with_key(out, key))
    }
}

#[derive(Debug)]
pub(super) struct GuessClient {
    shared: Arc<Shared>,
    /// They take turns.
    searches: VecDeque<Search>,
    next_visit: Tick,
}

impl GuessClient {
    pub fn new(shared: &Arc<Shared>) -> GuessClient {
        GuessClient { shared: shared.clone(), searches: VecDeque::new(), next_visit: Tick::ZERO }
    }

    pub fn watch(&mut self, now: Tick, guid: Guid, payload: &[u8]) {
        if self.shared.config.udp && self.searches.len() < MAX_SEARCHES {
            self.searches.push_back(Search {
                guid,
                payload: payload.to_vec(),
                since: now,
                visits: BTreeMap::new(),
            });
        }
    }

    /// Forgets the searches that are over, and makes the next visit if it is due.
    pub fn tend(&mut self, links: &mut Links, outlet: &mut Outlet) {
        let now = links.now();
        if self.searches.is_empty() || now < self.next_visit {
            return;
        }
        self.next_visit = now + PACE;
        let overlay = self.shared.overlay.lock();
        let kept = |search: &Search| overlay.own_searches.kept(search.guid);
        self.searches.retain(|search| kept(search) != STOP_QUERY && now - search.since < LIFETIME);
        let wants_more =
            |it: &Search| now - it.since >= HEAD_START && kept(it) < ENOUGH && it.visits.len() < MAX_VISITS;
        let Some(mut search) =
            self.searches.iter().position(wants_more).and_then(|at| self.searches.remove(at))
        else {
            return;
        };
        // Our neighbours have had the query already.
        let is_new = |addr| !search.visits.contains_key(&addr) && !overlay.roster.is_peer(addr);
        let next = self.shared.guess_servers.lock().visit(now, is_new);
        drop(overlay);

        if let Some((server, key)) = next {
            let ping = Header::new(links.new_guid(), Kind::PING, 1);
            let visit = Visit { awaited: Some(ping.guid), queries: 0, results_left: RESULTS_PER_VISIT };
            search.visits.insert(server, visit);
            let questions = UdpPing { key: true, hosts: true, ..UdpPing::default() };
            let sent = match key {
                Some(key) => search.ask(links, outlet, server, &key),
                None => outlet.send(links, Purpose::Arranged, server, ping, |out| questions.write(out)),
            };
            sent.unwrap_or_else(|reason| links.count_drop(reason));
        }
        self.searches.push_back(search);
    }

    /// A pong counts only if both its GUID and its source are those that we wait for.
    pub fn on_pong(
        &mut self,
        links: &mut Links,
        outlet: &mut Outlet,
        Datagram { from, frame }: Datagram<'_>,
    ) -> Handled {
        let guid = frame.header().guid;
        let takes_it = |search: &mut Search| {
            search.visits.get_mut(&from).and_then(|visit| visit.awaited.take_if(|it| *it == guid)).is_some()
        };
        let at = self.searches.iter_mut().position(takes_it).ok_or(DropReason::Unexpected)?;
        let pong = UdpPong::parse(frame.payload())?;
        self.shared.guess_servers.lock().on_answer(links.now(), from, pong.key.clone());
        // An acknowledgement's own address is usually that of another server.
        for addr in pong.hosts.iter().copied().chain([pong.pong.addr]) {
            self.shared.learn_guess_server(addr, from.ip());
        }
        pong.key.map_or(Ok(()), |key| self.searches[at].ask(links, outlet, from, &key))
    }

    /// Whether this hit comes from a server that we have asked, and that has not sent too many.
    pub fn admit(&mut self, guid: Guid, from: SocketAddr, hit: &Hit<'_>) -> bool {
        let search = self.searches.iter_mut().find(|search| search.guid == guid);
        let visit = search.and_then(|search| search.visits.get_mut(&from));
        let visit = visit.filter(|visit| visit.queries > 0 && (1..=visit.results_left).contains(&hit.count));
        visit.map(|visit| visit.results_left -= hit.count).is_some()
    }
}
