//! The flood's baseline: a relay that frames queries, steps their TTL and copies them to every other link.
//!
//! It remembers nothing, so it passes duplicates on and cannot route hits. It has no flow control,
//! compression or query routing. What it costs is what the sockets cost.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::TcpListener;
use std::ops::Range;
use std::time::Duration;

use filbert::wire::{Framer, Header, Kind, Pong};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token, Waker};

use super::greeter::{Newcomer, accept};

const ACCEPTOR: Token = Token(usize::MAX);
/// Bytes read from one link in a turn. With more, a turn's copies no longer fit the cache.
const READ_LEN: usize = 16 * 1024;
/// A link with this much unsent misses turns.
const MAX_UNSENT: usize = 8 << 20;

struct Link {
    socket: TcpStream,
    leaf: bool,
    framer: Framer,
    /// Its own part of this turn's batch.
    own: Range<usize>,
    unsent: VecDeque<u8>,
}

/// Relays for ever.
pub fn serve(listener: TcpListener) -> io::Result<()> {
    let mut pong = Vec::new();
    Pong { addr: listener.local_addr()?, files: 0, kibibytes: 0 }.write(&mut pong);
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(1024));
    let newcomers = accept(listener, Waker::new(poll.registry(), ACCEPTOR)?, false);

    let (mut links, mut ultrapeers) = (Vec::<Option<Link>>::new(), Vec::new());
    let (mut ready, mut buffer, mut batch, mut out) = (Vec::new(), vec![0; READ_LEN], Vec::new(), Vec::new());
    loop {
        match poll.poll(&mut events, (!ready.is_empty()).then_some(Duration::ZERO)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        for Newcomer { socket, leaf } in newcomers.try_iter() {
            let mut link =
                Link { socket, leaf, framer: Framer::default(), own: 0..0, unsent: VecDeque::new() };
            let slot = links.iter().position(Option::is_none).unwrap_or(links.len());
            poll.registry().register(
                &mut link.socket,
                Token(slot),
                Interest::READABLE | Interest::WRITABLE,
            )?;
            ultrapeers.retain(|&other| other != slot);
            ultrapeers.extend((!link.leaf).then_some(slot));
            links.resize_with(links.len().max(slot + 1), || None);
            links[slot] = Some(link);
        }
        for event in events.iter().filter(|event| event.token() != ACCEPTOR) {
            if event.is_read_closed() {
                links[event.token().0] = None;
            } else if event.is_readable() {
                ready.push(event.token().0);
            }
        }
        ready.sort_unstable();
        ready.dedup();

        batch.clear();
        ready.retain(|&slot| attempt(&mut links[slot], |link| link.read(&mut buffer, &mut batch, &pong)));
        for &slot in &ultrapeers {
            attempt(&mut links[slot], |link| link.write(&batch, &mut out));
        }
    }
}

/// Does something with a link, and drops the link if that fails.
fn attempt<T: Default>(slot: &mut Option<Link>, action: impl FnOnce(&mut Link) -> io::Result<T>) -> T {
    match slot.as_mut().map(action) {
        Some(Ok(value)) => return value,
        Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {}
        _ => *slot = None,
    }
    T::default()
}

impl Link {
    /// Adds this link's queries to the batch. Says whether it has more.
    fn read(&mut self, buffer: &mut [u8], batch: &mut Vec<u8>, pong: &[u8]) -> io::Result<bool> {
        let (len, first) = (self.socket.read(buffer)?, batch.len());
        let framed = self.framer.feed(&buffer[..len], |frame| {
            let header = frame.header();
            match header.kind {
                Kind::QUERY if header.ttl > 1 => header.relayed().write(batch, frame.payload()),
                // The generator waits for this pong before it starts.
                Kind::PING => {
                    self.unsent.extend(Header::new(header.guid, Kind::PONG, 1).to_bytes(pong.len()));
                    self.unsent.extend(pong);
                }
                _ => {}
            }
        });
        framed.map_err(io::Error::other)?;
        self.own = first..batch.len();
        if self.leaf {
            self.write(&[], &mut Vec::new())?;
        }
        Ok(len == buffer.len())
    }

    /// Sends the other links' queries, in two copies and one write.
    fn write(&mut self, batch: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
        let own = std::mem::take(&mut self.own);
        // All links share `out`, which so stays in the cache.
        out.clear();
        if !self.leaf && self.unsent.len() < MAX_UNSENT {
            out.extend_from_slice(&batch[..own.start]);
            out.extend_from_slice(&batch[own.end..]);
        }
        let (older, newer) = self.unsent.as_slices();
        let result = match (older, &out[..]) {
            ([], []) => return Ok(()),
            ([], out) => self.socket.write(out),
            _ => self.socket.write_vectored(&[older, newer, out].map(IoSlice::new)),
        };
        let written = match result {
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            result => result?,
        };
        let caught_up = written.min(self.unsent.len());
        self.unsent.drain(..caught_up);
        self.unsent.extend(&out[written - caught_up..]);
        Ok(())
    }
}
