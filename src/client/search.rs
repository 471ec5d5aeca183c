//! Searching the network.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::leaf::{JoinError, Leaf};
use super::question::{BadText, MAX_TEXT, Question};
use super::tally::Tally;
use super::uplink::Uplink;
use super::{Found, LOCAL_PEER};
use crate::net;
use crate::node::{Mode, Style};
use crate::route::dynamic::LIFETIME;

/// The results at which an ultrapeer stops spreading a query: a leaf's for words, a leaf's for a
/// hash, and its own.
const ENOUGH_RESULTS: usize = 50;
const ENOUGH_SOURCES: usize = 10;
const ENOUGH_FOR_ULTRAPEER: usize = 150;
const LONGEST_WAIT: Duration = Duration::from_secs(365 * 86_400);

/// Where and how to search.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SearchOptions {
    /// Ultrapeers to join as a leaf, as `HOST:PORT`. By default [`LOCAL_PEER`].
    pub peers: Vec<String>,
    /// How long to take results for, once the query is sent.
    pub wait: Duration,
    /// Walk from servent to servent if a peer supports that; see [`Search::is_walk`].
    pub walk: bool,
}

impl Default for SearchOptions {
    fn default() -> SearchOptions {
        SearchOptions { peers: vec![LOCAL_PEER.into()], wait: Duration::from_secs(10), walk: false }
    }
}

/// Why a search could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SearchError {
    #[error("there is no word to search for")]
    NoWords,
    #[error("servents drop a search of more than {MAX_TEXT} bytes")]
    TooLong,
    #[error(transparent)]
    Join(#[from] JoinError),
}

impl SearchError {
    pub(super) fn of(bad: BadText) -> SearchError {
        match bad {
            BadText::NoWords => SearchError::NoWords,
            BadText::TooLong => SearchError::TooLong,
        }
    }
}

/// A search under way. Iterating yields each file at each source once, as it comes, until the time is
/// up. Dropping it leaves the network.
///
/// ```
/// use filbert::client::{Search, SearchOptions};
///
/// # let shared = tempfile::tempdir()?;
/// # std::fs::write(shared.path().join("Harbour Dawn.ogg"), "gulls")?;
/// # let mut settings = filbert::Settings::default();
/// # (settings.listen, settings.share) = (vec!["127.0.0.1:0".parse()?], vec![shared.path().into()]);
/// # (settings.admin, settings.state_dir) = (None, None);
/// # let servent = filbert::Servent::start(settings)?;
/// # let ultrapeer = servent.local_addrs()[0].to_string();
/// # let mut probe = filbert::client::SearchOptions::default();
/// # (probe.peers, probe.wait) = (vec![ultrapeer.clone()], std::time::Duration::from_millis(200));
/// # (0..100).find_map(|_| filbert::client::Search::start("dawn", &probe).ok()?.next()).ok_or("not shared")?;
/// let mut options = SearchOptions::default();
/// options.peers = vec![ultrapeer];
///
/// let found = Search::start("harbour dawn", &options)?.next().ok_or("nothing found")?;
/// assert_eq!((found.name.as_str(), found.size), ("Harbour Dawn.ogg", 5));
/// println!("{}", found.magnet().ok_or("no hash")?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Search {
    /// The leaf that we became for this search, unless it goes through a running servent.
    _leaf: Option<Leaf>,
    uplink: Uplink,
    query: net::Search,
    question: Question,
    walking: bool,
    started: Instant,
    deadline: Instant,
    arrived: VecDeque<Found>,
    tally: Tally,
}

impl Search {
    /// Joins the peers and asks for files whose names have all the words in `text`, or whose hash is
    /// the URN in `text`.
    pub fn start(text: &str, options: &SearchOptions) -> Result<Search, SearchError> {
        Ok(Search::as_leaf(Question::parse(text).map_err(SearchError::of)?, options)?)
    }

    pub(super) fn as_leaf(question: Question, options: &SearchOptions) -> Result<Search, JoinError> {
        let leaf = Leaf::join(&options.peers, options.walk)?;
        let search = Search::through(&leaf.uplink, question, options.wait, options.walk);
        Ok(Search { _leaf: Some(leaf), ..search })
    }

    /// Asks the neighbours that `uplink` has now. Its own files come first, and don't count as results.
    pub(super) fn through(uplink: &Uplink, question: Question, wait: Duration, walk: bool) -> Search {
        let walking = walk && uplink.relay().can_walk();
        let style = if walking { Style::Walk } else { Style::Dynamic };
        Search {
            _leaf: None,
            uplink: uplink.clone(),
            query: uplink.relay().search(question.payload(), style),
            arrived: uplink.own_files(&question).into(),
            question,
            walking,
            started: Instant::now(),
            deadline: Instant::now() + wait.min(LONGEST_WAIT),
            tally: Tally::default(),
        }
    }

    /// The next result, if it comes within `timeout`; even after the search's time is up.
    pub fn next_within(&mut self, timeout: Duration) -> Option<Found> {
        let started = Instant::now();
        while self.arrived.is_empty() {
            let hit = self.query.hits().recv_timeout(timeout.checked_sub(started.elapsed())?).ok()?;
            self.take(&hit);
        }
        self.arrived.pop_front()
    }

    /// The results that have come and not been read. It does not wait.
    pub(super) fn news(&mut self) -> impl Iterator<Item = Found> {
        for _ in 0..self.query.hits().len() {
            if let Ok(hit) = self.query.hits().try_recv() {
                self.take(&hit);
            }
        }
        self.arrived.drain(..)
    }

    fn take(&mut self, hit: &net::RawHit) {
        let (question, tally) = (&self.question, &mut self.tally);
        let before = tally.results();
        // In a search by hash, hits for other files are passed over.
        let is_wanted = |found: &Found| question.urn.is_none() || found.urn == question.urn;
        let offered = Found::all_in(hit.payload(), hit.via.ip()).filter(is_wanted);
        self.arrived.extend(offered.filter(|found| tally.admit(found, question)));
        if tally.results() > before {
            self.query.report_kept(tally.counted());
        }
    }

    /// False if a walk was not asked for, or no peer supports it.
    pub fn is_walk(&self) -> bool {
        self.walking
    }

    /// False once every peer has hung up.
    pub fn is_linked(&self) -> bool {
        self.uplink.relay().peer_count() > 0
    }

    /// How many results have come so far.
    pub fn results(&self) -> usize {
        self.tally.results()
    }

    /// Whether ultrapeers may still be passing the query on, so that waiting longer may bring more.
    /// They ask one neighbour after another for some minutes, or until there are results enough,
    /// and don't say when they have finished.
    pub fn may_find_more(&self) -> bool {
        let enough = match self.question.urn {
            _ if self.uplink.relay().config().mode == Mode::Ultrapeer => ENOUGH_FOR_ULTRAPEER,
            Some(_) => ENOUGH_SOURCES,
            None => ENOUGH_RESULTS,
        };
        self.is_linked() && self.started.elapsed() < LIFETIME && self.tally.counted() < enough
    }

    pub(super) fn is_over(&self) -> bool {
        Instant::now() >= self.deadline
    }

    pub(super) fn uplink(&self) -> &Uplink {
        &self.uplink
    }
}

impl Iterator for Search {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        self.next_within(self.deadline.saturating_duration_since(Instant::now()))
    }
}
