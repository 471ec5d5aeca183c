//! Reading the `--blocklist` files.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::Error;
use crate::overlay::{Blocklist, List, MAX_LIST_BYTES};

/// Reads all of `paths`, or fails for the first that is of no use.
pub fn read(paths: &[PathBuf], warnings: &mut Vec<String>) -> Result<Blocklist, Error> {
    paths.iter().map(|path| read_one(path, warnings).map_err(Error::Settings)).collect()
}

/// The same, for a caller that has no reason to hold the warnings back.
pub fn read_and_warn(paths: &[PathBuf]) -> Result<Blocklist, Error> {
    let mut warnings = Vec::new();
    let blocklist = read(paths, &mut warnings)?;
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    Ok(blocklist)
}

fn read_one(path: &Path, warnings: &mut Vec<String>) -> Result<List, String> {
    let name = path.display().to_string();
    let bytes = content(path).map_err(|error| {
        if path.iter().any(|part| part == "http:" || part == "https:") {
            format!("cannot read the blocklist {name}: it must be a file, so download the list first")
        } else if path.is_dir() {
            format!("cannot read the blocklist {name}: it is a folder, so name each list in it")
        } else {
            format!("cannot read the blocklist {name}: {error}")
        }
    })?;
    let (list, skipped) =
        List::read(&name, bytes).map_err(|error| format!("cannot use the blocklist {name}: {error}"))?;
    warnings.extend(skipped.map(|skipped| format!("the blocklist {name}: skipped {skipped}")));
    if list.is_empty() {
        // As a failed download leaves it.
        warnings.push(format!("the blocklist {name} has no entries"));
    }
    Ok(list)
}

/// Enough of the file to tell that it is too large, if it is.
fn content(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_LIST_BYTES + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
