//! `filbert downloads`.

use std::path::PathBuf;

use argh::FromArgs;
use filbert::base::units::Size;
use filbert::client::queue::{Download, DownloadId, SourceState, State};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Outcome;
use super::remote::{NotFound, Remote, Which};
use super::steer::{command, show};
use super::table::Align::{Left, Right};
use super::table::{self, Column, counted};

command! {
    /// List the running servent's downloads, or pause, resume or cancel some.
    #[argh(subcommand, name = "downloads", help_triggers("-h", "--help"))]
    #[argh(example = "filbert downloads\nfilbert downloads pause 3 4")]
    Downloads {
        /// what to do, and the ids of the downloads. Cancelling deletes what has arrived of an
        /// unfinished file, and only takes a finished one off the list
        #[argh(positional, arg_name = "pause|resume|cancel ID")]
        words: Vec<String>,
    }
}

const COLUMNS: &[Column<Download>] = &[
    ("ID", Right, |download| download.id.to_string()),
    ("NAME", Left, |download| name(download).chars().take(48).collect()),
    ("SIZE", Right, |download| download.size.map_or("?".into(), |size| format!("{:#}", Size(size)))),
    ("DONE", Right, |download| format!("{}%", percent(download))),
    ("STATE", Left, state),
];

impl Downloads {
    pub fn run(self) -> Outcome {
        let Some((action, ids)) = self.words.split_first() else { return self.list() };
        let done = match action.as_str() {
            "pause" => "paused",
            "resume" => "resumed",
            "cancel" => "cancelled",
            _ => {
                let remedy = "`filbert downloads` alone lists them all";
                return Err(format!("expected pause, resume or cancel, not `{action}`; {remedy}").into());
            }
        };
        let ids: Result<Vec<DownloadId>, _> = ids.iter().map(|id| id.parse()).collect();
        let ids = ids.ok().filter(|ids| !ids.is_empty());
        let ids = ids.ok_or_else(|| {
            format!("`{action}` needs an ID, which is a number that `filbert downloads` lists")
        })?;
        let servent = self.servent()?;
        for id in ids {
            let answer = match action.as_str() {
                "cancel" => servent.delete("/downloads", &id.to_string())?,
                _ => servent.post(&format!("/downloads/{id}/{action}"), json!({}))?,
            };
            show(answer, self.json, |_: Value| vec![format!("{done} download {id}")])?;
        }
        Ok(())
    }

    fn list(&self) -> Outcome {
        #[derive(Deserialize)]
        struct Answer {
            downloads: Vec<Download>,
        }
        show(self.servent()?.get("/downloads")?, self.json, |Answer { downloads }| match downloads.len() {
            0 => vec!["no downloads".into()],
            _ => table::lines(COLUMNS, &downloads),
        })
    }
}

pub fn name(download: &Download) -> &str {
    download.name.as_deref().unwrap_or(&download.urn)
}

pub fn sources_in_use(download: &Download) -> usize {
    download.sources.iter().filter(|source| source.state == SourceState::Active).count()
}

fn percent(download: &Download) -> u64 {
    match (download.state, download.size) {
        (State::Done, _) => 100,
        (_, Some(size @ 1..)) => 100 * download.present / size,
        _ => 0,
    }
}

fn state(download: &Download) -> String {
    let reason = download.reason.as_ref().map_or("", |reason| &reason.message);
    match download.state {
        State::Active => {
            let sources = counted(sources_in_use(download), "source");
            format!("active: {:#}/s from {sources}", Size(download.bytes_per_second))
        }
        State::Waiting => format!("waiting: {reason}"),
        State::Paused => format!("paused: {reason}"),
        State::Done => format!("done: {}", download.path.as_ref().unwrap_or(&download.folder).display()),
    }
}
