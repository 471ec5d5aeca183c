//! A download as the control API shows it. Within `/api/v1/` these types only gain fields and variants.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// Never used twice in one state folder.
pub type DownloadId = u64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Download {
    pub id: DownloadId,
    /// The link's or a source's word, and `None` until either has given it.
    pub name: Option<String>,
    pub urn: String,
    pub magnet: String,
    pub folder: PathBuf,
    pub state: State,
    /// Why it is not getting on, unless it is active or done.
    pub reason: Option<Reason>,
    pub size: Option<u64>,
    /// Bytes of the file that are there.
    pub present: u64,
    pub bytes_per_second: u64,
    pub sources: Vec<Source>,
    /// The verified file, once it is done.
    pub path: Option<PathBuf>,
    /// The same file was in the folder before, and was left as it was.
    pub was_there: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// It goes on by itself when it can.
    Waiting,
    Active,
    /// It goes on when it is resumed.
    Paused,
    Done,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reason {
    pub code: ReasonCode,
    pub message: String,
    /// Our best place in a source's queue, from 1.
    pub position: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReasonCode {
    /// As many downloads are running as may.
    Queued,
    SourceBusy,
    Searching,
    NoSources,
    NoLinks,
    ByUser,
    DiskFull,
    DiskError,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Source {
    pub address: String,
    pub state: SourceState,
    /// Our place in its queue, from 1.
    pub position: Option<u32>,
    /// Why it failed.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SourceState {
    Idle,
    Active,
    Busy,
    Failed,
    /// It sent wrong bytes.
    Lied,
}

impl Reason {
    pub(super) fn new(code: ReasonCode, message: impl Into<String>) -> Reason {
        Reason { code, message: message.into(), position: None }
    }
}
