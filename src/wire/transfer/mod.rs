//! What servents add to the HTTP of a transfer: queues, partial files, and sources behind firewalls.

mod firewalled;
mod queued;
mod ranges;

pub use firewalled::Firewalled;
pub use queued::Queued;
pub use ranges::{ByteRanges, byte_range};
