//! Placing the calls that the overlay asks for.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::io::Errno;
use socket2::{Domain, Socket, Type};

use super::hub::Hub;
use super::listeners::canonical;
use crate::node::Opening;
use crate::overlay::{Dial, Outcome};

/// Never blocks: a name is looked up on a thread of its own, at most one for each `--peer`.
pub(super) fn place(hub: &Arc<Hub>, dial: Dial) {
    let placed = match dial {
        Dial::Host(addr, _) | Dial::ConnectBack(addr) => connect(hub, addr, dial),
        Dial::Peer(number) => {
            let hub = hub.clone();
            let call = move || settle(&hub, dial, call_peer(&hub, number));
            std::thread::Builder::new().name("look-up".into()).spawn(call).map(drop)
        }
    };
    settle(hub, dial, placed);
}

fn settle(hub: &Hub, dial: Dial, placed: io::Result<()>) {
    let Err(error) = placed else { return };
    match dial {
        Dial::Peer(number) => log::warn!("cannot call {}: {error}", hub.peer(number).name),
        Dial::Host(addr, _) | Dial::ConnectBack(addr) => log::debug!("cannot call {addr}: {error}"),
    }
    hub.shared.overlay.lock().end_dial(hub.now(), dial, Outcome::Failed);
}

fn call_peer(hub: &Hub, number: usize) -> io::Result<()> {
    let (peer, dial) = (hub.peer(number), Dial::Peer(number));
    let addrs = peer.callable(hub).map_err(io::Error::other)?;
    let mut overlay = hub.shared.overlay.lock();
    // The 0.4 handshake goes to the address that hung up on 0.6.
    let step = usize::from(!overlay.dialler.tries_04(dial));
    let addr =
        addrs[(peer.attempts.fetch_add(step, Ordering::Relaxed) + step).saturating_sub(1) % addrs.len()];
    overlay.dialler.resolved(number, addr);
    drop(overlay);
    connect(hub, addr, dial)
}

fn connect(hub: &Hub, peer: SocketAddr, dial: Dial) -> io::Result<()> {
    if !hub.shared.overlay.lock().reach.allows(peer) {
        return Err(io::Error::other("it is blocked"));
    }
    let socket = Socket::new(Domain::for_address(peer), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    // Calling from the address that we listen on lets the peer see that both are one servent.
    let fits = |ours: &&SocketAddr| {
        ours.is_ipv4() == peer.is_ipv4()
            && !ours.ip().is_unspecified()
            && ours.ip().is_loopback() == peer.ip().is_loopback()
    };
    if let Some(ours) = hub.shared.setup.listening.iter().find(fits) {
        socket.bind(&SocketAddr::new(ours.ip(), 0).into())?;
    }
    match socket.connect(&peer.into()) {
        Err(error) if Errno::from_io_error(&error) != Some(Errno::INPROGRESS) => return Err(error),
        _ => {}
    }
    let stream = mio::net::TcpStream::from_std(socket.into());
    let local = canonical(stream.local_addr()?);
    hub.assign(stream, Opening { peer, local, dial: Some(dial) });
    Ok(())
}
