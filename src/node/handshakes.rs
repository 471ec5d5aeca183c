//! From a new connection to an open link.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::headers::{TLS, Terms, introduce};
use super::journal::Event;
use super::link::{Agreement, BonchiLink, Link, Opening, Phase, Stage};
use super::links::Links;
use super::shared::Shared;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{Ingress, LinkSize};
use crate::overlay::{Dial, Neighbour, Outcome, Refusal, Role, may_dial};
use crate::wire::handshake::{self, Block, BlockWriter, Protocol, StartLine};
use crate::wire::{ByeCode, USER_AGENT};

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
/// The first byte of a call that opens with TLS.
const TLS_HELLO: u8 = 0x16;

/// What the other parts need to know of a link that has just opened.
#[derive(Clone, Copy, Debug)]
pub(super) struct Opened {
    /// An older link to the same servent.
    pub replaces: Option<LinkId>,
    pub takes_vendor_messages: bool,
}

/// One connection that is shaking hands.
#[derive(Clone, Copy, Debug)]
struct Call {
    id: LinkId,
    opening: Opening,
    /// It is inside TLS already.
    tls: bool,
}

#[derive(Debug)]
pub(super) struct Handshakes {
    shared: Arc<Shared>,
    /// Oldest first.
    unfinished: VecDeque<LinkId>,
    rng: Rng,
}

impl Handshakes {
    pub fn new(shared: &Arc<Shared>) -> Handshakes {
        Handshakes { shared: shared.clone(), unfinished: VecDeque::new(), rng: shared.fork_rng() }
    }

    pub fn len(&self) -> usize {
        self.unfinished.len()
    }

    pub fn open(&mut self, links: &mut Links, opening: Opening) -> Option<LinkId> {
        if self.unfinished.len() >= MAX_HANDSHAKES
            && let Some(oldest) = self.unfinished.pop_front()
        {
            links.close(oldest, "too many handshakes at once");
        }
        let mut overlay = self.shared.overlay.lock();
        let blocked = overlay.reach.blocklist.contains(opening.peer.ip());
        let spoke_04 = opening.dial.is_some_and(|dial| overlay.dialler.tries_04(dial));
        drop(overlay);

        let advertised = self.shared.advertised_addr(opening.local);
        let stage = if opening.dial.is_some() { Stage::Answer { spoke_04 } } else { Stage::Connect };
        let Some(id) = (!blocked).then(|| links.insert(opening, advertised, stage)).flatten() else {
            links.journal.tallies.links_refused += 1;
            if let Some(dial) = opening.dial {
                self.shared.overlay.lock().end_dial(links.now(), dial, Outcome::Failed);
            }
            return None;
        };
        self.unfinished.push_back(id);

        match opening.dial {
            None => {}
            Some(Dial::ConnectBack(_)) => links.say_last(id, b"\n\n", Outcome::Failed),
            Some(_) if spoke_04 => links.send_handshake(id, handshake::CONNECT_04),
            Some(_) => {
                let mut greeting = self.introduction(handshake::CONNECT, opening);
                if self.shared.config.tls {
                    greeting.header("Upgrade", TLS);
                }
                links.send_handshake(id, &greeting.finish());
            }
        }
        Some(id)
    }

    pub fn forget(&mut self, id: LinkId) {
        self.unfinished.retain(|&other| other != id);
    }

    pub fn expire(&mut self, links: &mut Links) {
        self.close_older_than(links, HANDSHAKE_TIMEOUT, "no handshake within 10 s");
    }

    pub fn free_descriptors(&mut self, links: &mut Links) {
        self.close_older_than(links, FAIR_CHANCE, "too many handshakes at once");
    }

    pub fn close_all(&mut self, links: &mut Links) {
        self.close_older_than(links, Duration::ZERO, "we are shutting down");
    }

    fn close_older_than(&mut self, links: &mut Links, age: Duration, why: &str) {
        let now = links.now();
        while let Some(id) =
            self.unfinished.pop_front_if(|&mut id| links.get(id).is_none_or(|link| now - link.since >= age))
        {
            links.close(id, why);
        }
    }

    /// Consumes the handshake's part of `bytes`, and says so if the link has now opened.
    pub fn on_bytes(&mut self, links: &mut Links, id: LinkId, bytes: &mut &[u8]) -> Option<Opened> {
        while !bytes.is_empty()
            && let Some(Link { phase: Phase::Handshake(shake), opening, tls, .. }) = links.get_mut(id)
        {
            let call = Call { id, opening: *opening, tls: *tls };
            if matches!(shake.stage, Stage::Connect) {
                let start: Vec<u8> = shake.buffer.iter().chain(*bytes).take(20).copied().collect();
                match Protocol::detect(&start) {
                    Some(Protocol::Gnutella) => {}
                    Some(_) if start[0] == TLS_HELLO && self.shared.config.tls && !call.tls => {
                        start_tls(links, call, None, bytes);
                        return None;
                    }
                    Some(other) => {
                        let head = [&shake.buffer, *bytes].concat();
                        turn_away(links, call, other, head);
                        return None;
                    }
                    None => {
                        shake.buffer.extend_from_slice(std::mem::take(bytes));
                        return None;
                    }
                }
            }
            match shake.take_block(bytes) {
                Ok(Some(block)) => {
                    let stage = std::mem::replace(&mut shake.stage, Stage::Confirm(block.clone()));
                    match self.on_block(links, call, stage, Block::parse(&block)) {
                        Some(agreed) if agreed.upgrades => start_tls(links, call, Some(agreed), bytes),
                        Some(agreed) => return self.establish(links, call, &agreed),
                        None => {}
                    }
                }
                Ok(None) => {}
                Err(why) => links.close(id, why),
            }
        }
        None
    }

    /// Goes on from where TLS interrupted the handshake, and says so if the link has now opened.
    pub fn on_secured(&mut self, links: &mut Links, id: LinkId) -> Option<Opened> {
        let Link { phase: Phase::Handshake(shake), opening, tls, .. } = links.get_mut(id)? else {
            return None;
        };
        let Stage::Tls(agreed) = std::mem::replace(&mut shake.stage, Stage::Connect) else {
            panic!("TLS was not asked for")
        };
        *tls = true;
        let call = Call { id, opening: *opening, tls: true };
        self.establish(links, call, &agreed?)
    }

    /// Returns what has been agreed, after the last block.
    fn on_block(&self, links: &mut Links, call: Call, stage: Stage, block: Block) -> Option<Agreement> {
        if !matches!(stage, Stage::Connect) {
            self.learn_hosts(call.opening, &block);
        }
        match (stage, &block.start) {
            (Stage::Connect, StartLine::Connect) if block.get("Crawler").is_some() => {
                self.answer_crawler(links, call)
            }
            (Stage::Connect, StartLine::Connect) => {
                self.admit(links, call, &block)?;
                let mut answer = self.introduction(handshake::OK, call.opening);
                answer.endpoints("X-Try-Ultrapeers", &self.hosts_to_try(links.now(), call.opening));
                if self.terms(&block).can_upgrade() && !call.tls {
                    answer.header("Upgrade", TLS).header("Connection", "Upgrade");
                }
                self.say_terms(links, call.id, answer, &block);
            }
            (Stage::Connect, StartLine::Connect04) => {
                self.admit(links, call, &block)?;
                links.send_handshake(call.id, handshake::OK_04);
                return Some(Agreement::of_04(block));
            }
            (Stage::Confirm(first), StartLine::Status(200, _)) => {
                let mut all = Block::parse(&first);
                self.learn_hosts(call.opening, &all);
                // Our answer to the first block settled whether we compress, and whether we would upgrade.
                let terms = self.terms(&all);
                let we_deflate = terms.we_deflate();
                let upgrades = terms.can_upgrade() && !call.tls && self.terms(&block).confirms_upgrade();
                all.extend(block);
                return Some(Agreement { theirs: all, we_deflate, upgrades });
            }
            (Stage::Answer { .. }, StartLine::Status(200, _)) => {
                self.admit(links, call, &block)?;
                let (terms, mut last) = (self.terms(&block), BlockWriter::new(handshake::OK));
                let upgrades = terms.can_upgrade() && terms.confirms_upgrade();
                if upgrades {
                    last.header("Connection", "Upgrade");
                }
                self.say_terms(links, call.id, last, &block);
                return Some(Agreement { we_deflate: terms.we_deflate(), upgrades, theirs: block });
            }
            (Stage::Answer { .. }, StartLine::Ok04) => return Some(Agreement::of_04(block)),
            (Stage::Answer { .. } | Stage::Confirm(_), StartLine::Status(code, reason)) => {
                let now = links.now();
                links.journal.log(now, format_args!("{} refused us: {code} {reason:.80}", call.opening.peer));
                links.hang_up(call.id, Outcome::Refused(*code));
            }
            _ => links.close(call.id, "not a Gnutella handshake"),
        }
        None
    }

    fn terms<'a>(&'a self, theirs: &'a Block) -> Terms<'a> {
        Terms { theirs, config: &self.shared.config }
    }

    fn introduction(&self, start_line: &str, opening: Opening) -> BlockWriter {
        let mut block = BlockWriter::new(start_line);
        introduce(&mut block, &self.shared, self.shared.advertised_addr(opening.local), opening.peer.ip());
        block
    }

    /// Sends our last block, which says whether we will compress.
    fn say_terms(&self, links: &mut Links, id: LinkId, mut block: BlockWriter, theirs: &Block) {
        if self.terms(theirs).we_deflate() {
            block.header("Content-Encoding", "deflate");
        }
        links.send_handshake(id, &block.finish());
    }

    fn answer_crawler(&self, links: &mut Links, Call { id, opening, .. }: Call) {
        let mut block = self.introduction(handshake::OK, opening);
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
        links.say_last(id, &block.finish(), Outcome::Failed);
    }

    /// Refuses the neighbour and returns `None`, unless it is welcome.
    fn admit(&self, links: &mut Links, Call { id, opening, .. }: Call, theirs: &Block) -> Option<()> {
        let (now, terms) = (links.now(), self.terms(theirs));
        let neighbour = terms.neighbour(id, now, opening);
        let verdict = terms.judge(&neighbour, &self.shared.overlay.lock().roster, self.shared.token);
        let Err(refusal) = verdict else { return Some(()) };
        links.journal.tallies.links_refused += 1;
        links.journal.log(now, format_args!("refused {}: {refusal}", opening.peer));
        let mut block = BlockWriter::new(format_args!("GNUTELLA/0.6 {} {refusal}", refusal.code()));
        block
            .header("User-Agent", USER_AGENT)
            .endpoints("X-Try-Ultrapeers", &self.hosts_to_try(now, opening));
        links.say_last(id, &block.finish(), Outcome::Refused(refusal.code()));
        None
    }

    /// Our ultrapeers, and then other hosts, but none more private than the asker.
    fn hosts_to_try(&self, now: Tick, asker: Opening) -> Vec<SocketAddr> {
        let overlay = self.shared.overlay.lock();
        let linked = overlay.roster.peers().filter_map(|peer| peer.listens);
        let hosts = linked.chain(overlay.dialler.spare_hosts(now, &overlay.roster));
        hosts.filter(|addr| may_dial(addr.ip(), asker.peer.ip())).take(HOSTS_TO_TRY).collect()
    }

    fn learn_hosts(&self, opening: Opening, theirs: &Block) {
        for addr in theirs.endpoints("X-Try-Ultrapeers").chain(theirs.endpoints("X-Try")).take(HOSTS_TAKEN) {
            self.shared.learn_host(addr, opening);
        }
    }

    fn establish(
        &mut self,
        links: &mut Links,
        Call { id, opening, .. }: Call,
        agreed: &Agreement,
    ) -> Option<Opened> {
        self.forget(id);
        if agreed.we_deflate {
            links.get_mut(id)?.egress.start_deflate(self.shared.config.batch_delay);
        }
        let secret = self.rng.u64(..);
        let (now, terms) = (links.now(), self.terms(&agreed.theirs));
        let neighbour = terms.neighbour(id, now, opening);
        let (role, listens) = (neighbour.role, neighbour.listens);
        self.put_in_service(links.get_mut(id)?, &terms, &neighbour, secret);
        // Another caller may have taken the slot since we checked.
        let replaces = match self.enter_roster(&terms, neighbour) {
            Ok(replaces) => replaces,
            Err(refusal) => {
                links.say_bye(id, ByeCode(refusal.code()), &refusal.to_string());
                return None;
            }
        };

        links.journal.tallies.links_opened += 1;
        links
            .journal
            .log(now, format_args!("linked to {} {} ({})", role.label(), opening.peer, terms.agent()));
        if role != Role::Leaf {
            links.add_peer(id);
            listens.into_iter().for_each(|addr| self.shared.learn_host(addr, opening));
        }
        Some(Opened { replaces, takes_vendor_messages: terms.has("Vendor-Message") })
    }

    fn put_in_service(&self, link: &mut Link, terms: &Terms<'_>, neighbour: &Neighbour, secret: u64) {
        let is_leaf = neighbour.role == Role::Leaf;
        let size = if is_leaf { LinkSize::Leaf } else { LinkSize::Peer };
        link.phase = Phase::Open;
        link.role = neighbour.role;
        link.since = neighbour.since;
        link.agent = terms.agent();
        link.listens = neighbour.listens;
        link.walks = neighbour.walks;
        link.caches_pongs = terms.has("Pong-Caching");
        link.egress.admit(&self.shared.budget, size);
        link.ingress = Ingress::new(neighbour.since, size, terms.they_deflate());
        link.tables.receiver = (is_leaf || terms.last_hop_routing()).then(Default::default);
        link.tables.takes_ours = terms.takes_our_table();
        link.bonchi = neighbour.bonchi.map(|version| BonchiLink::new(version, neighbour.token, secret));
    }

    /// Returns the older link to the same servent that must make way, if there is one.
    fn enter_roster(&self, terms: &Terms<'_>, neighbour: Neighbour) -> Result<Option<LinkId>, Refusal> {
        let mut overlay = self.shared.overlay.lock();
        let replaces = terms.judge(&neighbour, &overlay.roster, self.shared.token)?;
        if let Some(seen_as) = terms.theirs.endpoints("Remote-IP").next() {
            overlay.own_address.vote(neighbour.addr.ip(), seen_as.ip());
        }
        overlay.roster.insert(neighbour);
        self.shared.note_bonchi_links(&overlay.roster);
        Ok(replaces)
    }
}

/// Has the driver shake hands in TLS, to which all that is left of `bytes` belongs.
fn start_tls(links: &mut Links, call: Call, agreed: Option<Agreement>, bytes: &mut &[u8]) {
    let Some(Link { phase: Phase::Handshake(shake), .. }) = links.get_mut(call.id) else { return };
    shake.stage = Stage::Tls(agreed);
    let head = std::mem::take(bytes).to_vec();
    links.journal.emit(Event::StartTls { link: call.id, we_called: call.opening.dial.is_some(), head });
}

/// Ends a call that is not a Gnutella handshake, or hands it to those who serve it.
fn turn_away(links: &mut Links, Call { id, opening, .. }: Call, protocol: Protocol, head: Vec<u8>) {
    match protocol {
        Protocol::Http | Protocol::Giv => {
            links.forget(id, Outcome::Failed);
            links.journal.emit(Event::HandOff { link: id, protocol, peer: opening.peer, head });
        }
        Protocol::ConnectBack => links.close(id, "it only called back"),
        Protocol::Gnutella | Protocol::Garbage => links.close(id, "not a Gnutella handshake"),
    }
}
