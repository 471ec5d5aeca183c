//! Which part of a node gets each message, envelope and beat of the clock.

use std::net::SocketAddr;

use arrayvec::ArrayVec;

use super::bonchi::notices;
use super::envelope::{Envelope, Envelopes};
use super::handshakes::Opened;
use super::links::{Ended, Handled};
use super::queries::Audience;
use super::queries::{self, Novelty};
use super::timers::{self, Beat};
use super::udp::{self, GuessQuery, connect_backs, proxy};
use super::walks::{self, Onward};
use super::{Node, ORIGIN_TTL, Style, families, neighbours, pushes, replies, vendor};
use crate::base::link_id::LinkId;
use crate::flow::{DropReason, Receiver, Work};
use crate::overlay::Role;
use crate::route::GuidHash;
use crate::route::bonchi::Reset;
use crate::wire::bonchi::PathStack;
use crate::wire::datagram::UdpVendor;
use crate::wire::vendor::Vendor;
use crate::wire::{ByeCode, Frame, Frames, Guid, Header, Kind};

/// How many messages have their routes loaded together.
const LOOK_AHEAD: usize = 16;

/// One link's turn.
struct Turn<'a> {
    node: &'a mut Node,
    from: LinkId,
    /// The link sends more than we can relay, so its queries are dropped.
    overloading: bool,
}

impl Receiver for Turn<'_> {
    /// The route table is far larger than the cache. With no other work between the prefetches, the
    /// misses of several messages overlap.
    fn receive(&mut self, frames: &mut Frames<'_>) {
        let Turn { node, from, overloading } = self;
        loop {
            let mut next = ArrayVec::<_, LOOK_AHEAD>::new();
            for frame in frames.by_ref() {
                if *overloading && frame.header().kind == Kind::QUERY {
                    node.links.count_received(*from, frame);
                    node.links.count_refused(*from, DropReason::Overload);
                    continue;
                }
                next.push((frame, node.shared.routes.hash(frame.guid())));
                if next.is_full() {
                    break;
                }
            }
            next.iter().for_each(|&(_, hash)| node.shared.prefetch(hash));
            for &(frame, hash) in &next {
                if let Err(reason) = node.on_message(*from, frame, hash) {
                    node.links.count_refused(*from, reason);
                }
            }
            if !next.is_full() {
                break;
            }
        }
    }

    fn end_slice(&mut self, len: usize) -> bool {
        self.node.settle();
        let mut work = self.node.links.take_work();
        work += Work::of_reading(len);
        let crowding = self.node.mail.take_crowding();
        self.node.links.open_mut(self.from).is_some_and(|link| link.ingress.charge(work, crowding))
    }
}

impl Node {
    pub(super) fn read(&mut self, from: LinkId, bytes: &[u8]) {
        let now = self.links.now();
        let Some(link) = self.links.open_mut(from) else { return };
        let overloading = link.ingress.is_overloading(now, bytes.len(), link.egress.unanswered_for(now));
        let mut decoder = link.ingress.begin_turn(now, self.mail.is_backed_up());
        self.answers.take_up_catalog();
        if let Err(error) = decoder.decode(now, bytes, &mut Turn { node: self, from, overloading }) {
            self.links.say_bye(from, error.bye_code(), &error.to_string());
        } else if let Some(link) = self.links.open_mut(from) {
            link.ingress.end_turn(decoder);
        }
    }

    #[inline]
    fn on_message(&mut self, from: LinkId, frame: Frame<'_>, hash: GuidHash) -> Handled {
        let Node { shared, links, mail, .. } = self;
        // An earlier message of the same read may have closed the link.
        let Some(role) = links.count_received(from, frame) else { return Ok(()) };
        match frame.header().kind {
            Kind::QUERY | Kind::HIT if role == Role::Leaf && frame.header().hops > 0 => {
                links.say_bye(from, ByeCode::LEAF_RELAYED, "A leaf must not relay");
                Err(DropReason::Unexpected)
            }
            // Filbert 0.1 did this as a leaf, so it does not cost the link.
            Kind::PONG | Kind::PUSH if role == Role::Leaf && frame.header().hops > 0 => {
                Err(DropReason::Unexpected)
            }
            Kind::QUERY => self.on_query(from, role, frame, hash),
            Kind::HIT => replies::on_hit(shared, links, mail, self.neighbours.blocklist(), from, frame),
            Kind::PING => self.pings.on_ping(links, mail, self.answers.catalog(), from, frame),
            Kind::PONG => self.pings.on_pong(links, mail, self.neighbours.blocklist(), from, frame),
            Kind::PUSH => pushes::on_push(shared, links, mail, from, frame),
            Kind::QRP => self.tables.on_qrp(links, from, frame),
            Kind::VENDOR | Kind::STANDARD_VENDOR => self.on_vendor(from, frame),
            Kind::BYE => links.on_bye(from, frame),
            _ => Err(DropReason::UnknownType),
        }
    }

    #[inline]
    fn on_query(&mut self, from: LinkId, role: Role, frame: Frame<'_>, hash: GuidHash) -> Handled {
        let Node { shared, links, mail, .. } = self;
        let query = queries::admit(shared, links, from, frame, hash)?;
        let header = query.header;
        let payload = match role {
            Role::Leaf => self.first_hop.vet(links, from, header.guid, query.payload)?,
            Role::Ultrapeer | Role::Plain => query.payload,
        };
        let beaten = self.bonchi.on_copy(links, mail, &query, hash);
        if query.novelty == Novelty::First {
            self.answers.answer(links, mail, from, header, payload);
        }
        if query.novelty != Novelty::Duplicate && role == Role::Leaf && shared.config.is_ultrapeer() {
            let (sent_as, payload) =
                self.proxy.adopt(links, from, header, payload).unwrap_or((header.guid, payload));
            if sent_as != header.guid {
                self.bonchi.note_own(links, mail, sent_as, payload);
            }
            self.searches.search_for_leaf(links, mail, from, header, sent_as, payload);
        }
        if let Some(audience) = query.audience(role).filter(|_| shared.config.is_ultrapeer()) {
            self.fan_out.gather(from, header.relayed(), payload, audience, &query.copy.path);
        }
        if query.novelty != Novelty::Duplicate {
            return Ok(());
        }
        if let Some(worse) = beaten.filter(|_| header.ttl > 1 && role != Role::Leaf) {
            // The worse copy may still be in the run, and must not arrive after the better one.
            self.fan_out.send(links, mail, self.tables.leaves());
            mail.post_to_all(&Envelope::BetterCopy { guid: header.guid, better: query.copy, worse, payload });
        }
        Err(DropReason::Duplicate)
    }

    fn on_vendor(&mut self, from: LinkId, frame: Frame<'_>) -> Handled {
        let Node { shared, links, mail, .. } = self;
        let guid = frame.header().guid;
        if let Some(message) = UdpVendor::parse(frame.payload())? {
            return udp::on_link_message(shared, links, mail, self.answers.catalog(), from, frame, message);
        }
        match vendor::admit(links, from, frame)? {
            Vendor::Supported(list) => {
                vendor::on_supported(links, from, list);
                pushes::ask_for_proxy(shared, links, from);
                connect_backs::on_supported(shared, links, from, list);
            }
            Vendor::Features(list) => {
                vendor::on_features(shared, links, from, list);
                self.tables.note_features(links, from);
            }
            Vendor::HopsFlow(limit) => vendor::on_hops_flow(links, from, limit),
            Vendor::ConnectBack(port) => vendor::on_connect_back(shared, links, from, port)?,
            Vendor::StatusRequest => self.searches.on_status_request(links, from, guid),
            Vendor::StatusResponse(kept) => {
                self.searches.guide(from, guid, kept);
                proxy::on_guidance(links, from, guid, kept);
            }
            Vendor::ProxyRequest => pushes::on_proxy_request(shared, links, from, guid)?,
            Vendor::ProxyAck(addr) => pushes::on_proxy_ack(shared, links, from, addr)?,
            Vendor::Stop { redundant, kept } => {
                self.bonchi.on_stop(links, &self.repairs, from, &redundant, &kept)?
            }
            Vendor::Reset { radius, lost } => {
                self.repairs.on_reset(links, mail, from, Reset { radius, lost })?
            }
            Vendor::Neighbours(list) => self.repairs.on_neighbour_list(links, from, list)?,
            Vendor::Notices(digests) => notices::on_notices(shared, links, from, digests)?,
            Vendor::Pull(digests) => notices::on_pull(links, self.fan_out.shelf(), from, digests)?,
            Vendor::Walk { steps_left, hops, query } => {
                self.on_walker(from, walks::Walker { guid, steps_left, hops, query })?
            }
        }
        Ok(())
    }

    fn on_walker(&mut self, from: LinkId, walker: walks::Walker<'_>) -> Handled {
        let Node { shared, links, mail, .. } = self;
        let walker = match links.get(from).map(|link| link.role) {
            Some(Role::Leaf) => {
                walks::Walker { query: self.first_hop.vet(links, from, walker.guid, walker.query)?, ..walker }
            }
            _ => walker,
        };
        if walks::admit(shared, links, from, walker)? == Novelty::First {
            // Leaves would drop a query with as many hops as a walk can have.
            let header = Header { guid: walker.guid, kind: Kind::QUERY, ttl: 1, hops: 1 };
            self.answers.answer(links, mail, from, header, walker.query);
            self.fan_out.gather(from, header, walker.query, Audience::Leaves, &PathStack::default());
        }
        if walks::send_on(shared, links, mail, from, walker) == Onward::AsDynamicQuery {
            let header = Header::new(walker.guid, Kind::QUERY, ORIGIN_TTL);
            self.searches.search_for_leaf(links, mail, from, header, walker.guid, walker.query);
        }
        Ok(())
    }

    pub(super) fn on_datagram(&mut self, from: SocketAddr, bytes: &[u8]) {
        let Node { links, mail, .. } = self;
        links.journal.tallies.datagrams_received += 1;
        links.journal.tallies.datagram_bytes_received += bytes.len() as u64;
        self.answers.take_up_catalog();
        match self.udp.on_datagram(
            links,
            mail,
            self.answers.catalog(),
            self.neighbours.blocklist(),
            from,
            bytes,
        ) {
            Ok(None) => {}
            Ok(Some(GuessQuery { client, header, payload })) => {
                self.answers.answer(links, mail, client, header, payload);
                let no_path = PathStack::default();
                self.fan_out.gather(LinkId::DATAGRAMS, header.relayed(), payload, Audience::Leaves, &no_path);
            }
            Err(reason) => {
                links.journal.tallies.datagrams_refused += 1;
                links.count_drop(reason);
            }
        }
        // The driver rations datagrams, and no link is to answer for them.
        self.settle();
        self.links.take_work();
    }

    pub(super) fn on_own_search(&mut self, guid: Guid, payload: &[u8], style: Style) {
        let Node { shared, links, mail, .. } = self;
        let welcoming = families::welcoming_ipv6(shared, payload);
        let payload = welcoming.as_deref().unwrap_or(payload);
        if let Err(reason) = self.searches.note_own(links, guid, payload) {
            return links.count_drop(reason);
        }
        self.bonchi.note_own(links, mail, guid, payload);
        let (ttl, audience) = match style {
            Style::Flood { ttl } => (ttl, Audience::All),
            Style::Dynamic | Style::Walk => (1, Audience::Leaves),
        };
        let header = Header::new(guid, Kind::QUERY, ttl);
        self.fan_out.gather(LinkId::LOCAL, header, payload, audience, &PathStack::default());
        match style {
            Style::Flood { .. } => links.count_own_flood(),
            Style::Walk if walks::start(shared, links, mail, guid, payload) => {}
            Style::Dynamic | Style::Walk => {
                let payload = self.udp.begin_search(links, guid, payload);
                self.searches.search_for_ourselves(links, mail, guid, payload);
            }
        }
    }

    pub(super) fn open_envelope(&mut self, envelope: Envelope<'_>) {
        let Node { shared, links, mail, .. } = self;
        match envelope {
            Envelope::Run(run) => self.fan_out.deliver(links, run),
            Envelope::Parcel(parcel) => self.fan_out.deliver_parcel(links, self.tables.leaves(), parcel),
            Envelope::Ping { source, ping } => self.pings.deliver(links, source, ping),
            Envelope::Request { to, source, step, request } => {
                self.searches.deliver(links, to, source, step, request)
            }
            Envelope::Reply { to, source, reply } if let Some(to) = to.endpoint() => {
                self.udp.deliver(links, to.into(), source, reply)
            }
            Envelope::Reply { to, source, reply } => {
                let mut guid = reply.header().guid;
                if let Some(hit) = replies::hit_for_a_searcher(links, to, reply) {
                    guid = proxy::restore(links, to, guid, &hit);
                    self.searches.note_results(source.without_port(), guid, &hit);
                    self.neighbours.note_answerer(links, mail, source, &hit);
                }
                replies::deliver(shared, links, to, source, guid, reply);
            }
            Envelope::BetterCopy { guid, better, worse, payload } => {
                self.bonchi.deliver_better_copy(links, guid, payload, &better, &worse)
            }
            Envelope::Stop { to, redundant, kept } => {
                self.bonchi.deliver_stop(links, &self.repairs, to, redundant, kept)
            }
            Envelope::Reset { source, reset } => self.repairs.deliver_reset(links, source, reset),
            Envelope::Errand(errand) => self.udp.on_errand(links, mail, errand),
            Envelope::Dismiss { link, code } => neighbours::deliver_dismissal(links, link, code),
        }
    }

    pub(super) fn on_opened(&mut self, link: LinkId, opened: Opened) {
        let links = &mut self.links;
        if let Some(link) = opened.replaces {
            self.mail.post(link.worker(), &Envelope::Dismiss { link, code: ByeCode::ALREADY_LINKED });
        }
        if let Some(link) = links.get(link) {
            connect_backs::on_linked(&self.shared, links.now(), link.opening);
        }
        if opened.takes_vendor_messages {
            vendor::announce(&self.shared, links, link);
        }
        // The first probe shows whether it answers pings.
        links.probe(link);
        self.tables.send_whole(links, link);
        self.pings.ask_for_hosts(links, link, self.neighbours.is_short_of_hosts());
    }

    fn on_ended(&mut self, ended: Ended) {
        let links = &mut self.links;
        self.neighbours.on_ended(links, &ended);
        if !ended.was_open {
            return self.handshakes.forget(ended.link);
        }
        self.tables.forget(links, ended.link);
        self.searches.end_all_of(ended.link);
        if !self.timers.is_stopping() {
            self.repairs.repair_after(links, &mut self.mail, ended.link, ended.bye);
        }
    }

    /// Acts on what the parts have left for each other: the run, this worker's own mail, and links
    /// that have ended.
    #[inline]
    pub(super) fn settle(&mut self) {
        self.bonchi.end_slice(self.links.now());
        self.fan_out.send(&mut self.links, &mut self.mail, self.tables.leaves());
        loop {
            if let Some(batch) = self.mail.take_own() {
                Envelopes(&batch).for_each(|envelope| self.open_envelope(envelope));
                self.mail.recycle(batch);
            } else if let Some(ended) = self.links.poll_ended() {
                self.on_ended(ended);
            } else {
                break;
            }
        }
        self.links.count_drops(DropReason::InboxFull, self.mail.take_lost());
    }

    pub(super) fn on_beat(&mut self, beat: Beat) {
        let Node { shared, links, mail, .. } = self;
        // What is done once for the servent falls to the first worker.
        let leads = links.worker() == 0 && !self.timers.is_stopping();
        self.handshakes.expire(links);
        links.for_each_peer(|links, id| {
            links.tend_flow(id);
            self.repairs.watch_for_silence(links, mail, id);
            notices::tell(links, id);
            notices::pull_missing(shared, links, id);
        });
        for (slot, beat) in beat.slots(links.slot_count()) {
            if let Some((peer, Role::Ultrapeer | Role::Plain)) = timers::tend_link(shared, links, slot, beat)
                && beat.starts_second()
            {
                self.pings.ask_for_hosts(links, peer, self.neighbours.is_short_of_hosts());
                self.repairs.tend(links, peer);
                pushes::ask_for_proxy(shared, links, peer);
            }
        }
        self.searches.step_all(links, mail);
        self.udp.on_beat(links, mail);
        self.answers.take_up_catalog();
        self.tables.update(links);
        if leads {
            self.neighbours.dial(links);
        }
        if beat.trims_memory() {
            links.trim();
        }
        if beat.starts_second() {
            self.neighbours.report_to_overlay(links);
            self.neighbours.apply_blocklist(links);
            self.udp.on_second(links);
            if leads {
                self.neighbours.run_dcma(links, mail);
            }
        }
    }
}
