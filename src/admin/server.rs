//! A small read-only HTTP server on a thread of its own.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token, Waker};

/// With more callers than this the oldest is dropped, so that idle ones can't lock others out.
const MAX_CALLERS: usize = 32;
const MAX_REQUEST: usize = 16 * 1024;
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const STOP: Token = Token(0);
const SOCKET: Token = Token(1);
/// The page's own script and style may run, and may talk to nobody but us.
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
                      connect-src 'self'; img-src data:; frame-ancestors 'none'";

pub struct Page {
    pub content_type: &'static str,
    pub body: String,
}

/// Serves until it is dropped.
#[derive(Debug)]
pub struct Server {
    addr: SocketAddr,
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

struct Site<F> {
    /// Names that a request may call us by, beside `localhost` and our address.
    hosts: Vec<String>,
    pages: F,
}

struct Caller {
    stream: TcpStream,
    since: Instant,
    request: Vec<u8>,
    unsent: Option<VecDeque<u8>>,
}

impl Server {
    pub fn start<F>(listener: std::net::TcpListener, hosts: Vec<String>, pages: F) -> io::Result<Server>
    where
        F: FnMut(&str) -> Option<Page> + Send + 'static,
    {
        listener.set_nonblocking(true)?;
        let addr = listener.local_addr()?;
        let (mut listener, poll) = (TcpListener::from_std(listener), Poll::new()?);
        poll.registry().register(&mut listener, SOCKET, Interest::READABLE)?;
        let waker = Waker::new(poll.registry(), STOP)?;
        let serve = move || Site { hosts, pages }.serve(poll, &listener);
        Ok(Server {
            addr,
            waker,
            thread: Some(std::thread::Builder::new().name("admin".into()).spawn(serve)?),
        })
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let (Ok(()), Some(thread)) = (self.waker.wake(), self.thread.take()) {
            let _ = thread.join();
        }
    }
}

impl<F: FnMut(&str) -> Option<Page>> Site<F> {
    fn serve(mut self, mut poll: Poll, listener: &TcpListener) {
        let (mut events, mut callers) = (Events::with_capacity(2 * MAX_CALLERS), VecDeque::new());
        loop {
            // Callers are so few that any event tries them all.
            let out_of_descriptors = loop {
                let mut stream = match listener.accept() {
                    Ok((stream, _)) => stream,
                    Err(error) => break error.kind() != ErrorKind::WouldBlock,
                };
                if poll
                    .registry()
                    .register(&mut stream, SOCKET, Interest::READABLE | Interest::WRITABLE)
                    .is_ok()
                {
                    callers.push_back(Caller {
                        stream,
                        since: Instant::now(),
                        request: Vec::new(),
                        unsent: None,
                    });
                }
                if callers.len() > MAX_CALLERS
                    && let Some(mut oldest) = callers.pop_front()
                {
                    let _last_chance = self.attend(&mut oldest);
                }
            };
            callers.retain_mut(|caller| {
                let waits = self.attend(caller).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
                waits && caller.since.elapsed() < CALL_TIMEOUT
            });

            let timeout = (out_of_descriptors || !callers.is_empty()).then_some(Duration::from_millis(250));
            match poll.poll(&mut events, timeout) {
                Ok(()) if events.iter().any(|event| event.token() == STOP) => return,
                Err(error) if error.kind() != ErrorKind::Interrupted => panic!("cannot poll: {error}"),
                _ => {}
            }
        }
    }

    /// Goes on with a call until it is over or would block.
    fn attend(&mut self, caller: &mut Caller) -> io::Result<()> {
        let unsent = loop {
            if let Some(unsent) = &mut caller.unsent {
                break unsent;
            }
            let mut bytes = [0; 4096];
            match caller.stream.read(&mut bytes)? {
                0 => return Ok(()),
                len => caller.request.extend_from_slice(&bytes[..len]),
            }
            caller.unsent = self.respond(&caller.request, caller.stream.local_addr()?).map(VecDeque::from);
        };
        while !unsent.is_empty() {
            let len = caller.stream.write(unsent.as_slices().0)?;
            unsent.drain(..len);
        }
        Ok(())
    }

    /// `None` while the request is incomplete.
    fn respond(&mut self, bytes: &[u8], local: SocketAddr) -> Option<Vec<u8>> {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        let found = match request.parse(bytes) {
            Ok(httparse::Status::Complete(_)) => self.page(&request, local.ip()),
            Ok(httparse::Status::Partial) if bytes.len() < MAX_REQUEST => return None,
            _ => Err(("400 Bad Request", "That is not a request.")),
        };
        let (status, Page { content_type, body }) = match found {
            Ok(page) => ("200 OK", page),
            Err((status, why)) => (status, Page { content_type: "text/plain", body: format!("{why}\n") }),
        };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
             Content-Security-Policy: {POLICY}\r\nX-Content-Type-Options: nosniff\r\n\
             Cache-Control: no-store\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
            body.len()
        );
        Some((head + if request.method == Some("HEAD") { "" } else { &body }).into_bytes())
    }

    fn page(
        &mut self,
        request: &httparse::Request,
        local: IpAddr,
    ) -> Result<Page, (&'static str, &'static str)> {
        let mut hosts = request.headers.iter().filter(|header| header.name.eq_ignore_ascii_case("host"));
        if !hosts.all(|host| self.is_ours(&String::from_utf8_lossy(host.value), local)) {
            return Err(("403 Forbidden", "That host name is not ours. Allow it with --admin-host."));
        }
        if !matches!(request.method, Some("GET" | "HEAD")) {
            return Err(("405 Method Not Allowed", "These pages are read-only."));
        }
        let path = request.path.and_then(|target| target.split('?').next()).unwrap_or_default();
        (self.pages)(path).ok_or(("404 Not Found", "There are /, /status and /metrics."))
    }

    /// A web page can point a name of its own at loopback and read us through the operator's browser.
    /// That name then shows in `Host`. The port is free, since a tunnel may change it.
    fn is_ours(&self, host: &str, local: IpAddr) -> bool {
        let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
        let name = name.map_or(host, |(name, _)| name).trim_matches(['[', ']']);
        name.parse()
            .is_ok_and(|ip: IpAddr| ip.is_loopback() || ip.is_unspecified() || ip == local.to_canonical())
            || name.eq_ignore_ascii_case("localhost")
            || self.hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(name))
    }
}
