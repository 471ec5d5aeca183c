//! Pings and pongs: acknowledging, finding hosts, and helping others to find them.

use std::net::SocketAddr;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::batch::Envelope;
use super::{Handled, Node, ORIGIN_TTL, Opening};
use crate::base::bucket::Allowance;
use crate::base::link_id::LinkId;
use crate::flow::{Class, DropReason};
use crate::overlay::{Role, may_dial};
use crate::route::{Arrival, CachedPong, Request};
use crate::wire::{Frame, Header, Kind, Pong};

/// Pings that go beyond us, and pongs that we learn from, on one link.
const PINGS: Allowance = Allowance { per_second: 1.0, burst: 5.0 };
const PONGS: Allowance = Allowance { per_second: 10.0, burst: 100.0 };
/// With our own, ten pongs answer a ping.
const CACHED_ANSWERS: usize = 9;
const CRAWLED_ANSWERS: usize = 128;
/// How often we ask a neighbour for hosts: while short of them, and to keep the cache fresh.
const ASK_WHEN_SHORT: Duration = Duration::from_secs(5);
const ASK_USUALLY: Duration = Duration::from_secs(30);

impl Node {
    pub(super) fn on_ping(&mut self, from: LinkId, frame: Frame<'_>) -> Handled {
        let (now, header) = (self.cx.now, frame.header());
        let link = self.links.get_mut(from).ok_or(DropReason::LinkGone)?;
        let own =
            Pong { addr: link.advertised, files: self.catalog.files(), kibibytes: self.catalog.kibibytes() };
        let own = if self.shared.config.is_ultrapeer() { own.marked_ultrapeer() } else { own };
        let answer = Header::new(header.guid, Kind::PONG, header.hops.saturating_add(1));
        if header.ttl <= 1 {
            let write = |out: &mut Vec<u8>| answer.write_with(out, |out| own.write(out));
            self.compose(write, |node, pong| {
                node.with_outflow(from, |outflow, cx| outflow.send_at_once(cx, pong))
            });
            return Ok(());
        }

        // A copy of a ping that we have seen costs nothing, so it does not count against the link.
        if self.shared.routes.source(now, header.guid, Kind::PING).is_some() {
            return Err(DropReason::Duplicate);
        } else if !link.pings.try_spend(now, PINGS, 1.0) {
            return Err(DropReason::RateLimited);
        }
        let request = Request { guid: header.guid, kind: Kind::PING, from, spent: false };
        if self.shared.routes.arrive(now, request, &mut link.inflow.pressure) != Arrival::First {
            return Err(DropReason::Duplicate);
        }
        let (role, ping) = (link.role, self.trimmed(header)?);
        self.send(from, Class::Reply, LinkId::LOCAL, answer, |out| own.write(out));
        self.answer_for_others(from, ping, answer);
        if ping.ttl > 1 && role != Role::Leaf && self.shared.config.is_ultrapeer() {
            let write = |out: &mut Vec<u8>| ping.relayed().write(out, frame.payload());
            self.compose(write, |node, message| node.post_to_all(Envelope::Ping { source: from, message }));
        }
        Ok(())
    }

    /// Answers for the hosts that will not see this ping: from the roster for a crawler, and
    /// otherwise from the cache.
    fn answer_for_others(&mut self, to: LinkId, ping: Header, answer: Header) {
        let Some(link) = self.links.get(to) else { return };
        let overlay = self.shared.overlay.lock();
        let tellable = |&(pong, _): &(Pong, u8)| {
            may_dial(pong.addr.ip(), link.opening.peer.ip()) && Some(pong.addr) != link.listens
        };
        let pongs: ArrayVec<_, CRAWLED_ANSWERS> = if is_crawler_ping(ping) {
            let addrs = overlay.roster.all().filter_map(|neighbour| neighbour.listens);
            addrs
                .map(|addr| (Pong { addr, files: 0, kibibytes: 0 }, 1))
                .filter(tellable)
                .take(CRAWLED_ANSWERS)
                .collect()
        } else {
            let relies_on_cache = link.caches_pongs || link.role == Role::Leaf;
            let cached = overlay
                .pongs
                .answers(self.cx.now, to, ping.ttl)
                .filter(|cached| relies_on_cache || cached.from_cacher);
            cached
                .map(|cached| (cached.pong, cached.hops + 1))
                .filter(tellable)
                .take(CACHED_ANSWERS)
                .collect()
        };
        drop(overlay);
        for (pong, hops) in pongs {
            self.send(to, Class::Reply, LinkId::LOCAL, Header { hops, ..answer }, |out| pong.write(out));
        }
    }

    /// The classic broadcast, for this worker's peers that keep no cache.
    pub(super) fn deliver_ping(&mut self, source: LinkId, ping: Frame<'_>) {
        let crawled = (ping.header().ttl, ping.header().hops) == (1, 1);
        self.for_each_peer(|node, id| {
            // The roster has answered a crawler for every neighbour whose address we know.
            if id != source
                && node
                    .links
                    .get(id)
                    .is_some_and(|link| !(link.caches_pongs || (crawled && link.listens.is_some())))
            {
                node.send(id, Class::Request, source, ping.header(), |out| {
                    out.extend_from_slice(ping.payload())
                });
            }
        });
    }

    pub(super) fn on_pong(&mut self, from: LinkId, frame: Frame<'_>) -> Handled {
        let (now, header) = (self.cx.now, frame.header());
        let link = self.links.get_mut(from).ok_or(DropReason::LinkGone)?;
        if link.outflow.on_pong(&mut self.cx, header.guid) {
            self.writable.note(link);
            return Ok(());
        }
        let pong = Pong::parse(frame.payload())?;
        if self.blocklist.contains(pong.addr.ip()) {
            return Err(DropReason::Blocked);
        }
        // A leaf's own address is no ultrapeer to dial.
        let noted = (link.role != Role::Leaf || header.hops > 0) && link.pongs.try_spend(now, PONGS, 1.0);
        let (opening, from_cacher) = (link.opening, link.caches_pongs);
        if noted {
            self.learn_host(pong.addr, opening);
        }
        let to = self.way_back(from, header, Kind::PING)?;
        if noted && pong.addr.port() != 0 && may_dial(pong.addr.ip(), opening.peer.ip()) {
            self.shared.overlay.lock().pongs.insert(CachedPong {
                pong,
                hops: header.hops,
                from,
                from_cacher,
                at: now,
            });
        }
        if to != LinkId::LOCAL {
            self.route_reply(to, from, frame.bytes());
        }
        Ok(())
    }

    /// Remembers an ultrapeer that the far end of `told_by` has named, if it may be dialled.
    pub(super) fn learn_host(&self, addr: SocketAddr, told_by: Opening) {
        if addr != self.shared.advertised_addr(told_by.local) && !self.shared.setup.listening.contains(&addr)
        {
            let mut overlay = self.shared.overlay.lock();
            if overlay.reach.allows_learnt(addr, told_by.peer.ip()) {
                overlay.dialler.hosts.learn(addr, Some(told_by.peer.ip()));
            }
        }
    }

    /// Pings a peer for hosts, if it is time to. One that does not cache would flood the ping, and
    /// is asked only when we are short of hosts.
    pub(super) fn ask_for_hosts(&mut self, id: LinkId) {
        let (now, config) = (self.cx.now, &self.shared.config);
        let short = self.timers.short_of_hosts && config.degree > 0;
        let Some(link) = self.links.open_mut(id).filter(|link| link.role != Role::Leaf) else { return };
        let period = if short { ASK_WHEN_SHORT } else { ASK_USUALLY };
        if !(short || link.caches_pongs) || link.asked_for_hosts.is_some_and(|at| now - at < period) {
            return;
        }
        link.asked_for_hosts = Some(now);
        let ttl = config.max_ttl.clamp(3, ORIGIN_TTL);
        let guid = self.new_guid();
        self.shared.routes.arrive(
            now,
            Request { guid, kind: Kind::PING, from: LinkId::LOCAL, spent: false },
            &mut self.pressure,
        );
        self.send(id, Class::Request, LinkId::LOCAL, Header::new(guid, Kind::PING, ttl), |_| {});
    }
}

fn is_crawler_ping(ping: Header) -> bool {
    (ping.ttl, ping.hops) == (2, 0)
}
