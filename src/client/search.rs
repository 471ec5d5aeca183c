//! Searching the network.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use super::leaf::{JoinError, Leaf, Pusher};
use super::{Found, LOCAL_PEER};
use crate::wire::{Query, ServentId, Sha1Urn, words};

/// gtk-gnutella drops a query whose payload is over 256 bytes.
const MAX_TEXT: usize = 250;
/// What a flood of hits may cost in memory.
const MAX_RESULTS: usize = 10_000;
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
    leaf: Leaf,
    /// In a search by hash, hits for other files are passed over.
    urn: Option<Sha1Urn>,
    deadline: Instant,
    arrived: VecDeque<Found>,
    seen: HashSet<(ServentId, u32)>,
}

impl Search {
    /// Joins the peers and asks for files whose names have all the words in `text`, or whose hash is
    /// the URN in `text`.
    pub fn start(text: &str, options: &SearchOptions) -> Result<Search, SearchError> {
        if let Ok(urn) = text.trim().parse() {
            return Ok(Search::by_hash(urn, "", options)?);
        }
        let text = query_text(text).ok_or(SearchError::NoWords)?;
        if text.len() > MAX_TEXT {
            return Err(SearchError::TooLong);
        }
        Ok(Search::send(Query::new(&text), options)?)
    }

    /// gtk-gnutella and GnutellaBun enter no hashes in their routing tables, so only the words of the
    /// file's `name` can bring the query to them.
    pub(super) fn by_hash(urn: Sha1Urn, name: &str, options: &SearchOptions) -> Result<Search, JoinError> {
        let urn = urn.to_ascii();
        let mut query = Query::by_hash(&urn);
        let text = query_text(name).filter(|text| text.len() + urn.len() <= MAX_TEXT);
        query.text = text.as_ref().map_or(query.text, String::as_bytes);
        Search::send(query, options)
    }

    fn send(query: Query<'_>, options: &SearchOptions) -> Result<Search, JoinError> {
        Ok(Search {
            leaf: Leaf::ask(&options.peers, query, options.walk)?,
            urn: query.extensions.sha1(),
            deadline: Instant::now() + options.wait.min(LONGEST_WAIT),
            arrived: VecDeque::new(),
            seen: HashSet::new(),
        })
    }

    /// The next result, if it comes within `timeout`; even after the search's time is up.
    pub fn next_within(&mut self, timeout: Duration) -> Option<Found> {
        let started = Instant::now();
        while self.arrived.is_empty() {
            let (payload, via) = self.leaf.next_hit(timeout.checked_sub(started.elapsed())?)?;
            let is_new = |found: &Found| {
                self.seen.len() < MAX_RESULTS && self.seen.insert((found.servent, found.index))
            };
            let is_wanted = |found: &Found| self.urn.is_none() || found.urn == self.urn;
            self.arrived.extend(Found::all_in(&payload, via).filter(is_wanted).filter(is_new));
            if !self.arrived.is_empty() {
                self.leaf.report_kept(self.seen.len());
            }
        }
        self.arrived.pop_front()
    }

    /// False if a walk was not asked for, or no peer supports it.
    pub fn is_walk(&self) -> bool {
        self.leaf.is_walking()
    }

    /// False once every peer has hung up.
    pub fn is_linked(&self) -> bool {
        self.leaf.is_linked()
    }

    /// How many results have come so far.
    pub fn results(&self) -> usize {
        self.seen.len()
    }

    pub(super) fn is_over(&self) -> bool {
        Instant::now() >= self.deadline
    }

    pub(super) fn pusher(&self) -> Pusher {
        self.leaf.pusher()
    }
}

impl Iterator for Search {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        self.next_within(self.deadline.saturating_duration_since(Instant::now()))
    }
}

/// `text` without punctuation, for which LimeWire drops a query, if a word is left. Case and accents
/// stay, for each servent to fold in its own way.
fn query_text(text: &str) -> Option<String> {
    let mut folded = String::new();
    words::fold(text.as_bytes(), &mut folded);
    let parts = text.split(|c: char| c.is_ascii_punctuation() || c.is_whitespace() || c.is_control());
    (!folded.is_empty()).then(|| parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" "))
}
