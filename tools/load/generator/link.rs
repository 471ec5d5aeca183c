//! One connection to the relay, playing the neighbour that its class describes.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use filbert::net::tls::Scratch;
use filbert::wire::handshake::{MAX_HANDSHAKE, block_len};
use filbert::wire::{Bye, Frame, Guid, Header, Kind, Pong};
use mio::net::TcpStream;

use super::dial::{self, Terms};
use super::layer::{Layer, Wire};
use super::line::{InTransit, Modem};
use super::stopwatch::Stopwatch;
use crate::check::{Checker, Place};
use crate::report::class::ClassTotals;
use crate::traffic::codec::{Decoder, Outbox};
use crate::traffic::plan::{Habits, Pongs};
use crate::traffic::script::Script;
use crate::traffic::stamp::Stamp;

pub const BUFFER_LEN: usize = 128 * 1024;

/// What the links of one thread share.
pub struct Context<'p> {
    pub script: Script<'p>,
    pub checker: Checker<'p>,
    pub classes: Vec<ClassTotals>,
    /// Queries that have just arrived, each with the link that is to answer it.
    pub to_answer: Vec<(usize, Stamp)>,
    /// Queries and hits that have arrived, right or wrong, and have yet to be reported.
    pub arrivals: u64,
    /// When the load began. It is `None` while links are being set up.
    pub start: Option<Instant>,
    /// When the relay last sent a piece of its routing table.
    pub last_table: Instant,
    pub rng: fastrand::Rng,
    pub inflated: Box<[u8]>,
    scratch: Scratch,
}

impl<'p> Context<'p> {
    pub fn new(script: Script<'p>, thread: usize) -> Context<'p> {
        Context {
            script,
            checker: Checker::new(script),
            classes: script.plan.classes.iter().map(ClassTotals::new).collect(),
            to_answer: Vec::new(),
            arrivals: 0,
            start: None,
            last_table: Instant::now(),
            rng: fastrand::Rng::with_seed(script.salt.0 ^ thread as u64),
            inflated: vec![0; BUFFER_LEN].into(),
            scratch: Scratch::default(),
        }
    }

    pub fn elapsed(&self, now: Instant) -> Duration {
        self.start.map_or(Duration::ZERO, |start| now.saturating_duration_since(start))
    }
}

enum Stage {
    /// Holds as much of the relay's answer as has come.
    Calling(Vec<u8>),
    /// The pong to this ping will show that the relay has taken the link in, with its table.
    Joining(Guid),
    Joined,
}

pub struct Link<'p> {
    index: usize,
    class: usize,
    habits: &'p Habits,
    pub socket: TcpStream,
    layer: Layer,
    /// What our pongs and hits give as our address. Nobody listens there.
    pub addr: SocketAddr,
    pub terms: Terms,
    pub outbox: Outbox,
    stage: Stage,
    decoder: Decoder,
    modem: Modem,
    /// A slow reader has left bytes in its socket, of which no event will remind it.
    pub behind: bool,
    stopwatch: Stopwatch,
    arriving: InTransit<Vec<u8>>,
    /// Each with the value of `received` that it acknowledges.
    pongs: InTransit<(Guid, u64)>,
    pings: u64,
    next_write: Duration,
    /// Bytes of queries and hits.
    received: u64,
    acknowledged: u64,
}

impl<'p> Link<'p> {
    pub fn new(
        index: usize,
        class: usize,
        habits: &'p Habits,
        socket: TcpStream,
        layer: Layer,
    ) -> io::Result<Self> {
        let mut outbox = if habits.bursts { Outbox::unbounded() } else { Outbox::default() };
        outbox.send_handshake(&dial::greeting(habits));
        Ok(Link {
            index,
            class,
            habits,
            addr: socket.local_addr()?,
            socket,
            layer,
            terms: Terms::default(),
            outbox,
            stage: Stage::Calling(Vec::new()),
            decoder: Decoder::default(),
            modem: Modem::new(Instant::now()),
            behind: false,
            stopwatch: Stopwatch::default(),
            arriving: InTransit::new(),
            pongs: InTransit::new(),
            pings: 0,
            next_write: habits.first_write(index),
            received: 0,
            acknowledged: 0,
        })
    }

    pub fn has_joined(&self) -> bool {
        matches!(self.stage, Stage::Joined)
    }

    /// Reads once and answers any pings. Says whether more may be waiting.
    pub fn read(&mut self, cx: &mut Context<'p>, buffer: &mut [u8]) -> io::Result<bool> {
        let now = Instant::now();
        let slow = self.habits.slow.as_ref().filter(|(_, time)| time.contains(&cx.elapsed(now)));
        let speed = slow.map(|&(speed, _)| speed);
        let limit = speed.map_or(buffer.len(), |speed| self.modem.allowance(now, speed));
        if limit == 0 {
            self.behind = true;
            return Ok(false);
        }
        let mut wire = Wire { layer: &mut self.layer, socket: &mut self.socket, scratch: &mut cx.scratch };
        let (taken, len, more) = wire.read(buffer, limit)?;
        self.behind = self.habits.slow.is_some() && taken == limit;
        if let Some(speed) = speed {
            self.modem.charge(now, speed, taken);
        }
        if cx.start.is_some() && cx.elapsed(now) < cx.script.plan.duration() {
            cx.classes[self.class].wire_bytes += taken as u64;
        }

        let bytes = &buffer[..len];
        if matches!(self.stage, Stage::Calling(_)) {
            self.shake_hands(cx, bytes, now)?;
        } else if self.habits.round_trip.is_zero() {
            self.receive(cx, bytes, now)?;
        } else if len > 0 {
            self.arriving.push(now + self.habits.round_trip / 2, bytes.to_vec());
        }
        if self.send_due_pongs(now) || self.outbox.is_blocked() {
            self.flush(cx, false)?;
        }
        Ok(more)
    }

    fn flush(&mut self, cx: &mut Context<'p>, with_queries: bool) -> io::Result<()> {
        let mut wire = Wire { layer: &mut self.layer, socket: &mut self.socket, scratch: &mut cx.scratch };
        if with_queries { self.outbox.flush(&mut wire) } else { self.outbox.flush_urgent(&mut wire) }
    }

    /// Does what has fallen due, and writes what waits.
    pub fn turn(&mut self, cx: &mut Context<'p>, now: Instant) -> io::Result<()> {
        while let Some(bytes) = self.arriving.pop_arrived(now) {
            self.receive(cx, &bytes, now)?;
        }
        self.send_due_pongs(now);
        let (elapsed, period) = (cx.elapsed(now), self.habits.write_every);
        if let Some(every) = self.habits.pings_every.filter(|_| cx.start.is_some()) {
            let ping = Guid::from_random(cx.rng.u128(..));
            if elapsed < cx.script.plan.duration() && self.stopwatch.start(ping, now, every) {
                Header::new(ping, Kind::PING, 1).write(&mut self.outbox.urgent, &[]);
            }
            cx.classes[self.class].note_pong_wait(self.stopwatch.longest_wait(now));
        }
        if elapsed < self.next_write {
            return self.flush(cx, false);
        }
        while !period.is_zero() && self.next_write <= elapsed {
            self.next_write += period;
        }
        self.flush(cx, true)
    }

    fn shake_hands(&mut self, cx: &mut Context<'p>, bytes: &[u8], now: Instant) -> io::Result<()> {
        let Stage::Calling(answer) = &mut self.stage else { return Ok(()) };
        answer.extend_from_slice(bytes);
        let Some(len) = block_len(answer, answer.len() - bytes.len()) else {
            let endless = answer.len() > MAX_HANDSHAKE;
            return if endless {
                Err(io::Error::other("the answer is no Gnutella handshake"))
            } else {
                Ok(())
            };
        };
        let rest = answer.split_off(len);
        self.terms = Terms::from_answer(self.habits, answer)?;
        self.outbox.send_handshake(&self.terms.confirmation());
        self.decoder = Decoder::new(self.terms.inflate);
        if self.terms.deflate {
            self.outbox.compress(self.habits.stores);
        }
        let totals = &mut cx.classes[self.class];
        totals.connections += 1;
        totals.compressed += u64::from(self.terms.inflate);
        totals.bonchi += u64::from(self.terms.bonchi);

        let mut guid = || Guid::from_random(cx.rng.u128(..));
        if let Some(table) = cx.script.table(self.index) {
            table.write_update(None, &mut self.outbox.urgent, &mut guid);
        }
        let ping = guid();
        Header::new(ping, Kind::PING, 1).write(&mut self.outbox.urgent, &[]);
        self.stage = Stage::Joining(ping);
        self.receive(cx, &rest, now)
    }

    fn receive(&mut self, cx: &mut Context<'p>, bytes: &[u8], now: Instant) -> io::Result<()> {
        let (link, leaf) = (self.index, self.habits.leaf);
        let at = Place { link, class: self.class, leaf, bonchi: self.terms.bonchi, elapsed: cx.elapsed(now) };
        let (mut decoder, mut bye) = (std::mem::take(&mut self.decoder), Ok(()));
        let arrivals = cx.arrivals;
        let plain_len = decoder.feed(bytes, &mut cx.inflated, |frames| {
            loop {
                let unread = frames.0.len();
                cx.arrivals += if leaf { 0 } else { cx.checker.skim(&at, frames) };
                self.received += (unread - frames.0.len()) as u64;
                let Some(frame) = frames.next() else { break };
                let kind = frame.header().kind;
                match kind {
                    Kind::QUERY => {
                        cx.to_answer.extend(cx.checker.query(&at, frame).map(|stamp| (link, stamp)))
                    }
                    Kind::HIT => cx.checker.hit(&at, frame),
                    Kind::BYE => bye = Err(farewell(frame)),
                    Kind::QRP => {
                        cx.last_table = now;
                        cx.classes[self.class].tables += u64::from(ends_table(frame));
                    }
                    _ => self.handle_control(frame.header(), now),
                }
                if kind == Kind::PING && cx.start.is_some() {
                    let for_hosts = frame.header().ttl > 1 && at.elapsed < cx.script.plan.duration();
                    cx.classes[self.class].note_ping(for_hosts.then_some(at.elapsed));
                }
                if matches!(kind, Kind::QUERY | Kind::HIT) {
                    cx.arrivals += 1;
                    self.received += frame.bytes().len() as u64;
                }
            }
        })?;
        self.decoder = decoder;

        let totals = &mut cx.classes[self.class];
        totals.most_unacknowledged = totals.most_unacknowledged.max(self.received - self.acknowledged);
        if cx.start.is_some() && at.elapsed < cx.script.plan.duration() {
            totals.note_arrivals(at.elapsed, cx.arrivals - arrivals);
            totals.plain_bytes += plain_len as u64;
        }
        bye
    }

    fn handle_control(&mut self, header: Header, now: Instant) {
        match header.kind {
            Kind::PONG if matches!(self.stage, Stage::Joining(ping) if ping == header.guid) => {
                self.stage = Stage::Joined;
            }
            Kind::PONG => self.stopwatch.stop(header.guid, now),
            Kind::PING if header.ttl <= 1 && header.hops == 0 => {
                self.pings += 1;
                let (count, delay) = match self.habits.pongs {
                    Pongs::Prompt => (1, Duration::ZERO),
                    Pongs::Late(delay) => (1, delay),
                    Pongs::Erratic if !self.pings.is_multiple_of(3) => (2, Duration::ZERO),
                    Pongs::Erratic | Pongs::Never => return,
                };
                for _ in 0..count {
                    self.pongs.push(now + delay + self.habits.round_trip / 2, (header.guid, self.received));
                }
            }
            _ => {}
        }
    }

    fn send_due_pongs(&mut self, now: Instant) -> bool {
        let mut any = false;
        while let Some((guid, received)) = self.pongs.pop_arrived(now) {
            if let Some(out) = self.outbox.urgent_room() {
                let pong = Pong { addr: self.addr, files: 0, kibibytes: 0 };
                Header::new(guid, Kind::PONG, 1).write_with(out, |out| pong.write(out));
                (self.acknowledged, any) = (received, true);
            }
        }
        any
    }
}

/// Whether this is a patch whose number is the count of pieces.
fn ends_table(frame: Frame<'_>) -> bool {
    matches!(frame.payload(), [1, number, count, ..] if number == count)
}

fn farewell(frame: Frame<'_>) -> io::Error {
    io::Error::other(match Bye::parse(frame.payload()) {
        Ok(bye) => format!("Bye {} {}", bye.code.0, bye.reason.escape_ascii()),
        Err(malformed) => malformed.to_string(),
    })
}
