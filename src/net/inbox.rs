//! How other threads reach a worker.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use bytes::BytesMut;
use crossbeam_channel::{Receiver, Sender, bounded};
use mio::Waker;

use super::WorkerSnapshot;
use crate::base::link_id::LinkId;
use crate::node::{BATCH_CAPACITY, Lane, Opening, Style};
use crate::wire::{Guid, Push};

const COMMANDS: usize = 4096;
/// The buffers that circulate on each lane.
pub(super) const BATCHES: usize = 4;
/// A worker that takes no command for this long has stopped.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);

pub(super) enum Command {
    Open(mio::net::TcpStream, Opening),
    /// Descriptors have run out.
    FreeDescriptors,
    Search {
        guid: Guid,
        payload: Vec<u8>,
        style: Style,
    },
    Guide {
        guid: Guid,
        kept: u16,
    },
    /// With the hosts that also get it by UDP.
    Push(Push, Vec<SocketAddr>),
    Disconnect(LinkId),
    Snapshot(Sender<WorkerSnapshot>),
}

struct Channel<T>(Sender<T>, Receiver<T>);

impl<T> Channel<T> {
    fn new(capacity: usize) -> Channel<T> {
        let (sender, receiver) = bounded(capacity);
        Channel(sender, receiver)
    }
}

/// A fixed set of buffers, each either empty or full. Holding one is the right to send it, so
/// neither channel can overflow.
struct Batches {
    empty: Channel<BytesMut>,
    full: Channel<BytesMut>,
}

impl Batches {
    fn new(buffers: usize) -> Batches {
        let batches = Batches { empty: Channel::new(BATCHES), full: Channel::new(BATCHES) };
        (0..buffers)
            .for_each(|_| batches.empty.0.send(BytesMut::with_capacity(BATCH_CAPACITY)).expect("room"));
        batches
    }
}

#[repr(align(128))]
pub(super) struct Inbox {
    commands: Channel<Command>,
    lanes: [Batches; 2],
    waker: Waker,
    signalled: AtomicBool,
    /// How many sockets the worker has, or is about to get.
    pub sockets: AtomicUsize,
}

impl Inbox {
    pub fn new(waker: Waker, workers: usize) -> Inbox {
        Inbox {
            commands: Channel::new(COMMANDS),
            lanes: Lane::ALL.map(|_| Batches::new(if workers > 1 { BATCHES } else { 0 })),
            waker,
            signalled: AtomicBool::new(false),
            sockets: AtomicUsize::new(0),
        }
    }

    /// Wakes the worker, unless that has been done since it last looked.
    pub fn wake(&self) {
        if !self.signalled.swap(true, Ordering::AcqRel) {
            self.waker.wake().expect("waking a worker");
        }
    }

    /// The worker calls this before it takes anything, so that no wake-up is lost.
    pub fn take_signal(&self) -> bool {
        self.signalled.swap(false, Ordering::AcqRel)
    }

    pub fn try_command(&self, command: Command) -> bool {
        self.commands.0.try_send(command).inspect(|()| self.wake()).is_ok()
    }

    /// For threads that may wait.
    pub fn command(&self, command: Command) {
        if self.commands.0.send_timeout(command, PATIENCE).is_ok() {
            self.wake();
        }
    }

    /// The commands that are there now.
    pub fn commands(&self) -> impl Iterator<Item = Command> {
        self.commands.1.try_iter().take(self.commands.1.len())
    }

    /// Swaps `batch` for an empty buffer, unless the worker has them all. Does not wake it.
    pub fn try_deliver(&self, lane: Lane, batch: &mut BytesMut) -> bool {
        let Batches { empty, full } = &self.lanes[lane as usize];
        let Ok(fresh) = empty.1.try_recv() else { return false };
        full.0.send(std::mem::replace(batch, fresh)).expect("the inbox holds both ends");
        true
    }

    /// A batch from another worker. [`Inbox::recycle`] its buffer.
    pub fn take_batch(&self, lane: Lane) -> Option<BytesMut> {
        self.lanes[lane as usize].full.1.try_recv().ok()
    }

    pub fn recycle(&self, lane: Lane, mut batch: BytesMut) {
        batch.clear();
        self.lanes[lane as usize].empty.0.send(batch).expect("the inbox holds both ends");
    }
}
