//! What the threads of one download have in common.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::member::{Fault, Member, Status, Turn};
use super::name;
use super::offers::Offers;
use super::partial::Partial;
use super::plan::{PIECE, Plan, SourceId};
use super::scraps::Scraps;
use super::source::Source;
use super::tree::{Rejected, Spans, TreeOffer};
use super::votes::Votes;
use crate::client::JoinError;
use crate::wire::Sha1Urn;

const MAX_SOURCES: usize = 128;
/// The rest of the places are kept for sources that a search finds.
const MAX_WITH_MESH: usize = 96;
const _: () = assert!(MAX_SOURCES <= SourceId::UNKNOWN.0 as usize);
/// The hashing thread is woken once for this many pieces.
const WAKE_EVERY: usize = 64;
const LOOK_FOR_TREE: Duration = Duration::from_millis(100);
const SYNC_EVERY: u64 = 32 << 20;

/// What a source should do next.
#[derive(Debug)]
pub enum Work {
    Tree(TreeOffer),
    Pieces(Range<u64>),
    /// Pieces that another source is fetching too.
    Help(Range<u64>),
    /// A part of one piece, which is all that the source has of it.
    Scrap(Range<u64>),
    /// Others are fetching all that it could.
    AllTaken,
    /// It has nothing that we lack, such as this.
    NotHeld(Range<u64>),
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
    pub scraps: Scraps,
    pub votes: Votes,
    /// `None` while we have no tree that we believe.
    pub spans: Option<Spans>,
    pub rejected: Vec<Rejected>,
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
        log::debug!("giving up on {}: {fault}", self.member(id).source.url.host);
        self.retire(id, Status::Failed(fault));
        self.recount();
    }

    /// Ends the work of a source.
    pub fn retire(&mut self, id: SourceId, status: Status) {
        self.member(id).status = status;
        self.member(id).hang_up();
        self.free_pieces_of(id);
    }

    /// `None` while no piece is wanted of this source, whatever it has.
    fn work_for(&mut self, id: SourceId, most_pieces: usize, may_help: bool) -> Option<Work> {
        let held = self.members[usize::from(id.0)].held.as_ref();
        let Some(plan) = &mut self.plan else {
            // Any answer with bytes tells us the size.
            return Some(match held.map(|held| held.iter().next()) {
                None => Work::Pieces(0..PIECE),
                Some(None) => Work::NotHeld(0..PIECE),
                Some(Some(first)) => Work::Scrap(
                    first.start..first.end.min((first.start / PIECE).saturating_add(1).saturating_mul(PIECE)),
                ),
            });
        };
        if let Some(pieces) = plan.claim_free(id, most_pieces, held) {
            return Some(Work::Pieces(plan.bytes_of(pieces)));
        }
        let lacking = plan.wanted_of(id).next()?;
        if !may_help {
            return Some(Work::AllTaken);
        }
        if let Some(pieces) = plan.claim_taken(id, most_pieces, held) {
            return Some(Work::Help(plan.bytes_of(pieces)));
        }
        let scrap =
            plan.wanted_of(id).find_map(|piece| self.scraps.wanted(plan.bytes_of(piece..piece + 1), held?));
        Some(scrap.map_or(Work::NotHeld(plan.bytes_of(lacking..lacking + 1)), Work::Scrap))
    }

    fn free_pieces_of(&mut self, id: SourceId) {
        if let Some(plan) = &mut self.plan {
            plan.withdraw(id);
        }
    }
}

pub struct Swarm {
    pub urn: Sha1Urn,
    pub partial: Arc<Partial>,
    pub offers: Arc<Offers>,
    /// The hosts that sent wrong bytes in earlier runs.
    liars: Vec<String>,
    pub state: Mutex<State>,
    pub changed: Condvar,
}

impl Swarm {
    pub fn new(
        urn: Sha1Urn,
        partial: Partial,
        plan: Option<Plan>,
        liars: Vec<String>,
        offers: Arc<Offers>,
    ) -> Swarm {
        let state = State {
            plan,
            scraps: Scraps::default(),
            votes: Votes::default(),
            spans: None,
            rejected: Vec::new(),
            members: Vec::new(),
            searching: Searching::NotYet,
            name: None,
            is_named_by_link: false,
            disk_error: None,
            received: 0,
            closed: false,
        };
        Swarm {
            urn,
            partial: Arc::new(partial),
            offers,
            liars,
            state: Mutex::new(state),
            changed: Condvar::new(),
        }
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_all();
        result
    }

    pub fn add(&self, source: Source) {
        self.add_within(MAX_SOURCES, source);
    }

    /// True if the source is new, and there was room for it.
    pub fn add_from_mesh(&self, source: Source) -> bool {
        self.add_within(MAX_WITH_MESH, source)
    }

    fn add_within(&self, most_sources: usize, source: Source) -> bool {
        let members = &mut self.state.lock().members;
        if members.len() >= most_sources || members.iter().any(|member| member.source.covers(&source)) {
            return false;
        }
        let has_lied = self.liars.contains(&source.url.host);
        members.push(Member::new(
            source,
            if has_lied { Status::Failed(Fault::WrongBytes) } else { Status::Waiting },
        ));
        self.changed.notify_all();
        true
    }

    /// The first usable name is kept.
    pub fn suggest_name(&self, suggestion: &str) {
        let mut state = self.state.lock();
        state.name = state.name.take().or_else(|| name::safe(suggestion));
    }

    /// The file's name, for which its hash stands in until one has been suggested.
    pub fn name(&self, state: &State) -> String {
        state.name.clone().unwrap_or_else(|| self.urn.to_string().replace("urn:sha1:", ""))
    }

    /// Waits until there is work for `id`. `None` once it is no longer needed.
    pub fn next_work(&self, id: SourceId, most_pieces: usize, may_help: bool) -> Option<Work> {
        let mut state = self.state.lock();
        while state.is_running(id) {
            if let Some(offer) = state.tree_to_fetch(id) {
                return Some(Work::Tree(offer));
            }
            if state.spans.is_none() && state.votes.is_tree_awaited() && state.member(id).has_served {
                self.changed.wait_for(&mut state, LOOK_FOR_TREE);
            } else if let Some(work) = state.work_for(id, most_pieces, may_help) {
                return Some(work);
            } else {
                self.changed.wait(&mut state);
            }
        }
        None
    }

    /// The source sends nothing for now, so others may fetch its pieces. True if `turn` is news.
    pub fn await_turn(&self, id: SourceId, turn: Turn) -> bool {
        self.update(|state| {
            state.free_pieces_of(id);
            state.member(id).turn.replace(turn) != Some(turn)
        })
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

    /// Keeps a piece, or a part of one, if it is still wanted. Says whether the next piece is.
    pub fn store(&self, id: SourceId, offset: u64, bytes: &[u8]) -> Result<bool, Fault> {
        let mut state = self.state.lock();
        let stored = self.try_store(&mut state, id, offset, bytes);
        let checked =
            stored.and_then(|next_is_wanted| self.check_after(id, &mut state).map(|()| next_is_wanted));
        Ok(checked.map_err(|error| self.abort(&mut state, error))? && state.is_running(id))
    }

    fn try_store(&self, state: &mut State, id: SourceId, offset: u64, bytes: &[u8]) -> io::Result<bool> {
        let running = state.is_running(id);
        let Some(plan) = state.plan.as_mut().filter(|_| running) else { return Ok(false) };
        state.received += bytes.len() as u64;
        state.members[usize::from(id.0)].has_served = true;
        let piece = (offset / PIECE) as usize;
        if !plan.wants(piece, id) {
            return Ok(plan.wants(piece + 1, id));
        }
        let whole = plan.bytes_of(piece..piece + 1);
        let member = &mut state.members[usize::from(id.0)];
        if bytes.len() as u64 == whole.end - whole.start {
            if let Some(earlier) = plan.sender(piece)
                && !member.contradicts.contains(&earlier)
                && !self.partial.holds(piece, bytes)?
            {
                member.contradicts.push(earlier);
            }
            self.partial.write(piece, bytes)?;
            plan.record(piece, id);
            state.scraps.forget(offset);
        } else {
            let Some(joined) = state.scraps.add(whole, offset, bytes) else { return Ok(false) };
            self.partial.write(piece, &joined)?;
            plan.record(piece, SourceId::UNKNOWN);
        }
        // A next run that found the file whole would ask no source, and so never learn its name.
        if !plan.is_complete() || state.is_named_by_link {
            self.partial.record(piece)?;
        }
        if let Some(spans) = &mut state.spans {
            spans.note_piece(piece, plan);
        }
        if plan.is_complete() || piece.is_multiple_of(WAKE_EVERY) {
            self.changed.notify_all();
        }
        Ok(plan.wants(piece + 1, id))
    }

    /// A failure of our own disk ends the whole download, before any source can be blamed for it.
    pub fn abort(&self, state: &mut State, error: io::Error) -> Fault {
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

    /// Sleeps, but no longer than source `id` is needed. Says whether it still is.
    pub fn pause(&self, id: SourceId, duration: Duration) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| state.is_running(id), duration);
        state.is_running(id)
    }

    /// Ends the other threads. None of them changes the file after this.
    pub fn close(&self) {
        self.update(|state| {
            state.closed = true;
            state.spans = None;
            state.members.iter_mut().for_each(Member::hang_up);
        });
    }
}
