//! Why folders can't be shared as asked.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum ShareError {
    #[error("cannot share {}: {cause}{}", folder.display(), remedy(cause))]
    Folder { folder: PathBuf, cause: io::Error },
    #[error("cannot exclude `{pattern}`: {cause}")]
    Pattern { pattern: String, cause: String },
    #[error("cannot start a thread for the shared folders: {0}")]
    Thread(io::Error),
}

fn remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::NotFound => "; check the spelling, and that its drive is mounted",
        ErrorKind::NotADirectory => "; only folders are shared, so put the file in one and share that",
        ErrorKind::PermissionDenied => {
            "; let the user that runs filbert read it and enter the folders above it"
        }
        _ => "",
    }
}
