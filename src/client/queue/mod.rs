//! The servent's downloads: a list that survives restarts, of which a few run at a time.
//!
//! One thread starts the runs that are due, and searches for the files that have no source. Each run
//! is a [`Job`] on a thread of its own. A change is on disk before the call that made it returns.

mod entry;
mod list;
mod pace;
mod store;
mod view;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::{Condvar, Mutex, MutexGuard};

use self::list::List;
use self::store::{Record, Stored};
pub use self::view::{Download, DownloadId, Reason, ReasonCode, Source, SourceState, State};
use super::download::job::{Job, Order, Report};
use super::download::offers::Offers;
use super::uplink::Uplink;
use super::{DownloadError, DownloadOptions, Found, Magnet};
use crate::net::DhtNode;
use crate::sys::files;
use crate::sys::state::StateDir;

pub const MAX_UNFINISHED: usize = 2000;
/// How often the queue looks at its searches, and otherwise at what has become due.
const SEARCH_TICK: Duration = Duration::from_millis(100);
const IDLE_TICK: Duration = Duration::from_secs(1);
/// How long runs get to stop when the servent does. One that is cut off resumes just the same.
const FAREWELL: Duration = Duration::from_millis(300);

#[derive(Clone, Debug)]
pub struct QueueConfig {
    /// For downloads that name no folder.
    pub folder: Option<PathBuf>,
    pub max_running: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no download {0}")]
    Unknown(DownloadId),
    #[error("download {0} has finished")]
    Finished(DownloadId),
    #[error("the queue has {MAX_UNFINISHED} unfinished downloads, which is its limit")]
    Full,
    #[error("{0}")]
    Folder(String),
    #[error(transparent)]
    Link(DownloadError),
    #[error(transparent)]
    Save(io::Error),
}

/// A handle on the queue. It runs until [`Queue::stop`].
#[derive(Clone)]
pub struct Queue(Arc<Shared>);

struct Shared {
    list: Mutex<List>,
    /// Signals a change in the list.
    changed: Condvar,
    /// Held from reading the list until it is written, so that an older one never replaces a newer.
    state_dir: Mutex<Option<StateDir>>,
    uplink: Uplink,
    dht: Option<DhtNode>,
    offers: Arc<Offers>,
    stopping: AtomicBool,
}

impl Queue {
    /// Takes up the downloads that are saved in `state_dir`.
    pub fn start(
        config: QueueConfig,
        state_dir: Option<StateDir>,
        uplink: Uplink,
        dht: Option<DhtNode>,
    ) -> io::Result<Queue> {
        let queue = Queue(Arc::new(Shared {
            list: Mutex::new(List::new(config, Stored::load(state_dir.as_ref()))),
            changed: Condvar::new(),
            state_dir: Mutex::new(state_dir),
            uplink,
            dht,
            offers: Arc::default(),
            stopping: AtomicBool::new(false),
        }));
        let scheduler = queue.clone();
        thread::Builder::new().name("queue".into()).spawn(move || scheduler.schedule())?;
        Ok(queue)
    }

    /// What the running downloads have for others.
    pub fn offers(&self) -> &Arc<Offers> {
        &self.0.offers
    }

    /// Oldest first.
    pub fn list(&self) -> Vec<Download> {
        self.0.list.lock().views(Instant::now())
    }

    pub fn get(&self, id: DownloadId) -> Result<Download, Error> {
        self.0.list.lock().view(Instant::now(), id)
    }

    /// Adds a download, with the `hits` that searches have had for its file. If that file is already
    /// listed for that folder, it gains the sources and is resumed.
    pub fn add(&self, magnet: Magnet, folder: Option<PathBuf>, hits: &[Found]) -> Result<Download, Error> {
        Job::check(&magnet).map_err(Error::Link)?;
        let folder = folder.or_else(|| self.0.list.lock().config.folder.clone());
        let folder = folder
            .ok_or_else(|| Error::Folder("the servent has no --download-dir, so name a folder".into()))?;
        let folder = prepare_folder(&folder)
            .map_err(|cause| Error::Folder(format!("cannot download into {}: {cause}", folder.display())))?;
        let (id, is_new) = self.change(|list| {
            let (id, is_new) = list.add(magnet, folder)?;
            list.end_search(id);
            let entry = list.get(id)?;
            hits.iter().for_each(|found| entry.add_hit(found));
            Ok((id, is_new))
        })?;
        if let Err(error) = self.save() {
            // Better refused now than forgotten at the next start.
            if is_new {
                let _ = self.cancel(id);
            }
            return Err(error);
        }
        self.get(id)
    }

    /// Returns once nothing more is fetched. What has arrived is kept.
    pub fn pause(&self, id: DownloadId) -> Result<Download, Error> {
        if self.halt(&mut self.0.list.lock(), id)?.is_done() {
            return Err(Error::Finished(id));
        }
        self.save()?;
        self.get(id)
    }

    /// Also makes a waiting download try its sources, and search, at once.
    pub fn resume(&self, id: DownloadId) -> Result<Download, Error> {
        self.change(|list| {
            let entry = list.get(id)?;
            if entry.is_done() {
                return Err(Error::Finished(id));
            }
            entry.resume();
            list.end_search(id);
            Ok(())
        })?;
        self.save()?;
        self.get(id)
    }

    /// Takes a download off the list and deletes its partial files. A finished file stays.
    pub fn cancel(&self, id: DownloadId) -> Result<(), Error> {
        let mut list = self.0.list.lock();
        let Record { magnet, folder, .. } = self.halt(&mut list, id)?.record.clone();
        list.remove(id);
        drop(list);
        Job::discard(&folder, magnet.urn);
        self.save()
    }

    /// Gives a search's result to the downloads of that file, if there are any.
    pub fn offer(&self, found: &Found) {
        self.change(|list| list.offer(found));
    }

    /// Runs beyond a lowered limit go on to their end.
    pub fn configure(&self, config: QueueConfig) {
        self.change(|list| list.config = config);
    }

    /// Stops the runs, saves the list, and lets go of the state folder.
    pub fn stop(&self) {
        self.0.stopping.store(true, Ordering::Relaxed);
        self.change(|list| list.entries().for_each(|entry| entry.stop_run()));
        let mut list = self.0.list.lock();
        self.0.changed.wait_while_for(&mut list, |list| list.running() > 0, FAREWELL);
        let has_unfinished = list.entries().any(|entry| !entry.is_done());
        drop(list);
        if has_unfinished {
            self.save_or_warn();
        }
        *self.0.state_dir.lock() = None;
    }

    fn change<T>(&self, change: impl FnOnce(&mut List) -> T) -> T {
        let result = change(&mut self.0.list.lock());
        self.0.changed.notify_all();
        result
    }

    /// Pauses a download, and waits until its run has ended.
    fn halt<'a>(
        &self,
        list: &'a mut MutexGuard<'_, List>,
        id: DownloadId,
    ) -> Result<&'a mut entry::Entry, Error> {
        loop {
            // Again each time, since another caller may have resumed it meanwhile.
            list.get(id)?.pause();
            if !list.get(id)?.is_running() {
                return list.get(id);
            }
            self.0.changed.wait(list);
        }
    }

    fn save(&self) -> Result<(), Error> {
        let state_dir = self.0.state_dir.lock();
        let Some(state_dir) = &*state_dir else { return Ok(()) };
        let stored = self.0.list.lock().stored();
        stored.save(state_dir).map_err(Error::Save)
    }

    fn save_or_warn(&self) {
        if let Err(error) = self.save() {
            log::warn!("{error}");
        }
    }

    fn schedule(&self) {
        let mut list = self.0.list.lock();
        while !self.0.stopping.load(Ordering::Relaxed) {
            let now = Instant::now();
            let is_searching = list.tend_searches(now, &self.0.uplink, self.0.dht.as_ref());
            while let Some(entry) = list.next_to_run(now) {
                let (queue, hits, record) = (self.clone(), entry.begin_run(now), entry.record.clone());
                let run =
                    thread::Builder::new().name("download".into()).spawn(move || queue.run(record, &hits));
                if let Err(error) = run {
                    log::warn!("cannot start download {}: {error}", entry.record.id);
                    entry.end_run(Ok(None));
                }
            }
            if list.entries().any(|entry| entry.is_wanted()) || is_searching {
                self.0.changed.wait_for(&mut list, if is_searching { SEARCH_TICK } else { IDLE_TICK });
            } else {
                self.0.changed.wait(&mut list);
            }
        }
    }

    fn run(&self, record: Record, hits: &[Found]) {
        let Record { id, magnet, folder, liars, .. } = record;
        let options = DownloadOptions { out: folder, ..DownloadOptions::default() };
        let job = Job {
            magnet: &magnet,
            options: &options,
            uplink: Some(&self.0.uplink),
            offers: self.0.offers.clone(),
            hits,
            liars: &liars,
        };
        let mut name_is_saved = false;
        let ending = job.run(|report| {
            let order = self.on_report(id, report);
            // A run that is killed as it finishes leaves a file that the next can only find by name.
            if magnet.name.is_none() && report.name.is_some() && !std::mem::replace(&mut name_is_saved, true)
            {
                self.save_or_warn();
            }
            order
        });
        match &ending {
            Ok(Some(file)) => log::info!("download {id} is done: {}", file.path.display()),
            Ok(None) | Err(DownloadError::NoSource(_)) => {}
            Err(error) => log::warn!("download {id} is paused: {error}"),
        }
        // Most runs of a file that nobody has change nothing worth a write.
        let is_news = !hits.is_empty() || !matches!(ending, Err(DownloadError::NoSource(_)));
        self.change(|list| {
            list.get(id).expect("a running download stays listed").end_run(ending);
            list.forget_oldest_finished();
        });
        if is_news {
            self.save_or_warn();
        }
    }

    fn on_report(&self, id: DownloadId, report: &Report) -> Order {
        let mut list = self.0.list.lock();
        list.get(id).expect("a running download stays listed").on_report(Instant::now(), report)
    }
}

/// Creates the folder, and returns the one name by which the queue knows it.
fn prepare_folder(folder: &Path) -> io::Result<PathBuf> {
    if !folder.is_absolute() {
        return Err(io::Error::other("the path must be absolute"));
    }
    files::create_folder(folder, 0o777)?;
    let folder = folder.canonicalize()?;
    folder.to_str().ok_or_else(|| io::Error::other("the path is not UTF-8"))?;
    Ok(folder)
}
