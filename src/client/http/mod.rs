//! As much of an HTTP client as transfers and host caches need.
//!
//! A library's client won't do: a push reverses who calls, and servents fold their headers.

mod response;
mod stream;
mod url;

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::net::{SocketAddr, TcpStream};
use std::time::Instant;

pub use self::response::{Response, unescape};
use self::stream::Stream;
pub use self::url::{CONNECT_TIMEOUT, Url, look_up, servent_host};
use crate::sys::tcp;
use crate::wire::handshake::{BlockWriter, MAX_HANDSHAKE, block_len};

/// Answers such as `103 Early Hints` that may come before the real one.
const MAX_INTERIM: usize = 8;

/// What is left of a response's body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Body {
    Bytes(u64),
    /// Of the current chunk.
    Chunked(u64),
    UntilClosed,
}

/// Reading yields the body of the last response.
#[derive(Debug)]
pub struct Connection {
    reader: BufReader<Stream>,
    body: Body,
    pub peer: SocketAddr,
}

impl Connection {
    pub fn new(tcp: TcpStream) -> io::Result<Connection> {
        Connection::called(Box::new(tcp))
    }

    /// Over a servent's call to us, which may be inside TLS already.
    pub(super) fn called(call: tcp::Stream) -> io::Result<Connection> {
        Connection::over(Stream::new(call, None)?)
    }

    fn with_tls(tcp: TcpStream, name: &str) -> io::Result<Connection> {
        Connection::over(Stream::new(Box::new(tcp), Some(name))?)
    }

    fn over(stream: Stream) -> io::Result<Connection> {
        Ok(Connection {
            peer: stream.tcp().peer_addr()?,
            reader: BufReader::new(stream),
            body: Body::Bytes(0),
        })
    }

    pub fn socket(&self) -> &TcpStream {
        self.reader.get_ref().tcp()
    }

    /// Reads fail from then on, however steadily bytes trickle in.
    pub fn set_deadline(&mut self, deadline: Option<Instant>) -> io::Result<()> {
        self.reader.get_mut().set_deadline(deadline)
    }

    pub fn ask(&mut self, request: BlockWriter) -> io::Result<Response> {
        self.reader.get_mut().send(&request.finish())?;
        let mut heads = std::iter::repeat_with(|| self.read_head()).take(MAX_INTERIM);
        let last = heads.find(|head| !head.as_ref().is_ok_and(|head| head.code < 200));
        let mut response = last.ok_or_else(|| invalid("it never comes to its answer"))??;
        self.body = match response.content_len() {
            _ if matches!(response.code, 204 | 304) => Body::Bytes(0),
            _ if response.headers.lists("Transfer-Encoding", "chunked") => Body::Chunked(0),
            Some(len) => Body::Bytes(len),
            None => Body::UntilClosed,
        };
        response.keep_alive &= self.body != Body::UntilClosed;
        Ok(response)
    }

    fn read_head(&mut self) -> io::Result<Response> {
        let mut head = Vec::new();
        while block_len(&head, head.len().saturating_sub(1)).is_none() {
            self.read_line(&mut head)?;
        }
        Response::parse(&head)
    }

    /// Passes over the short rest of a body, and says whether another request can follow.
    pub fn finish(&mut self, response: &Response) -> bool {
        const SHORT: u64 = 16 * 1024;
        response.keep_alive && io::copy(&mut self.take(SHORT), &mut io::sink()).is_ok_and(|len| len < SHORT)
    }

    /// Appends a line to `text`, which may not outgrow a head.
    fn read_line(&mut self, text: &mut Vec<u8>) -> io::Result<()> {
        let room = MAX_HANDSHAKE.saturating_sub(text.len());
        match (&mut self.reader).take(room as u64).read_until(b'\n', text)? {
            0 if room == 0 => Err(invalid("its headers have no end")),
            0 => Err(closed_early()),
            _ => Ok(()),
        }
    }

    fn next_chunk(&mut self) -> io::Result<Body> {
        let mut line = Vec::new();
        // The line end that closes the last chunk comes first.
        while line.trim_ascii().is_empty() {
            self.read_line(&mut line)?;
        }
        match httparse::parse_chunk_size(line.trim_ascii_start()) {
            Ok(httparse::Status::Complete((_, 0))) => {
                while !line.ends_with(b"\n\r\n") {
                    self.read_line(&mut line)?;
                }
                Ok(Body::Bytes(0))
            }
            Ok(httparse::Status::Complete((_, len))) => Ok(Body::Chunked(len)),
            _ => Err(invalid("its chunks are malformed")),
        }
    }
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.body == Body::Chunked(0) {
            self.body = self.next_chunk()?;
        }
        let (Body::Bytes(left) | Body::Chunked(left)) = &mut self.body else {
            return self.reader.read(buffer);
        };
        let len = (&mut self.reader).take(*left).read(buffer)?;
        if len == 0 && *left > 0 && !buffer.is_empty() {
            return Err(closed_early());
        }
        *left -= len as u64;
        Ok(len)
    }
}

pub fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why.into())
}

pub fn closed_early() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection early")
}
