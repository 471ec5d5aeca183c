//! As much of an HTTP client as transfers need.
//!
//! A library's client won't do: a push reverses who calls, and servents fold their headers.

use std::fmt;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs};
use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::overlay::may_dial;
use crate::wire::handshake::{Block, BlockWriter, MAX_HANDSHAKE, block_len, parse_endpoint};
use crate::wire::{DEFAULT_PORT, Sha1Urn, USER_AGENT};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(20);
const HTTP_PORT: u16 = 80;

/// An `http` URL, with nothing in it that could end a line of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    /// Always with a port.
    pub host: String,
    pub path: String,
}

impl Url {
    pub fn by_hash(addr: SocketAddr, urn: Sha1Urn) -> Url {
        Url { host: addr.to_string(), path: format!("/uri-res/N2R?{urn}") }
    }

    pub fn parse(text: &str) -> Option<Url> {
        let (_, rest) = text.split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case("http"))?;
        let (host, path) = rest.find('/').map_or((rest, "/"), |at| rest.split_at(at));
        Url::new(with_port(host, HTTP_PORT), path)
    }

    /// The front page of the servent at `host`.
    pub fn of_servent(host: &str) -> Option<Url> {
        Url::new(servent_host(host), "/")
    }

    /// Where a `Location` header leads from here.
    pub fn join(&self, location: &str) -> Option<Url> {
        if location.starts_with('/') { Url::new(self.host.clone(), location) } else { Url::parse(location) }
    }

    fn new(host: String, path: &str) -> Option<Url> {
        const ESCAPED: &AsciiSet = &CONTROLS.add(b' ');
        let valid = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte));
        valid.then(|| Url { host, path: utf8_percent_encode(path, ESCAPED).to_string() })
    }

    /// The addresses to try. `learnt_from` is the peer that named this URL, unless the user did.
    fn addresses(&self, learnt_from: Option<IpAddr>) -> io::Result<Vec<SocketAddr>> {
        let allowed = |addr: &SocketAddr| learnt_from.is_none_or(|from| may_dial(addr.ip(), from));
        Ok(self.host.to_socket_addrs()?.filter(allowed).collect())
    }

    pub fn dial(&self, learnt_from: Option<IpAddr>) -> io::Result<Connection> {
        let mut failure = io::Error::other("its address is more private than the peer that named it");
        for addr in self.addresses(learnt_from)? {
            match TcpStream::connect_timeout(&addr, CONNECT_TIMEOUT) {
                Ok(stream) => return Connection::new(stream),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    pub fn get(&self) -> BlockWriter {
        let mut request = BlockWriter::new(format_args!("GET {} HTTP/1.1", self.path));
        request.header("Host", &self.host).header("User-Agent", USER_AGENT);
        request
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://{}{}", self.host, self.path)
    }
}

/// `host` with Gnutella's port, unless it names another.
pub fn servent_host(host: &str) -> String {
    parse_endpoint(host).map_or_else(|| with_port(host, DEFAULT_PORT), |addr| addr.to_string())
}

fn with_port(host: &str, port: u16) -> String {
    if host.contains(':') && !host.ends_with(']') { host.to_owned() } else { format!("{host}:{port}") }
}

#[derive(Debug)]
pub struct Response {
    pub code: u16,
    /// The code and its reason.
    pub status: String,
    pub headers: Block,
    pub keep_alive: bool,
}

impl Response {
    pub fn content_len(&self) -> Option<u64> {
        self.headers.get("Content-Length")?.parse().ok()
    }
}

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
    reader: BufReader<TcpStream>,
    body: Body,
    pub peer: SocketAddr,
}

impl Connection {
    pub fn new(stream: TcpStream) -> io::Result<Connection> {
        stream.set_nonblocking(false)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(SILENCE_TIMEOUT))?;
        stream.set_write_timeout(Some(SILENCE_TIMEOUT))?;
        Ok(Connection { peer: stream.peer_addr()?, reader: BufReader::new(stream), body: Body::Bytes(0) })
    }

    pub fn socket(&self) -> &TcpStream {
        self.reader.get_ref()
    }

    pub fn ask(&mut self, request: BlockWriter) -> io::Result<Response> {
        self.reader.get_mut().write_all(&request.finish())?;
        let mut head = Vec::new();
        while block_len(&head, head.len().saturating_sub(1)).is_none() {
            self.read_line(&mut head)?;
        }
        let text = String::from_utf8_lossy(&head);
        let (version, status) = text.lines().next().and_then(|line| line.split_once(' ')).unwrap_or_default();
        let code = status.get(..3).and_then(|code| code.parse().ok()).filter(|_| version.starts_with("HTTP"));
        let code = code.ok_or_else(|| invalid("its answer is not HTTP"))?;
        let headers = Block::parse(&head);
        let keep_alive = !headers.lists("Connection", "close")
            && (version == "HTTP/1.1" || headers.lists("Connection", "keep-alive"));
        let mut response = Response { code, status: status.chars().take(80).collect(), headers, keep_alive };
        self.body = match response.content_len() {
            _ if response.headers.lists("Transfer-Encoding", "chunked") => Body::Chunked(0),
            Some(len) => Body::Bytes(len),
            None => Body::UntilClosed,
        };
        response.keep_alive &= self.body != Body::UntilClosed;
        Ok(response)
    }

    /// Passes over the short rest of a body, and says whether another request can follow.
    pub fn finish(&mut self, response: &Response) -> bool {
        const SHORT: u64 = 16 * 1024;
        response.keep_alive && io::copy(&mut self.take(SHORT), &mut io::sink()).is_ok_and(|len| len < SHORT)
    }

    /// Appends a line to `text`, which may not outgrow a head.
    fn read_line(&mut self, text: &mut Vec<u8>) -> io::Result<()> {
        let room = MAX_HANDSHAKE.saturating_sub(text.len());
        match (&mut self.reader).take(room as u64).read_until(b'\n', text).map_err(name_silence)? {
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
            return self.reader.read(buffer).map_err(name_silence);
        };
        let len = (&mut self.reader).take(*left).read(buffer).map_err(name_silence)?;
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

fn name_silence(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock => io::Error::new(ErrorKind::TimedOut, "it fell silent"),
        _ => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_public_source_cannot_send_us_to_a_private_address() {
        let public = Some([8, 8, 8, 8].into());
        let count = |url, from| Url::parse(url).unwrap().addresses(from).unwrap().len();
        for private in ["http://127.0.0.1:6347/", "http://10.0.0.1/a", "http://[::ffff:127.0.0.1]/"] {
            assert_eq!((count(private, public), count(private, None)), (0, 1), "{private}");
        }
        assert_eq!(count("http://9.9.9.9/", public), 1);
    }

    #[test]
    fn a_url_cannot_add_a_line_to_a_request() {
        assert_eq!(
            Url::parse("HTTP://a/b c\r\nX: ü").unwrap().to_string(),
            "http://a:80/b%20c%0D%0AX:%20%C3%BC"
        );
        assert_eq!(Url::parse("http://a\r\nX:1/"), None);
        assert_eq!(Url::parse("https://a/"), None);
    }
}
