//! Datagrams: pings, pushes, connect-backs, out-of-band hits, GUESS and HEAD pings.
//!
//! The first worker alone sends and receives them, and the others post it an [`Errand`]. A source
//! address proves nothing, so nothing here bans or learns on the word of a datagram that does not
//! return a secret of ours, and all that leaves is rationed by the [`Outlet`].

mod claims;
pub(super) mod connect_backs;
mod guess_client;
mod guess_server;
pub(super) mod heads;
mod offers;
mod outlet;
mod pongs;
pub(super) mod proxy;
mod pushes;

use std::net::SocketAddr;
use std::sync::Arc;

use self::claims::Claims;
use self::guess_client::GuessClient;
pub(super) use self::guess_server::GuessQuery;
use self::guess_server::GuessServer;
use self::offers::Offers;
pub(super) use self::offers::send_hits;
use self::outlet::{Outlet, Purpose};
use self::pongs::Pongs;
use self::pushes::Pushes;
use super::envelope::{Errand, Task};
use super::links::{Handled, Links};
use super::mail::Mail;
use super::replies;
use super::shared::Shared;
use crate::base::link_id::LinkId;
use crate::catalog::Catalog;
use crate::flow::DropReason;
use crate::overlay::Blocklist;
use crate::wire::datagram::{self, LEAST_PORT, UdpVendor};
use crate::wire::vendor::Selector;
use crate::wire::{Frame, Frames, Guid, Header, Hit, Kind, Query};

/// A message that came in a datagram.
#[derive(Clone, Copy, Debug)]
struct Datagram<'a> {
    from: SocketAddr,
    frame: Frame<'a>,
}

/// The vendor messages that we take for the sake of UDP.
pub(super) fn supported(shared: &Shared) -> &'static [Selector] {
    match (shared.config.udp, shared.config.is_ultrapeer()) {
        (true, true) => &[datagram::HEAD_PING, datagram::UDP_CONNECT_BACK, datagram::PROXY_VETO],
        (true, false) => &[datagram::HEAD_PING, datagram::UDP_CONNECT_BACK],
        (false, _) => &[datagram::HEAD_PING],
    }
}

/// One of those messages has come on a link.
pub(super) fn on_link_message(
    shared: &Shared,
    links: &mut Links,
    mail: &mut Mail,
    catalog: &Catalog,
    from: LinkId,
    frame: Frame<'_>,
    message: UdpVendor,
) -> Handled {
    match message {
        UdpVendor::ConnectBack { port, guid } if shared.config.udp && frame.header().hops == 0 => {
            connect_backs::ping_back(links, mail, from, port, guid.unwrap_or(frame.header().guid))
        }
        UdpVendor::Veto(forbidden) => proxy::on_veto(links, from, forbidden),
        UdpVendor::HeadPing(ping) => heads::on_link_ping(shared, links, catalog, from, frame, ping),
        UdpVendor::HeadPong => heads::on_link_pong(shared, links, mail, from, frame),
        _ => Err(DropReason::Unexpected),
    }
}

#[derive(Debug)]
pub(super) struct Udp {
    shared: Arc<Shared>,
    outlet: Outlet,
    pongs: Pongs,
    pushes: Pushes,
    offers: Offers,
    claims: Claims,
    guess_server: GuessServer,
    guess_client: GuessClient,
    /// Where a query is rewritten, or a hit is cut.
    scratch: Vec<u8>,
}

impl Udp {
    pub fn new(shared: &Arc<Shared>) -> Udp {
        Udp {
            shared: shared.clone(),
            outlet: Outlet::new(shared),
            pongs: Pongs::new(shared),
            pushes: Pushes::new(shared),
            offers: Offers::default(),
            claims: Claims::new(shared),
            guess_server: GuessServer::new(shared),
            guess_client: GuessClient::new(shared),
            scratch: Vec::new(),
        }
    }

    /// Returns a GUESS query that is for us and our leaves to answer.
    pub fn on_datagram(
        &mut self,
        links: &mut Links,
        mail: &mut Mail,
        catalog: &Catalog,
        blocklist: &Blocklist,
        from: SocketAddr,
        bytes: &[u8],
    ) -> Result<Option<GuessQuery<'_>>, DropReason> {
        let Udp { shared, outlet, .. } = self;
        let frame = datagram::parse(bytes)?;
        if from.port() < LEAST_PORT || blocklist.contains(from.ip()) || !shared.config.udp {
            return Err(DropReason::Blocked);
        }
        let datagram = Datagram { from, frame };
        match frame.header().kind {
            Kind::QUERY => return self.guess_server.admit(links, outlet, catalog, datagram),
            Kind::PING if shared.reachability.on_ping(links.now(), from, frame.header().guid) => {
                connect_backs::review(shared, links.now())
            }
            Kind::PING => self.pongs.on_ping(links, outlet, catalog, datagram)?,
            Kind::PONG => self.guess_client.on_pong(links, outlet, datagram)?,
            Kind::PUSH => self.pushes.on_push(links, mail, datagram)?,
            Kind::HIT => self.on_hit(links, mail, blocklist, datagram)?,
            Kind::VENDOR | Kind::STANDARD_VENDOR => self.on_vendor(links, mail, catalog, datagram)?,
            _ => return Err(DropReason::UnknownType),
        }
        Ok(None)
    }

    fn on_vendor(
        &mut self,
        links: &mut Links,
        mail: &mut Mail,
        catalog: &Catalog,
        datagram: Datagram<'_>,
    ) -> Handled {
        let Udp { shared, outlet, .. } = self;
        match UdpVendor::parse(datagram.frame.payload())?.ok_or(DropReason::UnknownType)? {
            UdpVendor::Offer { .. } => self.claims.on_offer(links, mail, outlet, datagram),
            UdpVendor::Claim { results, token } => {
                self.offers.on_claim(links, mail, outlet, datagram, results, &token)
            }
            UdpVendor::HeadPing(ping) if ping.target.is_some_and(|id| id != shared.setup.servent_id) => {
                self.pushes.pass_on_head_ping(links, mail, datagram, ping)
            }
            UdpVendor::HeadPing(ping) => heads::on_ping(shared, links, outlet, catalog, datagram, ping),
            _ => Err(DropReason::Unexpected),
        }
    }

    /// Takes a hit that we claimed, or that a GUESS server owes us.
    fn on_hit(
        &mut self,
        links: &mut Links,
        mail: &mut Mail,
        blocklist: &Blocklist,
        Datagram { from, frame }: Datagram<'_>,
    ) -> Handled {
        let (guid, hit) = (frame.header().guid, Hit::parse(frame.payload())?);
        let source = LinkId::of_endpoint(from).ok_or(DropReason::Unexpected)?;
        if !self.claims.admit(guid, from, &hit) && !self.guess_client.admit(guid, from, &hit) {
            return Err(DropReason::Unexpected);
        } else if blocklist.contains(hit.addr.ip()) {
            return Err(DropReason::Blocked);
        }
        let to = replies::way_back(&self.shared, links.now(), source, guid, Kind::QUERY)?;
        links.journal.tallies.udp_hits_received += 1;
        self.pushes.learn_way(links.now(), from, &hit);
        replies::route(mail, to, source, frame);
        Ok(())
    }

    pub fn on_errand(&mut self, links: &mut Links, mail: &mut Mail, errand: Errand<'_>) {
        let Udp { shared, outlet, .. } = self;
        let Errand { task, link, peer, messages } = errand;
        let Some(first) = Frames(messages).next() else { return };
        let done = match task {
            Task::Send => {
                outlet.send_message(links, Purpose::Arranged, peer, first.header(), first.payload())
            }
            Task::Offer => self.offers.offer(shared, links, mail, outlet, errand),
            Task::Weigh => proxy::weigh_offer(links, mail, errand, first.header().guid),
            Task::Claim => self.claims.claim(links, outlet, Datagram { from: peer, frame: first }),
        };
        if let Err(reason) = done {
            links.count_refused(link, reason);
        }
    }

    /// Sends a hit, a push or a HEAD pong whose route leads to an endpoint.
    pub fn deliver(&mut self, links: &mut Links, to: SocketAddr, source: LinkId, reply: Frame<'_>) {
        self.scratch.clear();
        let is_hit = reply.header().kind == Kind::HIT;
        if !is_hit || datagram::cut_hit(reply, usize::MAX, None, &mut self.scratch).is_err() {
            self.scratch.extend_from_slice(reply.bytes());
        }
        for part in Frames(&self.scratch) {
            let header = if source == LinkId::LOCAL { part.header() } else { part.header().relayed() };
            let ttl = if header.kind == Kind::PUSH { pushes::TTL } else { 1 };
            let header = Header { ttl, ..header };
            match self.outlet.send_message(links, Purpose::Arranged, to, header, part.payload()) {
                Ok(()) => links.journal.tallies.udp_hits_sent += u64::from(is_hit),
                Err(reason) => links.count_drop(reason),
            }
        }
    }

    /// Readies a dynamic search of our own. Returns its payload, which asks for out-of-band hits if
    /// the GUID names our return address.
    pub fn begin_search<'a>(&'a mut self, links: &Links, guid: Guid, payload: &'a [u8]) -> &'a [u8] {
        self.guess_client.watch(links.now(), guid, payload);
        let is_stamped = self.shared.reachability.return_address() == Some(datagram::return_address(guid));
        match Query::parse(payload) {
            Ok(query) if is_stamped && proxy::ask_out_of_band(query, &mut self.scratch) => &self.scratch,
            _ => payload,
        }
    }

    pub fn on_beat(&mut self, links: &mut Links, mail: &mut Mail) {
        self.offers.tend(links, mail, &mut self.outlet);
        self.guess_client.tend(links, &mut self.outlet);
    }

    pub fn on_second(&mut self, links: &mut Links) {
        if links.worker() == 0 {
            connect_backs::review(&self.shared, links.now());
            self.claims.expire(links.now());
        }
        connect_backs::ask_witnesses(&self.shared, links);
    }

    pub fn has_datagrams(&self) -> bool {
        !self.outlet.is_empty()
    }

    pub fn poll_datagram(&mut self) -> Option<(SocketAddr, &[u8])> {
        self.outlet.poll()
    }
}
