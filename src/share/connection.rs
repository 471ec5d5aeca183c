//! An HTTP peer's socket, and how long we wait for that peer.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::Context;
use crate::sys::tcp::Stream;
use crate::wire::handshake::{MAX_HANDSHAKE, block_len};

/// Waiting for a peer spends its patience, and the content that it takes earns some back. So a peer
/// that idles, trickles or asks for nothing can't keep a thread or a slot.
const FIRST_PATIENCE: Duration = Duration::from_secs(15);
const MOST_PATIENCE: Duration = Duration::from_secs(60);
const PATIENCE_PER_BYTE: Duration = Duration::from_millis(1);
/// What a request costs even if it comes at once.
const PATIENCE_PER_REQUEST: Duration = Duration::from_millis(10);
const LINGER: Duration = Duration::from_secs(1);
/// How often a blocked call returns to see whether we have stopped.
const POLL: Duration = Duration::from_millis(500);
/// Writes shrink while the throttle makes them wait, so that a slow upload still flows evenly.
const SMALLEST_WRITE: usize = 1024;
const THROTTLED: Duration = Duration::from_millis(20);

pub struct Connection<'a> {
    context: &'a Context,
    stream: Stream,
    unread: Vec<u8>,
    patience: Duration,
    write_len: usize,
}

impl<'a> Connection<'a> {
    pub fn new(context: &'a Context, stream: Stream, unread: Vec<u8>) -> io::Result<Connection<'a>> {
        let tcp = stream.tcp();
        tcp.set_nonblocking(false)?;
        tcp.set_nodelay(true)?;
        tcp.set_read_timeout(Some(POLL))?;
        tcp.set_write_timeout(Some(POLL))?;
        Ok(Connection { context, stream, unread, patience: FIRST_PATIENCE, write_len: SMALLEST_WRITE })
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.stream.tcp().local_addr()
    }

    /// The next request's head, or `None` if the peer has left. One too long is `InvalidData`.
    pub fn read_head(&mut self) -> io::Result<Option<Vec<u8>>> {
        self.patience = self.patience.saturating_sub(PATIENCE_PER_REQUEST);
        let mut searched = 0;
        loop {
            if let Some(len) = block_len(&self.unread, searched) {
                return Ok(Some(self.unread.drain(..len).collect()));
            }
            searched = self.unread.len();
            if searched > MAX_HANDSHAKE {
                return Err(ErrorKind::InvalidData.into());
            }
            let mut buffer = [0; 2048];
            match self.patiently(|stream| stream.read(&mut buffer))? {
                0 => return Ok(None),
                len => self.unread.extend_from_slice(&buffer[..len]),
            }
        }
    }

    pub fn send_head(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        self.context.network.throttle(bytes.len());
        while !bytes.is_empty() {
            bytes = &bytes[self.patiently(|stream| stream.write(bytes))?..];
        }
        Ok(())
    }

    /// Tells `sent` the length of each write.
    pub fn send_content(&mut self, mut bytes: &[u8], sent: impl Fn(usize)) -> io::Result<()> {
        while !bytes.is_empty() {
            let mut slice;
            (slice, bytes) = bytes.split_at(self.write_len.min(bytes.len()));
            let asked = Instant::now();
            self.context.network.throttle(slice.len());
            self.write_len = if asked.elapsed() < THROTTLED {
                self.write_len.max(slice.len() * 2)
            } else {
                SMALLEST_WRITE.max(slice.len() / 2)
            };
            while !slice.is_empty() {
                let len = self.patiently(|stream| stream.write(slice))?;
                slice = &slice[len..];
                self.patience +=
                    MOST_PATIENCE.saturating_sub(self.patience).min(PATIENCE_PER_BYTE * len as u32);
                self.context.stats.lock().uploaded_bytes += len as u64;
                sent(len);
            }
        }
        Ok(())
    }

    /// Gives the peer this long for its next request, as when it is told to wait in the queue.
    pub fn allow(&mut self, wait: Duration) {
        self.patience = FIRST_PATIENCE + wait;
    }

    /// Closing with input unread would reset the connection, and the peer could lose our answer.
    pub fn close(mut self) -> io::Result<()> {
        self.stream.finish()?;
        self.patience = LINGER;
        while self.patiently(|stream| stream.read(&mut [0; 2048]))? > 0 {}
        Ok(())
    }

    fn patiently(&mut self, mut call: impl FnMut(&mut Stream) -> io::Result<usize>) -> io::Result<usize> {
        while !self.patience.is_zero() && !self.context.is_stopped() {
            let started = Instant::now();
            let result = call(&mut self.stream);
            self.patience = self.patience.saturating_sub(started.elapsed());
            match result {
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                result => return result,
            }
        }
        Err(ErrorKind::TimedOut.into())
    }
}
