//! A session on a socket that blocks, for the thread of a transfer.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::ops::Range;

use super::session::{Scratch, Session};
use crate::net::Input;
use crate::sys::tcp::Transport;

/// After a write has timed out, the next must offer the same bytes.
pub(in crate::net) struct Stream {
    tcp: TcpStream,
    session: Session,
    scratch: Scratch,
    buffer: Vec<u8>,
    unread: Range<usize>,
}

impl Stream {
    pub fn new(tcp: TcpStream, session: Session) -> Stream {
        Stream { tcp, session, scratch: Scratch::default(), buffer: Vec::new(), unread: 0..0 }
    }
}

impl Read for Stream {
    /// Part of a record counts as an interruption, so that a peer who trickles can't outstay a deadline.
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() {
            self.buffer.resize(2 * Session::READ_BUFFER, 0);
            match self.session.read(&mut self.tcp, &mut self.buffer, &mut self.scratch)? {
                Input::Bytes { len: 0, .. } => return Err(ErrorKind::Interrupted.into()),
                Input::Bytes { len, .. } => self.unread = 0..len,
                Input::Nothing => return Err(ErrorKind::WouldBlock.into()),
                Input::End => return Ok(0),
            }
        }
        let len = (&self.buffer[self.unread.clone()]).read(out)?;
        self.unread.start += len;
        Ok(len)
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.session.write(&mut self.tcp, [bytes, &[]], usize::MAX, &mut self.scratch)?;
        match written.content {
            0 if written.blocked => Err(ErrorKind::WouldBlock.into()),
            0 if !bytes.is_empty() => Err(ErrorKind::Interrupted.into()),
            len => Ok(len),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Transport for Stream {
    fn tcp(&self) -> &TcpStream {
        &self.tcp
    }

    fn finish(&mut self) -> io::Result<()> {
        self.session.close(&mut self.tcp, &mut self.scratch);
        self.tcp.finish()
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TLS over {:?}", self.tcp)
    }
}
