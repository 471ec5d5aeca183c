//! The field load's baseline: a relay that has been told beforehand who gets each query.
//!
//! It inflates, copies, deflates and writes. It reads no words or tables, remembers no GUIDs and has no
//! flow control, so what it costs is what zlib and the sockets cost.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use filbert::wire::{Frame, Header, Kind, Pong};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token, Waker};
use serde::{Deserialize, Serialize};

use super::greeter::{Newcomer, accept};
use crate::traffic::codec::{Decoder, Outbox};
use crate::traffic::deck::Deck;
use crate::traffic::stamp::Salt;

const ACCEPTOR: Token = Token(usize::MAX);
const READ_LEN: usize = 16 * 1024;
/// Batches that are due within this time leave together, which saves waking up for each.
const TIMER_STEP: Duration = Duration::from_millis(5);
/// After this much writing it reads again.
const LONGEST_ROUND: Duration = Duration::from_millis(2);

/// Who gets each query of a deck. Links are numbered in the order in which they call.
#[derive(Serialize, Deserialize)]
pub struct Routes {
    salt: Salt,
    /// Where each query's receivers begin, and where the last one's end.
    bounds: Vec<u32>,
    receivers: Vec<u32>,
}

impl Routes {
    pub fn new(deck: &Deck, salt: Salt) -> Routes {
        let (mut bounds, mut receivers) = (vec![0], Vec::new());
        for card in 0..deck.size() {
            receivers.extend_from_slice(deck.receivers(card));
            bounds.push(receivers.len() as u32);
        }
        Routes { salt, bounds, receivers }
    }

    fn of(&self, query: Header) -> &[u32] {
        let Some(stamp) = self.salt.stamp(query.guid) else { return &[] };
        let card = stamp.sequence() as usize % (self.bounds.len() - 1);
        &self.receivers[self.bounds[card] as usize..self.bounds[card + 1] as usize]
    }
}

struct Link {
    socket: TcpStream,
    decoder: Decoder,
    outbox: Outbox,
    /// It has a place among the batches.
    waiting: bool,
}

struct Floor {
    routes: Routes,
    batch_delay: Duration,
    pong: Pong,
    links: Vec<Link>,
    /// When each link's batch is due, the earliest first.
    batches: VecDeque<(Instant, usize)>,
}

/// Relays for ever. A link that fails is left alone, and the generator reports it.
pub fn serve(listener: TcpListener, routes: Routes, batch_delay: Duration) -> io::Result<()> {
    let pong = Pong { addr: listener.local_addr()?, files: 0, kibibytes: 0 };
    let mut floor = Floor { routes, batch_delay, pong, links: Vec::new(), batches: VecDeque::new() };
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(1024));
    let newcomers = accept(listener, Waker::new(poll.registry(), ACCEPTOR)?, true);
    let (mut ready, mut buffer, mut inflated) = (Vec::new(), vec![0; READ_LEN], vec![0; 4 * READ_LEN]);
    loop {
        let until_batch = floor.batches.front().map(|(due, _)| due.saturating_duration_since(Instant::now()));
        match poll.poll(&mut events, if ready.is_empty() { until_batch } else { Some(Duration::ZERO) }) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        for Newcomer { mut socket, .. } in newcomers.try_iter() {
            poll.registry().register(&mut socket, Token(floor.links.len()), Interest::READABLE)?;
            let mut outbox = Outbox::default();
            outbox.compress(false);
            floor.links.push(Link { socket, decoder: Decoder::new(true), outbox, waiting: false });
        }
        ready.extend(events.iter().filter(|event| event.token() != ACCEPTOR).map(|event| event.token().0));
        ready.sort_unstable();
        ready.dedup();

        let now = Instant::now();
        ready.retain(|&link| floor.read(link, now, &mut buffer, &mut inflated).unwrap_or(false));
        floor.write_batches(now);
    }
}

impl Floor {
    /// Says whether the link has more.
    fn read(
        &mut self,
        from: usize,
        now: Instant,
        buffer: &mut [u8],
        inflated: &mut [u8],
    ) -> io::Result<bool> {
        let len = self.links[from].socket.read(buffer)?;
        let mut decoder = std::mem::take(&mut self.links[from].decoder);
        decoder
            .feed(&buffer[..len], inflated, |frames| frames.for_each(|frame| self.relay(from, frame, now)))?;
        let link = &mut self.links[from];
        link.decoder = decoder;
        link.outbox.flush_urgent(&mut link.socket)?;
        Ok(len == buffer.len())
    }

    fn relay(&mut self, from: usize, frame: Frame<'_>, now: Instant) {
        let header = frame.header();
        if header.kind == Kind::PING {
            // The generator waits for this pong before it starts.
            let out = &mut self.links[from].outbox.urgent;
            Header::new(header.guid, Kind::PONG, 1).write_with(out, |out| self.pong.write(out));
        } else if header.kind == Kind::QUERY {
            for to in self.routes.of(header).iter().map(|&to| to as usize).filter(|&to| to != from) {
                let link = &mut self.links[to];
                if let Some(out) = link.outbox.room() {
                    header.relayed().write(out, frame.payload());
                }
                if !std::mem::replace(&mut link.waiting, true) {
                    self.batches.push_back((now + self.batch_delay, to));
                }
            }
        }
    }

    fn write_batches(&mut self, now: Instant) {
        if self.batches.front().is_none_or(|&(due, _)| due > now) {
            return;
        }
        for _ in 0..self.batches.partition_point(|&(due, _)| due <= now + TIMER_STEP) {
            let Some((_, to)) = self.batches.pop_front() else { return };
            let link = &mut self.links[to];
            link.waiting = link.outbox.flush(&mut link.socket).is_ok() && link.outbox.is_blocked();
            if link.waiting {
                self.batches.push_back((now + self.batch_delay, to));
            }
            // Input that lay unread meanwhile would wait its batch delay on top.
            if now.elapsed() >= LONGEST_ROUND {
                return;
            }
        }
    }
}
