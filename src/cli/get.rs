//! `filbert get`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use argh::FromArgs;
use filbert::base::text::printable;
use filbert::client::{self, DownloadOptions, LOCAL_PEER, Magnet, Progress};
use indicatif::{ProgressBar, ProgressStyle};

use super::Outcome;
use super::search::seconds;

const BAR: &str = "{wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left  {msg}";

/// Download a file, or resume its download.
#[derive(FromArgs)]
#[argh(subcommand, name = "get", help_triggers("-h", "--help"))]
pub struct Get {
    /// a magnet link, in quotes
    #[argh(positional, arg_name = "MAGNET")]
    magnet: String,
    /// the folder to put it in (default: the current one)
    #[argh(option, arg_name = "DIR")]
    out: Option<PathBuf>,
    /// an ultrapeer through which to find more sources (default: 127.0.0.1:6346, once the link's own
    /// have failed)
    #[argh(option, arg_name = "HOST:PORT")]
    peer: Vec<String>,
    /// how long to look for a source (default 10)
    #[argh(option, arg_name = "SECONDS", from_str_fn(seconds))]
    wait: Option<Duration>,
}

impl Get {
    pub fn run(self) -> Outcome {
        let magnet: Magnet = self.magnet.parse()?;
        let mut options = DownloadOptions::default();
        options.out = self.out.unwrap_or(options.out);
        options.wait = self.wait.unwrap_or(options.wait);
        options.always_search = !self.peer.is_empty();
        options.peers = if self.peer.is_empty() { vec![LOCAL_PEER.into()] } else { self.peer };

        let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(BAR)?);
        let result = client::download(&magnet, &options, |progress| show(&bar, progress));
        bar.finish_and_clear();

        let downloaded = result?;
        for liar in &downloaded.liars {
            eprintln!("filbert: {liar} sent wrong bytes, which were fetched again from others");
        }
        if downloaded.was_there {
            eprintln!("filbert: the file was there already");
        }
        Ok(writeln!(io::stdout(), "{}", printable(&downloaded.path.to_string_lossy()))?)
    }
}

fn show(bar: &ProgressBar, progress: &Progress) {
    if let Some(size) = progress.size {
        bar.set_length(size);
    }
    bar.set_position(progress.present);
    // What an earlier run left says nothing about the rate.
    if progress.received == 0 {
        bar.reset_eta();
    }
    bar.set_message(match progress.sources {
        0 => "looking for sources".into(),
        1 => "1 source".into(),
        count => format!("{count} sources"),
    });
}
