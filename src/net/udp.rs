//! The UDP sockets, one beside each listener. Peers take a datagram's source port for our TCP
//! port, so every datagram leaves by one of these.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use crossbeam_channel::{Receiver, Sender, bounded};
use mio::net::TcpListener;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use socket2::{Domain, Socket, Type};

use super::listeners::{canonical, listen_on_all};
use crate::base::bucket::{Allowance, Bucket};
use crate::base::tick::Tick;

pub(super) const DATAGRAMS: Token = Token(usize::MAX - 1);
/// LimeWire reads no more either. A longer datagram is cut, and then fails its length test.
const MAX_DATAGRAM: usize = 2048;
/// How many datagrams are read. The kernel drops the rest of a flood, which costs the links nothing.
const READING: Allowance = Allowance { per_second: 20_000.0, burst: 64.0 };
/// The DHT's datagrams that wait for its thread. More are dropped.
const WAITING_FOR_DHT: usize = 256;
/// How many ports to try for port 0, since the one that is free for TCP may be taken for UDP.
const PORT_ATTEMPTS: usize = 8;

/// A datagram of type 0x44, unchecked. Its source address proves nothing.
#[derive(Clone, Debug)]
pub struct DhtDatagram {
    pub from: SocketAddr,
    pub bytes: Vec<u8>,
}

pub(super) struct UdpPort {
    /// Each with its address. Empty if UDP is off.
    sockets: Vec<(SocketAddr, UdpSocket)>,
    dht: (Sender<DhtDatagram>, Receiver<DhtDatagram>),
}

/// Listens for TCP, and if `udp` is set for UDP on the same ports. A servent whose UDP port is
/// taken goes on without UDP.
pub(super) fn listen(addrs: &[SocketAddr], udp: bool) -> io::Result<(Vec<TcpListener>, UdpPort)> {
    let mut attempts = if addrs.iter().any(|addr| addr.port() == 0) { PORT_ATTEMPTS } else { 1 };
    loop {
        let listeners = listen_on_all(addrs)?;
        attempts -= 1;
        let sockets = match listeners.iter().filter(|_| udp).map(bind_beside).collect() {
            Ok(sockets) => sockets,
            Err(_) if attempts > 0 => continue,
            Err(error) => {
                log::warn!("going on without UDP: {error}");
                Vec::new()
            }
        };
        return Ok((listeners, UdpPort { sockets, dht: bounded(WAITING_FOR_DHT) }));
    }
}

fn bind_beside(listener: &TcpListener) -> io::Result<(SocketAddr, UdpSocket)> {
    let addr = listener.local_addr()?;
    let socket = Socket::new(Domain::for_address(addr), Type::DGRAM, None)?;
    if addr.is_ipv6() {
        socket.set_only_v6(socket2::SockRef::from(listener).only_v6()?)?;
    }
    socket.set_nonblocking(true)?;
    let named = |error: io::Error| io::Error::new(error.kind(), format!("cannot bind {addr}: {error}"));
    socket.bind(&addr.into()).map_err(named)?;
    Ok((addr, socket.into()))
}

impl UdpPort {
    pub fn is_open(&self) -> bool {
        !self.sockets.is_empty()
    }

    pub fn register(&self, registry: &Registry) -> io::Result<()> {
        self.sockets.iter().try_for_each(|(_, socket)| {
            registry.register(&mut SourceFd(&socket.as_raw_fd()), DATAGRAMS, Interest::READABLE)
        })
    }

    /// Never blocks, and returns whether the kernel took the datagram.
    pub fn send(&self, to: SocketAddr, bytes: &[u8]) -> bool {
        let misfit = |(ours, _): &&(SocketAddr, UdpSocket)| {
            let other_scope = !ours.ip().is_unspecified() && ours.ip().is_loopback() != to.ip().is_loopback();
            (ours.is_ipv4() != to.is_ipv4(), other_scope)
        };
        let Some((ours, socket)) = self.sockets.iter().min_by_key(misfit) else { return false };
        let to = match to {
            SocketAddr::V4(to) if ours.is_ipv6() => (to.ip().to_ipv6_mapped(), to.port()).into(),
            to => to,
        };
        socket.send_to(bytes, to).is_ok()
    }

    pub fn for_dht(&self) -> &Receiver<DhtDatagram> {
        &self.dht.1
    }

    pub fn pass_to_dht(&self, from: SocketAddr, bytes: &[u8]) {
        if !self.dht.0.is_full() {
            let _ = self.dht.0.try_send(DhtDatagram { from, bytes: bytes.to_vec() });
        }
    }
}

/// Reads the sockets, for the first worker.
pub(super) struct UdpReader {
    /// Epoll has said that there is something to read, which it says only once.
    pub ready: bool,
    read: Bucket,
    buffer: Box<[u8; MAX_DATAGRAM]>,
}

impl UdpReader {
    pub fn new() -> UdpReader {
        UdpReader { ready: false, read: Bucket::default(), buffer: Box::new([0; MAX_DATAGRAM]) }
    }

    /// Hands over one turn's worth of datagrams, taking from each socket in turn.
    pub fn read(&mut self, now: Tick, port: &UdpPort, mut take: impl FnMut(SocketAddr, &[u8])) {
        while self.ready && self.read.left(now, READING) >= 1.0 {
            self.ready = false;
            for (_, socket) in &port.sockets {
                match socket.recv_from(&mut self.buffer[..]) {
                    Ok((len, from)) => take(canonical(from), &self.buffer[..len]),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                    // Some systems report here that an earlier datagram of ours was refused.
                    Err(_) => {}
                }
                self.read.spend(1.0);
                self.ready = true;
            }
        }
    }
}
