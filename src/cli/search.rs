//! `filbert search`.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use argh::FromArgs;
use filbert::base::text::{printable, printable_json};
use filbert::base::units::Size;
use filbert::client::{self, Found, Magnet, SearchError, SearchOptions};

use super::Outcome;

/// A file is held back this long, for the other sources that answer at about the same time.
const GATHER: Duration = Duration::from_millis(250);
const SOURCES_PER_LINK: usize = 8;

/// Find files on the network.
#[derive(FromArgs)]
#[argh(subcommand, name = "search", help_triggers("-h", "--help"))]
#[argh(error_code(2, "Nothing was found."), error_code(3, "No ultrapeer could be reached."))]
pub struct Search {
    /// words that the name must have, or a urn:sha1:
    #[argh(positional, arg_name = "WORD")]
    words: Vec<String>,
    /// an ultrapeer to search through (default 127.0.0.1:6346)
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
}

/// The endings that scripts can tell apart by the exit code.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("nothing found for \"{0}\"")]
    NothingFound(String),
    #[error(transparent)]
    NoUltrapeer(client::JoinError),
}

impl Failure {
    pub fn exit_code(&self) -> u8 {
        match self {
            Failure::NothingFound(_) => 2,
            Failure::NoUltrapeer(_) => 3,
        }
    }
}

impl Search {
    pub fn run(self) -> Outcome {
        let text = self.words.join(" ");
        let mut options = SearchOptions::default();
        if !self.peer.is_empty() {
            options.peers = self.peer;
        }
        options.wait = self.wait.unwrap_or(options.wait);
        options.walk = self.walk;
        let mut search = match client::Search::start(&text, &options) {
            Err(SearchError::Join(error)) => return Err(Failure::NoUltrapeer(error).into()),
            started => started?,
        };
        if self.walk && !search.is_walk() {
            eprintln!("filbert: no neighbour supports --walk, so this is an ordinary search");
        }

        let mut out = io::stdout();
        if self.json {
            search.by_ref().try_for_each(|found| write_json(&mut out, &found))?;
        } else {
            write_groups(&mut out, &mut search)?;
        }
        match search.results() {
            0 if !search.is_linked() => Err(Failure::NoUltrapeer(client::JoinError::Dropped).into()),
            0 => Err(Failure::NothingFound(text).into()),
            _ => Ok(()),
        }
    }
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    const DAY: f64 = 86_400.0;
    let seconds = text.parse().ok().filter(|seconds| (0.0..=DAY).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| format!("expected 0 to {DAY} seconds"))
}

pub fn write_json(out: &mut impl Write, found: &Found) -> io::Result<()> {
    let object = serde_json::json!({
        "name": found.name,
        "size": found.size,
        "urn": found.urn.map(|urn| urn.to_string()),
        "magnet": found.magnet().map(|magnet| magnet.to_string()),
        "source": found.source,
        "push": found.needs_push,
    });
    writeln!(out, "{}", printable_json(&object.to_string()))
}

/// The sources of one file.
struct Group {
    sources: Vec<Found>,
    written: usize,
}

fn write_groups(out: &mut impl Write, search: &mut client::Search) -> io::Result<()> {
    let mut groups: Vec<Group> = Vec::new();
    while let Some(first) = search.next() {
        let until = Instant::now() + GATHER;
        let more = std::iter::from_fn(|| search.next_within(until.checked_duration_since(Instant::now())?));
        for found in std::iter::once(first).chain(more) {
            match groups.iter_mut().find(|group| found.urn.is_some() && group.sources[0].urn == found.urn) {
                Some(group) => group.sources.push(found),
                None => groups.push(Group { sources: vec![found], written: 0 }),
            }
        }
        (1..).zip(&mut groups).try_for_each(|(number, group)| group.write_news(out, number))?;
    }
    Ok(())
}

impl Group {
    fn write_news(&mut self, out: &mut impl Write, number: usize) -> io::Result<()> {
        let (first, count) = (&self.sources[0], self.sources.len());
        let news = &self.sources[std::mem::replace(&mut self.written, count)..];
        let place =
            |found: &Found| format!("{}{}", found.source, if found.needs_push { " (push)" } else { "" });
        let places = news.iter().map(place).collect::<Vec<_>>().join(", ");
        let sources = format!("{count} source{}", if count == 1 { "" } else { "s" });
        if news.len() == count {
            writeln!(out, "{:<4} {}", format!("#{number}"), printable(&first.name))?;
            writeln!(out, "     {:#}, {sources}: {places}", Size(first.size))?;
            writeln!(
                out,
                "     {}",
                self.magnet().map_or("(no hash given)".into(), |magnet| magnet.to_string())
            )?;
        } else if !news.is_empty() {
            writeln!(out, "     #{number} now has {sources}: also {places}")?;
        }
        Ok(())
    }

    fn magnet(&self) -> Option<Magnet> {
        let mut magnet = self.sources[0].magnet()?;
        let all = self.sources.iter().filter_map(Found::magnet).flat_map(|magnet| magnet.sources);
        magnet.sources = all.take(SOURCES_PER_LINK).collect();
        Some(magnet)
    }
}
