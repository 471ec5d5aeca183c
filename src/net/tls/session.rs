//! A TLS connection after its handshake. It allocates nothing for a record, and holds no output.

use std::io::{self, ErrorKind, Read, Write};

use arrayvec::ArrayVec;
use rustls::client::ClientConnectionData;
use rustls::kernel::KernelConnection;
use rustls::server::ServerConnectionData;
use rustls::{ContentType, ExtractedSecrets, ProtocolVersion};

use super::broken;
use super::records::{Cipher, MAX_CONTENT, MAX_RECORD, TAG_LEN, record_len};
use crate::flow::Parts;
use crate::net::Input;

/// The most content that one write takes.
const MAX_WRITE: usize = 4 * MAX_CONTENT;
/// AES-GCM is safe for about this many records under one key (RFC 8446, 5.5).
const RECORDS_PER_KEY: u64 = 1 << 24;
/// Each costs as much as many records, and a peer has no need for more in one read.
const MAX_KEY_UPDATES: usize = 8;
const SPARE_BUFFERS: usize = 64;

const NEW_SESSION_TICKET: u8 = 4;
const KEY_UPDATE: u8 = 24;
const CLOSE_NOTIFY: [u8; 2] = [1, 0];

/// The buffers that the sessions of one thread share.
#[derive(Default)]
pub struct Scratch {
    sealed: Vec<u8>,
    /// Lent to a session while a record of its peer's has arrived in part.
    spare: Vec<Vec<u8>>,
}

/// What a write has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Written {
    /// How much of the content has gone, and how many bytes the socket took.
    pub content: usize,
    pub wire: usize,
    /// The socket takes no more for now.
    pub blocked: bool,
}

/// What is left of rustls's connection: it derives the next keys.
pub(super) enum Keys {
    Client(KernelConnection<ClientConnectionData>),
    Server(KernelConnection<ServerConnectionData>),
}

/// A record of which the socket took only the start. Its content stays with the caller, who offers it
/// again, and sealing that again gives the same bytes.
#[derive(Clone, Copy)]
struct Cut {
    kind: ContentType,
    content_len: usize,
    sent: usize,
    tag: [u8; TAG_LEN],
}

pub struct Session {
    sending: Cipher,
    receiving: Cipher,
    keys: Box<Keys>,
    cut: Option<Cut>,
    owes_key_update: bool,
    has_closed: bool,
    /// Input that has yet to be opened.
    kept: Vec<u8>,
    /// The start of a handshake message, and how much of a ticket has yet to be passed over.
    message: ArrayVec<u8, 5>,
    ticket_left: usize,
    peer_has_closed: bool,
}

impl Session {
    /// The least that [`Session::read`] must be given.
    pub const READ_BUFFER: usize = MAX_RECORD;

    pub(super) fn new(secrets: ExtractedSecrets, keys: Keys, kept: Vec<u8>) -> io::Result<Session> {
        let version = match &keys {
            Keys::Client(keys) => keys.protocol_version(),
            Keys::Server(keys) => keys.protocol_version(),
        };
        Ok(Session {
            sending: Cipher::new(version, secrets.tx)?,
            receiving: Cipher::new(version, secrets.rx)?,
            keys: Box::new(keys),
            cut: None,
            owes_key_update: false,
            has_closed: false,
            kept,
            message: ArrayVec::new(),
            ticket_left: 0,
            peer_has_closed: false,
        })
    }

    /// Reads the socket once, and leaves the content of all whole records at the start of `buffer`.
    pub fn read(
        &mut self,
        socket: &mut impl Read,
        buffer: &mut [u8],
        scratch: &mut Scratch,
    ) -> io::Result<Input> {
        if self.peer_has_closed {
            return Ok(Input::End);
        }
        // What came with the handshake may be whole records, for which a socket that blocks must not wait.
        let kept = self.kept.len();
        let (fresh, more) = match record_len(&self.kept)? {
            Some(_) => (0, true),
            None => match Input::read(socket, &mut buffer[kept..])? {
                Input::Bytes { len, more } => (len, more),
                other => return Ok(other),
            },
        };
        buffer[..kept].copy_from_slice(&self.kept);
        let (len, used) = self.open_all(&mut buffer[..kept + fresh])?;
        self.keep(&buffer[used..kept + fresh], scratch);
        Ok(Input::Bytes { len, more: more || self.peer_has_closed })
    }

    /// Returns the length of the content, and of the records that it came from.
    fn open_all(&mut self, bytes: &mut [u8]) -> io::Result<(usize, usize)> {
        let (mut len, mut used, mut key_updates) = (0, 0, 0);
        while !self.peer_has_closed
            && let Some(record_len) = record_len(&bytes[used..])?
        {
            let (kind, content) = self.receiving.open(&mut bytes[used..used + record_len])?;
            let content = used + content.start..used + content.end;
            used += record_len;
            match (kind, &bytes[content.clone()]) {
                (ContentType::ApplicationData, _) => {
                    bytes.copy_within(content.clone(), len);
                    len += content.len();
                }
                (ContentType::Handshake, messages) if self.receiving.is_tls13() => {
                    key_updates += usize::from(self.on_handshake_record(messages)?);
                }
                (ContentType::Alert, [_, 0]) => self.peer_has_closed = true,
                (ContentType::Alert, &[_, alert]) => {
                    return Err(broken(format_args!("it sent alert {alert}")));
                }
                _ => return Err(broken("it sent a record out of place")),
            }
            if key_updates > MAX_KEY_UPDATES {
                return Err(broken("it changes its key too often"));
            }
        }
        Ok((len, used))
    }

    /// Passes over session tickets, and returns whether the peer has changed its key.
    fn on_handshake_record(&mut self, mut messages: &[u8]) -> io::Result<bool> {
        loop {
            let skipped = self.ticket_left.min(messages.len());
            self.ticket_left -= skipped;
            let Some((&byte, rest)) = messages[skipped..].split_first() else { return Ok(false) };
            messages = rest;
            self.message.push(byte);
            match self.message[..] {
                [NEW_SESSION_TICKET, high, middle, low] => {
                    self.ticket_left = u32::from_be_bytes([0, high, middle, low]) as usize;
                    self.message.clear();
                }
                [KEY_UPDATE, 0, 0, 1, wants_ours @ (0 | 1)] if rest.is_empty() => {
                    self.message.clear();
                    self.owes_key_update |= wants_ours == 1;
                    let secrets = match &mut *self.keys {
                        Keys::Client(keys) => keys.update_rx_secret(),
                        Keys::Server(keys) => keys.update_rx_secret(),
                    };
                    self.receiving = Cipher::new(ProtocolVersion::TLSv1_3, secrets.map_err(broken)?)?;
                    return Ok(true);
                }
                [_, _, _, _, _] => return Err(broken("it sent a handshake message out of place")),
                _ => {}
            }
        }
    }

    fn keep(&mut self, rest: &[u8], scratch: &mut Scratch) {
        self.kept.clear();
        if rest.is_empty() {
            let buffer = std::mem::take(&mut self.kept);
            if buffer.capacity() >= MAX_RECORD && scratch.spare.len() < SPARE_BUFFERS {
                scratch.spare.push(buffer);
            }
        } else if !self.peer_has_closed {
            if self.kept.capacity() < MAX_RECORD {
                self.kept = scratch.spare.pop().unwrap_or_else(|| Vec::with_capacity(MAX_RECORD));
            }
            self.kept.extend_from_slice(rest);
        }
    }

    /// Writes the socket once, with about `limit` bytes of `content` at most. What has not gone must be
    /// offered again, unchanged, though more may follow it.
    pub fn write(
        &mut self,
        socket: &mut impl Write,
        content: Parts<'_>,
        limit: usize,
        scratch: &mut Scratch,
    ) -> io::Result<Written> {
        let kind = match self.cut {
            Some(cut) => cut.kind,
            None if self.owes_key_update || self.sending.next >= RECORDS_PER_KEY => ContentType::Handshake,
            None => ContentType::ApplicationData,
        };
        match kind {
            ContentType::ApplicationData => self.send(socket, kind, content, limit, scratch),
            _ => self.update_key(socket, scratch),
        }
    }

    fn update_key(&mut self, socket: &mut impl Write, scratch: &mut Scratch) -> io::Result<Written> {
        if !self.sending.is_tls13() {
            return Err(broken("its key is used up, and TLS 1.2 has no other"));
        }
        let written =
            self.send(socket, ContentType::Handshake, [&[KEY_UPDATE, 0, 0, 1, 0], &[]], 5, scratch)?;
        if written.content > 0 {
            let secrets = match &mut *self.keys {
                Keys::Client(keys) => keys.update_tx_secret(),
                Keys::Server(keys) => keys.update_tx_secret(),
            };
            self.sending = Cipher::new(ProtocolVersion::TLSv1_3, secrets.map_err(broken)?)?;
            self.owes_key_update = false;
        }
        Ok(Written { content: 0, ..written })
    }

    /// Says that nothing more will come, if the socket takes that at once. No write may follow.
    pub fn close(&mut self, socket: &mut impl Write, scratch: &mut Scratch) {
        if !std::mem::replace(&mut self.has_closed, true) && self.cut.is_none() {
            let _ = self.send(socket, ContentType::Alert, [&CLOSE_NOTIFY, &[]], 2, scratch);
        }
    }

    fn send(
        &mut self,
        socket: &mut impl Write,
        kind: ContentType,
        content: Parts<'_>,
        limit: usize,
        Scratch { sealed, .. }: &mut Scratch,
    ) -> io::Result<Written> {
        let offered = content[0].len() + content[1].len();
        let len = self.cut.map_or(limit.min(MAX_WRITE), |cut| cut.content_len).min(offered);
        sealed.clear();
        for (number, start) in (self.sending.next..).zip((0..len).step_by(MAX_CONTENT)) {
            self.sending.seal(number, kind, between(content, start, len.min(start + MAX_CONTENT)), sealed);
        }
        if self.cut.is_some_and(|cut| !sealed.ends_with(&cut.tag)) {
            return Err(broken("a record changed while it was being sent"));
        }

        let before = self.cut.map_or(0, |cut| cut.sent);
        let (wire, blocked) = match socket.write(&sealed[before..]) {
            Ok(wire) => (wire, false),
            Err(error) if error.kind() == ErrorKind::WouldBlock => (0, true),
            Err(error) if error.kind() == ErrorKind::Interrupted => (0, false),
            Err(error) => return Err(error),
        };
        // A record of which nothing went has never left this thread, so its number is free again.
        let (mut sent, mut gone) = (before + wire, 0);
        self.cut = None;
        for record in sealed.chunks(MAX_CONTENT + self.sending.overhead()) {
            let content_len = record.len() - self.sending.overhead();
            if sent < record.len() {
                let tag = *record.last_chunk().expect("a record ends with its tag");
                self.cut = (sent > 0).then_some(Cut { kind, content_len, sent, tag });
                break;
            }
            sent -= record.len();
            gone += content_len;
            self.sending.next += 1;
        }
        Ok(Written { content: gone, wire, blocked })
    }

    /// Has the next write find the key used up.
    #[cfg(test)]
    pub(super) fn age_with(&mut self, peer: &mut Session) {
        self.sending.next = RECORDS_PER_KEY;
        peer.receiving.next = RECORDS_PER_KEY;
    }
}

/// The bytes from `start` to `end` of both parts together.
fn between([first, second]: Parts<'_>, start: usize, end: usize) -> Parts<'_> {
    let seam = first.len();
    [&first[start.min(seam)..end.min(seam)], &second[start.saturating_sub(seam)..end.saturating_sub(seam)]]
}
