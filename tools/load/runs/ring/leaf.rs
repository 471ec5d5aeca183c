//! A leaf whose table matches every search of the ring, and which has no file.

use std::collections::HashSet;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::Arc;

use filbert::wire::qrp::Table;
use filbert::wire::{Frame, Framer, Guid, Header, Kind, Pong, Query};
use parking_lot::Mutex;

use crate::generator::dial::{self, Terms};
use crate::relay::meter::PACKET_OVERHEAD;
use crate::traffic::plan::Habits;

/// Its thread ends when its ultrapeer does.
pub struct Leaf(Arc<Mutex<State>>);

struct State {
    socket: TcpStream,
    sent_bytes: u64,
    /// By their texts, since an ultrapeer may change the GUID of its leaf's query.
    queries: HashSet<Vec<u8>>,
}

impl State {
    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.sent_bytes += bytes.len() as u64 + PACKET_OVERHEAD;
        self.socket.write_all(bytes)
    }

    fn on_message(&mut self, frame: Frame<'_>) {
        let Header { guid, kind, .. } = frame.header();
        if kind == Kind::QUERY {
            self.queries.extend(Query::parse(frame.payload()).map(|query| query.text.to_vec()));
        } else if kind == Kind::PING {
            let (pong, mut message) =
                (Pong { addr: (Ipv4Addr::LOCALHOST, 0).into(), files: 0, kibibytes: 0 }, Vec::new());
            Header::new(guid, Kind::PONG, 1).write_with(&mut message, |out| pong.write(out));
            // A link that has failed shows in the reach.
            let _ = self.send(&message);
        }
    }
}

impl Leaf {
    pub fn join(ultrapeer: SocketAddr, table: &Table) -> io::Result<Leaf> {
        let (habits, socket) = (Habits { leaf: true, ..Habits::default() }, TcpStream::connect(ultrapeer)?);
        socket.set_nodelay(true)?;
        let mut input = BufReader::new(socket.try_clone()?);
        let mut state = State { socket, sent_bytes: 0, queries: HashSet::new() };
        state.send(&dial::greeting(&habits))?;
        let mut answer = Vec::new();
        while !answer.ends_with(b"\r\n\r\n") && input.read_until(b'\n', &mut answer)? > 0 {}
        let mut opening = Terms::from_answer(&habits, &answer)?.confirmation();
        table.write_update(None, &mut opening, Guid::default);
        state.send(&opening)?;

        let state = Arc::new(Mutex::new(state));
        let leaf = Leaf(state.clone());
        std::thread::spawn(move || {
            let (mut framer, mut buffer) = (Framer::default(), [0; 4096]);
            while let Ok(len @ 1..) = input.read(&mut buffer)
                && framer.feed(&buffer[..len], |frame| state.lock().on_message(frame)).is_ok()
            {}
        });
        Ok(leaf)
    }

    pub fn search(&self, guid: Guid, text: &str) -> io::Result<()> {
        let mut message = Vec::new();
        Header::new(guid, Kind::QUERY, 4).write_with(&mut message, |out| Query::new(text).write(out));
        self.0.lock().send(&message)
    }

    /// With a packet's headers for each write.
    pub fn sent_bytes(&self) -> u64 {
        self.0.lock().sent_bytes
    }

    pub fn has_had(&self, text: &str) -> bool {
        self.0.lock().queries.contains(text.as_bytes())
    }
}
