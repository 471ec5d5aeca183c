//! One event loop, which alone owns its connections.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::BytesMut;
use mio::{Events, Poll, Token};

use super::hub::Hub;
use super::inbox::{BATCHES, Command, Inbox};
use super::sockets::{Socket, Sockets, Tls, wait};
use super::tls::{Handshake, Scratch, Written};
use super::udp::{DATAGRAMS, UdpReader};
use super::{Handoff, Input, RawHit, WorkerSnapshot, calls};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::node::{BATCH_CAPACITY, Event, Lane, Node, Opening};
use crate::sys::{process, tcp};
use crate::wire::Kind;
use crate::wire::handshake::Protocol;

pub(super) const WAKER: Token = Token(usize::MAX);
/// The most that one read takes. The node decides how much of it is handled in the link's turn.
const READ_BYTES: usize = 32 * 1024;
/// A round of writes costs far more than a read, so a turn goes on reading for this long while
/// more input is already there.
const GATHER: Duration = Duration::from_millis(1);
/// A round of writes costs the same system calls however little it carries. So a worker that is woken
/// soon after writing to `BUSY_LINKS` or more naps first, and the next round serves more input.
const NAP: Duration = Duration::from_micros(400);
const BUSY_LINKS: usize = 8;
/// A wait that is shorter than this was only the system call, and not an idle moment.
const LEAST_IDLE: Duration = Duration::from_micros(100);
/// A busy turn writes whenever it has relayed this much, while it is still in the cache.
const FLUSH_AFTER: usize = 128 * 1024;
/// Once a round of writes has taken this long, each link gets one write, and the rest waits for the next round.
const LONG_ROUND: Duration = Duration::from_millis(10);
/// How long a round of reads goes on with TLS handshakes, which is about the time that one takes.
const TLS_SHARE: Duration = Duration::from_micros(200);
/// Each step of a TLS handshake waits this long. gtk-gnutella hangs up on an upgrade that is over before
/// it has had to wait for us, which happens between hosts that are very near.
const TLS_PAUSE: Duration = Duration::from_millis(2);
/// What the kernel may hold unsent for a neighbour that answers no pings.
const DEAF_UNSENT: u32 = 16 * 1024;
/// How soon to try again when another worker's inbox is full, `--max-upload` is spent, a TLS handshake
/// pauses, or datagrams come faster than we read them.
const RETRY: Duration = Duration::from_millis(1);
/// How long Byes have to get out when the servent stops.
const FAREWELL: Duration = Duration::from_millis(700);

pub(super) struct Worker {
    hub: Arc<Hub>,
    index: usize,
    poll: Poll,
    node: Node,
    sockets: Sockets,
    udp: UdpReader,
    /// Links that wait: for their turn to be read, for another worker to catch up, and to write the rest of
    /// their output, which the throttle or a long round has put off.
    ready: VecDeque<LinkId>,
    held_back: VecDeque<LinkId>,
    put_off: VecDeque<LinkId>,
    /// Links whose TLS handshake can go on, and when.
    shaking: VecDeque<(Tick, LinkId)>,
    /// For each lane, a batch that is part way through, and how much of it is left.
    unfinished: [Option<(BytesMut, usize)>; 2],
    buffer: Box<[u8]>,
    scratch: Scratch,
    busy_until: Tick,
    /// When it last had to wait for input.
    idle_at: Tick,
}

impl Worker {
    pub fn new(hub: Arc<Hub>, index: usize, poll: Poll) -> Worker {
        Worker {
            node: Node::new(hub.shared.clone(), index),
            hub,
            index,
            poll,
            sockets: Sockets::default(),
            udp: UdpReader::new(),
            ready: VecDeque::new(),
            held_back: VecDeque::new(),
            put_off: VecDeque::new(),
            shaking: VecDeque::new(),
            unfinished: [None, None],
            buffer: vec![0; READ_BYTES].into(),
            scratch: Scratch::default(),
            busy_until: Tick::ZERO,
            idle_at: Tick::ZERO,
        }
    }

    pub fn run(mut self) {
        let mut events = Events::with_capacity(1024);
        while !self.hub.is_stopping() {
            self.turn(&mut events);
        }
        let now = self.hub.now();
        self.node.shut_down(now);
        self.flush(now);
        while self.node.link_count() > 0 && self.hub.now() < now + FAREWELL {
            self.turn(&mut events);
        }
    }

    fn turn(&mut self, events: &mut Events) {
        let before = self.hub.now();
        self.wait_for_input(events);
        let start = self.hub.now();
        if start - before >= LEAST_IDLE {
            self.idle_at = start;
        }
        let mut now = start;
        loop {
            events.iter().for_each(|event| self.on_readiness(now, event));
            self.node.handle_tick(now);
            self.take_inbox(now);
            self.read_ready(now);
            self.shake_hands(now);
            self.read_datagrams(now);
            now = self.hub.now();
            if now - start >= GATHER {
                break;
            }
            wait(&mut self.poll, events, Some(Duration::ZERO));
            if events.is_empty() && !self.has_input() {
                break;
            }
        }
        self.flush(now);
        let end = self.hub.now();
        self.node.handle_turn_end(end - start);
        self.node.handle_busy(end - self.idle_at);
    }

    fn wait_for_input(&mut self, events: &mut Events) {
        let timeout = self.timeout();
        let may_nap = !timeout.is_zero() && self.hub.now() < self.busy_until;
        wait(&mut self.poll, events, Some(if may_nap { Duration::ZERO } else { timeout }));
        if may_nap && events.is_empty() {
            wait(&mut self.poll, events, Some(timeout));
            if self.hub.now() < self.busy_until {
                std::thread::sleep(NAP);
            }
        }
    }

    /// Gives a turn to each link that has input.
    fn read_ready(&mut self, mut now: Tick) {
        // Those that have been held back go first.
        while let Some(link) = self.held_back.pop_back_if(|&mut link| self.node.may_read(link)) {
            self.ready.push_front(link);
        }
        for _ in 0..self.ready.len() {
            if self.node.unwritten() >= FLUSH_AFTER {
                self.flush(now);
                now = self.hub.now();
            } else if self.node.largest_outbox() > BATCH_CAPACITY / 16 {
                self.deliver_batches();
            }
            let link = self.ready.pop_front().expect("counted");
            if !self.node.may_read(link) {
                self.held_back.push_back(link);
                continue;
            }
            self.read(now, link);
            // A link that turned out to be HTTP must leave before any more of it is read.
            self.act_on_events();
        }
    }

    /// Gives TLS handshakes their share of a round, so that a crowd of callers can't hold up the links.
    fn shake_hands(&mut self, now: Tick) {
        if self.shaking.is_empty() {
            return;
        }
        let until = self.hub.now() + TLS_SHARE;
        while let Some((_, link)) = self.shaking.pop_front_if(|&mut (due, _)| due <= now) {
            let Some(socket) = self.sockets.get(link) else { continue };
            match socket.shake() {
                Ok(false) => socket.ready = false,
                Ok(true) => {
                    self.node.handle_secured(now, link);
                    self.ready.push_back(link);
                }
                Err(error) => self.fail(now, link, error),
            }
            if self.hub.now() >= until {
                break;
            }
        }
    }

    fn start_tls(&mut self, link: LinkId, we_called: bool, head: Vec<u8>) {
        let Some(socket) = self.sockets.get(link) else { return };
        let (now, unsent) = (self.hub.now(), self.node.output(link).concat());
        self.node.handle_written(now, link, unsent.len());
        match if we_called { Handshake::client(unsent, head) } else { Handshake::server(unsent, head) } {
            Ok(handshake) => socket.tls = Tls::Shaking(Box::new(handshake)),
            Err(error) => return self.fail(now, link, error),
        }
        if !std::mem::replace(&mut socket.ready, true) {
            self.ready.push_back(link);
        }
    }

    fn read_datagrams(&mut self, now: Tick) {
        let port = &self.hub.udp;
        self.udp.read(now, port, |from, bytes| {
            if bytes.get(16) == Some(&Kind::DHT.0) {
                port.pass_to_dht(from, bytes);
            } else {
                self.node.handle_datagram(now, from, bytes);
            }
        });
    }

    /// They wait while `--max-upload` is spent. One that the kernel has no room for is lost, as any may be.
    fn send_datagrams(&mut self) {
        while self.node.has_datagrams() && self.hub.throttle.has_room() {
            let (to, bytes) = self.node.poll_datagram().expect("it has one");
            self.hub.throttle.charge(bytes.len());
            self.hub.udp.send(to, bytes);
        }
    }

    fn has_input(&self) -> bool {
        !self.ready.is_empty()
            || self.unfinished.iter().any(Option::is_some)
            || self.held_back.back().is_some_and(|&link| self.node.may_read(link))
    }

    fn timeout(&self) -> Duration {
        let now = self.hub.now();
        let can_write = !self.put_off.is_empty() && self.hub.throttle.has_room();
        if self.has_input() || can_write || self.shaking.front().is_some_and(|&(due, _)| due <= now) {
            Duration::ZERO
        } else if self.node.largest_outbox() > 0
            || !self.shaking.is_empty()
            || !self.put_off.is_empty()
            || self.udp.ready
            || self.node.has_datagrams()
        {
            RETRY
        } else {
            self.node.next_deadline() - now
        }
    }

    fn on_readiness(&mut self, now: Tick, event: &mio::event::Event) {
        self.udp.ready |= event.token() == DATAGRAMS;
        let Some(socket) = self.sockets.by_token(event.token()) else { return };
        socket.hung_up |= event.is_read_closed() || event.is_error();
        let can_go_on = event.is_readable() || socket.hung_up || socket.is_shaking();
        if can_go_on && !std::mem::replace(&mut socket.ready, true) {
            self.ready.push_back(socket.link);
        }
        if event.is_writable() && std::mem::take(&mut socket.full) {
            let link = socket.link;
            self.write(now, link);
        }
    }

    fn take_inbox(&mut self, now: Tick) {
        let hub = self.hub.clone();
        let inbox = &hub.inboxes[self.index];
        let signalled = inbox.take_signal();
        for lane in Lane::ALL {
            if signalled || self.unfinished[lane as usize].is_some() {
                self.take_batches(now, inbox, lane);
            }
        }
        if signalled {
            inbox.commands().for_each(|command| self.obey(now, command));
        }
    }

    /// Takes the batches of one lane, until one needs more than a turn.
    fn take_batches(&mut self, now: Tick, inbox: &Inbox, lane: Lane) {
        let fresh = || inbox.take_batch(lane).map(|batch| (batch, usize::MAX));
        for _ in 0..BATCHES {
            let Some((batch, left)) = self.unfinished[lane as usize].take().or_else(fresh) else { return };
            let left = self.node.handle_batch(now, &batch[batch.len().saturating_sub(left)..]).len();
            if left > 0 {
                self.unfinished[lane as usize] = Some((batch, left));
                return;
            }
            inbox.recycle(lane, batch);
        }
    }

    fn obey(&mut self, now: Tick, command: Command) {
        match command {
            Command::Open(stream, opening) => self.open(now, stream, opening),
            Command::FreeDescriptors => self.node.free_descriptors(now),
            Command::Search { guid, payload, style } => self.node.search(now, guid, &payload, style),
            Command::Guide { guid, kept } => self.node.guide(now, guid, kept),
            Command::Push(push, hosts) => self.node.push_through(now, push, &hosts),
            Command::Disconnect(link) => self.node.disconnect(now, link),
            Command::Snapshot(reply) => {
                let busy = process::thread_cpu_time();
                // The asker may have given up.
                let _ = reply.try_send(WorkerSnapshot { busy, node: self.node.snapshot(now) });
            }
        }
    }

    fn open(&mut self, now: Tick, stream: mio::net::TcpStream, opening: Opening) {
        let link = if self.hub.is_stopping() { None } else { self.node.open(now, opening) };
        // The new link may have the slot of one that has just closed, whose socket must go first.
        self.act_on_events();
        let Some(link) = link else { return self.count_closed() };
        if let Err(error) = self.sockets.insert(self.poll.registry(), link, stream) {
            self.node.handle_closed(now, link, error);
            self.count_closed();
        }
    }

    fn read(&mut self, now: Tick, link: LinkId) {
        let Some(socket) = self.sockets.get(link) else { return };
        if socket.is_shaking() {
            return self.shaking.push_back((now + TLS_PAUSE, link));
        }
        let input = match self.node.has_backlog(link) {
            true => Ok(Input::Bytes { len: 0, more: true }),
            false => socket.read(&mut self.buffer, &mut self.scratch),
        };
        socket.ready = match input {
            Ok(Input::Bytes { len, more }) => {
                self.node.handle_bytes(now, link, &self.buffer[..len]);
                more || self.node.has_backlog(link)
            }
            Ok(Input::Nothing) => false,
            Ok(Input::End) => {
                // A peer that has only shut its sending side still gets what we owe it.
                self.flush(now);
                return self.fail(now, link, "it hung up");
            }
            Err(error) => return self.fail(now, link, error),
        };
        self.node.handle_read_end(now, link, socket.ready);
        if socket.ready {
            self.ready.push_back(link);
        }
    }

    /// Does all that the node has asked for.
    fn flush(&mut self, now: Tick) {
        // First, so that the other workers write while we do.
        self.deliver_batches();
        for _ in 0..self.put_off.len() {
            if !self.hub.throttle.has_room() {
                break;
            }
            let link = self.put_off.pop_front().expect("counted");
            if let Some(socket) = self.sockets.get(link) {
                socket.put_off = false;
                self.write(now, link);
            }
        }
        self.send_datagrams();
        // Batches that have had their wait are no sign that another round of writes will follow.
        let (batches_are_due, mut written) = (self.node.next_deadline() <= now, 0);
        while let Some(link) = self.node.poll_writable() {
            self.write(now, link);
            written += 1;
        }
        if written >= BUSY_LINKS && !batches_are_due {
            self.busy_until = now + 2 * GATHER;
        }
        self.act_on_events();
        // A failed write can have news for the other workers.
        self.deliver_batches();
    }

    fn write(&mut self, now: Tick, link: LinkId) {
        if let Err(error) = self.try_write(now, link) {
            self.fail(now, link, error);
        }
    }

    fn try_write(&mut self, now: Tick, link: LinkId) -> io::Result<()> {
        let Some(socket) = self.sockets.get(link) else { return Ok(()) };
        let mut must_wait = false;
        while !socket.full && !socket.put_off {
            let parts = self.node.output(link);
            let wanted = parts.iter().map(|part| part.len()).sum();
            if wanted == 0 {
                return if self.node.is_finished(link) { socket.finish(&mut self.scratch) } else { Ok(()) };
            }
            if must_wait {
                socket.put_off = true;
                self.put_off.push_back(link);
                break;
            }
            let granted = self.hub.throttle.take_for_relay(wanted);
            let written = match granted {
                0 => Written::default(),
                _ => socket.write(parts, granted, &mut self.scratch)?,
            };
            self.hub.throttle.settle(granted, written.wire);
            self.node.handle_written(now, link, written.content);
            let written_at = self.hub.now();
            self.node.handle_busy(written_at - self.idle_at);
            must_wait = granted < wanted || written_at - now >= LONG_ROUND;
        }
        Ok(())
    }

    fn fail(&mut self, now: Tick, link: LinkId, why: impl std::fmt::Display) {
        self.node.handle_closed(now, link, why);
        self.remove(link);
    }

    fn remove(&mut self, link: LinkId) -> Option<Socket> {
        self.sockets.remove(self.poll.registry(), link).inspect(|_| self.count_closed())
    }

    fn count_closed(&self) {
        self.hub.inboxes[self.index].sockets.fetch_sub(1, Ordering::Relaxed);
    }

    fn act_on_events(&mut self) {
        while let Some(event) = self.node.poll_event() {
            match event {
                Event::Close(link) => drop(self.remove(link)),
                Event::StartTls { link, we_called, head } => self.start_tls(link, we_called, head),
                Event::Dial(dial) => calls::place(&self.hub, dial),
                Event::Deaf(link) => {
                    if let Some(socket) = self.sockets.get(link) {
                        tcp::limit_unsent(&socket.stream, DEAF_UNSENT);
                    }
                }
                Event::HandOff { link, protocol, peer, head } => {
                    match self.remove(link).and_then(|socket| socket.into_stream().ok()) {
                        Some(stream) if protocol == Protocol::Giv => {
                            self.hand_off(Handoff::Giv { stream, peer, head })
                        }
                        Some(stream) => self.hand_off(Handoff::Http { stream, peer, head }),
                        None => {}
                    }
                }
                Event::Push(push) => self.hand_off(Handoff::PushRequested(push)),
                Event::Hit { message, via } => self.hub.deliver(RawHit { message, via }),
            }
        }
    }

    /// If the taker is behind, the connection closes and its caller can try again.
    fn hand_off(&self, handoff: Handoff) {
        let _ = self.hub.handoffs.try_send(handoff);
    }

    fn deliver_batches(&mut self) {
        for (other, inbox) in self.hub.inboxes.iter().enumerate() {
            let mut delivered = false;
            for lane in Lane::ALL {
                let batch = self.node.outbox(other, lane);
                delivered |= !batch.is_empty() && inbox.try_deliver(lane, batch);
            }
            if delivered {
                inbox.wake();
            }
        }
    }
}
