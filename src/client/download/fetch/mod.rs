//! The thread that fetches from one source.

mod redirects;

use std::io::{self, Read};
use std::ops::Range;
use std::time::{Duration, Instant};

use self::redirects::Redirects;
use super::name;
use super::plan::{MAX_SIZE, PIECE, SourceId};
use super::source::Source;
use super::swarm::{Fault, Swarm};
use crate::client::http::{Connection, Response, Url, closed_early, invalid};
use crate::overlay::may_dial;
use crate::wire::Sha1Urn;

/// Requests grow until one takes this long: servents refuse a client that asks too often.
const GOOD_REQUEST: Duration = Duration::from_secs(8);
const FIRST_PIECES: usize = 16;
const MOST_PIECES: usize = 4096;
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
const DEFAULT_RETRY: Duration = Duration::from_secs(30);
/// How long a source may keep telling us to come back.
const LONGEST_BUSY: Duration = Duration::from_secs(600);
const ALTERNATES_PER_ANSWER: usize = 10;

pub struct Fetcher<'a> {
    swarm: &'a Swarm,
    id: SourceId,
    source: Source,
    redirects: Redirects,
    connection: Option<Connection>,
    /// The connection has done its part, so if it breaks, another is worth making.
    proven: bool,
    /// The start of the piece at `offset`, kept from one request to the next.
    piece: Vec<u8>,
    offset: u64,
    request_pieces: usize,
    busy_for: Duration,
}

impl<'a> Fetcher<'a> {
    pub fn new(swarm: &'a Swarm, id: SourceId, source: Source) -> Fetcher<'a> {
        Fetcher {
            swarm,
            id,
            source,
            redirects: Redirects::default(),
            connection: None,
            proven: false,
            piece: Vec::with_capacity(PIECE as usize),
            offset: 0,
            request_pieces: FIRST_PIECES,
            busy_for: Duration::ZERO,
        }
    }

    pub fn run(mut self) {
        while let Some(claim) = self.swarm.claim(self.id, self.request_pieces) {
            match self.fetch(claim) {
                Ok(()) => {}
                Err(Fault::Io(_)) if self.redirects.start_over() || self.proven => {
                    self.swarm.pause(RECONNECT_PAUSE);
                }
                Err(fault) => {
                    let fault = self.with_target(fault);
                    return self.swarm.update(|state| {
                        if state.is_running(self.id) {
                            state.fail(self.id, fault);
                        }
                    });
                }
            }
        }
    }

    fn fetch(&mut self, claim: Range<u64>) -> Result<(), Fault> {
        if claim.start != self.offset {
            self.move_to(claim.start);
        }
        let mut connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        let mut request = self.url().get();
        request
            .header("Range", format_args!("bytes={}-{}", self.position(), claim.end - 1))
            .header("Accept-Encoding", "identity")
            .header("X-Gnutella-Content-URN", self.swarm.urn);
        let started = Instant::now();
        let response = connection.ask(request)?;
        self.learn_from(&response, &connection);
        if let Some(location) = response.location() {
            return self.follow(location, &response, connection);
        }
        let at_end = match response.code {
            200 | 206 => self.receive(&response, &mut connection)?,
            429 | 503 => return self.wait_turn(&response, connection),
            416 => {
                self.swarm.agree_on_size(response.content_range().1.filter(|&size| size <= MAX_SIZE))?;
                return Err(response.refusal().into());
            }
            _ => return Err(response.refusal().into()),
        };
        if started.elapsed() < GOOD_REQUEST {
            self.request_pieces = MOST_PIECES.min(self.request_pieces * 2);
        }
        self.keep_if(at_end && connection.finish(&response), connection);
        Ok(())
    }

    /// The source's own URL, or the one that it has redirected us to.
    fn url(&self) -> &Url {
        self.redirects.target().map_or(&self.source.url, |(url, _)| url)
    }

    fn follow(
        &mut self,
        location: &str,
        response: &Response,
        mut connection: Connection,
    ) -> Result<(), Fault> {
        let asked = self.url().clone();
        self.proven = false;
        self.redirects.follow(&asked, location, connection.peer.ip())?;
        self.keep_if(self.url().has_origin_of(&asked) && connection.finish(response), connection);
        Ok(())
    }

    fn with_target(&self, fault: Fault) -> Fault {
        match (fault, self.redirects.target()) {
            (Fault::Io(error), Some((url, _))) => {
                io::Error::new(error.kind(), format!("after its redirect to {}, {error}", url.host)).into()
            }
            (fault, _) => fault,
        }
    }

    fn connect(&mut self) -> io::Result<Connection> {
        self.proven = false;
        let connection = match self.redirects.target() {
            Some((url, named_by)) => url.dial(|addr| may_dial(addr.ip(), named_by))?,
            None => self.source.connect()?,
        };
        let mut state = self.swarm.state.lock();
        if !state.is_running(self.id) {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        state.member(self.id).socket = Some(connection.socket().try_clone()?);
        Ok(connection)
    }

    fn keep_if(&mut self, reusable: bool, connection: Connection) {
        if reusable {
            self.connection = Some(connection);
        } else {
            self.swarm.state.lock().member(self.id).socket = None;
        }
    }

    fn learn_from(&self, response: &Response, connection: &Connection) {
        for addr in response.headers.endpoints("X-Alt").take(ALTERNATES_PER_ANSWER) {
            self.swarm.add(Source::new(Url::by_hash(addr, self.swarm.urn), Some(connection.peer.ip())));
        }
    }

    /// Reads the body. False if it stopped early, because others have sent what comes next.
    fn receive(&mut self, response: &Response, body: &mut Connection) -> Result<bool, Fault> {
        let asked_from = self.position();
        let (range, size) = self.check(response)?;
        if range.start != asked_from {
            self.move_to(range.start);
        }
        self.swarm
            .suggest_name(&name::from_source(response, [&self.source.url, self.url()]).unwrap_or_default());
        while self.position() < range.end {
            let piece_end = size.min(self.offset + PIECE);
            let missing = piece_end.min(range.end) - self.position();
            let read = body.by_ref().take(missing).read_to_end(&mut self.piece);
            if self.position() > asked_from {
                self.proven = true;
                self.busy_for = Duration::ZERO;
                self.redirects.note_progress();
            }
            if (read? as u64) < missing {
                return Err(closed_early().into());
            }
            if self.position() == piece_end {
                let next_is_wanted =
                    self.swarm.store(self.id, (self.offset / PIECE) as usize, &self.piece)?;
                self.move_to(piece_end);
                // A server that knows no ranges would only start over.
                if !next_is_wanted && response.code == 206 && piece_end > asked_from {
                    break;
                }
            }
        }
        Ok(self.position() == range.end)
    }

    /// The bytes that a response carries, and the file's size. A source may send less than we asked
    /// for, or start at an earlier piece.
    fn check(&self, response: &Response) -> Result<(Range<u64>, u64), Fault> {
        let mut urns = response.headers.items("X-Gnutella-Content-URN").filter_map(|urn| urn.parse().ok());
        if urns.any(|urn: Sha1Urn| urn != self.swarm.urn) {
            return Err(invalid("it offers another file").into());
        }
        let (range, stated) =
            if response.code == 206 { response.content_range() } else { (None, response.content_len()) };
        if let Some(size) = stated.filter(|size| !(1..=MAX_SIZE).contains(size)) {
            return Err(invalid(format!("it says that the file has {size} bytes")).into());
        }
        let size = self.swarm.agree_on_size(stated)?;
        let from = self.position();
        let usable = |range: &Range<u64>| {
            range.contains(&from)
                && range.end <= size
                && (range.start == from || range.start.is_multiple_of(PIECE))
        };
        let range = if response.code == 206 { range } else { Some(0..size) };
        Ok((range.filter(usable).ok_or_else(|| invalid("it sent a range that we did not ask for"))?, size))
    }

    fn wait_turn(&mut self, response: &Response, mut connection: Connection) -> Result<(), Fault> {
        let pause = response.retry_after().unwrap_or(DEFAULT_RETRY).max(Duration::from_secs(1));
        let first = self.busy_for.is_zero();
        self.busy_for = self.busy_for.saturating_add(pause);
        self.proven = self.busy_for <= LONGEST_BUSY;
        if !self.proven {
            return Err(response.refusal().into());
        }
        if first {
            log::warn!("{} is busy; asking again in {} s", self.source.url.host, pause.as_secs());
        }
        self.keep_if(connection.finish(response), connection);
        self.swarm.update(|state| state.withdraw(self.id));
        self.swarm.pause(pause);
        Ok(())
    }

    fn position(&self) -> u64 {
        self.offset + self.piece.len() as u64
    }

    fn move_to(&mut self, offset: u64) {
        self.offset = offset;
        self.piece.clear();
    }
}
