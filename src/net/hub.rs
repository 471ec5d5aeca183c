//! What the threads of one relay share.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use super::Throttle;
use super::inbox::{Command, Inbox};
use super::udp::UdpPort;
use crate::base::tick::Tick;
use crate::node::{Opening, Shared};
use crate::overlay::Outcome;
use crate::sys::tcp::Stream;
use crate::wire::{Frames, Guid, HEADER_LEN, Push};

/// What arrives on the Gnutella port and is not for the workers.
#[derive(Debug)]
pub enum Handoff {
    /// `stream` blocks, and `head` is what has already been read from it.
    Http {
        stream: Stream,
        peer: SocketAddr,
        head: Vec<u8>,
    },
    Giv {
        stream: Stream,
        peer: SocketAddr,
        head: Vec<u8>,
    },
    /// Someone wants us to call them and serve a file. The address may be dialled.
    PushRequested(Push),
}

/// A hit that has been checked to parse.
#[derive(Clone, Debug)]
pub struct RawHit {
    /// Header and payload.
    pub message: Vec<u8>,
    /// The neighbour that it came by, for "whom we dial".
    pub via: SocketAddr,
}

impl RawHit {
    pub fn payload(&self) -> &[u8] {
        &self.message[HEADER_LEN..]
    }
}

/// A host to keep a link to.
pub(super) struct Peer {
    pub name: String,
    /// Its addresses are tried in turn.
    pub attempts: AtomicUsize,
}

impl Peer {
    pub fn new(name: String) -> Arc<Peer> {
        Arc::new(Peer { name, attempts: AtomicUsize::new(0) })
    }
}

pub(super) struct Hub {
    pub shared: Arc<Shared>,
    pub inboxes: Vec<Inbox>,
    /// By their numbers with the dialler. Never locked while the overlay is.
    pub peers: Mutex<Vec<Arc<Peer>>>,
    pub udp: UdpPort,
    pub throttle: Arc<Throttle>,
    pub handoffs: Sender<Handoff>,
    pub searches: Mutex<HashMap<Guid, Sender<RawHit>>>,
    pub stopping: AtomicBool,
    pub started: Instant,
}

impl Hub {
    pub fn now(&self) -> Tick {
        Tick::ZERO + self.started.elapsed()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Acquire)
    }

    /// Gives a hit to the search that it answers, unless that is behind or has ended.
    pub fn deliver(&self, hit: RawHit) {
        let guid = Frames(&hit.message).next().expect("a whole message").header().guid;
        if let Some(search) = self.searches.lock().get(&guid) {
            let _ = search.try_send(hit);
        }
    }

    /// Gives a socket to the worker with the fewest. It never blocks, since workers call it too.
    pub fn assign(&self, stream: mio::net::TcpStream, opening: Opening) {
        let inbox =
            self.inboxes.iter().min_by_key(|inbox| inbox.sockets.load(Ordering::Relaxed)).expect("a worker");
        inbox.sockets.fetch_add(1, Ordering::Relaxed);
        if !inbox.try_command(Command::Open(stream, opening)) {
            inbox.sockets.fetch_sub(1, Ordering::Relaxed);
            if let Some(dial) = opening.dial {
                self.shared.overlay.lock().end_dial(self.now(), dial, Outcome::Failed);
            }
        }
    }
}
