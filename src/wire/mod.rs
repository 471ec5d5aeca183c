//! Bytes to Gnutella messages and back.
//!
//! Parsers return borrowed views and never allocate; writers append to a `Vec<u8>`. A [`Framer`]
//! cuts a stream into [`Frame`]s, and each message type parses a frame's payload.
//!
//! ```
//! use filbert::wire::{Framer, Guid, Header, Kind, Query};
//!
//! let mut stream = Vec::new();
//! Header::new(Guid([7; 16]), Kind::QUERY, 3).write_with(&mut stream, |payload| {
//!     Query::new("harbour dawn").write(payload);
//! });
//!
//! let mut texts = Vec::new();
//! Framer::default().feed(&stream, |frame| {
//!     texts.push(Query::parse(frame.payload()).unwrap().text.to_vec());
//! })?;
//! assert_eq!(texts, [b"harbour dawn"]);
//! # Ok::<(), filbert::wire::Oversized>(())
//! ```

mod address;
pub mod bonchi;
mod bye;
#[doc(hidden)]
pub mod datagram;
#[doc(hidden)]
pub mod dht;
mod extensions;
mod frame;
pub mod ggep;
mod guid;
pub mod handshake;
mod hit;
mod offer;
mod pong;
mod push;
pub mod qrp;
mod query;
mod reader;
mod return_address;
#[doc(hidden)]
pub mod transfer;
mod urn;
pub mod vendor;
mod wishes;
pub mod words;

pub use bye::{Bye, ByeCode};
pub use extensions::{Extension, Extensions};
pub use frame::{Frame, Framer, Frames, HEADER_LEN, Header, Kind, MAX_PAYLOAD, Oversized};
pub use guid::{Guid, ServentId};
pub use hit::{Hit, MAX_PROXIES, MAX_RECORDS, Record, Responder};
pub use offer::{FileRecord, Offer};
pub use pong::Pong;
pub use push::Push;
pub use query::{MAX_QUERY, Query};
pub use reader::Malformed;
pub use urn::Sha1Urn;
pub(crate) use wishes::{Families, Wishes};

/// Our four letters in hits and vendor messages.
pub const VENDOR_CODE: [u8; 4] = *b"FLBT";
/// Our name in handshakes and HTTP.
pub const USER_AGENT: &str = concat!("Filbert/", env!("CARGO_PKG_VERSION"));
/// The port meant by an address that names none.
pub const DEFAULT_PORT: u16 = 6346;
