//! A TLS handshake on a socket that does not block.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Ipv4Addr;

use rustls::client::UnbufferedClientConnection;
use rustls::server::UnbufferedServerConnection;
use rustls::unbuffered::{ConnectionState, EncodeError, UnbufferedStatus};

use super::broken;
use super::config::{CLIENT, SERVER};
use super::records::record_len;
use super::session::{Keys, Session};
use crate::wire::handshake::MAX_HANDSHAKE;

enum Party {
    Client(UnbufferedClientConnection),
    Server(UnbufferedServerConnection),
}

/// What rustls needs next.
#[derive(PartialEq)]
enum Need {
    AnotherCall,
    Record,
    Nothing,
}

pub struct Handshake {
    /// `None` once it has become a session.
    party: Option<Party>,
    incoming: Vec<u8>,
    /// How much of `incoming` rustls has been shown. It gets one record at a time, so that it takes
    /// none that follows the handshake.
    shown: usize,
    /// How much the peer has sent in all.
    received: usize,
    outgoing: Vec<u8>,
}

impl Handshake {
    /// The caller's side. `unsent` goes out before it, and `head` has been read already.
    pub fn client(unsent: Vec<u8>, head: Vec<u8>) -> io::Result<Handshake> {
        // The name is neither sent nor checked.
        let name = std::net::IpAddr::from(Ipv4Addr::UNSPECIFIED).into();
        let client = UnbufferedClientConnection::new(CLIENT.clone(), name).map_err(broken)?;
        Ok(Handshake::new(Party::Client(client), unsent, head))
    }

    pub fn server(unsent: Vec<u8>, head: Vec<u8>) -> io::Result<Handshake> {
        let server = UnbufferedServerConnection::new(SERVER.clone()).map_err(broken)?;
        Ok(Handshake::new(Party::Server(server), unsent, head))
    }

    fn new(party: Party, outgoing: Vec<u8>, incoming: Vec<u8>) -> Handshake {
        Handshake { party: Some(party), received: incoming.len(), incoming, shown: 0, outgoing }
    }

    /// Goes as far as the socket allows. After `None`, call again when it is readable or writable. The
    /// session may hold input already, so read from it without waiting.
    pub fn advance(&mut self, socket: &mut (impl Read + Write)) -> io::Result<Option<Session>> {
        match self.finish(socket) {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NotConnected) => Ok(None),
            result => result.map(Some),
        }
    }

    fn finish(&mut self, socket: &mut (impl Read + Write)) -> io::Result<Session> {
        if self.received > MAX_HANDSHAKE {
            return Err(too_long());
        }
        loop {
            let need = self.call_rustls().inspect_err(|_| self.send_alert(socket))?;
            if need == Need::AnotherCall {
                continue;
            }
            self.send(socket)?;
            if need == Need::Nothing {
                break;
            }
            self.show_record(socket)?;
        }
        let (secrets, keys) = match self.party.take().expect("a handshake ends once") {
            Party::Client(client) => {
                client.dangerous_into_kernel_connection().map(|(secrets, keys)| (secrets, Keys::Client(keys)))
            }
            Party::Server(server) => {
                server.dangerous_into_kernel_connection().map(|(secrets, keys)| (secrets, Keys::Server(keys)))
            }
        }
        .map_err(broken)?;
        Session::new(secrets, keys, self.incoming.split_off(self.shown))
    }

    fn call_rustls(&mut self) -> io::Result<Need> {
        let (shown, outgoing) = (&mut self.incoming[..self.shown], &mut self.outgoing);
        let (used, need) = match self.party.as_mut().expect("a handshake ends once") {
            Party::Client(client) => obey(client.process_tls_records(shown), outgoing),
            Party::Server(server) => obey(server.process_tls_records(shown), outgoing),
        };
        self.incoming.drain(..used);
        self.shown -= used;
        need
    }

    /// Tells the peer why we give up, if that can be done at once.
    fn send_alert(&mut self, socket: &mut impl Write) {
        let _ = self.call_rustls().and_then(|_| self.send(socket));
    }

    fn send(&mut self, socket: &mut impl Write) -> io::Result<()> {
        while !self.outgoing.is_empty() {
            match socket.write(&self.outgoing) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => drop(self.outgoing.drain(..result?)),
            }
        }
        Ok(())
    }

    fn show_record(&mut self, socket: &mut impl Read) -> io::Result<()> {
        loop {
            if let Some(len) = record_len(&self.incoming[self.shown..])? {
                self.shown += len;
                return Ok(());
            }
            let mut buffer = [0; 4096];
            let room = buffer.len().min(MAX_HANDSHAKE - self.received);
            if room == 0 {
                return Err(too_long());
            }
            let len = match socket.read(&mut buffer[..room]) {
                Ok(0) => return Err(broken("it hung up in the handshake")),
                Err(error) if error.kind() == ErrorKind::Interrupted => 0,
                result => result?,
            };
            self.incoming.extend_from_slice(&buffer[..len]);
            self.received += len;
        }
    }
}

fn too_long() -> io::Error {
    broken("the handshake is over 16 KiB")
}

/// Does what rustls asks. Returns how much input it has used up, and what it needs next.
fn obey<Side>(status: UnbufferedStatus<'_, '_, Side>, outgoing: &mut Vec<u8>) -> (usize, io::Result<Need>) {
    let need = status.state.map_err(broken).and_then(|state| match state {
        ConnectionState::EncodeTlsData(mut record) => {
            let start = outgoing.len();
            if let Err(EncodeError::InsufficientSize(size)) = record.encode(&mut []) {
                outgoing.resize(start + size.required_size, 0);
            }
            record.encode(&mut outgoing[start..]).map(|_| Need::AnotherCall).map_err(broken)
        }
        ConnectionState::TransmitTlsData(records) => {
            records.done();
            Ok(Need::AnotherCall)
        }
        ConnectionState::BlockedHandshake => Ok(Need::Record),
        ConnectionState::WriteTraffic(_) => Ok(Need::Nothing),
        _ => Err(broken("it gave up in the handshake")),
    });
    (status.discard, need)
}
