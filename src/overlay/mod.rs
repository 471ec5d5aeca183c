//! Which links exist.

mod blocklist;

pub use blocklist::{BadLine, Blocklist};
