//! `filbert search`.

use std::error::Error;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use argh::FromArgs;
use filbert::admin::report::Report;
use filbert::client::searches::{Numbering, Offer, Page, Summary};
use filbert::client::{self, Found, JoinError, SearchError, SearchOptions};
use filbert::wire::words::MIN_ROUTED_WORD;
use serde_json::json;

use super::Outcome;
use super::field::{Form, Time};
use super::last_search::LastSearch;
use super::remote::{Remote, Which};
use super::results::{self, Results};
use super::status;

/// A file is held back this long, for the other sources that answer at about the same time.
const GATHER: Duration = Duration::from_millis(250);

/// Find files on the network, through the running servent if there is one.
#[derive(FromArgs)]
#[argh(subcommand, name = "search", help_triggers("-h", "--help"))]
#[argh(error_code(2, "Nothing was found."), error_code(3, "No ultrapeer could be reached."))]
pub struct Search {
    /// words that the name or its folders must have, or a urn:sha1: or a magnet link
    #[argh(positional, arg_name = "WORD")]
    words: Vec<String>,
    /// an ultrapeer to search through instead (default, with no servent: 127.0.0.1:6346)
    #[argh(option, arg_name = "HOST:PORT")]
    peer: Vec<String>,
    /// how long to wait for results (default 10)
    #[argh(option, arg_name = "SECONDS", from_str_fn(seconds))]
    wait: Option<Duration>,
    /// walk from servent to servent, which costs the network less and takes longer
    #[argh(switch)]
    walk: bool,
    /// print one JSON object for each file at each source
    #[argh(switch)]
    json: bool,
    /// the servent's admin address (default: as its state folder says)
    #[argh(option, arg_name = "ADDR")]
    admin: Option<String>,
    /// the servent's state folder, which has its token (default ~/.local/state/filbert)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
}

/// The endings that scripts can tell apart by the exit code.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("nothing found for \"{0}\"")]
    NothingFound(String),
    #[error(transparent)]
    NoUltrapeer(JoinError),
}

impl Failure {
    pub fn exit_code(&self) -> u8 {
        match self {
            Failure::NothingFound(_) => 2,
            Failure::NoUltrapeer(_) => 3,
        }
    }
}

/// A search under way, in the servent or in this process.
trait Searcher {
    fn is_walk(&self) -> bool;
    /// The results that came at about the same time, or `None` once the time is up.
    fn next_batch(&mut self) -> Result<Option<Vec<Offer>>, Box<dyn Error>>;
    fn may_find_more(&self) -> bool;
    /// Fails if there was nobody to ask.
    fn check_links(&self) -> Outcome;
}

impl Search {
    pub fn run(self) -> Outcome {
        let (text, which) = (self.words.join(" "), Which::new(&self.admin, &self.state_dir));
        let wait = self.wait.unwrap_or(SearchOptions::default().wait);
        let servent = if self.peer.is_empty() { which.find_if_any()? } else { None };
        let mut searcher: Box<dyn Searcher> = match servent {
            Some(servent) => Box::new(InServent::start(servent, &text, wait, self.walk)?),
            None => Box::new(AsLeaf::start(&self.peer, &text, wait, self.walk)?),
        };
        if self.walk && !searcher.is_walk() {
            eprintln!("filbert: no neighbour supports --walk, so this is an ordinary search");
        }

        let (mut results, mut folder, mut out) = (Results::new(&text), which.folder(), io::stdout());
        self.remember(&results, &mut folder);
        while let Some(batch) = searcher.next_batch()? {
            batch.iter().for_each(|offer| results.add(offer.clone()));
            self.remember(&results, &mut folder);
            match self.json {
                true => batch.iter().try_for_each(|offer| results::write_json(&mut out, offer))?,
                false => results.write_news(&mut out)?,
            }
        }
        if searcher.may_find_more() {
            let seconds = wait.as_secs_f64();
            eprintln!(
                "filbert: stopped after {seconds} s, while the search may still be spreading; a longer --wait can find more"
            );
        }
        if results.is_empty() {
            searcher.check_links()?;
            if results::folded(&text).split(' ').all(|word| word.len() < MIN_ROUTED_WORD) {
                eprintln!(
                    "filbert: a search needs a word of {MIN_ROUTED_WORD} letters or more to travel far"
                );
            }
            return Err(Failure::NothingFound(text).into());
        }
        Ok(())
    }

    /// Saves the numbers for `filbert get`. After one failure it gives up on the folder.
    fn remember(&self, results: &Results, folder: &mut Option<PathBuf>) {
        let last = LastSearch { peers: self.peer.clone(), files: results.links() };
        if let Some(Err(error)) = folder.as_deref().map(|folder| last.save(folder)) {
            let folder = folder.take().unwrap_or_default();
            log::warn!(
                "cannot write in {} ({error}), so give `filbert get` a link, not a number",
                folder.display()
            );
        }
    }
}

struct AsLeaf {
    search: client::Search,
    numbering: Numbering,
}

impl AsLeaf {
    fn start(peers: &[String], text: &str, wait: Duration, walk: bool) -> Result<AsLeaf, Box<dyn Error>> {
        let mut options = SearchOptions::default();
        if !peers.is_empty() {
            options.peers = peers.to_vec();
        }
        options.wait = wait;
        options.walk = walk;
        match client::Search::start(text, &options) {
            Err(SearchError::Join(error)) => Err(Failure::NoUltrapeer(error).into()),
            started => Ok(AsLeaf { search: started?, numbering: Numbering::default() }),
        }
    }
}

impl Searcher for AsLeaf {
    fn is_walk(&self) -> bool {
        self.search.is_walk()
    }

    fn next_batch(&mut self) -> Result<Option<Vec<Offer>>, Box<dyn Error>> {
        let Some(first) = self.search.next() else { return Ok(None) };
        let until = Instant::now() + GATHER;
        let more =
            std::iter::from_fn(|| self.search.next_within(until.checked_duration_since(Instant::now())?));
        let offer = |found: Found| Offer::new(self.numbering.number(&found), &found);
        Ok(Some(std::iter::once(first).chain(more).map(offer).collect()))
    }

    fn may_find_more(&self) -> bool {
        self.search.may_find_more()
    }

    fn check_links(&self) -> Outcome {
        if self.search.is_linked() { Ok(()) } else { Err(Failure::NoUltrapeer(JoinError::Dropped).into()) }
    }
}

/// The servent ends the search when its time is up, even if we are killed.
struct InServent {
    servent: Remote,
    summary: Summary,
    read: usize,
}

impl InServent {
    fn start(servent: Remote, text: &str, wait: Duration, walk: bool) -> Result<InServent, Box<dyn Error>> {
        let summary =
            servent.post("/searches", json!({"query": text, "seconds": wait.as_secs_f64(), "walk": walk}))?;
        let searcher = InServent { servent, summary, read: 0 };
        searcher.check_links()?;
        Ok(searcher)
    }
}

impl Searcher for InServent {
    fn is_walk(&self) -> bool {
        self.summary.walk
    }

    fn next_batch(&mut self) -> Result<Option<Vec<Offer>>, Box<dyn Error>> {
        while self.summary.running || self.read < self.summary.total {
            if self.read == self.summary.total {
                std::thread::sleep(GATHER);
            }
            let page: Page =
                self.servent.get(&format!("/searches/{}?offset={}", self.summary.id, self.read))?;
            self.summary = page.summary;
            self.read += page.results.len();
            if !page.results.is_empty() {
                return Ok(Some(page.results));
            }
        }
        Ok(None)
    }

    fn may_find_more(&self) -> bool {
        self.summary.may_find_more
    }

    /// An ultrapeer without links can still find its own files.
    fn check_links(&self) -> Outcome {
        let Report { mode, links, transfers, .. } = status::fetch(&self.servent.admin)?;
        let advice = "the servent has no links; give it one with `filbert connect HOST:PORT`";
        match links.is_empty() {
            true if mode == "leaf" => {
                Err(Failure::NoUltrapeer(JoinError::Unreachable(vec![advice.into()])).into())
            }
            true if self.summary.running && transfers.files == 0 => {
                Ok(writeln!(io::stderr(), "filbert: {advice}")?)
            }
            _ => Ok(()),
        }
    }
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    const DAY: u64 = 86_400;
    let time = Time(Duration::ZERO..=Duration::from_secs(DAY)).parse(text, Path::new(""));
    time.map_err(|_| format!("expected 0 to {DAY} seconds, or a time such as 2m"))
}

/// The line that `--json` prints for a result.
pub fn write_json(out: &mut impl Write, found: &Found) -> io::Result<()> {
    results::write_json(out, &Offer::new(0, found))
}
