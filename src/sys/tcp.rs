//! A TCP connection whatever it is wrapped in, and options that not every system has.

use std::fmt::Debug;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsFd;

/// A connection that blocks, in plain text or inside TLS.
pub trait Transport: Read + Write + Debug + Send {
    /// For addresses and options, never for bytes.
    fn tcp(&self) -> &TcpStream;
    /// Ends our sending side.
    fn finish(&mut self) -> io::Result<()>;
}

pub type Stream = Box<dyn Transport>;

impl Transport for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }

    fn finish(&mut self) -> io::Result<()> {
        self.shutdown(Shutdown::Write)
    }
}

/// Asks the kernel to take no more from us while `bytes` of `socket`'s output are unsent
/// (`TCP_NOTSENT_LOWAT`). Without the option the kernel only buffers more.
pub fn limit_unsent(socket: &impl AsFd, bytes: u32) {
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(socket).set_tcp_notsent_lowat(bytes);
    #[cfg(not(target_os = "linux"))]
    let _ = (socket, bytes);
}
