//! What the threads of one download have in common.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::ops::Range;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::job::Turn;
use super::name;
use super::partial::Partial;
use super::plan::{PIECE, Plan, SourceId};
use super::source::Source;
use crate::client::JoinError;
use crate::wire::Sha1Urn;

const MAX_SOURCES: usize = 128;
const _: () = assert!(MAX_SOURCES <= SourceId::EARLIER.0 as usize);
/// The hashing thread is woken once for this many pieces.
const WAKE_EVERY: usize = 64;
const SYNC_EVERY: u64 = 32 << 20;

/// Why a source is no longer used.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("it sent wrong bytes")]
    WrongBytes,
    #[error("its file has {theirs} bytes, not {ours}")]
    WrongSize { theirs: u64, ours: u64 },
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Debug)]
pub enum Status {
    Waiting,
    Running,
    Failed(Fault),
}

pub struct Member {
    pub source: Source,
    pub status: Status,
    /// It is running, but has told us to wait.
    pub turn: Option<Turn>,
    pub trials: u32,
    /// Those who had sent other bytes for a piece than this source did on its trial.
    pub contradicts: Vec<SourceId>,
    /// To interrupt its thread with.
    pub socket: Option<TcpStream>,
}

#[derive(Debug)]
pub enum Searching {
    NotYet,
    Running,
    Done(Option<JoinError>),
}

pub struct State {
    /// `None` until the size is known.
    pub plan: Option<Plan>,
    pub members: Vec<Member>,
    pub searching: Searching,
    pub name: Option<String>,
    pub is_named_by_link: bool,
    pub disk_error: Option<io::Error>,
    /// Bytes received in this run.
    pub received: u64,
    pub closed: bool,
}

impl State {
    pub fn member(&mut self, id: SourceId) -> &mut Member {
        &mut self.members[usize::from(id.0)]
    }

    pub fn ids(&self) -> impl Iterator<Item = (SourceId, &Member)> {
        (0..=u8::MAX).map(SourceId).zip(&self.members)
    }

    pub fn running(&self) -> impl Iterator<Item = (SourceId, &Member)> {
        self.ids().filter(|(_, member)| matches!(member.status, Status::Running))
    }

    pub fn is_running(&self, id: SourceId) -> bool {
        !self.closed && matches!(self.members[usize::from(id.0)].status, Status::Running)
    }

    pub fn fail(&mut self, id: SourceId, fault: Fault) {
        let member = self.member(id);
        log::debug!("giving up on {}: {fault}", member.source.url.host);
        member.status = Status::Failed(fault);
        member.hang_up();
        self.free_pieces_of(id);
    }

    /// The source is busy, and has given us no place in a queue.
    pub fn withdraw(&mut self, id: SourceId) {
        self.await_turn(id, Turn { position: None });
    }

    /// The source sends nothing for now, so others may fetch its pieces.
    pub fn await_turn(&mut self, id: SourceId, turn: Turn) {
        self.member(id).turn = Some(turn);
        self.free_pieces_of(id);
    }

    fn free_pieces_of(&mut self, id: SourceId) {
        if let Some(plan) = &mut self.plan {
            plan.withdraw(id);
        }
    }
}

impl Member {
    fn hang_up(&mut self) {
        if let Some(socket) = self.socket.take() {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

pub struct Swarm {
    pub urn: Sha1Urn,
    pub partial: Partial,
    /// The hosts that sent wrong bytes in earlier runs.
    liars: Vec<String>,
    pub state: Mutex<State>,
    pub changed: Condvar,
}

impl Swarm {
    pub fn new(urn: Sha1Urn, partial: Partial, plan: Option<Plan>, liars: Vec<String>) -> Swarm {
        let state = State {
            plan,
            members: Vec::new(),
            searching: Searching::NotYet,
            name: None,
            is_named_by_link: false,
            disk_error: None,
            received: 0,
            closed: false,
        };
        Swarm { urn, partial, liars, state: Mutex::new(state), changed: Condvar::new() }
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_all();
        result
    }

    pub fn add(&self, source: Source) {
        self.update(|state| {
            let known = state.members.iter().any(|member| member.source.covers(&source));
            if !known && state.members.len() < MAX_SOURCES {
                let has_lied = self.liars.contains(&source.url.host);
                let status = if has_lied { Status::Failed(Fault::WrongBytes) } else { Status::Waiting };
                state.members.push(Member {
                    source,
                    status,
                    turn: None,
                    trials: 0,
                    contradicts: Vec::new(),
                    socket: None,
                });
            }
        });
    }

    /// The first usable name is kept.
    pub fn suggest_name(&self, suggestion: &str) {
        let mut state = self.state.lock();
        state.name = state.name.take().or_else(|| name::safe(suggestion));
    }

    /// Waits until there are bytes for `id` to fetch. `None` once it is no longer needed.
    pub fn claim(&self, id: SourceId, most_pieces: usize) -> Option<Range<u64>> {
        let mut state = self.state.lock();
        while state.is_running(id) {
            let Some(plan) = &mut state.plan else { return Some(0..PIECE) };
            if let Some(pieces) = plan.claim(id, most_pieces) {
                return Some(plan.bytes_of(pieces));
            }
            self.changed.wait(&mut state);
        }
        None
    }

    /// The file's size, given what a source says it is. The first to say so is believed.
    pub fn agree_on_size(&self, stated: Option<u64>) -> Result<u64, Fault> {
        let mut state = self.state.lock();
        match (state.plan.as_ref().map(|plan| plan.size), stated) {
            (Some(ours), Some(theirs)) if ours != theirs => Err(Fault::WrongSize { theirs, ours }),
            (Some(size), _) => Ok(size),
            (None, Some(size)) if !state.closed => {
                state.plan = Some(self.partial.begin(size).map_err(|error| self.abort(&mut state, error))?);
                Ok(size)
            }
            (None, _) => Err(io::Error::other("it does not say how large the file is").into()),
        }
    }

    /// Keeps a piece if it is still wanted, and says whether the one after it is.
    pub fn store(&self, id: SourceId, piece: usize, bytes: &[u8]) -> Result<bool, Fault> {
        let mut state = self.state.lock();
        self.try_store(&mut state, id, piece, bytes).map_err(|error| self.abort(&mut state, error))
    }

    fn try_store(&self, state: &mut State, id: SourceId, piece: usize, bytes: &[u8]) -> io::Result<bool> {
        let running = state.is_running(id);
        let Some(plan) = state.plan.as_mut().filter(|_| running) else { return Ok(false) };
        state.received += bytes.len() as u64;
        state.members[usize::from(id.0)].turn = None;
        if plan.wants(piece, id) {
            let contradicts = &mut state.members[usize::from(id.0)].contradicts;
            if let Some(earlier) = plan.sender(piece)
                && !contradicts.contains(&earlier)
                && !self.partial.holds(piece, bytes)?
            {
                contradicts.push(earlier);
            }
            self.partial.write(piece, bytes)?;
            plan.record(piece, id);
            // A next run that found the file whole would ask no source, and so never learn its name.
            if !plan.is_complete() || state.is_named_by_link {
                self.partial.record(piece)?;
            }
            if plan.is_complete() || piece.is_multiple_of(WAKE_EVERY) {
                self.changed.notify_all();
            }
        }
        Ok(plan.wants(piece + 1, id))
    }

    /// A failure of our own disk ends the whole download, before any source can be blamed for it.
    fn abort(&self, state: &mut State, error: io::Error) -> Fault {
        let kind = error.kind();
        state.disk_error.get_or_insert(error);
        state.closed = true;
        self.changed.notify_all();
        Fault::Io(kind.into())
    }

    /// Has the disk write while we receive and hash, so that little is left to wait for at the end.
    pub fn keep_syncing(&self) {
        let mut state = self.state.lock();
        loop {
            let due = state.received + SYNC_EVERY;
            self.changed.wait_while(&mut state, |state| !state.closed && state.received < due);
            if state.closed {
                return;
            }
            if let Err(error) = MutexGuard::unlocked(&mut state, || self.partial.sync()) {
                self.abort(&mut state, error);
            }
        }
    }

    /// Sleeps, but no longer than the download lasts.
    pub fn pause(&self, duration: Duration) {
        self.changed.wait_while_for(&mut self.state.lock(), |state| !state.closed, duration);
    }

    /// Ends the other threads. None of them changes the file after this.
    pub fn close(&self) {
        self.update(|state| {
            state.closed = true;
            state.members.iter_mut().for_each(Member::hang_up);
        });
    }
}
