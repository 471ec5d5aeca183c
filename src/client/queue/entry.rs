//! One download in the queue: what it needs next, and what becomes of it when a run ends.

use std::time::{Duration, Instant};

use super::pace::{Rate, Retry};
use super::store::{Record, Stage};
use super::view::{Download, Reason, ReasonCode, Source, SourceState, State};
use crate::client::dht::DhtSources;
use crate::client::download::job::{Activity, Order, Report};
use crate::client::{DownloadError, Downloaded, Found, Magnet};
use crate::net::DhtNode;

/// The first pause before sources that have failed are asked again, and before another search.
const RETRY_SOURCES: Duration = Duration::from_secs(30);
const RETRY_SEARCH: Duration = Duration::from_secs(300);
/// What the DHT holds changes slowly, and a look-up costs strangers dozens of answers.
const RETRY_DHT: Duration = Duration::from_secs(1200);
const MAX_HITS: usize = 64;
const MAX_LINK_SOURCES: usize = 32;

#[derive(Debug)]
pub struct Entry {
    pub record: Record,
    /// Sources that searches have found. Unlike the link's, they can be reached by a push.
    hits: Vec<Found>,
    /// The last of `hits`, which no run has had yet.
    untried_hits: usize,
    run: Option<Run>,
    /// As the running or the last run reported them.
    sources: Vec<(String, Activity)>,
    source_retry: Retry,
    search_retry: Retry,
    dht_retry: Retry,
}

#[derive(Debug)]
struct Run {
    rate: Rate,
    stopping: bool,
}

/// What the queue knows of a download's wait, and the download does not.
#[derive(Clone, Copy, Debug)]
pub struct Circumstances {
    pub is_searching: bool,
    pub has_links: bool,
    pub has_free_slot: bool,
}

impl Entry {
    pub fn new(record: Record) -> Entry {
        Entry {
            record,
            hits: Vec::new(),
            untried_hits: 0,
            run: None,
            sources: Vec::new(),
            source_retry: Retry::default(),
            search_retry: Retry::default(),
            dht_retry: Retry::default(),
        }
    }

    pub fn is_wanted(&self) -> bool {
        self.record.stage == Stage::Wanted
    }

    pub fn is_done(&self) -> bool {
        matches!(self.record.stage, Stage::Done { .. })
    }

    pub fn is_running(&self) -> bool {
        self.run.is_some()
    }

    /// If it is due for a run, how many have failed before. Those with fewest go first.
    pub fn wants_run(&self, now: Instant) -> Option<u32> {
        let is_idle = self.is_wanted() && !self.is_running();
        (is_idle && self.source_retry.wait(now).is_zero()).then_some(self.source_retry.tries)
    }

    /// The same for a search, which is due only once the known sources have failed.
    pub fn wants_search(&self, now: Instant) -> Option<u32> {
        let has_failed = self.is_wanted() && !self.is_running() && self.source_retry.tries > 0;
        (has_failed && self.search_retry.wait(now).is_zero()).then_some(self.search_retry.tries)
    }

    pub fn note_search(&mut self, now: Instant) {
        self.search_retry.postpone(now, RETRY_SEARCH);
    }

    /// Starts a search of the DHT, if one is due.
    pub fn ask_dht(&mut self, now: Instant, dht: &DhtNode) -> Option<DhtSources> {
        self.dht_retry.wait(now).is_zero().then(|| {
            self.dht_retry.postpone(now, RETRY_DHT);
            DhtSources::start(dht, &self.record.magnet, &self.hits)
        })
    }

    /// Makes it wanted, with every source and a search due at once.
    pub fn resume(&mut self) {
        if !self.is_running() {
            self.sources.clear();
        }
        if self.is_done() {
            self.record.present = 0;
        }
        self.record.stage = Stage::Wanted;
        self.source_retry = Retry::default();
        self.search_retry = Retry::default();
        self.dht_retry = Retry::default();
    }

    pub fn pause(&mut self) {
        if self.is_wanted() {
            self.record.stage = Stage::Paused(Reason::new(ReasonCode::ByUser, "on request"));
        }
        self.stop_run();
    }

    pub fn stop_run(&mut self) {
        if let Some(run) = &mut self.run {
            run.stopping = true;
        }
    }

    /// Takes what another link to the same file adds. True if a source is new.
    pub fn merge(&mut self, other: Magnet) -> bool {
        let magnet = &mut self.record.magnet;
        magnet.name = magnet.name.take().or(other.name);
        let mut any_new = false;
        for source in other.sources {
            if !magnet.sources.contains(&source) {
                if magnet.sources.len() >= MAX_LINK_SOURCES {
                    magnet.sources.remove(0);
                }
                magnet.sources.push(source);
                any_new = true;
            }
        }
        any_new
    }

    /// Takes a source that a search has found. Having just answered, it is worth a try even if it
    /// has failed before.
    pub fn add_hit(&mut self, found: &Found) {
        if self.is_done() || found.urn != Some(self.record.magnet.urn) {
            return;
        }
        let tried = self.hits.len() - self.untried_hits;
        let known = self.hits.iter().position(|hit| hit.servent == found.servent);
        match known.or((self.hits.len() >= MAX_HITS).then_some(0)) {
            // The DHT names a firewalled source again when it has found more of its proxies.
            Some(at) if at >= tried && known.is_some() => {
                return self.hits[at].proxies.clone_from(&found.proxies);
            }
            Some(at) if at >= tried => return,
            Some(at) => drop(self.hits.remove(at)),
            None => {}
        }
        self.hits.push(found.clone());
        self.untried_hits += 1;
        self.source_retry = Retry::default();
        // In the link, a source outlasts a restart. The DHT's nameless ones are hearsay, and must not
        // crowd out the link's own.
        if let Some(magnet) = found.magnet().filter(|_| !found.name.is_empty()) {
            self.merge(magnet);
        }
    }

    /// Returns the hits for the run to begin with.
    pub fn begin_run(&mut self, now: Instant) -> Vec<Found> {
        self.run = Some(Run { rate: Rate::new(now), stopping: false });
        self.untried_hits = 0;
        // Whatever brings new sources from now on undoes this, so that another run follows.
        self.source_retry.postpone(now, RETRY_SOURCES);
        self.hits.clone()
    }

    pub fn on_report(&mut self, now: Instant, report: &Report) -> Order {
        let record = &mut self.record;
        record.size = report.progress.size.or(record.size);
        record.present = report.progress.present;
        record.magnet.name = record.magnet.name.take().or_else(|| report.name.clone());
        for (host, activity) in &report.sources {
            if *activity == Activity::Lied && !record.liars.contains(host) {
                record.liars.push(host.clone());
            }
        }
        self.sources.clone_from(&report.sources);

        let Some(run) = self.run.as_mut().filter(|run| !run.stopping) else { return Order::Stop };
        run.rate.note(now, report.progress.received);
        let untried = self.hits.len() - std::mem::take(&mut self.untried_hits);
        Order::GoOn { hits: self.hits[untried..].to_vec() }
    }

    pub fn end_run(&mut self, ending: Result<Option<Downloaded>, DownloadError>) {
        self.run = None;
        for (_, activity) in &mut self.sources {
            if matches!(activity, Activity::InUse | Activity::Busy(_)) {
                *activity = Activity::Spare;
            }
        }
        let paused = |code, message: String| Stage::Paused(Reason::new(code, message));
        self.record.stage = match ending {
            Ok(None) | Err(DownloadError::NoSource(_)) => return,
            Ok(Some(Downloaded { path, was_there, .. })) => {
                self.record.size = path.metadata().map(|file| file.len()).ok().or(self.record.size);
                self.record.present = self.record.size.unwrap_or(0);
                self.hits = Vec::new();
                self.untried_hits = 0;
                Stage::Done { path, was_there }
            }
            Err(DownloadError::DiskFull { out, .. }) => paused(
                ReasonCode::DiskFull,
                format!("the disk is full: make room in {} and resume", out.display()),
            ),
            Err(error) => paused(ReasonCode::DiskError, error.to_string()),
        };
    }

    pub fn view(&self, now: Instant, circumstances: Circumstances) -> Download {
        let Record { id, magnet, folder, stage, size, present, .. } = self.record.clone();
        let (state, reason, file) = match stage {
            Stage::Done { path, was_there } => (State::Done, None, Some((path, was_there))),
            Stage::Paused(reason) => (State::Paused, Some(reason), None),
            Stage::Wanted => {
                let reason = self.reason_to_wait(now, circumstances);
                (if reason.is_some() { State::Waiting } else { State::Active }, reason, None)
            }
        };
        Download {
            id,
            urn: magnet.urn.to_string(),
            magnet: magnet.to_string(),
            name: magnet.name,
            folder,
            state,
            reason,
            size: size.or(magnet.size),
            present,
            bytes_per_second: self.run.as_ref().map_or(0, |run| run.rate.per_second),
            sources: self.sources.iter().map(describe).collect(),
            was_there: file.as_ref().is_some_and(|&(_, was_there)| was_there),
            path: file.map(|(path, _)| path),
        }
    }

    fn reason_to_wait(&self, now: Instant, circumstances: Circumstances) -> Option<Reason> {
        if self.is_running() {
            return self.wait_for_busy_sources();
        }
        let minutes = self.search_retry.wait(now).as_secs().div_ceil(60);
        let (code, message) = match self.wants_run(now) {
            Some(_) if circumstances.has_free_slot => return None,
            Some(_) => (ReasonCode::Queued, "other downloads are running".into()),
            None if circumstances.is_searching => (ReasonCode::Searching, "searching for sources".into()),
            None if !circumstances.has_links => {
                (ReasonCode::NoLinks, "no source, and no link to search through".into())
            }
            None if minutes == 0 => (ReasonCode::Searching, "about to search for sources".into()),
            None => (ReasonCode::NoSources, format!("no source; searching again in {minutes} min")),
        };
        Some(Reason::new(code, message))
    }

    fn wait_for_busy_sources(&self) -> Option<Reason> {
        let mut turns = Vec::new();
        for (host, activity) in &self.sources {
            match activity {
                Activity::InUse => return None,
                Activity::Busy(turn) => turns.push((turn.position, host)),
                _ => {}
            }
        }
        let (position, host) = turns.into_iter().min_by_key(|(position, _)| position.unwrap_or(u32::MAX))?;
        let message = match position {
            Some(position) => format!("number {position} in the queue of {host}"),
            None => format!("{host} is busy"),
        };
        Some(Reason { code: ReasonCode::SourceBusy, message, position })
    }
}

fn describe((address, activity): &(String, Activity)) -> Source {
    let (state, position, error) = match activity {
        Activity::Spare => (SourceState::Idle, None, None),
        Activity::InUse => (SourceState::Active, None, None),
        Activity::Busy(turn) => (SourceState::Busy, turn.position, None),
        Activity::Lied => (SourceState::Lied, None, Some("it sent wrong bytes".into())),
        Activity::Failed(why) => (SourceState::Failed, None, Some(why.clone())),
    };
    Source { address: address.clone(), state, position, error }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::Progress;
    use crate::client::download::job::Turn;
    use crate::wire::Sha1Urn;

    const LINKED: Circumstances = Circumstances { is_searching: false, has_links: true, has_free_slot: true };

    fn entry() -> Entry {
        let magnet = Sha1Urn([1; 20]).into();
        let (folder, stage) = ("/in".into(), Stage::Wanted);
        Entry::new(Record { id: 1, magnet, folder, stage, size: None, present: 0, liars: Vec::new() })
    }

    fn report(sources: &[(&str, Activity)]) -> Report {
        Report {
            progress: Progress { present: 0, received: 0, size: None, sources: sources.len() },
            name: None,
            sources: sources.iter().map(|(host, activity)| (host.to_string(), activity.clone())).collect(),
        }
    }

    #[test]
    fn without_sources_it_searches_at_ever_longer_intervals() {
        let (mut entry, start) = (entry(), Instant::now());
        let mut searches = Vec::new();
        for minute in 0..240 {
            let now = start + Duration::from_secs(60 * minute);
            if entry.wants_run(now).is_some() {
                entry.begin_run(now);
                entry.end_run(Err(DownloadError::NoSource(Vec::new())));
            }
            if entry.wants_search(now).is_some() {
                entry.note_search(now);
                searches.push(minute);
            }
            assert_eq!(entry.view(now, LINKED).reason.unwrap().code, ReasonCode::NoSources);
        }
        assert_eq!(searches, [0, 5, 15, 35, 75, 135, 195]);
    }

    #[test]
    fn it_waits_for_busy_sources_only_while_none_sends() {
        let (mut entry, now) = (entry(), Instant::now());
        let busy = |position| Activity::Busy(Turn { position });
        entry.begin_run(now);
        entry.on_report(now, &report(&[("a:1", busy(None)), ("b:1", busy(Some(7))), ("c:1", busy(Some(3)))]));
        let reason = entry.view(now, LINKED).reason.unwrap();
        assert_eq!((reason.position, reason.message.as_str()), (Some(3), "number 3 in the queue of c:1"));
        entry.on_report(now, &report(&[("a:1", Activity::InUse), ("b:1", busy(Some(7)))]));
        assert_eq!(entry.view(now, LINKED).state, State::Active);
    }
}
