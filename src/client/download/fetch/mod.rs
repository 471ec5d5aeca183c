//! The thread that fetches from one source.

mod body;
mod line;
mod mesh;
mod pace;
mod redirects;
mod wait;

use std::io::{self, Read};
use std::net::IpAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use self::body::{Assembly, Content, wrong_range};
use self::line::Line;
use self::mesh::Mesh;
use self::wait::{USUAL_PAUSE, Wait};
use super::member::{Fault, Turn};
use super::name;
use super::plan::{MAX_SIZE, SourceId};
use super::source::Source;
use super::swarm::{Swarm, Work};
use super::tree::{Tree, TreeOffer};
use crate::client::http::{Connection, Response};
use crate::client::uplink::{Uplink, Us};
use crate::wire::handshake::BlockWriter;
use crate::wire::transfer::{ByteRanges, HashTree};

/// Requests grow until one takes this long: servents refuse a client that asks too often.
const GOOD_REQUEST: Duration = Duration::from_secs(8);
/// The first is small, since nothing is known yet of the source's honesty.
const FIRST_PIECES: usize = 4;
const MOST_PIECES: usize = 4096;
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
/// Once all pieces are taken, their sources get this long before another fetches some a second time.
const HELP_AFTER: Duration = Duration::from_millis(500);
/// How often a partial source with nothing for us looks whether we have come to lack something.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// After this many answers in a row that only list other ranges, a source counts as busy.
const MOST_MISSES: u32 = 2;
const TREE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Fetcher<'a> {
    swarm: &'a Swarm,
    id: SourceId,
    /// The servent that runs the download, if one does.
    servent: Option<&'a Uplink>,
    line: Line<'a>,
    assembly: Assembly,
    wait: Wait,
    mesh: Mesh,
    request_pieces: usize,
    misses: u32,
}

impl<'a> Fetcher<'a> {
    pub fn new(swarm: &'a Swarm, id: SourceId, source: Source, servent: Option<&'a Uplink>) -> Fetcher<'a> {
        Fetcher {
            swarm,
            id,
            servent,
            line: Line::new(swarm, id, source, servent),
            assembly: Assembly::new(),
            wait: Wait::default(),
            mesh: Mesh::default(),
            request_pieces: FIRST_PIECES,
            misses: 0,
        }
    }

    /// Returns once the source is no longer needed, or has failed.
    pub fn run(mut self) -> Result<(), Fault> {
        let mut may_help = false;
        let mut idle_for = Duration::ZERO;
        while let Some(work) = self.swarm.next_work(self.id, self.request_pieces, may_help) {
            let done = match work {
                Work::Tree(offer) => self.fetch_tree(&offer),
                Work::Pieces(range) => {
                    may_help = false;
                    self.fetch(range, false)
                }
                Work::Help(range) => self.fetch(range, false),
                Work::Scrap(range) => self.fetch(range, true),
                Work::AllTaken => {
                    may_help = self.swarm.pause(self.id, HELP_AFTER);
                    Ok(())
                }
                // Only a request tells us what it has gained meanwhile.
                Work::NotHeld(lacking) if idle_for >= USUAL_PAUSE => {
                    idle_for = Duration::ZERO;
                    self.fetch(lacking, false)
                }
                Work::NotHeld(_) if self.wait.allows(LOOK_EVERY) => {
                    self.await_turn(LOOK_EVERY, "has no part of the file that we lack");
                    idle_for += LOOK_EVERY;
                    Ok(())
                }
                Work::NotHeld(_) => {
                    return Err(io::Error::other("it has no part of the file that we lack").into());
                }
            };
            if let Err(fault) = done {
                self.line.recover(fault)?;
                self.swarm.pause(self.id, RECONNECT_PAUSE);
            }
        }
        Ok(())
    }

    fn fetch(&mut self, claim: Range<u64>, as_scrap: bool) -> Result<(), Fault> {
        let range = self.assembly.rest_of(claim);
        let mut connection = self.line.take()?;
        let started = Instant::now();
        let local_ip = connection.socket().local_addr()?.ip();
        let us = self.servent.and_then(|servent| servent.as_source(local_ip));
        let response = connection.ask(self.request(&range, connection.peer.ip(), us.as_ref()))?;
        self.line.note(&response, &connection);
        self.mesh.learn(self.swarm, &response.headers, connection.peer.ip(), us.as_ref());
        if let Some(location) = response.location() {
            return Ok(self.line.follow(location, &response, connection)?);
        }
        self.note_tree(&response);
        let pause = self.wait.note(&response);
        let held = ByteRanges::available(&response.headers);
        let is_elsewhere =
            held.as_ref().is_some_and(|held| held.within(range.start..range.start + 1).count() == 0);
        self.note_held(&response, held.clone());
        match response.code {
            200 | 206 => {
                let content = Content::of(&response, self.swarm)?;
                if self.assembly.can_take(&content) {
                    self.receive(&response, &content, connection, as_scrap)?;
                    if started.elapsed() < GOOD_REQUEST && content.range.end >= range.end {
                        self.request_pieces = MOST_PIECES.min(self.request_pieces * 2);
                    }
                    return Ok(());
                }
                // LimeWire sends whatever part of the range it has.
                if !is_elsewhere {
                    return Err(wrong_range());
                }
            }
            416 => {
                let stated = response.content_range().1.filter(|size| (1..=MAX_SIZE).contains(size));
                stated.map(|size| self.swarm.agree_on_size(Some(size))).transpose()?;
                if held.is_none() {
                    return Err(response.refusal().into());
                }
            }
            503 if is_elsewhere && self.wait.position().is_none() => {}
            429 | 503 => return self.wait_for_slot(&response, connection, pause),
            _ => return Err(response.refusal().into()),
        }
        self.misses += 1;
        if self.misses > MOST_MISSES {
            return self.wait_for_slot(&response, connection, pause);
        }
        self.line.give_back(connection, &response);
        self.line.prove();
        Ok(())
    }

    fn note_tree(&self, response: &Response) {
        let Some(offer) = TreeOffer::parse(response, self.line.url()) else { return };
        self.swarm.update(|state| {
            state.member(self.id).tree.get_or_insert(offer);
            state.recount();
        });
    }

    fn fetch_tree(&mut self, offer: &TreeOffer) -> Result<(), Fault> {
        let size = self.swarm.state.lock().plan.as_ref().map(|plan| plan.size);
        let message = self.ask_for_tree(offer);
        let tree = message
            .as_ref()
            .ok()
            .zip(size)
            .and_then(|(message, size)| Tree::parse(message, size, offer.root));
        if tree.is_none() {
            log::debug!("{} did not send the tree that it announced", offer.url.host);
        }
        self.swarm.update(|state| {
            state.receive_tree(self.id, tree);
            if let Some(spans) = &state.spans {
                let Swarm { urn, partial, offers, .. } = self.swarm;
                offers.list(*urn, self.swarm.name(state), partial, spans.verified());
            }
        });
        // The file is still worth asking for, whatever became of the tree.
        self.line.prove();
        Ok(message.map(drop)?)
    }

    /// The body of the answer, which is empty if the source refuses.
    fn ask_for_tree(&mut self, offer: &TreeOffer) -> io::Result<Vec<u8>> {
        let mut message = Vec::new();
        if !offer.url.has_origin_of(self.line.url()) {
            return Ok(message);
        }
        let mut connection = self.line.take()?;
        connection.set_deadline(Some(Instant::now() + TREE_TIMEOUT))?;
        let mut request = offer.url.get();
        self.wait.announce(&mut request);
        let response = connection.ask(request)?;
        if response.code == 200 {
            connection.by_ref().take(HashTree::MAX_THEX as u64).read_to_end(&mut message)?;
        }
        connection.set_deadline(None)?;
        self.line.give_back(connection, &response);
        Ok(message)
    }

    fn request(&mut self, range: &Range<u64>, peer: IpAddr, us: Option<&Us>) -> BlockWriter {
        let mut request = self.line.url().get();
        request
            .header("Range", format_args!("bytes={}-{}", range.start, range.end - 1))
            .header("Accept-Encoding", "identity")
            .header("X-Gnutella-Content-URN", self.swarm.urn);
        self.wait.announce(&mut request);
        if self.line.leads_to_servent() {
            let is_offered = self.swarm.offers.find(self.swarm.urn).is_some();
            self.mesh.tell(&self.swarm.state.lock(), self.id, peer, us.filter(|_| is_offered), &mut request);
        }
        request
    }

    /// A source that serves us may list only some of its ranges, and one that refuses lists all.
    fn note_held(&self, response: &Response, listed: Option<ByteRanges>) {
        const MAX_RANGES: usize = 4096;
        let is_served = response.code / 100 == 2;
        let mut state = self.swarm.state.lock();
        let held = &mut state.member(self.id).held;
        *held = match (held.take(), listed) {
            (Some(known), Some(listed)) if is_served && known.iter().len() < MAX_RANGES => {
                Some(known.iter().chain(listed.iter()).collect())
            }
            (_, Some(listed)) => Some(listed),
            (_, None) if is_served && response.headers.get("X-Available").is_none() => None,
            (known, None) => known,
        };
    }

    fn receive(
        &mut self,
        response: &Response,
        content: &Content,
        mut connection: Connection,
        as_scrap: bool,
    ) -> Result<(), Fault> {
        if let Some(name) = name::from_source(response, [&self.line.source().url, self.line.url()]) {
            self.swarm.suggest_name(&name);
        }
        self.swarm.state.lock().member(self.id).turn = None;
        let before = self.assembly.received;
        let read = self.assembly.read(content, &mut connection, (self.swarm, self.id), as_scrap);
        if self.assembly.received > before {
            self.line.prove();
            self.wait.end();
            self.misses = 0;
        }
        if read? {
            self.line.give_back(connection, response);
        } else {
            self.line.close(connection);
        }
        Ok(())
    }

    /// An active queue keeps our place only while the connection stays open.
    fn wait_for_slot(
        &mut self,
        response: &Response,
        connection: Connection,
        pause: Duration,
    ) -> Result<(), Fault> {
        if !self.wait.allows(pause) {
            return Err(Fault::Busy(response.status.clone()));
        }
        self.line.give_back(connection, response);
        self.line.prove();
        let news = match self.wait.position() {
            Some(position) => format!("is busy; we are number {position} in its queue"),
            None => format!("is busy; asking again in {} s", pause.as_secs()),
        };
        self.await_turn(pause, &news);
        Ok(())
    }

    fn await_turn(&self, pause: Duration, news: &str) {
        let turn = Turn { position: self.wait.position() };
        if self.swarm.await_turn(self.id, turn) {
            // A command shows only warnings, and a servent has its list of downloads.
            let level = if self.servent.is_some() { log::Level::Debug } else { log::Level::Warn };
            log::log!(level, "{} {news}", self.line.source().url.host);
        }
        self.swarm.pause(self.id, pause);
    }
}
