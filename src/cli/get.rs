//! `filbert get`.

use std::error::Error;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use argh::FromArgs;
use filbert::admin::{Code, Failure};
use filbert::base::text::printable;
use filbert::client::queue::{Download, ReasonCode, SourceState, State};
use filbert::client::{self, DownloadError, DownloadOptions, LOCAL_PEER, Magnet, MagnetError};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::last_search::LastSearch;
use super::remote::{Remote, Which};
use super::search::seconds;
use super::table::counted;
use super::{Outcome, downloads};

const BAR: &str = "{wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left  {msg}";
const POLL: Duration = Duration::from_millis(100);

/// Download a file, through the running servent if there is one.
#[derive(FromArgs)]
#[argh(subcommand, name = "get", help_triggers("-h", "--help"))]
pub struct Get {
    /// the number of a result of the last search, or a magnet link in quotes
    #[argh(positional, arg_name = "NUMBER|MAGNET")]
    file: String,
    /// the folder to put it in (default: the current one, or with --background the servent's
    /// download folder)
    #[argh(option, arg_name = "DIR")]
    out: Option<PathBuf>,
    /// leave it to the servent, and print its id for `filbert downloads`
    #[argh(switch)]
    background: bool,
    /// download without the servent, and find more sources through this ultrapeer (default, with no
    /// servent: 127.0.0.1:6346, once the link's own have failed)
    #[argh(option, arg_name = "HOST:PORT")]
    peer: Vec<String>,
    /// how long to look for a source (default 10)
    #[argh(option, arg_name = "SECONDS", from_str_fn(seconds))]
    wait: Option<Duration>,
    /// the servent's admin address (default: as its state folder says)
    #[argh(option, arg_name = "ADDR")]
    admin: Option<String>,
    /// the servent's state folder, which has its token (default ~/.local/state/filbert)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
}

/// A verified file.
struct Fetched {
    path: PathBuf,
    was_there: bool,
    liars: Vec<String>,
}

impl Get {
    pub fn run(self) -> Outcome {
        let which = Which::new(&self.admin, &self.state_dir);
        let (magnet, peers) = self.resolve(which)?;
        if self.background {
            return self.leave_to(&which.find()?, &magnet);
        }
        let mut options = DownloadOptions::default();
        options.out = self.out.clone().unwrap_or(options.out);
        options.wait = self.wait.unwrap_or(options.wait);
        options.always_search = !peers.is_empty();
        let servent = if peers.is_empty() { which.find_if_any()? } else { None };
        options.peers = if peers.is_empty() { vec![LOCAL_PEER.into()] } else { peers };

        let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(BAR)?);
        let fetched = match servent {
            Some(servent) => through(&servent, &magnet, &options, &bar),
            None => alone(&magnet, &options, &bar),
        };
        bar.finish_and_clear();

        let Fetched { path, was_there, liars } = fetched?;
        for liar in liars {
            eprintln!("filbert: {} sent wrong bytes, which were fetched again from others", printable(&liar));
        }
        if was_there {
            eprintln!("filbert: the file was there already");
        }
        Ok(writeln!(io::stdout(), "{}", printable(&path.to_string_lossy()))?)
    }

    /// The file, and the ultrapeers to go through in place of a servent. A result's are those of its
    /// search, since a push must take the way that the hit came.
    fn resolve(&self, which: Which<'_>) -> Result<(Magnet, Vec<String>), Box<dyn Error>> {
        let Ok(number) = self.file.trim().trim_start_matches('#').parse() else {
            return match self.file.parse() {
                Err(error @ MagnetError::NotMagnet) => {
                    Err(format!("{error}, and numbers that do as well").into())
                }
                magnet => Ok((magnet?, self.peer.clone())),
            };
        };
        let last =
            LastSearch::load(&which.folder().ok_or("HOME is not set, so a number needs --state-dir")?)?;
        Ok((last.magnet(number)?, if self.peer.is_empty() { last.peers } else { self.peer.clone() }))
    }

    fn leave_to(&self, servent: &Remote, magnet: &Magnet) -> Outcome {
        if !self.peer.is_empty() {
            return Err(
                "--background leaves it to the servent, which takes no --peer: use `filbert connect`".into(),
            );
        }
        let download = add(servent, magnet, self.out.as_deref())?;
        let (name, folder) = (downloads::name(&download), download.folder.display());
        eprintln!(
            "filbert: {}",
            printable(&format!("{name} goes to {folder}; `filbert downloads` shows how far it is"))
        );
        Ok(writeln!(io::stdout(), "{}", download.id)?)
    }
}

fn alone(magnet: &Magnet, options: &DownloadOptions, bar: &ProgressBar) -> Result<Fetched, Box<dyn Error>> {
    let downloaded = client::download(magnet, options, |progress| {
        let doing = match progress.sources {
            0 => "looking for sources".into(),
            count => counted(count, "source"),
        };
        show(bar, progress.present, progress.size, progress.received > 0, doing);
    })?;
    Ok(Fetched { path: downloaded.path, was_there: downloaded.was_there, liars: downloaded.liars })
}

fn add(servent: &Remote, magnet: &Magnet, out: Option<&Path>) -> Result<Download, Box<dyn Error>> {
    let folder = out.map(|out| std::path::absolute(Path::new(".").join(out))).transpose()?;
    let folder =
        serde_json::to_value(folder).map_err(|_| "the servent takes only a folder whose path is UTF-8")?;
    servent.post("/downloads", json!({"magnet": magnet.to_string(), "folder": folder}))
}

/// Adds the file to the servent's queue, and follows it to its end.
fn through(
    servent: &Remote,
    magnet: &Magnet,
    options: &DownloadOptions,
    bar: &ProgressBar,
) -> Result<Fetched, Box<dyn Error>> {
    let mut download = add(servent, magnet, Some(&options.out))?;
    let id = download.id;
    bar.println(format!("The servent goes on with this if you stop waiting: it is download {id}."));
    let mut sourceless_for = Duration::ZERO;
    loop {
        let reason = download.reason.as_ref();
        let doing = reason.map(|reason| reason.message.clone());
        let doing = doing.unwrap_or_else(|| counted(downloads::sources_in_use(&download), "source"));
        let is_sourceless = reason.is_some_and(|reason| {
            matches!(reason.code, ReasonCode::Searching | ReasonCode::NoSources | ReasonCode::NoLinks)
        });
        match download.state {
            State::Done => return Ok(fetched(download, &options.out)),
            State::Paused => return Err(format!("download {id} is paused: {doing}").into()),
            _ if is_sourceless && sourceless_for >= options.wait => return Err(no_source(&download)),
            _ => show(bar, download.present, download.size, download.bytes_per_second > 0, doing),
        }
        let asked = Instant::now();
        std::thread::sleep(POLL);
        download = servent.get(&format!("/downloads/{id}")).map_err(|error| match error.downcast_ref() {
            Some(Failure { code: Code::NotFound, .. }) => format!("download {id} has been cancelled"),
            _ => format!("{error}; it takes up download {id} again when it starts"),
        })?;
        if is_sourceless {
            sourceless_for += asked.elapsed();
        }
    }
}

fn fetched(download: Download, out: &Path) -> Fetched {
    let name = download.path.as_deref().and_then(Path::file_name).unwrap_or_default();
    let liars = download.sources.into_iter().filter(|source| source.state == SourceState::Lied);
    Fetched {
        // In the terms of `--out`, as without a servent.
        path: out.join(name),
        was_there: download.was_there,
        liars: liars.map(|source| source.address).collect(),
    }
}

fn no_source(download: &Download) -> Box<dyn Error> {
    let failed = download.sources.iter().filter_map(|source| Some((&source.address, source.error.as_ref()?)));
    let mut reasons: Vec<_> = failed.map(|(address, error)| format!("{address}: {error}")).collect();
    if download.reason.as_ref().is_some_and(|reason| reason.code == ReasonCode::NoLinks) {
        reasons.push("the servent has no link to search through".into());
    } else if reasons.is_empty() {
        reasons.push("a search by its hash found nothing".into());
    }
    let id = download.id;
    format!(
        "{}. The servent keeps trying until `filbert downloads cancel {id}`",
        DownloadError::NoSource(reasons)
    )
    .into()
}

fn show(bar: &ProgressBar, present: u64, size: Option<u64>, is_flowing: bool, doing: String) {
    if let Some(size) = size {
        bar.set_length(size);
    }
    bar.set_position(present);
    // What an earlier run left says nothing about the rate.
    if !is_flowing {
        bar.reset_eta();
    }
    bar.set_message(doing);
}
