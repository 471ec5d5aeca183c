//! Answers to HTTP requests: files, the list of them, and pushes for our leaves.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;

use arrayvec::ArrayVec;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};

use super::Context;
use super::connection::Connection;
use super::file::{SharedFile, Unchanged};
use super::library::Library;
use super::range::Wanted;
use super::request::{Method, Request, Target};
use crate::catalog::Catalog;
use crate::wire::handshake::BlockWriter;
use crate::wire::{Guid, Header, Kind, MAX_RECORDS, Push, Responder, USER_AGENT};

const CHUNK: u64 = 256 * 1024;
const RETRY_AFTER_SECONDS: u32 = 15;
const GNUTELLA_PACKETS: &str = "application/x-gnutella-packets";

/// Answers requests until either side has had enough.
pub fn serve(context: &Context, stream: TcpStream, peer: SocketAddr, head: Vec<u8>) -> io::Result<()> {
    let mut connection = Connection::new(context, stream, head)?;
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
        Exchange { context, connection: &mut connection, peer, request: &request }.answer()?;
        if !request.keep_alive {
            return connection.close();
        }
    }
}

/// The line that opens a connection made for a push.
pub fn giv(library: &Library, push: Push) -> String {
    let name = library.with_index(push.index).map_or("file", SharedFile::name);
    format!("GIV {}:{}/{}\n\n", push.index, push.servent.to_string().to_uppercase(), escape(name))
}

/// Leaves nothing in a name that could end a line or a quoted string.
fn escape(name: &str) -> PercentEncode<'_> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
    utf8_percent_encode(name, ESCAPED)
}

fn response(status: &str, content_len: u64, keep_alive: bool) -> BlockWriter {
    let mut head = BlockWriter::new(format_args!("HTTP/1.1 {status}"));
    head.header("Server", USER_AGENT)
        .header("Connection", if keep_alive { "Keep-Alive" } else { "close" })
        .header("Content-Length", content_len);
    head
}

pub fn busy(keep_alive: bool) -> Vec<u8> {
    let mut head = response("503 Service Unavailable", 0, keep_alive);
    head.header("Retry-After", RETRY_AFTER_SECONDS);
    head.finish()
}

/// One request and its answer.
struct Exchange<'a, 'c> {
    context: &'a Context,
    connection: &'a mut Connection<'c>,
    peer: SocketAddr,
    request: &'a Request,
}

impl Exchange<'_, '_> {
    fn answer(&mut self) -> io::Result<()> {
        if self.request.method == Method::Other {
            return self.send_status("501 Not Implemented");
        }
        match &self.request.target {
            Target::Urn(_) | Target::Index(..) => match self.open() {
                Some((file, content)) => self.send_file(&file, &content),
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
    fn open(&self) -> Option<(SharedFile, Unchanged)> {
        let library = self.context.library();
        let open = |file: &SharedFile| {
            let content = Unchanged::open(&file.path, file.stamp);
            let content = content.inspect_err(|_| self.context.folders.doubt(&file.path)).ok()?;
            self.request.accepts(file.urn).then(|| (file.clone(), content))
        };
        match &self.request.target {
            Target::Urn(urn) => library.with_urn(*urn).find_map(open),
            Target::Index(index, name) => {
                let file = library.with_index(*index)?;
                let same = name.is_empty() || name.replace('+', " ") == file.name().replace('+', " ");
                same.then(|| open(file))?
            }
            _ => None,
        }
    }

    fn send_file(&mut self, file: &SharedFile, content: &Unchanged) -> io::Result<()> {
        let (size, keep_alive, headers) = (file.stamp.size, self.request.keep_alive, &self.request.headers);
        let tag = format!("\"{}\"", file.urn);
        let still_meant = headers.get("If-Range").is_none_or(|theirs| theirs == tag);
        let (mut head, range) = match Wanted::parse(headers.get("Range").filter(|_| still_meant), size) {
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
        let name = escape(file.name());
        head.header("Content-Type", "application/octet-stream")
            .header(
                "Content-Disposition",
                format_args!("attachment; filename=\"{name}\"; filename*=UTF-8''{name}"),
            )
            .header("Accept-Ranges", "bytes")
            .header("ETag", tag)
            .header("X-Gnutella-Content-URN", file.urn);
        if self.request.method == Method::Head || range.is_empty() {
            return self.connection.send_head(&head.finish());
        }
        let Some(_slot) = self.context.slots.enter(self.peer.ip()) else { return self.send_busy() };
        log::debug!("sending bytes {range:?} of {:?} to {}", file.path, self.peer);
        self.connection.send_head(&head.finish())?;
        self.send_range(file, content, range)?;
        self.context.stats.lock().uploads += 1;
        Ok(())
    }

    /// Bytes go through our buffer, so that none is sent before we know the file was unchanged.
    fn send_range(&mut self, file: &SharedFile, content: &Unchanged, range: Range<u64>) -> io::Result<()> {
        let agent = self.request.headers.get("User-Agent");
        let upload = self.context.running.begin(self.peer, agent, file.record(), range.clone());
        let mut buffer = vec![0; CHUNK.min(range.end - range.start) as usize];
        for offset in range.clone().step_by(CHUNK as usize) {
            let chunk = &mut buffer[..CHUNK.min(range.end - offset) as usize];
            content.read_at(chunk, offset).map_err(io::Error::other)?;
            self.connection.send_content(chunk, |len| upload.count(len))?;
            // However nice we are, a worker that has woken may have to wait for the end of our time slice.
            std::thread::yield_now();
        }
        Ok(())
    }

    fn send_catalog(&mut self) -> io::Result<()> {
        if !self.request.headers.items("Accept").any(|kind| kind.starts_with(GNUTELLA_PACKETS)) {
            return self.send_status("406 Not Acceptable");
        }
        let Some(_slot) = self.context.slots.enter(self.peer.ip()) else { return self.send_busy() };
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
        hits(&catalog, responder).try_for_each(|hit| self.connection.send_content(&hit, |_| {}))
    }

    fn send_busy(&mut self) -> io::Result<()> {
        self.context.stats.lock().refused_uploads += 1;
        self.connection.send_head(&busy(self.request.keep_alive))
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
