//! One worker's sockets, and what epoll has told us of each.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::time::Duration;

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Registry, Token};

use crate::base::link_id::LinkId;
use crate::flow::Parts;

/// A signal only ends the wait early. Any other failure means that the poll itself is broken.
pub(super) fn wait(poll: &mut Poll, events: &mut Events, timeout: Option<Duration>) {
    if let Err(error) = poll.poll(events, timeout) {
        assert_eq!(error.kind(), ErrorKind::Interrupted, "epoll failed: {error}");
    }
}

pub(super) struct Socket {
    pub link: LinkId,
    pub stream: TcpStream,
    /// It is in the worker's ready list.
    pub ready: bool,
    /// The peer has closed its side, of which epoll tells us only once.
    pub hung_up: bool,
    /// It takes no bytes until epoll says so.
    pub full: bool,
    /// It is in the worker's list of links that wait for `--max-upload`.
    pub throttled: bool,
}

pub(super) enum Input {
    Bytes { len: usize, more: bool },
    Nothing,
    End,
}

impl Socket {
    /// A short read has emptied a stream socket (see epoll(7)), which saves the read that would
    /// only say so.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Input> {
        match self.stream.read(buffer) {
            Ok(0) => Ok(Input::End),
            Ok(len) => Ok(Input::Bytes { len, more: len == buffer.len() || self.hung_up }),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Input::Nothing),
            Err(error) if error.kind() == ErrorKind::Interrupted => self.read(buffer),
            Err(error) => Err(error),
        }
    }

    /// Writes at most `limit` bytes of `parts`.
    pub fn write(&mut self, parts: Parts<'_>, mut limit: usize) -> io::Result<usize> {
        let slices = parts.map(|part| {
            let part = &part[..part.len().min(limit)];
            limit -= part.len();
            IoSlice::new(part)
        });
        let written = if slices[1].is_empty() {
            self.stream.write(&slices[0])
        } else {
            self.stream.write_vectored(&slices)
        };
        match written {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.full = true;
                Ok(0)
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(0),
            other => other,
        }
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
        self.0[link.slot()] =
            Some(Socket { link, stream, ready: false, hung_up: false, full: true, throttled: false });
        Ok(())
    }

    pub fn by_token(&mut self, token: Token) -> Option<&mut Socket> {
        self.0.get_mut(token.0)?.as_mut()
    }

    pub fn get(&mut self, link: LinkId) -> Option<&mut Socket> {
        self.by_token(Token(link.slot())).filter(|socket| socket.link == link)
    }

    pub fn remove(&mut self, registry: &Registry, link: LinkId) -> Option<TcpStream> {
        let mut socket = self.0.get_mut(link.slot())?.take_if(|socket| socket.link == link)?;
        // This fails only for a socket that is not registered, which is the state that we want.
        let _ = registry.deregister(&mut socket.stream);
        Some(socket.stream)
    }
}
