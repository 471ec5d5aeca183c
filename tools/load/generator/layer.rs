//! What lies between a link and its socket: TLS, or nothing.

use std::io::{self, ErrorKind, Read, Write};

use filbert::net::Input;
use filbert::net::tls::{Handshake, Scratch, Session};
use mio::net::TcpStream;

pub enum Layer {
    Plain,
    Shaking(Box<Handshake>),
    Tls(Box<Session>),
}

/// A layer on its socket.
pub struct Wire<'a> {
    pub layer: &'a mut Layer,
    pub socket: &'a mut TcpStream,
    pub scratch: &'a mut Scratch,
}

impl Layer {
    /// With `tls` the call opens with TLS, so a relay that has none refuses it.
    pub fn new(tls: bool) -> io::Result<Layer> {
        Ok(if tls {
            Layer::Shaking(Box::new(Handshake::client(Vec::new(), Vec::new())?))
        } else {
            Layer::Plain
        })
    }
}

impl Wire<'_> {
    /// Takes at most `limit` bytes from the socket. Returns how many it took, how many are now in
    /// `buffer`, and whether more may be waiting.
    pub fn read(&mut self, buffer: &mut [u8], limit: usize) -> io::Result<(usize, usize, bool)> {
        self.shake_hands()?;
        let mut socket = self.socket.take(limit as u64);
        let input = match self.layer {
            Layer::Plain => Input::read(&mut socket, buffer)?,
            Layer::Shaking(_) => Input::Nothing,
            Layer::Tls(session) => session.read(&mut socket, buffer, self.scratch)?,
        };
        match input {
            Input::Bytes { len, more } => Ok((limit - socket.limit() as usize, len, more)),
            Input::Nothing => Ok((0, 0, false)),
            Input::End => Err(io::Error::other("closed by the relay")),
        }
    }

    fn shake_hands(&mut self) -> io::Result<()> {
        if let Layer::Shaking(handshake) = self.layer
            && let Some(session) = handshake.advance(self.socket)?
        {
            *self.layer = Layer::Tls(Box::new(session));
        }
        Ok(())
    }
}

impl Write for Wire<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.layer {
            Layer::Plain => self.socket.write(bytes),
            Layer::Shaking(_) => Err(ErrorKind::WouldBlock.into()),
            Layer::Tls(session) => {
                match session.write(self.socket, [bytes, &[]], usize::MAX, self.scratch)? {
                    written if written.blocked => Err(ErrorKind::WouldBlock.into()),
                    written => Ok(written.content),
                }
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
