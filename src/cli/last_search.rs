//! `last-search.json`: what the numbers that `filbert search` printed stand for.
//!
//! The command keeps it, and not the servent, so that a search from the page or another program can't
//! change what `filbert get 1` means, and so that it works with no servent too.

use std::fs::DirBuilder;
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use filbert::client::Magnet;
use filbert::sys::state;
use serde::{Deserialize, Serialize};

use super::table::counted;

const FILE: &str = "last-search.json";
const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub struct LastSearch {
    /// The `--peer`s that it went through.
    pub peers: Vec<String>,
    /// A magnet link for each file, unless it has no hash.
    pub files: Vec<Option<String>>,
}

impl LastSearch {
    pub fn save(&self, folder: &Path) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        state::write(&folder.join(FILE), VERSION, self).map(drop)
    }

    pub fn load(folder: &Path) -> Result<LastSearch, String> {
        let path = folder.join(FILE);
        state::read(&path, VERSION).map_err(|error| match error.kind() {
            ErrorKind::NotFound => {
                "a number stands for a result of `filbert search`, and there has been none".into()
            }
            _ => format!("cannot read {}: {error}", path.display()),
        })
    }

    /// The link to the file with this number, from 1.
    pub fn magnet(&self, number: usize) -> Result<Magnet, String> {
        let Some(file) = number.checked_sub(1).and_then(|at| self.files.get(at)) else {
            return Err(format!(
                "there is no #{number}: the last search found {}",
                counted(self.files.len(), "file")
            ));
        };
        let link = file
            .as_ref()
            .ok_or(format!("#{number} came without a hash, so it can't be verified or fetched"))?;
        link.parse().map_err(|error| format!("the link to #{number} is damaged: {error}"))
    }
}
