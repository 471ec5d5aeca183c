//! A scripted HTTP source.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::thread;

use filbert::wire::handshake::{Block, block_len};

use crate::support::fresh_ip;

/// A request for a range of the file.
pub struct Asked<'a> {
    /// How many requests came before it.
    pub number: usize,
    pub path: String,
    pub headers: Block,
    pub range: Range<usize>,
    pub stream: &'a mut TcpStream,
}

impl Asked<'_> {
    /// Sends anything; the downloader may have hung up.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        let _ = self.stream.write_all(bytes.as_ref());
    }

    /// Answers without a body. `head` is the status, and any headers.
    pub fn reply(&mut self, head: &str) {
        self.send(format!("HTTP/1.1 {head}\r\nContent-Length: 0\r\n\r\n"));
    }

    /// Sends the head for the range of `file`, with `headers` in it, and returns the body.
    pub fn begin<'f>(&mut self, file: &'f [u8], headers: &str) -> &'f [u8] {
        let (start, end, size) = (self.range.start, self.range.end.min(file.len()), file.len());
        let range =
            format!("Content-Range: bytes {start}-{}/{size}\r\nContent-Length: {}", end - 1, end - start);
        self.send(format!("HTTP/1.1 206 Partial Content\r\n{headers}{range}\r\n\r\n"));
        &file[start..end]
    }

    pub fn answer(&mut self, file: &[u8]) {
        let body = self.begin(file, "");
        self.send(body);
    }

    pub fn hang_up(&mut self) {
        let _ = self.stream.shutdown(std::net::Shutdown::Both);
    }
}

pub struct Source {
    pub addr: SocketAddr,
    ranges: Arc<Mutex<Vec<Range<usize>>>>,
}

impl Source {
    pub fn new(script: impl Fn(&mut Asked<'_>) + Send + Sync + 'static) -> Source {
        let listener = TcpListener::bind((fresh_ip(), 0)).unwrap();
        let source = Source { addr: listener.local_addr().unwrap(), ranges: Arc::default() };
        let shared = Arc::new((script, source.ranges.clone()));
        thread::spawn(move || {
            for stream in listener.incoming() {
                let shared = shared.clone();
                thread::spawn(move || serve(stream.unwrap(), &shared.1, &shared.0));
            }
        });
        source
    }

    pub fn of(file: &[u8]) -> Source {
        let file = file.to_vec();
        Source::new(move |asked| asked.answer(&file))
    }

    /// The ranges asked for so far.
    pub fn ranges(&self) -> Vec<Range<usize>> {
        self.ranges.lock().unwrap().clone()
    }
}

pub fn serve(mut stream: TcpStream, ranges: &Mutex<Vec<Range<usize>>>, script: impl Fn(&mut Asked<'_>)) {
    while let Some((path, headers)) = read_request(&mut stream) {
        let bounds = headers.get("Range").and_then(|range| range.strip_prefix("bytes=")?.split_once('-'));
        let range =
            bounds.map_or(0..0, |(first, last)| first.parse().unwrap()..last.parse::<usize>().unwrap() + 1);
        let mut ranges = ranges.lock().unwrap();
        ranges.push(range.clone());
        let number = ranges.len() - 1;
        drop(ranges);
        script(&mut Asked { number, path, headers, range, stream: &mut stream });
    }
}

fn read_request(stream: &mut TcpStream) -> Option<(String, Block)> {
    let (mut head, mut byte) = (Vec::new(), [0]);
    while block_len(&head, head.len().saturating_sub(1)).is_none() {
        stream.read_exact(&mut byte).ok()?;
        head.extend(byte);
    }
    Some((String::from_utf8_lossy(&head).split(' ').nth(1)?.to_owned(), Block::parse(&head)))
}
