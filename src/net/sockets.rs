//! One worker's sockets, and what epoll has told us of each.

use std::io::{self, ErrorKind, IoSlice, Write};
use std::net::Shutdown;
use std::time::Duration;

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Registry, Token};

use super::input::Input;
use super::tls::{self, Handshake, Scratch, Session, Written};
use crate::base::link_id::LinkId;
use crate::flow::Parts;
use crate::sys::tcp::Stream;

/// A signal only ends the wait early. Any other failure means that the poll itself is broken.
pub(super) fn wait(poll: &mut Poll, events: &mut Events, timeout: Option<Duration>) {
    if let Err(error) = poll.poll(events, timeout) {
        assert_eq!(error.kind(), ErrorKind::Interrupted, "epoll failed: {error}");
    }
}

pub(super) struct Socket {
    pub link: LinkId,
    pub stream: TcpStream,
    pub tls: Tls,
    /// It is in the worker's ready list, or in that of the TLS handshakes.
    pub ready: bool,
    /// The peer has closed its side, of which epoll tells us only once.
    pub hung_up: bool,
    /// It takes no bytes until epoll says so.
    pub full: bool,
    /// It is in the worker's list of links that have more to write.
    pub put_off: bool,
}

/// A connection's place in TLS.
pub(super) enum Tls {
    Off,
    Shaking(Box<Handshake>),
    On(Box<Session>),
}

impl Socket {
    pub fn is_shaking(&self) -> bool {
        matches!(self.tls, Tls::Shaking(_))
    }

    /// Takes the TLS handshake as far as it can go, and returns whether that has completed it.
    pub fn shake(&mut self) -> io::Result<bool> {
        let Tls::Shaking(handshake) = &mut self.tls else { return Ok(false) };
        let Some(session) = handshake.advance(&mut self.stream)? else { return Ok(false) };
        self.tls = Tls::On(Box::new(session));
        self.full = false;
        Ok(true)
    }

    pub fn read(&mut self, buffer: &mut [u8], scratch: &mut Scratch) -> io::Result<Input> {
        let input = match &mut self.tls {
            Tls::Off => Input::read(&mut self.stream, buffer)?,
            Tls::Shaking(_) => Input::Nothing,
            Tls::On(session) => session.read(&mut self.stream, buffer, scratch)?,
        };
        Ok(match input {
            Input::Bytes { len, more } => Input::Bytes { len, more: more || self.hung_up },
            other => other,
        })
    }

    /// Writes about `limit` bytes of `parts` at most.
    pub fn write(&mut self, parts: Parts<'_>, limit: usize, scratch: &mut Scratch) -> io::Result<Written> {
        let written = match &mut self.tls {
            Tls::Off => write_plain(&mut self.stream, parts, limit)?,
            Tls::Shaking(_) => Written { blocked: true, ..Written::default() },
            Tls::On(session) => session.write(&mut self.stream, parts, limit, scratch)?,
        };
        self.full = written.blocked;
        Ok(written)
    }

    /// Ends our sending side.
    pub fn finish(&mut self, scratch: &mut Scratch) -> io::Result<()> {
        if let Tls::On(session) = &mut self.tls {
            session.close(&mut self.stream, scratch);
        }
        self.stream.shutdown(Shutdown::Write)
    }

    /// Makes it a connection that blocks, for a thread of its own.
    pub fn into_stream(self) -> io::Result<Stream> {
        let tcp = std::net::TcpStream::from(self.stream);
        tcp.set_nonblocking(false)?;
        Ok(match self.tls {
            Tls::On(session) => Box::new(tls::Stream::new(tcp, *session)),
            Tls::Off | Tls::Shaking(_) => Box::new(tcp),
        })
    }
}

fn write_plain(stream: &mut TcpStream, parts: Parts<'_>, mut limit: usize) -> io::Result<Written> {
    let slices = parts.map(|part| {
        let part = &part[..part.len().min(limit)];
        limit -= part.len();
        IoSlice::new(part)
    });
    match if slices[1].is_empty() { stream.write(&slices[0]) } else { stream.write_vectored(&slices) } {
        Ok(len) => Ok(Written { content: len, wire: len, blocked: false }),
        Err(error) if error.kind() == ErrorKind::WouldBlock => {
            Ok(Written { blocked: true, ..Written::default() })
        }
        Err(error) if error.kind() == ErrorKind::Interrupted => Ok(Written::default()),
        Err(error) => Err(error),
    }
}

/// Indexed like the node's links. A socket's token is its slot.
#[derive(Default)]
pub(super) struct Sockets(Vec<Option<Socket>>);

impl Sockets {
    pub fn insert(&mut self, registry: &Registry, link: LinkId, mut stream: TcpStream) -> io::Result<()> {
        // Writes are gathered per turn already, and an acknowledgement must not wait for more.
        stream.set_nodelay(true)?;
        registry.register(&mut stream, Token(link.slot()), Interest::READABLE | Interest::WRITABLE)?;
        if self.0.len() <= link.slot() {
            self.0.resize_with(link.slot() + 1, || None);
        }
        // It may still be connecting, and epoll's first event says when that is done.
        self.0[link.slot()] = Some(Socket {
            link,
            stream,
            tls: Tls::Off,
            ready: false,
            hung_up: false,
            full: true,
            put_off: false,
        });
        Ok(())
    }

    pub fn by_token(&mut self, token: Token) -> Option<&mut Socket> {
        self.0.get_mut(token.0)?.as_mut()
    }

    pub fn get(&mut self, link: LinkId) -> Option<&mut Socket> {
        self.by_token(Token(link.slot())).filter(|socket| socket.link == link)
    }

    pub fn remove(&mut self, registry: &Registry, link: LinkId) -> Option<Socket> {
        let mut socket = self.0.get_mut(link.slot())?.take_if(|socket| socket.link == link)?;
        // This fails only for a socket that is not registered, which is the state that we want.
        let _ = registry.deregister(&mut socket.stream);
        Some(socket)
    }
}
