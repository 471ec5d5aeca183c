//! Taking calls, and giving each to a worker.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token};

use super::hub::Hub;
use super::inbox::Command;
use super::listeners::canonical;
use super::sockets::wait;
use crate::base::bucket::{Allowance, Bucket};
use crate::node::Opening;
use crate::overlay::Spared;

/// The wait after an error such as running out of descriptors, which would only repeat at once.
const PAUSE: Duration = Duration::from_millis(20);
const WARNINGS: Allowance = Allowance { per_second: 0.1, burst: 1.0 };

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
