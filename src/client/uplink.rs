//! A place on the network from which to search and push: a running servent, or a passing leaf.

use std::io::{ErrorKind, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use super::Found;
use super::question::Question;
use crate::net::{Relay, from_this_machine};
use crate::overlay::{Access, is_host};
use crate::sys::tcp::Stream;
use crate::wire::handshake::block_len;
use crate::wire::transfer::Firewalled;
use crate::wire::{Responder, ServentId};

const GIV_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_GIV: usize = 2048;
/// As many as we answer another servent with.
const MAX_OWN_FILES: usize = 50;
/// Calls whose GIV line is being read, each by a thread. More are closed.
const MAX_UNREAD_GIVS: usize = 16;

/// A relay, and the pushes sent through it that wait for their calls.
#[derive(Clone)]
pub struct Uplink {
    relay: Relay,
    calls: Arc<Calls>,
}

/// Our own servent, as the mesh names it.
pub struct Us {
    pub servent: ServentId,
    pub addr: SocketAddr,
    /// How to push us, unless we can be called.
    pub firewalled: Option<Firewalled>,
}

/// The calls that pushes have asked for.
#[derive(Default)]
pub struct Calls {
    /// Oldest first. A call from a servent serves any download that waits for that servent.
    awaited: Mutex<Vec<(ServentId, Sender<Stream>)>>,
    unread: AtomicUsize,
}

impl Uplink {
    pub fn new(relay: Relay) -> Uplink {
        Uplink { relay, calls: Arc::default() }
    }

    pub fn relay(&self) -> &Relay {
        &self.relay
    }

    /// Whoever reads the relay's hand-offs must bring each GIV here.
    pub fn calls(&self) -> &Arc<Calls> {
        &self.calls
    }

    /// How a host that we reach from `local_ip` can fetch from us.
    pub(super) fn as_source(&self, local_ip: IpAddr) -> Option<Us> {
        let addr = self.address_at(local_ip)?;
        Some(Us { servent: self.relay.servent_id(), addr, firewalled: self.relay.as_firewalled() })
    }

    /// Whether we know that others can't call the relay.
    pub fn is_firewalled(&self) -> bool {
        self.relay.reachable().tcp == Access::Firewalled
    }

    /// Where to call the relay, for a host that we reach from `local_ip`.
    pub fn address_at(&self, local_ip: IpAddr) -> Option<SocketAddr> {
        let of_family = self.relay.local_addrs().iter().filter(|addr| addr.is_ipv4() == local_ip.is_ipv4());
        let mut listening =
            *of_family.max_by_key(|addr| addr.ip().is_unspecified() || addr.ip() == local_ip)?;
        if listening.ip().is_unspecified() {
            listening.set_ip(local_ip);
        }
        Some(self.relay.advertised_addr(listening))
    }

    /// The relay's own answer to a question, which no query brings back to it.
    pub(super) fn own_files(&self, question: &Question) -> Vec<Found> {
        let Some(addr) = self.relay.local_addrs().first().map(|&addr| from_this_machine(addr)) else {
            return Vec::new();
        };
        let responder =
            Responder { addr, servent: self.relay.servent_id(), speed_kbps: 0, needs_push: false };
        let mut files = Vec::new();
        self.relay.catalog().answer(question.folded(), question.urn, MAX_OWN_FILES, |offer| {
            let mut hit = Vec::new();
            responder.write_offers(&mut hit, &[offer], &[]);
            files.extend(Found::all_in(&hit, addr.ip()));
        });
        files
    }

    /// Whether `host` is blocked, or off loopback while the relay listens on loopback alone. It
    /// may look up a name.
    pub fn shuns(&self, host: &str) -> bool {
        let is_shunned =
            |addr: SocketAddr| is_host(addr) && !self.relay.may_call(addr, Ipv4Addr::LOCALHOST.into());
        host.to_socket_addrs().is_ok_and(|mut addrs| addrs.any(is_shunned))
    }
}

/// A wait for one servent's call, which ends when this is dropped.
pub struct Awaited {
    calls: Arc<Calls>,
    sender: Sender<Stream>,
    call: Receiver<Stream>,
}

impl Awaited {
    pub fn wait(&self, time: Duration) -> Option<Stream> {
        self.call.recv_timeout(time).ok()
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        self.calls.awaited.lock().retain(|(_, other)| !other.same_channel(&self.sender));
    }
}

impl Calls {
    /// To be called before the push is sent.
    pub fn expect(self: &Arc<Calls>, servent: ServentId) -> Awaited {
        let (sender, call) = crossbeam_channel::bounded(1);
        self.awaited.lock().push((servent, sender.clone()));
        Awaited { calls: self.clone(), sender, call }
    }

    /// Gives a call that began with `GIV` to whoever awaits that servent, or closes it. It does
    /// not block.
    pub fn take(self: &Arc<Calls>, mut stream: Stream, head: Vec<u8>) {
        let count_in = |unread| (unread < MAX_UNREAD_GIVS).then_some(unread + 1);
        if self.awaited.lock().is_empty()
            || self.unread.fetch_update(Ordering::Relaxed, Ordering::Relaxed, count_in).is_err()
        {
            return;
        }
        let calls = self.clone();
        let reader = thread::Builder::new().name("giv".into()).spawn(move || {
            if let Some(servent) = read_giv(&mut stream, head) {
                calls.hand_over(servent, stream);
            }
            calls.unread.fetch_sub(1, Ordering::Relaxed);
        });
        if reader.is_err() {
            self.unread.fetch_sub(1, Ordering::Relaxed);
        }
    }

    fn hand_over(&self, servent: ServentId, stream: Stream) {
        let mut awaited = self.awaited.lock();
        if let Some(at) = awaited.iter().position(|&(wanted, _)| wanted == servent) {
            // The waiter may just have given up.
            let _ = awaited.remove(at).1.send(stream);
        }
    }
}

/// Only the id counts: the index and the name are often dummies.
fn read_giv(stream: &mut Stream, mut giv: Vec<u8>) -> Option<ServentId> {
    let deadline = Instant::now() + GIV_TIMEOUT;
    while block_len(&giv, 0).is_none() {
        stream.tcp().set_read_timeout(Some(deadline.checked_duration_since(Instant::now())?)).ok()?;
        let mut buffer = [0; 512];
        let len = match stream.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            read => read.ok().filter(|&len| len > 0 && giv.len() < MAX_GIV)?,
        };
        giv.extend_from_slice(&buffer[..len]);
    }
    String::from_utf8_lossy(&giv).split_once(':')?.1.get(..32)?.parse().ok()
}
