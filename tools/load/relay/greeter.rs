//! Accepts the links of a baseline relay, one at a time and in the order in which they called.

use std::io::{self, Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use crossbeam_channel::Receiver;
use filbert::wire::handshake::{self, Block, BlockWriter, MAX_HANDSHAKE};
use mio::Waker;
use mio::net::TcpStream;

/// A link that has shaken hands.
pub struct Newcomer {
    pub socket: TcpStream,
    pub leaf: bool,
}

/// With `deflate`, every link is taken to deflate both ways.
pub fn accept(listener: TcpListener, waker: Waker, deflate: bool) -> Receiver<Newcomer> {
    let (accepted, newcomers) = crossbeam_channel::bounded(64);
    std::thread::spawn(move || {
        let mut links = listener.incoming().filter_map(|socket| shake_hands(socket.ok()?, deflate).ok());
        links.try_for_each(|link| accepted.send(link).ok().and_then(|()| waker.wake().ok()))
    });
    newcomers
}

fn shake_hands(mut socket: std::net::TcpStream, deflate: bool) -> io::Result<Newcomer> {
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    socket.set_nodelay(true)?;
    let leaf = read_block(&mut socket)?.flag("X-Ultrapeer") == Some(false);
    let mut answer = BlockWriter::new(handshake::OK);
    if deflate {
        answer.header("Accept-Encoding", "deflate").header("Content-Encoding", "deflate");
    }
    socket.write_all(&answer.finish())?;
    read_block(&mut socket)?;
    socket.set_nonblocking(true)?;
    Ok(Newcomer { socket: TcpStream::from_std(socket), leaf })
}

/// Reads a byte at a time, so as to leave what follows the block in the socket.
fn read_block(socket: &mut impl Read) -> io::Result<Block> {
    let (mut block, mut byte) = (Vec::new(), [0]);
    while !block.ends_with(b"\r\n\r\n") && block.len() < MAX_HANDSHAKE {
        socket.read_exact(&mut byte)?;
        block.extend(byte);
    }
    Ok(Block::parse(&block))
}
