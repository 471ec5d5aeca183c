//! One worker's state machine: bytes and the time go in, bytes and events come out.
//!
//! The `handle_*` methods take input and the `poll_*` methods say what to do next. `net` drives a
//! node with sockets, and the simulator and the tests drive the same node without.
//!
//! A [`Node`] only dispatches. Each of its parts owns its state, and is handed what else it may touch.

mod answers;
mod bonchi;
mod config;
mod dispatch;
mod envelope;
mod families;
mod fan_out;
mod first_hop;
mod handshakes;
mod headers;
mod holdings;
mod journal;
mod link;
mod links;
mod mail;
mod neighbours;
mod own_searches;
mod pings;
mod pushes;
mod queries;
mod replies;
mod run;
mod searches;
mod shared;
mod snapshot;
mod tables;
mod timers;
mod to_leaves;
mod udp;
mod vendor;
mod walks;

use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;

pub use self::answers::SPEED_KBPS;
pub use self::config::{Config, Mode, ORIGIN_TTL, Repair};
pub use self::envelope::Lane;
pub use self::handshakes::{HANDSHAKE_TIMEOUT, MAX_HANDSHAKES};
pub use self::holdings::Holdings;
pub use self::journal::{Event, Tallies};
pub use self::link::Opening;
pub use self::links::MAX_LINKS;
pub use self::mail::BATCH_CAPACITY;
pub use self::searches::Style;
pub use self::shared::{Overlay, Setup, Shared};
pub use self::snapshot::{LinkSnapshot, NodeSnapshot, SharedSnapshot};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{Counters, Parts, Work};
pub use crate::overlay::Reachable;
use crate::wire::{ByeCode, Guid, Push};

pub struct Node {
    shared: Arc<Shared>,
    links: links::Links,
    mail: mail::Mail,
    timers: timers::Timers,
    handshakes: handshakes::Handshakes,
    neighbours: neighbours::Neighbours,
    first_hop: first_hop::FirstHop,
    fan_out: fan_out::FanOut,
    answers: answers::Answers,
    searches: searches::Searches,
    pings: pings::Pings,
    tables: tables::Tables,
    bonchi: bonchi::Bonchi,
    repairs: bonchi::Repairs,
    udp: udp::Udp,
    proxy: udp::proxy::Proxy,
}

impl Node {
    pub fn new(shared: Arc<Shared>, worker: usize) -> Node {
        Node {
            links: links::Links::new(&shared, worker),
            mail: mail::Mail::new(&shared, worker),
            timers: timers::Timers::default(),
            handshakes: handshakes::Handshakes::new(&shared),
            neighbours: neighbours::Neighbours::new(&shared),
            first_hop: first_hop::FirstHop::default(),
            fan_out: fan_out::FanOut::new(&shared),
            answers: answers::Answers::new(&shared),
            searches: searches::Searches::new(&shared),
            pings: pings::Pings::new(&shared),
            tables: tables::Tables::new(&shared, worker),
            bonchi: bonchi::Bonchi::new(&shared),
            repairs: bonchi::Repairs::new(&shared),
            udp: udp::Udp::new(&shared),
            proxy: udp::proxy::Proxy::new(&shared),
            shared,
        }
    }

    /// Takes one piece of input at `now`, and all that follows from it.
    #[inline]
    fn step<R>(&mut self, now: Tick, input: impl FnOnce(&mut Node) -> R) -> R {
        self.links.set_time(now);
        let result = input(self);
        self.settle();
        result
    }

    /// Starts a link. `None` means that it is not wanted, and its socket should be closed.
    pub fn open(&mut self, now: Tick, opening: Opening) -> Option<LinkId> {
        if opening.dial.is_none() {
            self.shared.reachability.on_call(now, opening.peer, opening.local);
        }
        self.step(now, |node| node.handshakes.open(&mut node.links, opening))
    }

    /// Gives a link a turn, with new bytes that may be cut anywhere.
    pub fn handle_bytes(&mut self, now: Tick, link: LinkId, mut bytes: &[u8]) {
        self.step(now, |node| {
            node.links.journal.tallies.wire_bytes_received += bytes.len() as u64;
            if let Some(opened) = node.handshakes.on_bytes(&mut node.links, link, &mut bytes) {
                node.on_opened(link, opened);
            }
            node.read(link, bytes);
        });
    }

    /// Takes a datagram that is not the DHT's, on the first worker.
    pub fn handle_datagram(&mut self, now: Tick, from: SocketAddr, bytes: &[u8]) {
        self.step(now, |node| node.on_datagram(from, bytes));
    }

    pub fn has_datagrams(&self) -> bool {
        self.udp.has_datagrams()
    }

    /// The next datagram to send. Only the first worker has any.
    pub fn poll_datagram(&mut self) -> Option<(SocketAddr, &[u8])> {
        self.udp.poll_datagram()
    }

    /// The handshake that [`Event::StartTls`] asked for is complete.
    pub fn handle_secured(&mut self, now: Tick, link: LinkId) {
        self.step(now, |node| {
            if let Some(opened) = node.handshakes.on_secured(&mut node.links, link) {
                node.on_opened(link, opened);
            }
        });
    }

    /// Whether the link's last turn left input over. If so, call [`Node::handle_bytes`] with no
    /// bytes instead of reading more.
    pub fn has_backlog(&self, link: LinkId) -> bool {
        self.links.get(link).is_some_and(|link| link.is_open() && link.ingress.decoder().has_backlog())
    }

    /// False while the link must wait for another worker to catch up with what it has sent.
    pub fn may_read(&self, link: LinkId) -> bool {
        self.links.get(link).is_none_or(|link| !link.ingress.has_crowded()) || !self.mail.is_backed_up()
    }

    /// Tells the node after a link's turn whether it had more to give.
    pub fn handle_read_end(&mut self, now: Tick, link: LinkId, more: bool) {
        if let Some(link) = self.links.open_mut(link) {
            link.ingress.on_read_end(now, more);
        }
    }

    /// The socket has closed or failed.
    pub fn handle_closed(&mut self, now: Tick, link: LinkId, why: impl Display) {
        self.step(now, |node| node.links.on_closed(link, why));
    }

    /// Takes one turn's worth of a batch from another worker, and returns the rest.
    #[must_use]
    pub fn handle_batch<'a>(&mut self, now: Tick, batch: &'a [u8]) -> &'a [u8] {
        self.step(now, |node| {
            let mut envelopes = envelope::Envelopes(batch);
            let mut caused = Work::default();
            while caused < Work::SHARE
                && let Some(envelope) = envelopes.next()
            {
                node.open_envelope(envelope);
                caused += node.links.take_work();
            }
            envelopes.0
        })
    }

    /// When [`Node::handle_tick`] or [`Node::poll_writable`] next has work.
    pub fn next_deadline(&self) -> Tick {
        self.timers.next().min(self.links.next_timer())
    }

    pub fn handle_tick(&mut self, now: Tick) {
        self.step(now, |node| {
            if let Some(beat) = node.timers.poll(now) {
                node.on_beat(beat);
            }
        });
    }

    /// Tells the node how long the driver's last turn took.
    pub fn handle_turn_end(&mut self, took: Duration) {
        self.links.on_turn_end(took);
    }

    /// Tells the node for how long the driver has not been idle. Call it between writes too, since one
    /// round of them can have megabytes to compress.
    pub fn handle_busy(&mut self, busy_for: Duration) {
        self.links.on_busy(busy_for);
    }

    /// The next link that has been given something to write. If the socket does not take it all,
    /// coming back is up to the driver.
    pub fn poll_writable(&mut self) -> Option<LinkId> {
        self.links.poll_writable()
    }

    /// The bytes of messages that have been relayed since [`Node::poll_writable`], each counted once.
    pub fn unwritten(&self) -> usize {
        self.links.unwritten()
    }

    /// What to write next.
    pub fn output(&self, link: LinkId) -> Parts<'_> {
        self.links.get(link).map_or_else(Parts::default, |link| link.egress.output())
    }

    /// The first `len` bytes of the output are written. That may bring more output.
    pub fn handle_written(&mut self, now: Tick, link: LinkId, len: usize) {
        self.links.set_time(now);
        self.links.on_written(link, len);
    }

    /// Whether the link has said its last, so that its sending side can be shut down.
    pub fn is_finished(&self, link: LinkId) -> bool {
        self.links.get(link).is_some_and(link::Link::is_finished)
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.links.journal.poll_event()
    }

    /// The batch for another worker. To hand it over, swap it for an empty buffer.
    pub fn outbox(&mut self, worker: usize, lane: Lane) -> &mut BytesMut {
        self.mail.outbox(worker, lane)
    }

    pub fn largest_outbox(&self) -> usize {
        self.mail.largest_outbox()
    }

    /// Starts a search of our own, on the first worker. Its hits come as [`Event::Hit`].
    pub fn search(&mut self, now: Tick, guid: Guid, payload: &[u8], style: Style) {
        self.step(now, |node| node.on_own_search(guid, payload, style));
    }

    /// Says how many results a search of our own has kept, or
    /// [`STOP_QUERY`](crate::wire::vendor::STOP_QUERY). Call it on every worker.
    pub fn guide(&mut self, now: Tick, guid: Guid, kept: u16) {
        self.step(now, |node| node.searches.guide_own(&mut node.links, guid, kept));
    }

    /// Sends a push of our own, to a servent that we are the proxy of or have had a hit from.
    pub fn push(&mut self, now: Tick, push: Push) {
        self.push_through(now, push, &[]);
    }

    /// Like [`Node::push`], and sends it by UDP to `hosts` too: the servent itself and its proxies.
    pub fn push_through(&mut self, now: Tick, push: Push, hosts: &[SocketAddr]) {
        self.step(now, |node| pushes::send_own(&node.shared, &mut node.links, &mut node.mail, push, hosts));
    }

    /// Ends one of this worker's links, because the user has asked for that.
    pub fn disconnect(&mut self, now: Tick, link: LinkId) {
        self.step(now, |node| neighbours::deliver_dismissal(&mut node.links, link, ByeCode::REPLACED));
    }

    /// Closes the handshakes that have had a fair chance, because descriptors have run out.
    pub fn free_descriptors(&mut self, now: Tick) {
        self.step(now, |node| node.handshakes.free_descriptors(&mut node.links));
    }

    /// Says Bye on every link. They are gone once [`Node::link_count`] is 0.
    pub fn shut_down(&mut self, now: Tick) {
        self.step(now, |node| {
            node.timers.stop();
            node.handshakes.close_all(&mut node.links);
            node.links.for_each(|links, id| links.say_bye(id, ByeCode::SHUTDOWN, "Shutting down"));
        });
    }

    /// Connections in any phase.
    pub fn link_count(&self) -> usize {
        self.links.len()
    }

    pub fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    pub fn counters(&self) -> &Counters {
        self.links.counters()
    }

    pub fn tallies(&self) -> &Tallies {
        &self.links.journal.tallies
    }

    pub fn snapshot(&self, now: Tick) -> NodeSnapshot {
        NodeSnapshot {
            counters: self.counters().clone(),
            tallies: *self.tallies(),
            handshakes: self.handshakes.len(),
            searches: self.searches.len(),
            links: self.links.iter().filter(|link| link.is_open()).map(|link| link.snapshot(now)).collect(),
        }
    }
}
