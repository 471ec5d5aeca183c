//! What the admin port needs from the servent around it.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::Failure;
use super::report::{Link, Report};
use crate::client::queue::Queue;
use crate::client::searches::Searches;
use crate::overlay::IpRange;
use crate::share::FolderStatus;

/// Each call has a thread of its own, and may block.
pub trait Control: Send + Sync + 'static {
    fn report(&self) -> Report;

    /// Links to `HOST:PORT`, and keeps that link as a `--peer`'s.
    fn connect(&self, address: &str) -> Result<Link, Failure>;
    /// Ends the links to or from `HOST:PORT`, stops calling it, and returns how many links there were.
    fn disconnect(&self, address: &str) -> Result<usize, Failure>;

    /// The ranges that were blocked by [`Control::block`], oldest first.
    fn blocks(&self) -> Vec<IpRange>;
    fn block(&self, range: IpRange) -> Result<(), Failure>;
    fn unblock(&self, range: IpRange) -> Result<(), Failure>;

    fn shares(&self, offset: usize, limit: usize) -> Shares;
    fn rescan(&self);
    fn uploads(&self) -> Vec<Upload>;

    fn reload(&self) -> Result<Reloaded, Failure>;

    fn searches(&self) -> &Searches;
    fn downloads(&self) -> &Queue;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shares {
    pub folders: Vec<FolderStatus>,
    /// How many different files are shared, of which `files` may be only some.
    pub total: usize,
    pub files: Vec<SharedFile>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SharedFile {
    pub name: String,
    pub size: u64,
    pub urn: String,
}

/// A range of a file that is being sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Upload {
    pub address: SocketAddr,
    /// The downloader's own text.
    pub agent: Option<String>,
    pub name: String,
    pub urn: String,
    /// Of the whole file.
    pub size: u64,
    pub offset: u64,
    pub length: u64,
    pub sent: u64,
}

/// The keys of the config file whose values differ from those that were in force.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reloaded {
    pub changed: Vec<String>,
    /// These keep their old values until the next start.
    pub needs_restart: Vec<String>,
    pub blocklist_entries: usize,
}

impl Reloaded {
    /// The same for people, in the log and on the terminal.
    pub fn lines(&self) -> Vec<String> {
        let Reloaded { changed, needs_restart, blocklist_entries } = self;
        let mut lines = vec![match changed.is_empty() {
            true => "reloaded; no setting has changed".into(),
            false => format!("reloaded; now in force: {}", changed.join(", ")),
        }];
        if !needs_restart.is_empty() {
            lines.push(format!("a restart is needed to change: {}", needs_restart.join(", ")));
        }
        lines.push(format!("the blocklist now has {blocklist_entries} entries"));
        lines
    }
}
