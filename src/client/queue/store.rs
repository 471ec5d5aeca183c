//! `downloads.json`: the queue from one run of the servent to the next.
//!
//! It says what is wanted, and where. How far a download has come is in the partial files beside
//! its data, so the list need not be written while bytes arrive.

use std::io;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::view::{DownloadId, Reason};
use crate::client::Magnet;
use crate::sys::state::StateDir;

const FILE: &str = "downloads.json";
const VERSION: u32 = 1;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Stored {
    pub last_id: DownloadId,
    pub downloads: Vec<Record>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub id: DownloadId,
    /// With the name and the sources that have been learnt since it was added.
    #[serde(with = "link")]
    pub magnet: Magnet,
    pub folder: PathBuf,
    pub stage: Stage,
    /// As the last run saw them. They are only for show.
    pub size: Option<u64>,
    pub present: u64,
    /// The hosts that have sent wrong bytes.
    pub liars: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    Wanted,
    Paused(Reason),
    Done { path: PathBuf, was_there: bool },
}

impl Stored {
    pub fn load(state: Option<&StateDir>) -> Stored {
        state.and_then(|state| state.load(FILE, VERSION)).unwrap_or_default()
    }

    pub fn save(&self, state: &StateDir) -> io::Result<()> {
        state.save(FILE, VERSION, self).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("cannot save {}: {error}", state.path().join(FILE).display()),
            )
        })
    }
}

mod link {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::client::Magnet;

    pub fn serialize<S: Serializer>(magnet: &Magnet, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(magnet)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Magnet, D::Error> {
        String::deserialize(from)?.parse().map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_loads() {
        let folder = tempfile::tempdir().unwrap();
        let record = |id, stage| {
            format!(
                r#"{{"id":{id},"magnet":"magnet:?xt=urn:sha1:3I42H3S6NNFQ2MSVX7XZKYAYSCX5QBYJ&dn=a%20b",
                    "folder":"/in","stage":{stage},"size":null,"present":0,"liars":["127.0.0.9:1"]}}"#
            )
        };
        let downloads = [
            record(1, r#""wanted""#),
            record(2, r#"{"paused":{"code":"disk_full","message":"full","position":null}}"#),
            record(4, r#"{"done":{"path":"/in/a b","was_there":false}}"#),
        ];
        let text = format!(r#"{{"version":1,"data":{{"last_id":5,"downloads":[{}]}}}}"#, downloads.join(","));
        std::fs::write(folder.path().join(FILE), text).unwrap();

        let stored = Stored::load(Some(&StateDir::open(folder.path()).unwrap()));
        assert_eq!((stored.last_id, stored.downloads.len()), (5, 3));
        assert_eq!(stored.downloads[0].magnet.name.as_deref(), Some("a b"));
        assert_eq!(stored.downloads[2].stage, Stage::Done { path: "/in/a b".into(), was_there: false });
    }
}
