//! How a scripted peer introduces itself.

use std::fmt::Display;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};

use filbert::wire::handshake::{self, Block, BlockWriter, StartLine};

use super::{Listener, Peer, answer_in_tls, call_in_tls, connect_from, fresh_ip};

/// Reads one handshake block or HTTP head, and not a byte more. `None` if the stream ends first.
pub fn read_block(stream: &mut impl Read) -> Option<Block> {
    let (mut bytes, mut byte) = (Vec::new(), [0]);
    while !bytes.ends_with(b"\n\n") && !bytes.ends_with(b"\n\r\n") {
        stream.read_exact(&mut byte).ok()?;
        bytes.extend(byte);
    }
    Some(Block::parse(&bytes))
}

/// How a link comes to be inside TLS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tls {
    Upgrade,
    Direct,
}

/// A peer's side of the handshake.
#[derive(Clone, Debug, Default)]
pub struct Script {
    headers: Vec<(String, String)>,
    source: Option<Ipv4Addr>,
    version_04: bool,
    compresses: bool,
    tls: Option<Tls>,
}

impl Script {
    /// A 0.6 peer that announces no role.
    pub fn plain() -> Script {
        Script::default().header("User-Agent", "Scripted/1.0")
    }

    pub fn version_04() -> Script {
        Script { version_04: true, ..Script::default() }
    }

    pub fn ultrapeer() -> Script {
        Script::modern("True")
            .header("X-Ultrapeer-Query-Routing", "0.1")
            .header("X-Degree", 32)
            .header("X-Dynamic-Querying", "0.1")
            .header("X-Ext-Probes", "0.1")
    }

    pub fn leaf() -> Script {
        Script::modern("False")
    }

    fn modern(ultrapeer: &str) -> Script {
        Script::plain()
            .header("X-Ultrapeer", ultrapeer)
            .header("X-Query-Routing", "0.1")
            .header("X-Max-TTL", 4)
            .header("Pong-Caching", "0.1")
            .header("GGEP", "0.5")
            .header("Bye-Packet", "0.1")
    }

    /// Adds a header, or replaces it.
    pub fn header(self, name: &str, value: impl Display) -> Script {
        let mut script = self.without(name);
        script.headers.push((name.to_owned(), value.to_string()));
        script
    }

    pub fn without(mut self, name: &str) -> Script {
        self.headers.retain(|(key, _)| key != name);
        self
    }

    /// Accepts deflate, and compresses if the servent accepts it.
    pub fn deflate(self) -> Script {
        self.header("Accept-Encoding", "deflate").compressing()
    }

    /// Compresses if the servent accepts it, whatever the other direction does.
    pub fn compressing(self) -> Script {
        Script { compresses: true, ..self }
    }

    /// The servent must go along with it.
    pub fn tls(self, tls: Tls) -> Script {
        let script = if tls == Tls::Upgrade { self.header("Upgrade", "TLS/1.0") } else { self };
        Script { tls: Some(tls), ..script }
    }

    /// Calls from this address rather than a fresh one.
    pub fn source(self, ip: Ipv4Addr) -> Script {
        Script { source: Some(ip), ..self }
    }

    /// Calls from the listener's address, and announces its port.
    pub fn listening(self, listener: &Listener) -> Script {
        let SocketAddr::V4(addr) = listener.addr else { panic!("::1 is no address of its own") };
        self.header("Listen-IP", addr).source(*addr.ip())
    }

    /// Calls a servent, and returns once it has the link up.
    #[track_caller]
    pub fn call(&self, addr: SocketAddr) -> Peer {
        let peer = self.try_call(addr).unwrap_or_else(|refusal| panic!("refused: {refusal:?}"));
        peer.sync();
        peer
    }

    /// Calls a servent. The error is its refusal.
    #[track_caller]
    pub fn try_call(&self, addr: SocketAddr) -> Result<Peer, Block> {
        let mut stream = connect_from(self.source.unwrap_or_else(fresh_ip), addr);
        if self.tls == Some(Tls::Direct) {
            stream = call_in_tls(stream);
        }
        let connect = match self.version_04 {
            true => handshake::CONNECT_04.to_vec(),
            false => self.block(handshake::CONNECT).finish(),
        };
        stream.write_all(&connect).unwrap();
        let answer = read_block(&mut stream).expect("an answer to the call");
        match (self.version_04, &answer.start) {
            (true, StartLine::Ok04) => Ok(Peer::start(stream, answer, false)),
            (false, StartLine::Status(200, _)) => {
                let compress = self.agree(BlockWriter::new(handshake::OK), &answer, &mut stream);
                let stream = if self.tls == Some(Tls::Upgrade) { call_in_tls(stream) } else { stream };
                Ok(Peer::start(stream, answer, compress))
            }
            _ => Err(answer),
        }
    }

    /// Answers a servent's call, and returns once it has the link up.
    #[track_caller]
    pub fn answer(&self, stream: TcpStream) -> Peer {
        let peer = self.try_answer(stream).unwrap_or_else(|refusal| panic!("declined: {refusal:?}"));
        peer.sync();
        peer
    }

    /// Answers a servent's call. The error is the block in which it declines after all.
    #[track_caller]
    pub fn try_answer(&self, mut stream: TcpStream) -> Result<Peer, Block> {
        let mut theirs = read_block(&mut stream).expect("a greeting");
        if self.version_04 {
            assert_eq!(theirs.start, StartLine::Connect04);
            stream.write_all(handshake::OK_04).unwrap();
            return Ok(Peer::start(stream, theirs, false));
        }
        assert_eq!(theirs.start, StartLine::Connect);
        let compress = self.agree(self.block(handshake::OK), &theirs, &mut stream);
        let last = read_block(&mut stream).expect("the third block");
        if !matches!(last.start, StartLine::Status(200, _)) {
            return Err(last);
        }
        theirs.extend(last);
        let stream = if self.tls == Some(Tls::Upgrade) { answer_in_tls(stream) } else { stream };
        Ok(Peer::start(stream, theirs, compress))
    }

    /// A start line with this script's headers.
    pub fn block(&self, start_line: &str) -> BlockWriter {
        let mut block = BlockWriter::new(start_line);
        for (name, value) in &self.headers {
            block.header(name, value);
        }
        block
    }

    /// Sends our last block, and tells whether what follows it is compressed.
    fn agree(&self, mut block: BlockWriter, theirs: &Block, stream: &mut TcpStream) -> bool {
        let compress = self.compresses && theirs.lists("Accept-Encoding", "deflate");
        if compress {
            block.header("Content-Encoding", "deflate");
        }
        if self.tls == Some(Tls::Upgrade) {
            block.header("Connection", "Upgrade");
        }
        stream.write_all(&block.finish()).unwrap();
        compress
    }
}
