//! The text blocks that open a connection.
//!
//! They look like HTTP, but their start lines and folded headers are not what an HTTP parser takes.

use std::fmt::Display;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};

use super::DEFAULT_PORT;

/// The most that a peer may send before its handshake is complete.
pub const MAX_HANDSHAKE: usize = 16 * 1024;

pub const CONNECT: &str = "GNUTELLA CONNECT/0.6";
pub const OK: &str = "GNUTELLA/0.6 200 OK";
pub const CONNECT_04: &[u8] = b"GNUTELLA CONNECT/0.4\n\n";
pub const OK_04: &[u8] = b"GNUTELLA OK\n\n";

/// What a caller wants, going by its first bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Gnutella,
    Http,
    /// A firewalled servent answering a push.
    Giv,
    /// A neighbour showing that we can be reached.
    ConnectBack,
    Garbage,
}

impl Protocol {
    /// `None` until enough has arrived to tell.
    pub fn detect(start: &[u8]) -> Option<Protocol> {
        const OPENINGS: [(&[u8], Protocol); 6] = [
            (b"GNUTELLA CONNECT/", Protocol::Gnutella),
            (b"GET ", Protocol::Http),
            (b"HEAD ", Protocol::Http),
            (b"GIV ", Protocol::Giv),
            (b"\n\n", Protocol::ConnectBack),
            (b"CONNECT BACK", Protocol::ConnectBack),
        ];
        match OPENINGS.iter().find(|(opening, _)| start.starts_with(opening) || opening.starts_with(start)) {
            Some(&(opening, protocol)) => (start.len() >= opening.len()).then_some(protocol),
            None => Some(Protocol::Garbage),
        }
    }
}

/// The first line of a block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StartLine {
    Connect04,
    Ok04,
    /// Version 0.6, or a later one that we answer as 0.6.
    Connect,
    Status(u16, String),
    Other,
}

/// A start line and its headers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub start: StartLine,
    headers: Vec<(String, String)>,
}

/// The length of the block that starts `bytes`, once its empty line has arrived. `searched` is how
/// much of `bytes` an earlier call found no end in, so that a trickle costs no more than a burst.
pub fn block_len(bytes: &[u8], searched: usize) -> Option<usize> {
    let from = searched.saturating_sub(2).min(bytes.len());
    memchr::memchr_iter(b'\n', &bytes[from..]).find_map(|at| match bytes[from + at + 1..] {
        [b'\n', ..] => Some(from + at + 2),
        [b'\r', b'\n', ..] => Some(from + at + 3),
        _ => None,
    })
}

impl Block {
    /// Reads one block. Lines that are no header are passed over.
    pub fn parse(bytes: &[u8]) -> Block {
        let text = String::from_utf8_lossy(bytes);
        let mut lines = text.lines();
        let start = StartLine::parse(lines.next().unwrap_or_default().trim_end());
        let mut headers: Vec<(String, String)> = Vec::new();
        for line in lines {
            if line.starts_with([' ', '\t']) {
                if let Some((_, value)) = headers.last_mut() {
                    value.push(' ');
                    value.push_str(line.trim());
                }
            } else if let Some((name, value)) = line.split_once(':') {
                headers.push((name.trim().to_owned(), value.trim().to_owned()));
            }
        }
        Block { start, headers }
    }

    fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self.headers.iter().filter(move |(key, _)| key.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.trim())
    }

    /// The last value of a header, whatever the case of its name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).last()
    }

    /// A header that is `True` or `False`.
    pub fn flag(&self, name: &str) -> Option<bool> {
        self.get(name)?.to_ascii_lowercase().parse().ok()
    }

    /// The comma-separated items of a header and its repeats.
    pub fn items(&self, name: &str) -> impl Iterator<Item = &str> {
        self.all(name).flat_map(|value| value.split(',')).map(str::trim)
    }

    pub fn lists(&self, name: &str, token: &str) -> bool {
        self.items(name).any(|item| item.eq_ignore_ascii_case(token))
    }

    /// The addresses in a header. Host names and other junk are passed over.
    pub fn endpoints(&self, name: &str) -> impl Iterator<Item = SocketAddr> {
        self.items(name).filter_map(|item| parse_endpoint(item.split_whitespace().next()?))
    }

    /// Adds the headers of the same peer's later block, which override these.
    pub fn extend(&mut self, later: Block) {
        self.headers.extend(later.headers);
    }
}

impl StartLine {
    fn parse(line: &str) -> StartLine {
        if let Some(version) = line.strip_prefix("GNUTELLA CONNECT/") {
            let numbers =
                version.split_once('.').map(|(major, minor)| (major.parse::<u8>(), minor.parse::<u8>()));
            return match numbers {
                Some((Ok(0), Ok(4))) => StartLine::Connect04,
                Some((Ok(major), Ok(minor))) if (major, minor) >= (0, 6) => StartLine::Connect,
                _ => StartLine::Other,
            };
        }
        let mut parts = line.splitn(3, ' ');
        match (parts.next(), parts.next().map(str::parse)) {
            _ if line == "GNUTELLA OK" => StartLine::Ok04,
            (Some(version), Some(Ok(code))) if version.starts_with("GNUTELLA/") => {
                StartLine::Status(code, parts.next().unwrap_or_default().to_owned())
            }
            _ => StartLine::Other,
        }
    }
}

/// Reads `ip:port`, `[ipv6]:port` or a bare address.
pub fn parse_endpoint(text: &str) -> Option<SocketAddr> {
    let bare = || Some(SocketAddr::new(text.trim_matches(['[', ']']).parse::<IpAddr>().ok()?, DEFAULT_PORT));
    let addr = text.parse().ok().or_else(bare)?;
    Some(SocketAddr::new(addr.ip().to_canonical(), addr.port()))
}

/// Builds a block.
pub struct BlockWriter(Vec<u8>);

impl BlockWriter {
    pub fn new(start_line: impl Display) -> BlockWriter {
        BlockWriter(format!("{start_line}\r\n").into_bytes())
    }

    pub fn header(&mut self, name: &str, value: impl Display) -> &mut Self {
        write!(self.0, "{name}: {value}\r\n").expect("a Vec takes any write");
        self
    }

    /// Adds a list of addresses, unless it is empty.
    pub fn endpoints(&mut self, name: &str, addrs: &[SocketAddr]) -> &mut Self {
        let list: Vec<_> = addrs.iter().map(SocketAddr::to_string).collect();
        if list.is_empty() { self } else { self.header(name, list.join(",")) }
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.0.extend_from_slice(b"\r\n");
        self.0
    }
}
