//! One read of a socket that may have nothing.

use std::io::{self, ErrorKind, Read};

/// What one read has brought.
pub enum Input {
    Bytes { len: usize, more: bool },
    Nothing,
    End,
}

impl Input {
    /// A short read has emptied a stream socket (see epoll(7)), which saves the read that would
    /// only say so.
    pub fn read(socket: &mut impl Read, buffer: &mut [u8]) -> io::Result<Input> {
        match socket.read(buffer) {
            Ok(0) => Ok(Input::End),
            Ok(len) => Ok(Input::Bytes { len, more: len == buffer.len() }),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Input::Nothing),
            Err(error) if error.kind() == ErrorKind::Interrupted => Input::read(socket, buffer),
            Err(error) => Err(error),
        }
    }
}
