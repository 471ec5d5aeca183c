//! All downloads, and the choice of which to run and which to search for.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::entry::{Circumstances, Entry};
use super::store::{Record, Stage, Stored};
use super::view::{Download, DownloadId};
use super::{Error, MAX_UNFINISHED, QueueConfig};
use crate::client::dht::DhtSources;
use crate::client::question::Question;
use crate::client::uplink::Uplink;
use crate::client::{Found, Magnet, Search};
use crate::net::DhtNode;

/// Finished downloads that stay listed. One more drops the oldest from the list, not from the disk.
const MAX_FINISHED: usize = 2000;
/// An ultrapeer runs eight searches for a leaf, and the user's own must fit beside these.
const SEARCHES_AT_ONCE: usize = 3;
const SEARCH_FOR: Duration = Duration::from_secs(120);

pub struct List {
    pub config: QueueConfig,
    entries: BTreeMap<DownloadId, Entry>,
    last_id: DownloadId,
    /// Searches for sources. They take no slot, so that lost files hold up no others.
    searches: BTreeMap<DownloadId, (Search, Option<DhtSources>)>,
    has_links: bool,
}

impl List {
    pub fn new(config: QueueConfig, stored: Stored) -> List {
        List {
            config,
            entries: stored.downloads.into_iter().map(|record| (record.id, Entry::new(record))).collect(),
            last_id: stored.last_id,
            searches: BTreeMap::new(),
            has_links: false,
        }
    }

    pub fn stored(&self) -> Stored {
        let downloads = self.entries.values().map(|entry| entry.record.clone()).collect();
        Stored { last_id: self.last_id, downloads }
    }

    pub fn get(&mut self, id: DownloadId) -> Result<&mut Entry, Error> {
        self.entries.get_mut(&id).ok_or(Error::Unknown(id))
    }

    pub fn entries(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.entries.values_mut()
    }

    pub fn view(&self, now: Instant, id: DownloadId) -> Result<Download, Error> {
        let entry = self.entries.get(&id).ok_or(Error::Unknown(id))?;
        Ok(self.describe(now, entry, self.has_free_slot()))
    }

    pub fn views(&self, now: Instant) -> Vec<Download> {
        let has_free_slot = self.has_free_slot();
        self.entries.values().map(|entry| self.describe(now, entry, has_free_slot)).collect()
    }

    fn describe(&self, now: Instant, entry: &Entry, has_free_slot: bool) -> Download {
        let is_searching = self.searches.contains_key(&entry.record.id);
        entry.view(now, Circumstances { is_searching, has_links: self.has_links, has_free_slot })
    }

    /// Adds a download, or resumes the one that brings the same file to the same folder. Returns its
    /// id, and whether it is new.
    pub fn add(&mut self, magnet: Magnet, folder: PathBuf) -> Result<(DownloadId, bool), Error> {
        let is_full = self.entries.values().filter(|entry| !entry.is_done()).count() >= MAX_UNFINISHED;
        let is_same = |record: &Record| record.magnet.urn == magnet.urn && record.folder == folder;
        match self.entries.values_mut().find(|entry| is_same(&entry.record)) {
            Some(entry) if !(is_full && entry.is_done()) => {
                entry.record.magnet.size = magnet.size;
                // A run takes the link's sources only at its start.
                if entry.merge(magnet) {
                    entry.stop_run();
                }
                entry.resume();
                Ok((entry.record.id, false))
            }
            _ if is_full => Err(Error::Full),
            _ => {
                self.last_id += 1;
                let (id, stage) = (self.last_id, Stage::Wanted);
                let record = Record { id, magnet, folder, stage, size: None, present: 0, liars: Vec::new() };
                self.entries.insert(id, Entry::new(record));
                Ok((id, true))
            }
        }
    }

    pub fn remove(&mut self, id: DownloadId) {
        self.entries.remove(&id);
    }

    pub fn forget_oldest_finished(&mut self) {
        let finished: Vec<_> =
            self.entries.iter().filter(|(_, entry)| entry.is_done()).map(|(&id, _)| id).collect();
        finished.iter().rev().skip(MAX_FINISHED).for_each(|&id| self.remove(id));
    }

    /// Gives a search's result to the downloads of that file.
    pub fn offer(&mut self, found: &Found) {
        self.entries.values_mut().for_each(|entry| entry.add_hit(found));
    }

    pub fn running(&self) -> usize {
        self.entries.values().filter(|entry| entry.is_running()).count()
    }

    fn has_free_slot(&self) -> bool {
        self.running() < self.config.max_running
    }

    /// The download to start now, if one is due and a slot is free.
    pub fn next_to_run(&mut self, now: Instant) -> Option<&mut Entry> {
        let due = self.entries.iter().filter_map(|(&id, entry)| Some((entry.wants_run(now)?, id)));
        let (_, id) = due.min().filter(|_| self.has_free_slot())?;
        self.entries.get_mut(&id)
    }

    /// Passes on what the searches have found, ends those that have had their time, and starts
    /// those that are due. Returns whether any is under way.
    pub fn tend_searches(&mut self, now: Instant, uplink: &Uplink, dht: Option<&DhtNode>) -> bool {
        self.has_links = uplink.relay().link_count() > 0;
        self.searches.retain(|id, (search, in_dht)| {
            let Some(entry) = self.entries.get_mut(id).filter(|entry| entry.is_wanted()) else {
                return false;
            };
            search
                .news()
                .chain(in_dht.iter().flat_map(DhtSources::news))
                .for_each(|found| entry.add_hit(&found));
            !search.is_over()
        });
        while self.has_links && self.searches.len() < SEARCHES_AT_ONCE {
            let idle = self.entries.iter_mut().filter(|(id, _)| !self.searches.contains_key(id));
            let due = idle.filter_map(|(&id, entry)| Some((entry.wants_search(now)?, id, entry)));
            let Some((_, id, entry)) = due.min_by_key(|&(tries, id, _)| (tries, id)) else { break };
            entry.note_search(now);
            let in_dht = dht.and_then(|dht| entry.ask_dht(now, dht));
            let magnet = &entry.record.magnet;
            let question = Question::by_hash(magnet.urn, magnet.name.as_deref().unwrap_or_default());
            self.searches.insert(id, (Search::through(uplink, question, SEARCH_FOR, false), in_dht));
        }
        !self.searches.is_empty()
    }

    /// Ends the search for a download's sources, so that a new one can ask the links that we have now.
    pub fn end_search(&mut self, id: DownloadId) {
        self.searches.remove(&id);
    }
}
