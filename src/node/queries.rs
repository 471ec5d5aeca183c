//! A query arrives: is it new, do we have an answer, and how far does it go?

use arrayvec::ArrayVec;

use super::fan_out::Audience;
use super::{Handled, Node};
use crate::base::link_id::LinkId;
use crate::flow::DropReason;
use crate::overlay::Role;
use crate::route::bonchi::QueryCopy;
use crate::route::{Arrival, GuidHash, Request};
use crate::wire::bonchi::PathStack;
use crate::wire::{Frame, Header, Kind, MAX_QUERY, MAX_RECORDS, Query, Responder, words};

/// The most files that we answer one query with.
const MAX_RESULTS: usize = 50;
/// The way back can be longer than the hops of the copy that reached us.
const LEAST_HIT_TTL: u8 = 7;
/// We don't measure our upload speed, so hits claim an ordinary one.
pub const SPEED_KBPS: u32 = 1000;

#[inline]
pub(super) fn check_query(payload: &[u8]) -> Handled {
    if payload.len() > MAX_QUERY { Err(DropReason::Oversized) } else { Ok(Query::check(payload)?) }
}

impl Node {
    /// Lowers a request's TTL so that TTL and hops stay within the limit.
    #[inline]
    pub(super) fn trimmed(&self, header: Header) -> Result<Header, DropReason> {
        let left = self.shared.config.max_ttl.checked_sub(header.hops).ok_or(DropReason::TtlExpired)?;
        Ok(Header { ttl: header.ttl.min(left), ..header })
    }

    #[inline]
    pub(super) fn on_query(&mut self, from: LinkId, frame: Frame<'_>, hash: GuidHash) -> Handled {
        let (now, header) = (self.cx.now, self.trimmed(frame.header())?);
        let link = self.links.get_mut(from).ok_or(DropReason::LinkGone)?;
        let mut copy = QueryCopy { from, ttl: header.ttl, hops: header.hops, path: PathStack::default() };
        let mut payload = frame.payload();
        if let Some(bonchi) = &mut link.bonchi {
            (payload, copy.path) = bonchi.take_stack(now, payload, self.shared.node_id())?;
        }
        check_query(payload)?;

        let request = Request { guid: header.guid, kind: Kind::QUERY, from, spent: header.ttl <= 1 };
        let arrival = self.shared.routes.arrive_hashed(now, request, hash, &mut link.inflow.pressure);
        let role = link.role;
        link.inflow.queries += 1;
        let revives = match arrival {
            Arrival::First if !link.outflow.admit_request(now, header.hops) => {
                // Another link may bring the same query, and have room for the replies.
                self.shared.routes.withdraw(header.guid, Kind::QUERY);
                return Err(DropReason::QAlgorithm);
            }
            Arrival::First => {
                self.compare_paths(header.guid, hash, &copy);
                self.on_first_copy(role, header, payload, &copy);
                return Ok(());
            }
            Arrival::Again { revives, sole_carrier } => {
                link.inflow.duplicates += u64::from(!revives);
                self.ledger.later_copy(from, sole_carrier);
                revives && self.shared.config.is_ultrapeer()
            }
        };

        let beaten = self.compare_paths(header.guid, hash, &copy);
        if revives && role == Role::Leaf {
            self.search_for_leaf(from, header, payload);
        } else if revives {
            self.gather(from, header.relayed(), payload, Audience::Peers, &copy.path);
        } else {
            if let Some(worse) = beaten.filter(|_| header.ttl > 1 && role != Role::Leaf) {
                self.spread_better_copy(header.guid, payload, &copy, &worse);
            }
            return Err(DropReason::Duplicate);
        }
        Ok(())
    }

    #[inline]
    fn on_first_copy(&mut self, role: Role, header: Header, payload: &[u8], copy: &QueryCopy) {
        let from = copy.from;
        self.tallies.queries_seen += 1;
        self.answer(from, header, payload);
        if !self.shared.config.is_ultrapeer() {
            return;
        }
        if role == Role::Leaf {
            self.search_for_leaf(from, header, payload);
        } else {
            self.ledger.first_copy(from);
        }
        let audience = if role == Role::Leaf || header.ttl <= 1 { Audience::Leaves } else { Audience::All };
        self.gather(from, header.relayed(), payload, audience, &copy.path);
    }

    /// Sends hits for the files that we share.
    #[inline]
    pub(super) fn answer(&mut self, to: LinkId, header: Header, payload: &[u8]) {
        if !self.catalog.is_empty()
            && let Ok(query) = Query::parse(payload)
        {
            self.answer_from_catalog(to, header, query);
        }
    }

    fn answer_from_catalog(&mut self, to: LinkId, header: Header, query: Query<'_>) {
        let Some(link) = self.links.get(to) else { return };
        let needs_push = self.shared.config.firewalled;
        if needs_push && query.has_flag(Query::FIREWALLED) {
            return;
        }
        let responder = Responder {
            addr: link.advertised,
            servent: self.shared.setup.servent_id,
            speed_kbps: SPEED_KBPS,
            needs_push,
        };
        let catalog = self.catalog.clone();
        let mut files = ArrayVec::<_, MAX_RESULTS>::new();
        words::fold(query.text, &mut self.words);
        catalog.answer(&self.words, query.extensions.sha1(), MAX_RESULTS, |file| files.push(file));

        let hit = Header::new(header.guid, Kind::HIT, header.hops.saturating_add(2).max(LEAST_HIT_TTL));
        for files in files.chunks(MAX_RECORDS) {
            let proxies = self.proxies();
            self.send(to, crate::flow::Class::Reply, LinkId::LOCAL, hit, |out| {
                responder.write_proxied_hit(out, files, &proxies)
            });
        }
    }
}
