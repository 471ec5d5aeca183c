//! The caller's thread in a download: it starts sources, hashes what they bring, and judges them.
//!
//! One SHA-1 can't say which piece is wrong. So after a mismatch that no tree explains, one source is
//! put on trial: it sends every piece that came from others. If the hash is then right, those whom it
//! contradicted have lied. If not, it has, and the rest start again without it.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use sha1::{Digest, Sha1};

use super::DownloadOptions;
use super::fetch::Fetcher;
use super::job::{Job, Order, Report};
use super::member::{Fault, Member, Status};
use super::plan::{Plan, SourceId};
use super::scraps::Scraps;
use super::source::Source;
use super::swarm::{Searching, State, Swarm};
use crate::client::dht::DhtSources;
use crate::client::question::Question;
use crate::client::uplink::Uplink;
use crate::client::{Magnet, Search, SearchOptions};
use crate::net::DhtNode;
use crate::wire::Sha1Urn;

const SOURCES_AT_ONCE: usize = 8;
/// With those that have told us to wait, each of which keeps a thread and perhaps a connection.
const SOURCES_WITH_WAITING: usize = 32;
const TICK: Duration = Duration::from_millis(100);
const HASH_CHUNK: u64 = 256 * 1024;
/// Sources hold the lock while they write, so we come back for it seldom.
const HASH_AT_ONCE: u64 = 8 << 20;
/// How often the sources may talk us into another size.
const RESIZES: u32 = 3;

/// How long other sources may keep us waiting before the suspects get the benefit of the doubt.
const LONGEST_STUCK: Duration = Duration::from_secs(120);

pub enum Outcome {
    Verified,
    NoSourceLeft,
    Stopped,
}

pub struct Coordinator<'a> {
    swarm: &'a Arc<Swarm>,
    job: &'a Job<'a>,
    resizes_left: u32,
    /// The file was wrong once already, with no source that could be put on trial.
    has_started_over: bool,
    /// Since when there have been suspects, and no source that sends.
    stuck_since: Option<Instant>,
    sha1: Sha1,
    hashed: u64,
}

impl<'a> Coordinator<'a> {
    pub fn new(swarm: &'a Arc<Swarm>, job: &'a Job<'a>, size_is_given: bool) -> Coordinator<'a> {
        let resizes_left = if size_is_given { 0 } else { RESIZES };
        Coordinator {
            swarm,
            job,
            resizes_left,
            has_started_over: false,
            stuck_since: None,
            sha1: Sha1::new(),
            hashed: 0,
        }
    }

    /// Only our own disk or system makes this fail.
    pub fn run(mut self, mut watch: impl FnMut(&Report) -> Order) -> io::Result<Outcome> {
        let swarm = self.swarm;
        let mut buffer = vec![0; HASH_CHUNK as usize];
        let mut next_report = Instant::now();
        loop {
            if Instant::now() >= next_report {
                next_report = Instant::now() + TICK;
                let report = Report::of(&swarm.state.lock());
                match watch(&report) {
                    Order::GoOn { hits } => self.job.add_hits(swarm, &hits),
                    Order::Stop => return Ok(Outcome::Stopped),
                }
            }
            let mut state = swarm.state.lock();
            state.disk_error.take().map_or(Ok(()), Err)?;
            self.start_sources(&mut state)?;
            if state.plan.as_mut().and_then(Plan::take_changed_from).is_some_and(|from| from < self.hashed) {
                self.hash_anew();
            }
            let settled = state.plan.as_ref().map_or(0, Plan::settled_bytes);
            if self.hashed < settled {
                drop(state);
                self.hash_up_to(settled.min(self.hashed + HASH_AT_ONCE), &mut buffer)?;
            } else if state.plan.as_ref().is_some_and(Plan::is_complete) {
                if Sha1Urn(self.sha1.clone().finalize().into()) == swarm.urn {
                    // No check may throw away a piece from here on.
                    state.closed = true;
                    convict_contradicted(&mut state);
                    swarm.convict_by_rejected(&mut state)?;
                    return Ok(Outcome::Verified);
                }
                if state.has_checks_to_come() {
                    swarm.changed.wait_until(&mut state, next_report);
                    continue;
                }
                if !state.give_up_tree() {
                    self.judge(&mut state)?;
                }
                swarm.changed.notify_all();
            } else if self.needs_suspects(&state) {
                state.give_up_tree();
            } else if has_hope(&state) {
                swarm.changed.wait_until(&mut state, next_report);
            } else if !self.try_another_size(&mut state) {
                return Ok(Outcome::NoSourceLeft);
            }
        }
    }

    fn hash_anew(&mut self) {
        self.sha1 = Sha1::new();
        self.hashed = 0;
    }

    /// Whether the download is stuck without the sources that the tree has set aside.
    fn needs_suspects(&mut self, state: &State) -> bool {
        if !state.has_suspects() || state.members.iter().any(Member::is_active) {
            self.stuck_since = None;
            return false;
        }
        !has_hope(state) || self.stuck_since.get_or_insert_with(Instant::now).elapsed() > LONGEST_STUCK
    }

    fn hash_up_to(&mut self, end: u64, buffer: &mut [u8]) -> io::Result<()> {
        while self.hashed < end {
            let chunk = &mut buffer[..HASH_CHUNK.min(end - self.hashed) as usize];
            self.swarm.partial.read(chunk, self.hashed)?;
            self.sha1.update(&chunk);
            self.hashed += chunk.len() as u64;
        }
        Ok(())
    }

    fn start_sources(&self, state: &mut State) -> io::Result<()> {
        while let Some(id) = next_source(state) {
            state.member(id).status = Status::Running;
            state.member(id).turn = None;
            state.member(id).has_thread = true;
            let (swarm, source) = (self.swarm.clone(), state.member(id).source.clone());
            let uplink = self.job.uplink.cloned();
            let fetch = move || fetch_from(&swarm, id, source, uplink.as_ref());
            thread::Builder::new().name("source".into()).spawn(fetch)?;
        }
        let needed = !state.members.iter().any(Member::is_active)
            && !state.plan.as_ref().is_some_and(Plan::is_complete);
        if matches!(state.searching, Searching::NotYet)
            && (needed || self.job.options.always_search)
            && !self.job.options.peers.is_empty()
        {
            state.searching = Searching::Running;
            let (swarm, magnet, options) =
                (self.swarm.clone(), self.job.magnet.clone(), self.job.options.clone());
            thread::Builder::new()
                .name("finder".into())
                .spawn(move || find_sources(&swarm, &magnet, &options))?;
        }
        Ok(())
    }

    /// The file is complete and wrong.
    fn judge(&mut self, state: &mut State) -> io::Result<()> {
        let Some(mut plan) = state.plan.take() else { return Ok(()) };
        self.hash_anew();
        let liar = plan.sole_sender().filter(|&sender| sender != SourceId::UNKNOWN);
        let candidates = state.running().filter(|(_, member)| liar.is_none() && member.held.is_none());
        let next = candidates.min_by_key(|&(id, member)| (member.trials, Reverse(plan.pieces_from(id))));
        if let Some((id, _)) = next {
            state.member(id).trials += 1;
            state.member(id).contradicts.clear();
            plan.put_on_trial(Some(id));
        } else {
            liar.into_iter().for_each(|liar| state.fail(liar, Fault::WrongBytes));
            // Nothing can tell which of several partial sources is wrong, and we must not try for ever.
            if liar.is_none() && std::mem::replace(&mut self.has_started_over, true) {
                let running = state.running().map(|(id, _)| id);
                for id in running.filter(|&id| plan.pieces_from(id) > 0).collect::<Vec<_>>() {
                    state.fail(
                        id,
                        io::Error::other("its parts and those of others make up a wrong file").into(),
                    );
                }
            }
            state.scraps = Scraps::default();
            plan = self.swarm.partial.begin(plan.size)?;
        }
        state.plan = Some(plan);
        Ok(())
    }

    /// The size came from a source that has since failed; those that disagreed may have been right.
    fn try_another_size(&mut self, state: &mut State) -> bool {
        let disagreed = |status: &Status| matches!(status, Status::Failed(Fault::WrongSize { .. }));
        if self.resizes_left == 0 || !state.members.iter().any(|member| disagreed(&member.status)) {
            return false;
        }
        for member in state.members.iter_mut().filter(|member| disagreed(&member.status)) {
            member.status = Status::Waiting;
        }
        self.resizes_left -= 1;
        state.plan = None;
        state.scraps = Scraps::default();
        state.drop_tree();
        state.rejected.clear();
        self.hash_anew();
        true
    }
}

/// Whether a source or a search may still bring something.
fn has_hope(state: &State) -> bool {
    let may_send =
        |member: &Member| member.has_thread && matches!(member.status, Status::Running | Status::Waiting);
    state.members.iter().any(may_send) || matches!(state.searching, Searching::Running)
}

/// A source known by link and by hit gets one connection at a time, and none once it has lied.
fn next_source(state: &State) -> Option<SourceId> {
    let is_blocked = |source: &Source| {
        let same = state.members.iter().filter(|member| member.source.is_same_as(source));
        same.map(|member| &member.status).any(|status| {
            matches!(status, Status::Running | Status::Suspected | Status::Failed(Fault::WrongBytes))
        })
    };
    let active = state.members.iter().filter(|member| member.is_active()).count();
    if active >= SOURCES_AT_ONCE || state.running().count() >= SOURCES_WITH_WAITING {
        return None;
    }
    let waiting =
        state.ids().filter(|(_, member)| matches!(member.status, Status::Waiting) && !member.has_thread);
    waiting
        .filter(|(_, member)| !is_blocked(&member.source))
        .min_by_key(|(_, member)| member.is_doubted)
        .map(|(id, _)| id)
}

fn convict_contradicted(state: &mut State) {
    let honest = state.plan.as_ref().and_then(Plan::sole_sender).filter(|&id| id != SourceId::UNKNOWN);
    let liars = honest.map(|id| state.member(id).contradicts.clone()).unwrap_or_default();
    liars.into_iter().filter(|&id| id != SourceId::UNKNOWN).for_each(|id| state.fail(id, Fault::WrongBytes));
}

/// A servent's downloads keep to the addresses that its links may have.
fn fetch_from(swarm: &Swarm, id: SourceId, source: Source, uplink: Option<&Uplink>) {
    let ending = if uplink.is_some_and(|uplink| uplink.shuns(&source.url.host)) {
        Err(io::Error::other("it is blocked, or the servent listens on loopback alone").into())
    } else {
        Fetcher::new(swarm, id, source, uplink).run()
    };
    swarm.update(|state| {
        state.member(id).has_thread = false;
        if let Some(fault) = ending.err().filter(|_| state.is_running(id)) {
            state.fail(id, fault);
        }
    });
}

/// Searches by hash, among the peers and in the DHT, and stays on the network for as long as pushes may be needed.
fn find_sources(swarm: &Swarm, magnet: &Magnet, options: &DownloadOptions) {
    let options = SearchOptions { peers: options.peers.clone(), wait: options.wait, walk: false };
    let name = swarm.state.lock().name.clone().unwrap_or_default();
    let mut search = match Search::as_leaf(Question::by_hash(swarm.urn, &name), &options) {
        Ok(search) => search,
        Err(error) => return swarm.update(|state| state.searching = Searching::Done(Some(error))),
    };
    let dht = DhtNode::start(search.uplink().relay().clone(), None)
        .inspect_err(|error| log::warn!("cannot ask the DHT: {error}"))
        .ok();
    let in_dht = dht.as_ref().map(|dht| DhtSources::start(dht, magnet, &[]));
    while !swarm.state.lock().closed {
        for found in search.next_within(TICK).into_iter().chain(in_dht.iter().flat_map(DhtSources::news)) {
            swarm.suggest_name(&found.name);
            swarm.add(Source::of_hit(&found, swarm.urn, search.uplink().clone()));
        }
        if search.is_over() {
            swarm.state.lock().searching = Searching::Done(None);
        }
    }
}
