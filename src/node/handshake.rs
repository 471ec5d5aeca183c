//! From a new connection to an open link.

use std::net::SocketAddr;
use std::time::Duration;

use super::bonchi::BonchiLink;
use super::headers::{Terms, introduce};
use super::link::{Link, Phase};
use super::{Event, Node, Opening};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::Outflow;
use crate::overlay::{Dial, Outcome, Refusal, Role, may_dial};
use crate::wire::ByeCode;
use crate::wire::handshake::{self, Block, BlockWriter, MAX_HANDSHAKE, Protocol, StartLine, block_len};

pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Without it, whoever got the last descriptor would lose it again before it could speak.
const FAIR_CHANCE: Duration = Duration::from_secs(1);
/// For each worker. One more closes the oldest, so that silent callers can't keep others out.
pub const MAX_HANDSHAKES: usize = 1024;
/// How many hosts to try we name, and how many of a peer's we take.
const HOSTS_TO_TRY: usize = 10;
const HOSTS_TAKEN: usize = 30;
/// LimeWire reads about a kilobyte of a header line.
const CRAWLED_HOSTS: usize = 45;

#[derive(Debug)]
enum Stage {
    /// It called, and we wait for its first block.
    Connect,
    /// We accepted this first block, and wait for its last.
    Confirm(Vec<u8>),
    /// We called, and wait for its answer.
    Answer { spoke_04: bool },
}

#[derive(Debug)]
pub(super) struct Handshake {
    stage: Stage,
    /// The block that is arriving.
    buffer: Vec<u8>,
    /// What is left of the handshake's size limit.
    room: usize,
}

impl Handshake {
    /// Whether the peer has said nothing to our 0.6 call.
    pub fn is_unanswered(&self) -> bool {
        matches!(self.stage, Stage::Answer { spoke_04: false }) && self.buffer.is_empty()
    }

    /// Takes from `bytes` up to the end of a block, and returns the block once it is whole.
    fn take_block(&mut self, bytes: &mut &[u8]) -> Result<Option<Vec<u8>>, &'static str> {
        let before = self.buffer.len();
        self.buffer.extend_from_slice(&bytes[..bytes.len().min(self.room - before)]);
        let start = &self.buffer[..self.buffer.len().min(8)];
        if !b"GNUTELLA".starts_with(start) {
            return Err("not a Gnutella handshake");
        }
        let Some(len) = block_len(&self.buffer, before) else {
            *bytes = &[];
            return if self.buffer.len() < self.room {
                Ok(None)
            } else {
                Err("the handshake is over 16 KiB")
            };
        };
        *bytes = &bytes[len - before..];
        self.room -= len;
        self.buffer.truncate(len);
        Ok(Some(std::mem::take(&mut self.buffer)))
    }
}

impl Node {
    /// Starts a link. `None` means that it is not wanted, and its socket should be closed.
    pub fn open(&mut self, now: Tick, opening: Opening) -> Option<LinkId> {
        self.cx.now = now;
        if self.handshakes.len() >= MAX_HANDSHAKES {
            self.shed_handshakes(1);
        }
        let mut overlay = self.shared.overlay.lock();
        let blocked = overlay.reach.blocklist.contains(opening.peer.ip());
        let spoke_04 = opening.dial.is_some_and(|dial| overlay.dialler.tries_04(dial));
        drop(overlay);

        let advertised = self.shared.advertised_addr(opening.local);
        let stage = if opening.dial.is_some() { Stage::Answer { spoke_04 } } else { Stage::Connect };
        let phase = Phase::Handshake(Box::new(Handshake { stage, buffer: Vec::new(), room: MAX_HANDSHAKE }));
        let outflow = Outflow::new(now, self.shared.config.window, &self.shared.budget, self.rng.u128(..));
        let link = |id| Link::new(id, now, opening, advertised, outflow, phase);
        let Some(id) = (!blocked).then(|| self.links.insert(self.worker, link)).flatten() else {
            self.tallies.links_refused += 1;
            self.end_dial(opening.dial, Outcome::Failed);
            return None;
        };
        self.handshakes.push_back(id);

        match opening.dial {
            None => {}
            Some(Dial::ConnectBack(_)) => self.say_last(id, b"\n\n", Outcome::Failed),
            Some(_) if spoke_04 => self.say(id, handshake::CONNECT_04),
            Some(_) => {
                let mut block = BlockWriter::new(handshake::CONNECT);
                introduce(&mut block, &self.shared, advertised, opening.peer.ip());
                self.say(id, &block.finish());
            }
        }
        Some(id)
    }

    /// Closes the handshakes that have had a fair chance, because descriptors have run out.
    pub fn free_descriptors(&mut self, now: Tick) {
        self.cx.now = now;
        self.close_handshakes_after(FAIR_CHANCE, "too many handshakes at once");
    }

    /// Closes the oldest unfinished handshakes.
    pub(super) fn shed_handshakes(&mut self, count: usize) {
        for _ in 0..count {
            if let Some(&oldest) = self.handshakes.front() {
                self.close(oldest, "too many handshakes at once");
            }
        }
    }

    pub(super) fn expire_handshakes(&mut self) {
        self.close_handshakes_after(HANDSHAKE_TIMEOUT, "no handshake within 10 s");
    }

    fn close_handshakes_after(&mut self, age: Duration, why: &str) {
        while let Some(link) = self.handshakes.front().and_then(|&oldest| self.links.get(oldest))
            && self.cx.now - link.since >= age
        {
            self.close(link.id, why);
        }
    }

    /// Consumes the handshake's part of `bytes`.
    pub(super) fn on_handshake_bytes(&mut self, id: LinkId, bytes: &mut &[u8]) {
        while !bytes.is_empty()
            && let Some(Link { phase: Phase::Handshake(shake), opening, .. }) = self.links.get_mut(id)
        {
            let opening = *opening;
            if matches!(shake.stage, Stage::Connect) {
                let start: Vec<u8> = shake.buffer.iter().chain(*bytes).take(20).copied().collect();
                match Protocol::detect(&start) {
                    None => return shake.buffer.extend_from_slice(std::mem::take(bytes)),
                    Some(Protocol::Gnutella) => {}
                    Some(Protocol::ConnectBack) => return self.close(id, "it only called back"),
                    Some(Protocol::Garbage) => return self.close(id, "not a Gnutella handshake"),
                    Some(protocol @ (Protocol::Http | Protocol::Giv)) => {
                        let head = [&shake.buffer, *bytes].concat();
                        self.forget(id, Outcome::Failed);
                        return self.events.push_back(Event::HandOff {
                            link: id,
                            protocol,
                            peer: opening.peer,
                            head,
                        });
                    }
                }
            }
            match shake.take_block(bytes) {
                Ok(Some(block)) => {
                    let stage = std::mem::replace(&mut shake.stage, Stage::Confirm(block.clone()));
                    self.on_block(id, opening, stage, Block::parse(&block));
                }
                Ok(None) => {}
                Err(why) => self.close(id, why),
            }
        }
    }

    fn on_block(&mut self, id: LinkId, opening: Opening, stage: Stage, block: Block) {
        if !matches!(stage, Stage::Connect) {
            self.learn_hosts(opening, &block);
        }
        match (stage, &block.start) {
            (Stage::Connect, StartLine::Connect) => self.answer_call(id, opening, &block),
            (Stage::Connect, StartLine::Connect04) => match self.check(id, opening, &block) {
                Ok(_) => {
                    self.say(id, handshake::OK_04);
                    self.establish(id, opening, &block);
                }
                Err(refusal) => self.refuse(id, opening, refusal),
            },
            (Stage::Confirm(first), StartLine::Status(200, _)) => {
                let mut all = Block::parse(&first);
                self.learn_hosts(opening, &all);
                // Whether we compress was settled by our answer to the first block.
                let deflate = Terms { theirs: &all, config: &self.shared.config }.we_deflate();
                all.extend(block);
                self.start_deflate(id, deflate);
                self.establish(id, opening, &all);
            }
            (Stage::Answer { .. }, StartLine::Status(200, _)) => self.confirm_call(id, opening, &block),
            (Stage::Answer { .. }, StartLine::Ok04) => self.establish(id, opening, &block),
            (Stage::Answer { .. } | Stage::Confirm(_), StartLine::Status(code, reason)) => {
                self.log(format_args!("{} refused us: {code} {:.80}", opening.peer, reason));
                self.drop_link(id, Outcome::Refused(*code));
            }
            _ => self.close(id, "not a Gnutella handshake"),
        }
    }

    fn answer_call(&mut self, id: LinkId, opening: Opening, theirs: &Block) {
        if theirs.get("Crawler").is_some() {
            return self.answer_crawler(id, opening);
        }
        if let Err(refusal) = self.check(id, opening, theirs) {
            return self.refuse(id, opening, refusal);
        }
        let mut block = BlockWriter::new(handshake::OK);
        introduce(&mut block, &self.shared, self.shared.advertised_addr(opening.local), opening.peer.ip());
        block.endpoints("X-Try-Ultrapeers", &self.hosts_to_try(opening));
        self.say_terms(id, block, theirs);
    }

    fn confirm_call(&mut self, id: LinkId, opening: Opening, theirs: &Block) {
        if let Err(refusal) = self.check(id, opening, theirs) {
            return self.refuse(id, opening, refusal);
        }
        let deflate = self.say_terms(id, BlockWriter::new(handshake::OK), theirs);
        self.start_deflate(id, deflate);
        self.establish(id, opening, theirs);
    }

    /// Sends our last block, and returns whether it promised compression.
    fn say_terms(&mut self, id: LinkId, mut block: BlockWriter, theirs: &Block) -> bool {
        let deflate = Terms { theirs, config: &self.shared.config }.we_deflate();
        if deflate {
            block.header("Content-Encoding", "deflate");
        }
        self.say(id, &block.finish());
        deflate
    }

    fn answer_crawler(&mut self, id: LinkId, opening: Opening) {
        let mut block = BlockWriter::new(handshake::OK);
        introduce(&mut block, &self.shared, self.shared.advertised_addr(opening.local), opening.peer.ip());
        let overlay = self.shared.overlay.lock();
        for (header, leaves) in [("Peers", false), ("Leaves", true)] {
            let listed = overlay.roster.all().filter(|neighbour| (neighbour.role == Role::Leaf) == leaves);
            let addrs = listed
                .filter_map(|neighbour| neighbour.listens)
                .filter(|addr| may_dial(addr.ip(), opening.peer.ip()));
            let addrs: Vec<_> = addrs.take(CRAWLED_HOSTS).map(|addr| addr.to_string()).collect();
            block.header(header, addrs.join(","));
        }
        drop(overlay);
        self.say_last(id, &block.finish(), Outcome::Failed);
    }

    fn check(&self, id: LinkId, opening: Opening, theirs: &Block) -> Result<Option<LinkId>, Refusal> {
        let terms = Terms { theirs, config: &self.shared.config };
        if !terms.is_intelligible() {
            return Err(Refusal::Unintelligible);
        }
        let neighbour = terms.neighbour(id, self.cx.now, opening);
        self.shared.overlay.lock().roster.admits(&neighbour, terms.config.limits(), self.shared.token)
    }

    fn refuse(&mut self, id: LinkId, opening: Opening, refusal: Refusal) {
        self.tallies.links_refused += 1;
        self.log(format_args!("refused {}: {refusal}", opening.peer));
        let mut block = BlockWriter::new(format_args!("GNUTELLA/0.6 {} {refusal}", refusal.code()));
        block
            .header("User-Agent", crate::wire::USER_AGENT)
            .endpoints("X-Try-Ultrapeers", &self.hosts_to_try(opening));
        self.say_last(id, &block.finish(), Outcome::Refused(refusal.code()));
    }

    /// Our ultrapeers, and then other hosts, but none more private than the asker.
    fn hosts_to_try(&self, asker: Opening) -> Vec<SocketAddr> {
        let overlay = self.shared.overlay.lock();
        let linked = overlay.roster.peers().filter_map(|peer| peer.listens);
        let hosts = linked.chain(overlay.dialler.spare_hosts(self.cx.now, &overlay.roster));
        hosts.filter(|addr| may_dial(addr.ip(), asker.peer.ip())).take(HOSTS_TO_TRY).collect()
    }

    fn learn_hosts(&mut self, opening: Opening, theirs: &Block) {
        for addr in theirs.endpoints("X-Try-Ultrapeers").chain(theirs.endpoints("X-Try")).take(HOSTS_TAKEN) {
            self.learn_host(addr, opening);
        }
    }

    fn start_deflate(&mut self, id: LinkId, deflate: bool) {
        if deflate
            && self.links.get_mut(id).is_some_and(|link| link.outflow.start_deflate(&mut self.cx).is_err())
        {
            self.close(id, "out of memory");
        }
    }

    fn establish(&mut self, id: LinkId, opening: Opening, theirs: &Block) {
        let (shared, now) = (self.shared.clone(), self.cx.now);
        let terms = Terms { theirs, config: &shared.config };
        let neighbour = terms.neighbour(id, now, opening);
        let Some(link) = self.links.get_mut(id) else { return };
        self.handshakes.retain(|&other| other != id);
        (link.phase, link.role, link.since) = (Phase::Open, neighbour.role, now);
        (link.agent, link.listens, link.walks) = (terms.agent(), neighbour.listens, neighbour.walks);
        link.caches_pongs = terms.has("Pong-Caching");
        link.inflow.start(now, neighbour.role, terms.they_deflate());
        link.tables.agree(neighbour.role == Role::Leaf || terms.last_hop_routing(), terms.takes_our_table());
        link.bonchi = neighbour.bonchi.then(|| BonchiLink::new(neighbour.token, self.rng.u64(..)));

        // Another caller may have taken the slot since we checked.
        let mut overlay = shared.overlay.lock();
        let admitted = overlay.roster.admits(&neighbour, shared.config.limits(), shared.token);
        let replaced = match admitted
            .and_then(|old| terms.is_intelligible().then_some(old).ok_or(Refusal::Unintelligible))
        {
            Ok(replaced) => replaced,
            Err(refusal) => {
                drop(overlay);
                return self.say_bye(id, ByeCode(refusal.code()), &refusal.to_string());
            }
        };
        if let Some(seen_as) = theirs.endpoints("Remote-IP").next() {
            overlay.own_address.vote(opening.peer.ip(), seen_as.ip());
        }
        let (role, listens) = (neighbour.role, neighbour.listens);
        overlay.roster.insert(neighbour);
        shared.note_bonchi_links(&overlay.roster);
        drop(overlay);

        self.tallies.links_opened += 1;
        self.log(format_args!("linked to {} {} ({})", role.label(), opening.peer, terms.agent()));
        if let Some(old) = replaced {
            self.dismiss(old, ByeCode::ALREADY_LINKED);
        }
        if role != Role::Leaf {
            self.peers.push(id);
            if shared.config.dcma.is_some() {
                self.ledger.open(id);
            }
            listens.into_iter().for_each(|addr| self.learn_host(addr, opening));
        }
        if terms.has("Vendor-Message") {
            self.announce_vendor_messages(id);
        }
        // The first probe shows whether it answers pings, and its round trip with nothing queued.
        self.probe(id);
        self.send_whole_table(id);
        self.ask_for_hosts(id);
    }

    fn say(&mut self, id: LinkId, bytes: &[u8]) {
        let Some(link) = self.links.get_mut(id) else { return };
        match link.outflow.send_handshake(&mut self.cx, bytes) {
            Ok(()) => self.writable.note(link),
            Err(_) => self.close(id, "out of memory"),
        }
    }

    fn say_last(&mut self, id: LinkId, bytes: &[u8], outcome: Outcome) {
        self.say(id, bytes);
        self.retire(id, outcome);
    }
}
