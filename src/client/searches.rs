//! The searches that a servent runs for its user, kept so that their results can be read later.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::question::Question;
use super::queue::Queue;
use super::uplink::Uplink;
use super::{Found, Search, SearchError};
use crate::route::dynamic::LIFETIME;
use crate::wire::Sha1Urn;

/// One more forgets the oldest that has stopped.
pub const MAX_SEARCHES: usize = 16;
/// Results in one answer.
const PAGE: usize = 1000;
/// Names are cut to this many bytes, since a hit may have 64 KiB of one.
const MAX_NAME: usize = 512;
const TICK: Duration = Duration::from_millis(50);

pub type SearchId = u64;

/// A search as the control API shows it. Within `/api/v1/` it only gains fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summary {
    pub id: SearchId,
    pub query: String,
    pub running: bool,
    pub walk: bool,
    /// Whether the query may still be spreading, or was when we stopped listening.
    pub may_find_more: bool,
    /// How many results, and how many different files among them.
    pub total: usize,
    pub files: usize,
}

/// A search, and some of its results in the order in which they came.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    #[serde(flatten)]
    pub summary: Summary,
    pub results: Vec<Offer>,
}

/// One file at one source.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    /// The file's number in this search, from 1. Offers with the same hash have the same.
    pub file: usize,
    pub name: String,
    pub folder: Option<String>,
    pub size: u64,
    pub urn: Option<String>,
    pub magnet: Option<String>,
    pub source: SocketAddr,
    pub push: bool,
}

/// Gives each file of a search its number.
#[derive(Debug, Default)]
pub struct Numbering {
    by_hash: HashMap<Sha1Urn, usize>,
    files: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no search {0}; only the last {MAX_SEARCHES} are kept")]
    Unknown(SearchId),
    #[error("{MAX_SEARCHES} searches are running, which is the limit: stop one")]
    Full,
    #[error(transparent)]
    Query(SearchError),
    #[error("cannot start a search: {0}")]
    Thread(io::Error),
}

/// A handle on the searches. Their results also go to the downloads that lack sources.
#[derive(Clone)]
pub struct Searches {
    list: Arc<Mutex<List>>,
    uplink: Uplink,
    queue: Queue,
}

#[derive(Default)]
struct List {
    kept: BTreeMap<SearchId, Kept>,
    last_id: SearchId,
}

struct Kept {
    summary: Summary,
    numbering: Numbering,
    /// With each one's file number.
    results: Vec<(usize, Found)>,
}

impl Searches {
    pub fn new(uplink: Uplink, queue: Queue) -> Searches {
        Searches { list: Arc::default(), uplink, queue }
    }

    /// Starts a search that takes results for `wait`, or else for as long as they can come.
    pub fn start(&self, query: &str, wait: Option<Duration>, walk: bool) -> Result<Summary, Error> {
        let question = Question::parse(query).map_err(|bad| Error::Query(SearchError::of(bad)))?;
        let mut list = self.list.lock();
        list.make_room()?;
        let search = Search::through(&self.uplink, question, wait.unwrap_or(LIFETIME), walk);

        list.last_id += 1;
        let id = list.last_id;
        let summary = Summary {
            id,
            query: query.to_owned(),
            running: true,
            walk: search.is_walk(),
            may_find_more: search.may_find_more(),
            total: 0,
            files: 0,
        };
        let searches = self.clone();
        let collector = thread::Builder::new().name("search".into());
        collector.spawn(move || searches.collect(id, search)).map_err(Error::Thread)?;
        let kept = Kept { summary: summary.clone(), numbering: Numbering::default(), results: Vec::new() };
        list.kept.insert(id, kept);
        Ok(summary)
    }

    /// Oldest first.
    pub fn list(&self) -> Vec<Summary> {
        self.list.lock().kept.values().map(|kept| kept.summary.clone()).collect()
    }

    /// The results that came after the first `offset`.
    pub fn read(&self, id: SearchId, offset: usize) -> Result<Page, Error> {
        let list = self.list.lock();
        let kept = list.kept.get(&id).ok_or(Error::Unknown(id))?;
        let results =
            kept.results.iter().skip(offset).take(PAGE).map(|(file, found)| Offer::new(*file, found));
        Ok(Page { summary: kept.summary.clone(), results: results.collect() })
    }

    /// Its results stay readable.
    pub fn stop(&self, id: SearchId) -> Result<Summary, Error> {
        let mut list = self.list.lock();
        let summary = &mut list.kept.get_mut(&id).ok_or(Error::Unknown(id))?.summary;
        summary.running = false;
        Ok(summary.clone())
    }

    pub fn stop_all(&self) {
        self.list.lock().kept.values_mut().for_each(|kept| kept.summary.running = false);
    }

    /// Every source of a file that the kept searches have found, the newest search's first.
    pub fn sources_of(&self, urn: Sha1Urn) -> Vec<Found> {
        let list = self.list.lock();
        let results = list.kept.values().rev().flat_map(|kept| &kept.results).map(|(_, found)| found);
        results.filter(|found| found.urn == Some(urn)).cloned().collect()
    }

    fn collect(&self, id: SearchId, mut search: Search) {
        loop {
            let mut news: Vec<_> = search.next_within(TICK).into_iter().collect();
            news.extend(search.news());
            for found in &mut news {
                found.name.truncate(found.name.floor_char_boundary(MAX_NAME));
                found.name.shrink_to_fit();
            }

            let mut list = self.list.lock();
            let Some(kept) = list.kept.get_mut(&id).filter(|kept| kept.summary.running) else { return };
            news.iter().for_each(|found| kept.add(found.clone()));
            kept.summary.may_find_more = search.may_find_more();
            kept.summary.running = !search.is_over();
            drop(list);
            news.iter().for_each(|found| self.queue.offer(found));
        }
    }
}

impl List {
    fn make_room(&mut self) -> Result<(), Error> {
        if self.kept.len() >= MAX_SEARCHES {
            let oldest = self.kept.values().find(|kept| !kept.summary.running).ok_or(Error::Full)?.summary.id;
            self.kept.remove(&oldest);
        }
        Ok(())
    }
}

impl Kept {
    fn add(&mut self, found: Found) {
        self.results.push((self.numbering.number(&found), found));
        self.summary.total = self.results.len();
        self.summary.files = self.numbering.files;
    }
}

impl Numbering {
    /// A file without a hash can't be told to be the same as another, so it gets a new number.
    pub fn number(&mut self, found: &Found) -> usize {
        let next = self.files + 1;
        let number = found.urn.map_or(next, |urn| *self.by_hash.entry(urn).or_insert(next));
        self.files = self.files.max(number);
        number
    }
}

impl Offer {
    pub fn new(file: usize, found: &Found) -> Offer {
        Offer {
            file,
            name: found.name.clone(),
            folder: found.folder.clone(),
            size: found.size,
            urn: found.urn.map(|urn| urn.to_string()),
            magnet: found.magnet().map(|magnet| magnet.to_string()),
            source: found.source,
            push: found.needs_push,
        }
    }
}
