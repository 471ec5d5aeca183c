//! What servents add to the HTTP of a transfer: queues, partial files, Tiger trees, and sources behind firewalls.

mod dime;
mod firewalled;
mod queued;
mod ranges;
mod thex;
mod tiger;

pub use self::tiger::{HashTree, TigerHash, TreeHasher};
pub use firewalled::Firewalled;
pub use queued::Queued;
pub use ranges::{ByteRanges, byte_range};
