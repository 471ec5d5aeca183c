//! The admin port's connections.
//!
//! One thread reads and writes them all without blocking, so a caller that stalls costs a socket and
//! no more. Each whole request is answered on a thread of its own, since some answers take seconds.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, TryRecvError};
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token, Waker};

use super::failure::{Code, Failure};
use super::http::Request;
use super::site::{self, Site};

/// With more callers than this the oldest is dropped, so that idle ones can't lock others out.
const MAX_CALLERS: usize = 96;
const MAX_ANSWERING: usize = 64;
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// How much of a refused body is read and thrown away.
const MAX_DISCARDED: usize = 4 << 20;
/// How long answers under way get when the servent stops.
const FAREWELL: Duration = Duration::from_millis(200);
/// Callers are so few that any event tries them all.
const ANY: Token = Token(0);

/// Serves until it is dropped.
#[derive(Debug)]
pub struct Server {
    addr: SocketAddr,
    bell: Arc<Bell>,
    thread: Option<JoinHandle<()>>,
}

/// Wakes the server's thread, for an answer that is ready or to stop.
#[derive(Debug)]
struct Bell {
    waker: Waker,
    stopping: AtomicBool,
}

struct Attendant {
    site: Arc<Site>,
    bell: Arc<Bell>,
    answering: Vec<JoinHandle<()>>,
}

struct Caller {
    stream: TcpStream,
    since: Instant,
    stage: Stage,
}

enum Stage {
    Head(Vec<u8>),
    /// With the length that the body will have.
    Body(Request, usize),
    Answering(Receiver<Vec<u8>>),
    /// With how much has been written.
    Writing(Vec<u8>, usize),
    /// With how much has been thrown away. Closing while input is unread would reset the
    /// connection, and the caller might never see our answer.
    Closing(usize),
}

impl Server {
    pub(super) fn start(listener: std::net::TcpListener, site: Site) -> io::Result<Server> {
        listener.set_nonblocking(true)?;
        let addr = listener.local_addr()?;
        let (mut listener, poll) = (TcpListener::from_std(listener), Poll::new()?);
        poll.registry().register(&mut listener, ANY, Interest::READABLE)?;
        let bell = Arc::new(Bell { waker: Waker::new(poll.registry(), ANY)?, stopping: false.into() });
        let attendant = Attendant { site: Arc::new(site), bell: bell.clone(), answering: Vec::new() };
        let thread =
            thread::Builder::new().name("admin".into()).spawn(move || attendant.serve(poll, listener))?;
        Ok(Server { addr, bell, thread: Some(thread) })
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.bell.stopping.store(true, Ordering::Release);
        if let (Ok(()), Some(thread)) = (self.bell.waker.wake(), self.thread.take()) {
            let _ = thread.join();
        }
    }
}

impl Attendant {
    fn serve(mut self, mut poll: Poll, listener: TcpListener) {
        let (mut events, mut callers) = (Events::with_capacity(2 * MAX_CALLERS), VecDeque::new());
        while !self.bell.stopping.load(Ordering::Acquire) {
            let out_of_descriptors = loop {
                let mut stream = match listener.accept() {
                    Ok((stream, _)) => stream,
                    Err(error) => break error.kind() != ErrorKind::WouldBlock,
                };
                if poll.registry().register(&mut stream, ANY, Interest::READABLE | Interest::WRITABLE).is_ok()
                {
                    callers.push_back(Caller {
                        stream,
                        since: Instant::now(),
                        stage: Stage::Head(Vec::new()),
                    });
                }
                self.make_room(&mut callers);
            };
            callers.retain_mut(|caller| self.attend(caller) && caller.since.elapsed() < CALL_TIMEOUT);

            let timeout = (out_of_descriptors || !callers.is_empty()).then_some(Duration::from_millis(250));
            match poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != ErrorKind::Interrupted => panic!("cannot poll: {error}"),
                _ => {}
            }
        }
        let deadline = Instant::now() + FAREWELL;
        while !self.answering.iter().all(JoinHandle::is_finished) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(2));
        }
    }

    /// Drops the oldest caller that is not waiting for us.
    fn make_room(&mut self, callers: &mut VecDeque<Caller>) {
        if callers.len() > MAX_CALLERS {
            let may_go =
                |caller: &mut Caller| !self.attend(caller) || !matches!(caller.stage, Stage::Answering(_));
            let oldest = callers.iter_mut().position(may_go);
            callers.remove(oldest.unwrap_or(0));
        }
    }

    /// Goes on with a call until it is over or must wait. True if it waits.
    fn attend(&mut self, caller: &mut Caller) -> bool {
        loop {
            if let Err(error) = self.step(caller) {
                return error.kind() == ErrorKind::WouldBlock;
            }
        }
    }

    /// The end of a call is an error too.
    fn step(&mut self, Caller { stream, stage, .. }: &mut Caller) -> io::Result<()> {
        match stage {
            Stage::Head(bytes) => {
                read_more(stream, bytes)?;
                match Request::parse(bytes) {
                    Ok(None) => {}
                    Ok(Some(request)) => *stage = self.admit(request, stream.local_addr()?),
                    Err(failure) => *stage = Stage::Writing(failure.as_text().into_bytes("GET"), 0),
                }
            }
            Stage::Body(request, len) if request.body.len() < *len => read_more(stream, &mut request.body)?,
            Stage::Body(..) => {
                if let Stage::Body(mut request, len) = std::mem::replace(stage, Stage::Closing(0)) {
                    request.body.truncate(len);
                    *stage = self.answer(request)?;
                }
            }
            Stage::Answering(answer) => match answer.try_recv() {
                Ok(bytes) => *stage = Stage::Writing(bytes, 0),
                Err(TryRecvError::Empty) => return Err(ErrorKind::WouldBlock.into()),
                Err(TryRecvError::Disconnected) => return Err(ErrorKind::Other.into()),
            },
            Stage::Writing(bytes, sent) if *sent < bytes.len() => *sent += stream.write(&bytes[*sent..])?,
            Stage::Writing(..) => {
                stream.shutdown(Shutdown::Write)?;
                *stage = Stage::Closing(0);
            }
            Stage::Closing(MAX_DISCARDED..) => return Err(ErrorKind::Other.into()),
            Stage::Closing(discarded) => {
                let mut bytes = Vec::new();
                read_more(stream, &mut bytes)?;
                *discarded += bytes.len();
            }
        }
        Ok(())
    }

    /// A request is judged by its head, so a stranger's body is never kept.
    fn admit(&self, request: Request, local: SocketAddr) -> Stage {
        match self.site.admit(&request, local.ip()).and_then(|()| request.body_len()) {
            Ok(len) => Stage::Body(request, len),
            Err(failure) => refuse(&request, &failure),
        }
    }

    fn answer(&mut self, request: Request) -> io::Result<Stage> {
        self.answering.retain(|thread| !thread.is_finished());
        if self.answering.len() >= MAX_ANSWERING {
            let why = format!("{MAX_ANSWERING} requests are being answered, which is the limit");
            return Ok(refuse(&request, &Failure::new(Code::Busy, why)));
        }
        let (site, bell) = (self.site.clone(), self.bell.clone());
        let (sender, answer) = crossbeam_channel::bounded(1);
        self.answering.push(thread::Builder::new().name("answer".into()).spawn(move || {
            // The caller may have been dropped, or the server.
            let _ = sender.send(site.answer(&request).into_bytes(&request.method));
            let _ = bell.waker.wake();
        })?);
        Ok(Stage::Answering(answer))
    }
}

fn refuse(request: &Request, failure: &Failure) -> Stage {
    Stage::Writing(site::refusal(request, failure).into_bytes(&request.method), 0)
}

fn read_more(stream: &mut TcpStream, bytes: &mut Vec<u8>) -> io::Result<()> {
    let mut buffer = [0; 4096];
    match stream.read(&mut buffer)? {
        0 => return Err(ErrorKind::UnexpectedEof.into()),
        len => bytes.extend_from_slice(&buffer[..len]),
    }
    Ok(())
}
