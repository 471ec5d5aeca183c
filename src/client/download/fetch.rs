//! The thread that fetches from one source.

use std::io::{self, Read};
use std::ops::Range;
use std::time::{Duration, Instant};

use percent_encoding::percent_decode_str;

use super::plan::{MAX_SIZE, PIECE, SourceId};
use super::source::Source;
use super::swarm::{Fault, Swarm};
use crate::client::http::{Connection, Response, Url, closed_early, invalid};
use crate::wire::Sha1Urn;

/// Requests grow until one takes this long: servents refuse a client that asks too often.
const GOOD_REQUEST: Duration = Duration::from_secs(8);
const FIRST_PIECES: usize = 16;
const MOST_PIECES: usize = 4096;
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
const DEFAULT_RETRY_SECONDS: u64 = 30;
/// How long a source may keep telling us to come back.
const LONGEST_BUSY: Duration = Duration::from_secs(600);
const ALTERNATES_PER_ANSWER: usize = 10;

pub struct Fetcher<'a> {
    swarm: &'a Swarm,
    id: SourceId,
    source: Source,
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
                Err(Fault::Io(_)) if self.proven => self.swarm.pause(RECONNECT_PAUSE),
                Err(fault) => {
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
        let mut request = self.source.url.get();
        request
            .header("Range", format_args!("bytes={}-{}", self.position(), claim.end - 1))
            .header("X-Gnutella-Content-URN", self.swarm.urn);
        let started = Instant::now();
        let response = connection.ask(request)?;
        self.learn_from(&response, &connection);
        let at_end = match response.code {
            200 | 206 => self.receive(&response, &mut connection)?,
            429 | 503 => return self.wait_turn(&response, connection),
            416 => {
                self.swarm.agree_on_size(content_range(&response).1.filter(|&size| size <= MAX_SIZE))?;
                return Err(refusal(&response));
            }
            _ => return Err(refusal(&response)),
        };
        if started.elapsed() < GOOD_REQUEST {
            self.request_pieces = MOST_PIECES.min(self.request_pieces * 2);
        }
        self.keep_if(at_end && connection.finish(&response), connection);
        Ok(())
    }

    fn connect(&mut self) -> io::Result<Connection> {
        self.proven = false;
        let connection = self.source.connect()?;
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

    /// Other sources: alternates, or the target of a redirect.
    fn learn_from(&self, response: &Response, connection: &Connection) {
        let alternates = response.headers.endpoints("X-Alt").take(ALTERNATES_PER_ANSWER);
        let location = response.headers.get("Location").filter(|_| response.code / 100 == 3);
        let redirect = location.and_then(|location| self.source.url.join(location));
        for url in alternates.map(|addr| Url::by_hash(addr, self.swarm.urn)).chain(redirect) {
            self.swarm.add(Source::new(url, Some(connection.peer.ip())));
        }
    }

    /// Reads the body. False if it stopped early, because others have sent what comes next.
    fn receive(&mut self, response: &Response, body: &mut Connection) -> Result<bool, Fault> {
        let asked_from = self.position();
        let (range, size) = self.check(response)?;
        if range.start != asked_from {
            self.move_to(range.start);
        }
        self.swarm.suggest_name(&suggested_name(response, &self.source.url));
        while self.position() < range.end {
            let piece_end = size.min(self.offset + PIECE);
            let missing = piece_end.min(range.end) - self.position();
            let read = body.by_ref().take(missing).read_to_end(&mut self.piece);
            if self.position() > asked_from {
                (self.proven, self.busy_for) = (true, Duration::ZERO);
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
            if response.code == 206 { content_range(response) } else { (None, response.content_len()) };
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
        let seconds = response.headers.get("Retry-After").and_then(|seconds| seconds.parse().ok());
        let pause = Duration::from_secs(seconds.unwrap_or(DEFAULT_RETRY_SECONDS).max(1));
        let first = self.busy_for.is_zero();
        self.busy_for = self.busy_for.saturating_add(pause);
        self.proven = self.busy_for <= LONGEST_BUSY;
        if !self.proven {
            return Err(refusal(response));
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

fn refusal(response: &Response) -> Fault {
    io::Error::other(format!("it answered {}", response.status)).into()
}

/// The range and the total in `bytes 0-99/1000`; either may be `*`.
fn content_range(response: &Response) -> (Option<Range<u64>>, Option<u64>) {
    let value = response.headers.get("Content-Range").unwrap_or_default();
    let (range, total) = value
        .trim_start_matches(|c: char| !c.is_ascii_digit() && c != '*')
        .split_once('/')
        .unwrap_or_default();
    let parse =
        |(first, last): (&str, &str)| Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?);
    (range.split_once('-').and_then(parse), total.parse().ok())
}

/// What the source calls the file; empty if it doesn't say.
fn suggested_name(response: &Response, url: &Url) -> String {
    let stated = response.headers.get("Content-Disposition").and_then(|value| {
        let name = value.split_once("filename=")?.1;
        name.strip_prefix('"').map_or_else(|| name.split(';').next(), |quoted| quoted.split('"').next())
    });
    let in_path = Some(url.path.as_str()).filter(|path| !path.contains('?'));
    percent_decode_str(stated.or(in_path).unwrap_or_default()).decode_utf8_lossy().into_owned()
}
