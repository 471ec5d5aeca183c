//! Calling a relay: the socket, and our side of the handshake.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};

use filbert::wire::handshake::{self, Block, BlockWriter, StartLine};
use mio::net::TcpStream;
use socket2::{Domain, Socket, Type};

use crate::traffic::plan::Habits;

pub const BONCHI_HEADER: &str = "X-Filbert-Bonchi";

/// Starts a call. On loopback each `number` calls from its own address, since servents limit and
/// ban by address.
pub fn connect(relay: SocketAddr, number: u32) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(relay), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_tcp_nodelay(true)?;
    if relay.is_ipv4() && relay.ip().is_loopback() {
        let digit = |place: u32| (number / 250u32.pow(place) % 250 + 1) as u8;
        let source = SocketAddr::from((Ipv4Addr::new(127, digit(2), digit(1), digit(0)), 0));
        match socket.bind(&source.into()) {
            // Some systems have 127.0.0.1 alone.
            Err(error) if error.kind() != ErrorKind::AddrNotAvailable => return Err(error),
            _ => {}
        }
    }
    match socket.connect(&relay.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(TcpStream::from_std(socket.into())),
    }
}

/// The first block.
pub fn greeting(habits: &Habits) -> Vec<u8> {
    let mut block = BlockWriter::new(handshake::CONNECT);
    block
        .header("User-Agent", concat!("filbert-load/", env!("CARGO_PKG_VERSION")))
        .header("X-Ultrapeer", if habits.leaf { "False" } else { "True" })
        .header("X-Query-Routing", "0.1")
        .header("X-Degree", 32)
        .header("X-Max-TTL", 4)
        .header("X-Dynamic-Querying", "0.1")
        .header("Pong-Caching", "0.1")
        .header("GGEP", "0.5")
        .header("Bye-Packet", "0.1");
    if habits.compress {
        block.header("Accept-Encoding", "deflate");
    }
    if !habits.leaf && !habits.tables.is_empty() {
        block.header("X-Ultrapeer-Query-Routing", "0.1");
    }
    if habits.bonchi {
        block.header(BONCHI_HEADER, "0.1");
    }
    block.finish()
}

/// What the relay agreed to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Terms {
    pub inflate: bool,
    pub deflate: bool,
    pub bonchi: bool,
}

impl Terms {
    /// Reads the second block.
    pub fn from_answer(habits: &Habits, answer: &[u8]) -> io::Result<Terms> {
        let answer = Block::parse(answer);
        match &answer.start {
            StartLine::Status(200, _) => Ok(Terms {
                inflate: answer.lists("Content-Encoding", "deflate"),
                deflate: habits.compress && answer.lists("Accept-Encoding", "deflate"),
                bonchi: habits.bonchi && answer.get(BONCHI_HEADER).is_some(),
            }),
            StartLine::Status(code, reason) => {
                Err(io::Error::other(format!("refused with {code} {}", reason.escape_debug())))
            }
            _ => Err(io::Error::other("the answer is no Gnutella handshake")),
        }
    }

    /// The third block.
    pub fn confirmation(self) -> Vec<u8> {
        let mut block = BlockWriter::new(handshake::OK);
        if self.deflate {
            block.header("Content-Encoding", "deflate");
        }
        block.finish()
    }
}
