//! What the loopback tests share: the real binary as a child process, and scripted peers.
//!
//! Declare it as `pub mod support;`, so that the parts a test binary leaves unused are no warning.

mod handshake;
mod message;
mod peer;
mod servent;
mod tls;

use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

pub use handshake::{Script, Tls, read_block};
pub use message::{MARKER, Message, fresh_guid, table_of};
pub use peer::{Peer, settle};
pub use servent::{Servent, filbert, http};
pub use tls::{Certified, answer_in_tls, call_in_tls, tls_hello};

/// How long a test waits for something that must happen. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// Calls `probe` until it gives a value. Panics, naming `what`, once [`PATIENCE`] is spent.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep((start.elapsed() / 4).clamp(Duration::from_millis(2), Duration::from_millis(100)));
    }
}

/// A loopback address that nothing else in this process uses.
pub fn fresh_ip() -> Ipv4Addr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let n = NEXT.fetch_add(1, Ordering::Relaxed);
    Ipv4Addr::new(127, 1 + (n / 250 / 250) as u8, (n / 250 % 250) as u8, 1 + (n % 250) as u8)
}

/// Connects from `source`, or from `::1` to an IPv6 address. Reads give up after [`PATIENCE`].
pub fn connect_from(source: Ipv4Addr, addr: SocketAddr) -> TcpStream {
    assert!(addr.ip().is_loopback(), "tests stay on loopback, unlike {addr}");
    let socket = Socket::new(Domain::for_address(addr), Type::STREAM, None).unwrap();
    if addr.is_ipv4() {
        socket.bind(&SocketAddr::from((source, 0)).into()).unwrap();
    }
    socket.connect(&addr.into()).unwrap_or_else(|error| panic!("cannot connect to {addr}: {error}"));
    patient(socket.into())
}

/// Connects from an address of its own.
pub fn connect(addr: SocketAddr) -> TcpStream {
    connect_from(fresh_ip(), addr)
}

fn patient(stream: TcpStream) -> TcpStream {
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// A port for the servent to call.
pub struct Listener {
    socket: TcpListener,
    pub addr: SocketAddr,
}

impl Listener {
    /// Listens on a loopback address of its own.
    pub fn fresh() -> Listener {
        Listener::on((fresh_ip(), 0).into())
    }

    pub fn on(addr: SocketAddr) -> Listener {
        let socket = TcpListener::bind(addr).unwrap();
        socket.set_nonblocking(true).unwrap();
        Listener { addr: socket.local_addr().unwrap(), socket }
    }

    /// Waits for the next call.
    #[track_caller]
    pub fn accept(&self) -> TcpStream {
        eventually(&format!("a call to {}", self.addr), || self.try_accept())
    }

    /// The next call, if one is waiting.
    pub fn try_accept(&self) -> Option<TcpStream> {
        let (stream, _) = self.socket.accept().ok()?;
        stream.set_nonblocking(false).unwrap();
        Some(patient(stream))
    }
}
