//! Pings and pongs: acknowledging, finding hosts, and helping others to find them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::config::ORIGIN_TTL;
use super::envelope::Envelope;
use super::link::Link;
use super::links::{Handled, Links};
use super::mail::Mail;
use super::replies;
use super::shared::Shared;
use crate::base::bucket::Allowance;
use crate::base::link_id::LinkId;
use crate::catalog::Catalog;
use crate::flow::DropReason;
use crate::overlay::{Blocklist, Role, may_dial};
use crate::route::{Arrival, CachedPong, Pressure, Request};
use crate::wire::datagram::{UdpPong, serves_guess};
use crate::wire::dht::is_active_node;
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
/// gtk-gnutella drops a ping for hosts within 3 s of an ultrapeer's last one or 60 s of a leaf's, and
/// within twice that on a link that it does not deflate.
const LEAST_GAP: Duration = Duration::from_secs(4);
const LEAST_GAP_AS_LEAF: Duration = Duration::from_secs(62);

#[derive(Debug)]
pub(super) struct Pings {
    shared: Arc<Shared>,
    /// Of our own pings on the route table.
    pressure: Pressure,
}

impl Pings {
    pub fn new(shared: &Arc<Shared>) -> Pings {
        Pings { shared: shared.clone(), pressure: Pressure::default() }
    }

    pub fn on_ping(
        &self,
        links: &mut Links,
        mail: &mut Mail,
        catalog: &Catalog,
        from: LinkId,
        frame: Frame<'_>,
    ) -> Handled {
        let (shared, now, header) = (&self.shared, links.now(), frame.header());
        let link = links.get_mut(from).ok_or(DropReason::LinkGone)?;
        let own = Pong { addr: link.advertised, files: catalog.files(), kibibytes: catalog.kibibytes() };
        let own = if shared.config.is_ultrapeer() { own.marked_ultrapeer() } else { own };
        let answer =
            shared.config.trimmed_reply(Header::new(header.guid, Kind::PONG, header.hops.saturating_add(1)));
        if header.ttl <= 1 {
            links.acknowledge(from, answer, |out| own.write(out));
            return Ok(());
        }

        // A copy of a ping that we have seen costs nothing, so it does not count against the link.
        if shared.routes.source(now, header.guid, Kind::PING).is_some() {
            return Err(DropReason::Duplicate);
        } else if !link.rations.pings.try_spend(now, PINGS, 1.0) {
            return Err(DropReason::RateLimited);
        }
        let request = Request { guid: header.guid, kind: Kind::PING, from, spent: false };
        if shared.routes.arrive(now, request, &mut link.pressure) != Arrival::First {
            return Err(DropReason::Duplicate);
        }
        let (role, ping) = (link.role, shared.config.trimmed(header)?);
        // Others would pass our address on, and dial it in vain.
        if !shared.reachability.verdicts().is_out_of_reach() {
            let announcement = UdpPong::new(own, shared.serves_guess());
            links.send_reply(from, LinkId::LOCAL, answer, |out| announcement.write(out));
        }
        // gtk-gnutella says Bye to a leaf that sends a pong of another host.
        if !shared.config.is_ultrapeer() {
            return Ok(());
        }
        if is_crawler_ping(ping) {
            self.answer_from_roster(links, from, answer);
        } else {
            self.answer_from_cache(links, from, ping.ttl, answer);
        }
        if ping.ttl > 1 && role != Role::Leaf {
            replies::check_relayable(frame)?;
            let post = |_: &mut Links, ping: &[u8]| {
                mail.post_to_all(&Envelope::Ping { source: from, ping: Frame::whole(ping) })
            };
            links.compose(ping.relayed(), |out| out.extend_from_slice(frame.payload()), post);
        }
        Ok(())
    }

    /// Gives a crawler a pong for each neighbour.
    fn answer_from_roster(&self, links: &mut Links, to: LinkId, answer: Header) {
        let Some(link) = links.get(to) else { return };
        let overlay = self.shared.overlay.lock();
        let addrs = overlay.roster.all().filter_map(|neighbour| neighbour.listens);
        let addrs: ArrayVec<_, CRAWLED_ANSWERS> =
            addrs.filter(|&addr| may_tell(link, addr)).take(CRAWLED_ANSWERS).collect();
        drop(overlay);
        for addr in addrs {
            let pong = Pong { addr, files: 0, kibibytes: 0 };
            links.send_reply(to, LinkId::LOCAL, Header { hops: 1, ..answer }, |out| pong.write(out));
        }
    }

    /// Answers for the hosts that a ping with this TTL would have reached, and that will not see it.
    fn answer_from_cache(&self, links: &mut Links, to: LinkId, ttl: u8, answer: Header) {
        let Some(link) = links.get(to) else { return };
        let relies_on_cache = link.caches_pongs || link.role == Role::Leaf;
        let is_wanted = |cached: &&CachedPong| {
            (relies_on_cache || cached.from_cacher) && may_tell(link, cached.pong.addr)
        };
        let overlay = self.shared.overlay.lock();
        let pongs: ArrayVec<_, CACHED_ANSWERS> = overlay
            .pongs
            .answers(links.now(), to, ttl)
            .filter(is_wanted)
            .take(CACHED_ANSWERS)
            .cloned()
            .collect();
        drop(overlay);
        for CachedPong { pong, ggep, hops, .. } in pongs {
            let header = self.shared.config.trimmed_reply(Header { hops: hops + 1, ..answer });
            links.send_reply(to, LinkId::LOCAL, header, |out| pong.write_cached(out, &ggep));
        }
    }

    /// The classic broadcast, for this worker's peers that keep no cache.
    pub fn deliver(&self, links: &mut Links, source: LinkId, ping: Frame<'_>) {
        // The roster has answered a crawler for every neighbour whose address we know.
        let crawled = (ping.header().ttl, ping.header().hops) == (1, 1);
        let is_answered_for = |link: &Link| link.caches_pongs || (crawled && link.listens.is_some());
        links.for_each_peer(|links, id| {
            if id != source && !links.get(id).is_some_and(is_answered_for) {
                links.send_request(id, source, ping.header(), |out| out.extend_from_slice(ping.payload()));
            }
        });
    }

    pub fn on_pong(
        &self,
        links: &mut Links,
        mail: &mut Mail,
        blocklist: &Blocklist,
        from: LinkId,
        frame: Frame<'_>,
    ) -> Handled {
        let (now, header) = (links.now(), frame.header());
        if links.on_probe_answer(from, header.guid) {
            return Ok(());
        }
        let link = links.get_mut(from).ok_or(DropReason::LinkGone)?;
        let pong = Pong::parse(frame.payload())?;
        if blocklist.contains(pong.addr.ip()) {
            return Err(DropReason::Blocked);
        }
        // A leaf's own address is no ultrapeer to dial.
        let noted = link.role != Role::Leaf && link.rations.pongs.try_spend(now, PONGS, 1.0);
        if noted {
            self.shared.learn_host(pong.addr, link.opening);
            if is_active_node(frame.payload()) {
                self.shared.learn_dht_seed(pong.addr, link.opening.peer.ip());
            }
            if serves_guess(frame.payload()) {
                self.shared.learn_guess_server(pong.addr, link.opening.peer.ip());
            }
        }
        let to = replies::way_back(&self.shared, now, from, header.guid, Kind::PING)?;
        if noted && pong.addr.port() != 0 && may_dial(pong.addr.ip(), link.opening.peer.ip()) {
            let ggep = CachedPong::ggep_of(frame.payload());
            let cached =
                CachedPong { pong, ggep, hops: header.hops, from, from_cacher: link.caches_pongs, at: now };
            self.shared.overlay.lock().pongs.insert(cached);
        }
        if to != LinkId::LOCAL {
            replies::check_relayable(frame)?;
            replies::route(mail, to, from, frame);
        }
        Ok(())
    }

    /// Pings a peer for hosts, if it is time to. One that does not cache would flood the ping, and
    /// is asked only when we are `short` of hosts.
    pub fn ask_for_hosts(&mut self, links: &mut Links, id: LinkId, short: bool) {
        let now = links.now();
        let Some(link) = links.open_mut(id).filter(|link| link.role != Role::Leaf) else { return };
        let gap = if self.shared.config.is_ultrapeer() { LEAST_GAP } else { LEAST_GAP_AS_LEAF };
        let gap = if link.ingress.decoder().is_deflated() { gap } else { 2 * gap };
        let period = gap.max(if short { ASK_WHEN_SHORT } else { ASK_USUALLY });
        if !(short || link.caches_pongs) || link.asked_for_hosts.is_some_and(|at| now - at < period) {
            return;
        }
        link.asked_for_hosts = Some(now);
        let ping = Header::new(links.new_guid(), Kind::PING, self.shared.config.max_ttl.clamp(3, ORIGIN_TTL));
        let request = Request { guid: ping.guid, kind: Kind::PING, from: LinkId::LOCAL, spent: false };
        self.shared.routes.arrive(now, request, &mut self.pressure);
        links.send_request(id, LinkId::LOCAL, ping, |_| {});
    }
}

/// Whether a host is news to this neighbour, and no more private than it.
fn may_tell(link: &Link, host: SocketAddr) -> bool {
    may_dial(host.ip(), link.opening.peer.ip()) && Some(host) != link.listens
}

fn is_crawler_ping(ping: Header) -> bool {
    (ping.ttl, ping.hops) == (2, 0)
}
