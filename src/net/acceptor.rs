//! Listening, and giving each connection to a worker.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token};
use rustix::io::Errno;
use socket2::{Domain, Socket, Type};

use super::hub::{Hub, canonical};
use super::inbox::Command;
use super::sockets::wait;
use crate::base::bucket::{Allowance, Bucket};
use crate::node::Opening;
use crate::overlay::Spared;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;
/// The wait after an error such as running out of descriptors, which would only repeat at once.
const PAUSE: Duration = Duration::from_millis(20);
const WARNINGS: Allowance = Allowance { per_second: 0.1, burst: 1.0 };

fn listen(addr: SocketAddr, ipv6_only: bool) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(addr), Type::STREAM, None)?;
    if addr.is_ipv6() {
        socket.set_only_v6(ipv6_only)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&addr.into())?;
    socket.listen(BACKLOG)?;
    Ok(TcpListener::from_std(socket.into()))
}

/// Listens on every address. Only "any IPv6 address" beside IPv4 may be missing, as it is on a
/// machine without IPv6.
pub(super) fn listen_on_all(addrs: &[SocketAddr]) -> io::Result<Vec<TcpListener>> {
    let has_ipv4 = addrs.iter().any(SocketAddr::is_ipv4);
    let mut listeners = Vec::new();
    for &addr in addrs {
        let optional = has_ipv4 && addr.is_ipv6() && addr.ip().is_unspecified();
        match listen(addr, has_ipv4) {
            Ok(listener) => listeners.push(listener),
            Err(error)
                if optional
                    && matches!(
                        Errno::from_io_error(&error),
                        Some(Errno::AFNOSUPPORT | Errno::ADDRNOTAVAIL)
                    ) =>
            {
                log::warn!("not listening on {addr}: {error}");
            }
            Err(error) => {
                let remedy = remedy(error.kind());
                return Err(io::Error::new(
                    error.kind(),
                    format!("cannot listen on {addr}: {error}{remedy}"),
                ));
            }
        }
    }
    Ok(listeners)
}

fn remedy(kind: ErrorKind) -> &'static str {
    match kind {
        ErrorKind::AddrInUse => {
            "; if no servent of yours is running already, choose another port with --listen"
        }
        ErrorKind::AddrNotAvailable => {
            "; --listen takes an address of this machine, and --advertise a router's"
        }
        ErrorKind::PermissionDenied => "; choose a port above 1023 with --listen",
        _ => "",
    }
}

pub(super) struct Acceptor {
    hub: Arc<Hub>,
    poll: Poll,
    listeners: Vec<TcpListener>,
    warnings: Bucket,
}

impl Acceptor {
    pub fn new(hub: Arc<Hub>, poll: Poll, mut listeners: Vec<TcpListener>) -> io::Result<Acceptor> {
        for (number, listener) in listeners.iter_mut().enumerate() {
            poll.registry().register(listener, Token(number), Interest::READABLE)?;
        }
        Ok(Acceptor { hub, poll, listeners, warnings: Bucket::default() })
    }

    pub fn run(mut self) {
        let mut events = Events::with_capacity(16);
        let mut timeout = None;
        while !self.hub.is_stopping() {
            wait(&mut self.poll, &mut events, timeout);
            timeout = match self.accept_round() {
                Ok(true) => Some(Duration::ZERO),
                Ok(false) => None,
                Err(error) => {
                    self.make_room(&error);
                    Some(Duration::ZERO)
                }
            };
        }
    }

    /// Takes one connection from each listener, and returns whether there may be more.
    fn accept_round(&self) -> io::Result<bool> {
        let mut more = false;
        for listener in &self.listeners {
            match listener.accept().and_then(|(stream, peer)| Ok((stream.local_addr()?, peer, stream))) {
                Ok((local, peer, stream)) => {
                    // Only a program on this machine can call from the address that it calls.
                    if peer.ip() == local.ip() {
                        self.hub.spare(peer.ip(), Spared::ThisMachine);
                    }
                    let opening = Opening { peer: canonical(peer), local: canonical(local), dial: None };
                    self.hub.assign(stream, opening);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                Err(error)
                    if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
            more = true;
        }
        Ok(more)
    }

    fn make_room(&mut self, error: &io::Error) {
        if self.warnings.try_spend(self.hub.now(), WARNINGS, 1.0) {
            log::warn!("cannot accept connections: {error}");
        }
        for inbox in &self.hub.inboxes {
            inbox.try_command(Command::FreeDescriptors);
        }
        std::thread::sleep(PAUSE);
    }
}
