//! Opening the listeners.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use mio::net::TcpListener;
use rustix::io::Errno;
use socket2::{Domain, Socket, Type};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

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

/// An IPv4 peer of a dual-stack socket has a mapped address, which nothing else should see.
pub(super) fn canonical(addr: SocketAddr) -> SocketAddr {
    SocketAddr::new(addr.ip().to_canonical(), addr.port())
}
