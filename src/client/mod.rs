//! Searching, downloading and browsing. The calls block, and need no running servent of ours.

mod browse;
mod dht;
mod download;
mod found;
#[doc(hidden)]
pub mod http;
mod leaf;
mod magnet;
mod question;
#[doc(hidden)]
pub mod queue;
mod search;
#[doc(hidden)]
pub mod searches;
mod tally;
mod uplink;

pub use browse::{BrowseError, browse};
#[doc(hidden)]
pub use download::offers::{Offered, Offers};
pub use download::{DownloadError, DownloadOptions, Downloaded, Progress, download};
pub use found::Found;
pub use leaf::JoinError;
pub use magnet::{Magnet, MagnetError};
pub use search::{Search, SearchError, SearchOptions};
#[doc(hidden)]
pub use uplink::Uplink;

/// Where a servent on this machine listens unless told otherwise.
pub const LOCAL_PEER: &str = "127.0.0.1:6346";
