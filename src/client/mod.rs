//! Searching, downloading and browsing. Everything here blocks, and needs no running servent of ours.

mod browse;
mod download;
mod found;
mod http;
mod leaf;
mod magnet;
mod search;

pub use browse::{BrowseError, browse};
pub use download::{DownloadError, DownloadOptions, Downloaded, Progress, download};
pub use found::Found;
pub use leaf::JoinError;
pub use magnet::{Magnet, MagnetError};
pub use search::{Search, SearchError, SearchOptions};

/// Where a servent on this machine listens unless told otherwise.
pub const LOCAL_PEER: &str = "127.0.0.1:6346";
