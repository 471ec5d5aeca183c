//! A scripted neighbour: it sends what a test tells it to, and keeps what it receives.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use filbert::wire::handshake::Block;
use filbert::wire::qrp::Table;
use filbert::wire::{Bye, Framer, Kind, ServentId};
use flate2::Compression;
use flate2::write::{ZlibDecoder, ZlibEncoder};
use parking_lot::{Condvar, Mutex};
use socket2::SockRef;

use super::{MARKER, Message, PATIENCE, fresh_guid, table_of};

/// One end of a link. A thread reads it and answers TTL 1 pings, so the servent's window stays open
/// while the test attends to other peers. Dropping it closes the link.
pub struct Peer {
    /// The servent's handshake.
    pub handshake: Block,
    /// Our end of the link, which is also the address in our pongs and hits.
    pub addr: SocketAddr,
    pub id: ServentId,
    stream: TcpStream,
    shared: Arc<Shared>,
    reader: Option<JoinHandle<()>>,
}

struct Shared {
    output: Mutex<Box<dyn Write + Send>>,
    inbox: Mutex<Inbox>,
    changed: Condvar,
}

#[derive(Default)]
struct Inbox {
    messages: Vec<Message>,
    closed: bool,
    ignores_pings: bool,
}

impl Inbox {
    fn take(&mut self, wanted: impl Fn(&Message) -> bool) -> Option<Message> {
        self.messages.iter().position(wanted).map(|at| self.messages.remove(at))
    }
}

impl Shared {
    fn write(&self, bytes: &[u8]) -> io::Result<()> {
        let mut output = self.output.lock();
        output.write_all(bytes).and_then(|()| output.flush())
    }

    fn read_to_end(&self, mut stream: TcpStream, compressed: bool) {
        let addr = stream.local_addr().unwrap();
        let mut inflater = compressed.then(|| ZlibDecoder::new(Vec::new()));
        let (mut framer, mut buffer) = (Framer::default(), [0; 16 * 1024]);
        while let Ok(len @ 1..) = stream.read(&mut buffer) {
            let bytes = match &mut inflater {
                Some(inflater) => {
                    inflater
                        .write_all(&buffer[..len])
                        .and_then(|()| inflater.flush())
                        .expect("a zlib stream");
                    std::mem::take(inflater.get_mut())
                }
                None => buffer[..len].to_vec(),
            };
            let receive = |message: Message| {
                if message.is_link_ping() && !self.inbox.lock().ignores_pings {
                    // The servent may have closed the link since it sent the ping.
                    let _ = self.write(&message.pong(addr).to_bytes());
                }
                self.inbox.lock().messages.push(message);
            };
            framer.feed(&bytes, |frame| receive(frame.into())).expect("a stream of messages");
            self.changed.notify_all();
        }
        self.inbox.lock().closed = true;
        self.changed.notify_all();
    }
}

impl Peer {
    /// Takes over a stream whose handshake is done. `compress` is for our direction.
    pub fn start(stream: TcpStream, handshake: Block, compress: bool) -> Peer {
        stream.set_read_timeout(None).unwrap();
        let (input, output) = (stream.try_clone().unwrap(), stream.try_clone().unwrap());
        let output: Box<dyn Write + Send> =
            if compress { Box::new(ZlibEncoder::new(output, Compression::fast())) } else { Box::new(output) };
        let shared =
            Arc::new(Shared { output: output.into(), inbox: Mutex::default(), changed: Condvar::new() });
        let (reading, compressed) = (Arc::clone(&shared), handshake.lists("Content-Encoding", "deflate"));
        let reader = Some(std::thread::spawn(move || reading.read_to_end(input, compressed)));
        let (addr, id) = (stream.local_addr().unwrap(), ServentId(fresh_guid().0));
        Peer { handshake, addr, id, stream, shared, reader }
    }

    #[track_caller]
    pub fn send(&self, message: &Message) {
        self.send_bytes(&message.to_bytes());
    }

    /// Sends several messages in one write.
    #[track_caller]
    pub fn send_all<'a>(&self, messages: impl IntoIterator<Item = &'a Message>) {
        self.send_bytes(&messages.into_iter().flat_map(Message::to_bytes).collect::<Vec<_>>());
    }

    /// Sends any bytes, compressed if the link is.
    #[track_caller]
    pub fn send_bytes(&self, bytes: &[u8]) {
        self.try_send_bytes(bytes).expect("an open link");
    }

    pub fn try_send_bytes(&self, bytes: &[u8]) -> io::Result<()> {
        self.shared.write(bytes)
    }

    /// The socket, for bytes that must bypass compression.
    pub fn socket(&self) -> &TcpStream {
        &self.stream
    }

    /// Sends a table, as a change to `previous`, and waits until the servent has read it.
    #[track_caller]
    pub fn send_table(&self, table: &Table, previous: Option<&Table>) {
        let mut bytes = Vec::new();
        table.write_update(previous, &mut bytes, fresh_guid);
        self.send_bytes(&bytes);
        self.sync();
    }

    /// Sends a table of these folded words and [`MARKER`].
    #[track_caller]
    pub fn sharing(self, words: &[&str]) -> Peer {
        self.send_table(&table_of(words), None);
        self
    }

    /// A hit from this peer that answers `query`.
    pub fn hit(&self, query: &Message, names: &[&str]) -> Message {
        query.hit(self.addr, self.id, names)
    }

    /// Stops or resumes answering TTL 1 pings. They are kept either way.
    pub fn answer_pings(&self, answer: bool) {
        self.shared.inbox.lock().ignores_pings = !answer;
    }

    /// Waits until the servent has read all that we sent, by a ping and its pong.
    #[track_caller]
    pub fn sync(&self) {
        let ping = Message::ping(1);
        self.send(&ping);
        self.wait_for("the pong for a TTL 1 ping", |pong| pong.guid == ping.guid);
    }

    #[track_caller]
    fn wait<T>(&self, what: &str, mut probe: impl FnMut(&mut Inbox) -> Option<T>) -> T {
        let deadline = Instant::now() + PATIENCE;
        let mut inbox = self.shared.inbox.lock();
        loop {
            if let Some(value) = probe(&mut inbox) {
                return value;
            }
            if inbox.closed || self.shared.changed.wait_until(&mut inbox, deadline).timed_out() {
                let why = if inbox.closed { "was closed" } else { "gave up" };
                let last = &inbox.messages[inbox.messages.len().saturating_sub(20)..];
                panic!("{} {why} while waiting for {what}; it last got {last:#?}", self.addr);
            }
        }
    }

    /// Takes the first message that is `wanted`, waiting for it if need be. The others stay.
    #[track_caller]
    pub fn wait_for(&self, what: &str, wanted: impl Fn(&Message) -> bool) -> Message {
        self.wait(what, |inbox| inbox.take(&wanted))
    }

    /// Takes the next message of this kind.
    #[track_caller]
    pub fn next(&self, kind: Kind) -> Message {
        self.wait_for(&format!("a message of type {:#04x}", kind.0), |message| message.kind == kind)
    }

    /// Takes the next message of this one's kind and GUID, which must equal it.
    #[track_caller]
    pub fn expect(&self, expected: &Message) {
        let alike = |message: &Message| (message.kind, message.guid) == (expected.kind, expected.guid);
        assert_eq!(&self.wait_for(&format!("{expected:?}"), alike), expected);
    }

    /// Takes all that is `wanted` of what has arrived, without waiting.
    pub fn take(&self, wanted: impl Fn(&Message) -> bool) -> Vec<Message> {
        self.shared.inbox.lock().messages.extract_if(.., |message| wanted(message)).collect()
    }

    /// Takes what has arrived, except for what concerns this link alone: the servent's own pings,
    /// tables, vendor messages and Bye.
    pub fn take_routed(&self) -> Vec<Message> {
        self.take(|message| match message.kind {
            Kind::PING => message.hops > 0,
            kind => ![Kind::QRP, Kind::VENDOR, Kind::BYE].contains(&kind),
        })
    }

    /// Waits until the servent closes the link, and returns the code of its Bye if it sent one.
    #[track_caller]
    pub fn wait_closed(&self) -> Option<u16> {
        self.wait("the link to close", |inbox| inbox.closed.then_some(()));
        let inbox = self.shared.inbox.lock();
        let bye = inbox.messages.last().filter(|last| last.kind == Kind::BYE)?;
        assert_eq!((bye.ttl, bye.hops), (1, 0), "a Bye crosses one link");
        Some(Bye::parse(&bye.payload).unwrap().code.0)
    }

    /// Closes the link with a TCP reset.
    pub fn reset(self) {
        SockRef::from(&self.stream).set_linger(Some(Duration::ZERO)).unwrap();
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // Only the reading half, which wakes the thread and sends nothing, so that a reset stays one.
        let _ = self.stream.shutdown(Shutdown::Read);
        let outcome = self.reader.take().map_or(Ok(()), JoinHandle::join);
        assert!(outcome.is_ok() || std::thread::panicking(), "{} received a broken stream", self.addr);
    }
}

/// Proves what `sender`'s messages so far have delivered: sends a marker query behind them, and
/// returns what each of `receivers` got before it, as [`Peer::take_routed`] does.
///
/// The sender must not be a leaf, and a receiver's table must hold [`MARKER`]. The marker has many
/// hops, so that it overtakes nothing in a queue; it needs the default `--max-ttl`.
#[track_caller]
pub fn settle<const N: usize>(sender: &Peer, receivers: [&Peer; N]) -> [Vec<Message>; N] {
    let marker = Message::query(MARKER, 2).at(2, 5);
    sender.send(&marker);
    receivers.map(|receiver| {
        receiver.wait_for("the marker", |message| message.guid == marker.guid);
        let mut routed = receiver.take_routed();
        // Markers meant for other receivers reach this one too.
        routed.retain(|message| message.payload != marker.payload);
        routed
    })
}
