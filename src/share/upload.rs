//! Answers to HTTP requests: files, their trees, the list of them, and pushes for our leaves.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;

use super::Context;
use super::connection::Connection;
use super::content::Content;
use super::file::{SharedFile, Unchanged};
use super::library::Library;
use super::mesh::{Gossip, Visit};
use super::range::Wanted;
use super::request::{Method, Request, Target};
use super::response::{self, POLL_MAX, escape, response};
use super::slots::{Ticket, Turn};
use crate::catalog::Catalog;
use crate::sys::tcp::Stream;
use crate::wire::handshake::BlockWriter;
use crate::wire::{Guid, Header, Kind, MAX_RECORDS, Push, Responder};

const CHUNK: u64 = 256 * 1024;
/// A tree is small and needs no slot, but a connection gets no more than these without one.
const FREE_TREES: u32 = 8;
/// A peer in the queue is answered no more often than this, however often it asks.
const LEAST_POLL: Duration = Duration::from_millis(200);
const GNUTELLA_PACKETS: &str = "application/x-gnutella-packets";

/// Answers requests until either side has had enough.
pub fn serve(context: &Context, stream: Stream, peer: SocketAddr, head: Vec<u8>) -> io::Result<()> {
    let mut connection = Connection::new(context, stream, head)?;
    let ticket = context.slots.ticket(peer.ip());
    let mut standing = Standing { ticket, polled_at: None, trees: 0, gossip: Gossip::default() };
    loop {
        let request = match connection.read_head() {
            Ok(Some(head)) => Request::parse(&head),
            Ok(None) => return Ok(()),
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                connection.send_head(&response("431 Request Header Fields Too Large", 0, false).finish())?;
                return connection.close();
            }
            Err(error) => return Err(error),
        };
        Exchange { context, connection: &mut connection, standing: &mut standing, peer, request: &request }
            .answer()?;
        if !request.keep_alive {
            drop(standing);
            return connection.close();
        }
    }
}

/// The line that opens a connection made for a push.
pub fn giv(library: &Library, push: Push) -> String {
    let name = library.with_index(push.index).map_or("file", SharedFile::name);
    format!("GIV {}:{}/{}\n\n", push.index, push.servent.to_string().to_uppercase(), escape(name))
}

/// What lasts from one request of a connection to the next.
struct Standing<'c> {
    ticket: Ticket<'c>,
    /// When it last asked, while it is in the queue.
    polled_at: Option<Instant>,
    trees: u32,
    gossip: Gossip,
}

/// One request and its answer.
struct Exchange<'a, 'c> {
    context: &'a Context,
    connection: &'a mut Connection<'c>,
    standing: &'a mut Standing<'c>,
    peer: SocketAddr,
    request: &'a Request,
}

impl Exchange<'_, '_> {
    fn answer(&mut self) -> io::Result<()> {
        if self.request.method == Method::Other {
            return self.send_status("501 Not Implemented");
        }
        match &self.request.target {
            Target::Urn(_) | Target::Index(..) | Target::Tree(_) => match self.open() {
                Some(content) if matches!(self.request.target, Target::Tree(_)) => self.send_tree(&content),
                Some(content) => self.send_file(&content),
                None => self.send_status("404 Not Found"),
            },
            Target::Browse => self.send_catalog(),
            Target::PushProxy(push) => {
                let sent = self.context.network.push_proxy(*push, self.peer.ip());
                self.send_status(if sent { "202 Accepted" } else { "410 Gone" })
            }
            Target::Malformed => self.send_status("400 Bad Request"),
            Target::Unknown => self.send_status("404 Not Found"),
        }
    }

    /// Finds the file asked for. It keeps no hold on the library, which a long upload would outlive.
    fn open(&self) -> Option<Content> {
        let library = self.context.library();
        let open = |file: &SharedFile| {
            let content = Unchanged::open(&file.path, file.stamp);
            let content = content.inspect_err(|_| self.context.folders.doubt(&file.path)).ok()?;
            self.request.accepts(file.urn).then(|| Content::Whole(file.clone(), content))
        };
        match &self.request.target {
            &Target::Urn(urn) | &Target::Tree(urn) => library.with_urn(urn).find_map(open).or_else(|| {
                let partial = self.context.partial(urn).filter(|_| self.request.accepts(urn))?;
                Some(Content::Partial(urn, partial))
            }),
            Target::Index(index, name) => {
                let file = library.with_index(*index)?;
                let same = name.is_empty() || name.replace('+', " ") == file.name().replace('+', " ");
                same.then(|| open(file))?
            }
            _ => None,
        }
    }

    fn send_file(&mut self, content: &Content) -> io::Result<()> {
        let (head, range) = self.file_head(content);
        if self.request.method == Method::Head || range.is_empty() {
            return self.send_about(content, head);
        }
        if let Some(refusal) = self.take_turn() {
            return self.send_about(content, refusal);
        }
        log::debug!("sending bytes {range:?} of {:?} to {}", content.name(), self.peer);
        self.send_about(content, head)?;
        self.send_range(content, range)?;
        self.context.stats.lock().uploads += 1;
        Ok(())
    }

    /// The head of the answer if there is a slot, and the bytes that would follow it.
    fn file_head(&self, content: &Content) -> (BlockWriter, Range<u64>) {
        let (size, keep_alive, headers) = (content.size(), self.request.keep_alive, &self.request.headers);
        let tag = format!("\"{}\"", content.urn());
        let still_meant = headers.get("If-Range").is_none_or(|theirs| theirs == tag);
        let wanted =
            match (Wanted::parse(headers.get("Range").filter(|_| still_meant), size), content.available()) {
                // A HEAD without a range asks only what we have.
                (Wanted::Whole, _) if self.request.method == Method::Head => Wanted::Whole,
                (wanted, Some(available)) => wanted.within(available, size),
                (wanted, None) => wanted,
            };
        let (mut head, range) = match wanted {
            Wanted::Whole => (response("200 OK", size, keep_alive), 0..size),
            Wanted::Part(range) => {
                let mut head = response("206 Partial Content", range.end - range.start, keep_alive);
                head.header("Content-Range", format_args!("bytes {}-{}/{size}", range.start, range.end - 1));
                (head, range)
            }
            Wanted::Unsatisfiable => {
                let mut head = response("416 Range Not Satisfiable", 0, keep_alive);
                head.header("Content-Range", format_args!("bytes */{size}"));
                (head, 0..0)
            }
        };
        let name = escape(content.name());
        head.header("Content-Type", "application/octet-stream")
            .header(
                "Content-Disposition",
                format_args!("attachment; filename=\"{name}\"; filename*=UTF-8''{name}"),
            )
            .header("Accept-Ranges", "bytes")
            .header("ETag", tag);
        (head, range)
    }

    /// Takes a slot, or gives the head that says why not.
    fn take_turn(&mut self) -> Option<BlockWriter> {
        let polled_at = self.standing.polled_at.take();
        if let Some(at) = polled_at {
            std::thread::sleep(LEAST_POLL.saturating_sub(at.elapsed()));
            self.connection.allow(Duration::ZERO);
        }
        let will_wait = self.request.keep_alive && self.request.headers.get("X-Queue").is_some();
        match self.standing.ticket.ask(will_wait, Instant::now()) {
            Turn::Now => None,
            Turn::Queued { position, length } if self.request.keep_alive => {
                self.standing.polled_at = Some(Instant::now());
                self.connection.allow(POLL_MAX);
                Some(response::queued(position, length, self.context.upload_slots))
            }
            Turn::Queued { .. } | Turn::Refused => Some(self.busy()),
        }
    }

    /// Sends `head` with what we know of the file, and takes in what the request knows of its sources.
    fn send_about(&mut self, content: &Content, mut head: BlockWriter) -> io::Result<()> {
        response::describe(&mut head, content);
        let (network, peer) = (&self.context.network, self.peer.ip());
        let us = network.responder(self.connection.local_addr()?).addr;
        let is_fit = |addr| addr != us && network.may_call(addr, peer);
        if let Some(mut us) = network.as_firewalled() {
            us.retain(is_fit);
            response::name_proxies(&mut head, &us);
        }
        let gossip = &mut self.standing.gossip;
        let mut visit = Visit { urn: content.urn(), peer, now: Instant::now(), gossip, is_fit };
        let mut mesh = self.context.mesh.lock();
        mesh.learn(&mut visit, &self.request.headers);
        mesh.tell(&mut visit, &mut head);
        drop(mesh);
        self.connection.send_head(&head.finish())
    }

    /// Bytes go through our buffer, so that none is sent before we know the file was unchanged.
    fn send_range(&mut self, content: &Content, range: Range<u64>) -> io::Result<()> {
        let agent = self.request.headers.get("User-Agent");
        let upload = self.context.running.begin(self.peer, agent, content, range.clone());
        let mut buffer = vec![0; CHUNK.min(range.end - range.start) as usize];
        for offset in range.clone().step_by(CHUNK as usize) {
            let chunk = &mut buffer[..CHUNK.min(range.end - offset) as usize];
            content.read_at(chunk, offset)?;
            self.connection.send_content(chunk, |len| {
                upload.count(len);
                self.standing.ticket.renew(Instant::now());
            })?;
            // However nice we are, a worker that has woken may have to wait for the end of our time slice.
            std::thread::yield_now();
        }
        Ok(())
    }

    fn send_tree(&mut self, content: &Content) -> io::Result<()> {
        let message = match content {
            Content::Whole(file, _) => self.context.folders.tree(file).map(|tree| tree.to_thex()),
            Content::Partial(_, partial) => Some(partial.tree().to_thex()),
        };
        let Some(message) = message else { return self.send_status("404 Not Found") };
        self.standing.trees = self.standing.trees.saturating_add(1);
        if self.standing.trees > FREE_TREES
            && let Some(refusal) = self.take_turn()
        {
            return self.connection.send_head(&refusal.finish());
        }
        let mut head = response("200 OK", message.len() as u64, self.request.keep_alive);
        head.header("Content-Type", "application/dime");
        self.connection.send_head(&head.finish())?;
        if self.request.method == Method::Head {
            return Ok(());
        }
        self.connection.send_content(&message, |_| {})
    }

    fn send_catalog(&mut self) -> io::Result<()> {
        if !self.request.headers.items("Accept").any(|kind| kind.starts_with(GNUTELLA_PACKETS)) {
            return self.send_status("406 Not Acceptable");
        }
        if let Some(refusal) = self.take_turn() {
            return self.connection.send_head(&refusal.finish());
        }
        let catalog = self.context.library().catalog.clone();
        let responder = self.context.network.responder(self.connection.local_addr()?);
        // Writing the hits twice gives their length without holding them all.
        let len = hits(&catalog, responder).map(|hit| hit.len() as u64).sum();
        let mut head = response("200 OK", len, self.request.keep_alive);
        head.header("Content-Type", GNUTELLA_PACKETS);
        self.connection.send_head(&head.finish())?;
        if self.request.method == Method::Head {
            return Ok(());
        }
        let renew = |_| _ = self.standing.ticket.renew(Instant::now());
        hits(&catalog, responder).try_for_each(|hit| self.connection.send_content(&hit, renew))
    }

    fn busy(&self) -> BlockWriter {
        self.context.stats.lock().refused_uploads += 1;
        response::busy(self.request.keep_alive)
    }

    fn send_status(&mut self, status: &str) -> io::Result<()> {
        self.connection.send_head(&response(status, 0, self.request.keep_alive).finish())
    }
}

/// The whole catalog as query hit messages.
fn hits(catalog: &Catalog, responder: Responder) -> impl Iterator<Item = Vec<u8>> {
    let mut records = catalog.records();
    std::iter::from_fn(move || {
        let files: ArrayVec<_, MAX_RECORDS> = records.by_ref().take(MAX_RECORDS).collect();
        let header = Header::new(Guid::from_random(files.first()?.file.index.into()), Kind::HIT, 1);
        let mut message = Vec::new();
        header.write_with(&mut message, |payload| responder.write_offers(payload, &files, &[]));
        Some(message)
    })
}
