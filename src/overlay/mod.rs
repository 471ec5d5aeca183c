//! Which links exist.

mod blocklist;
pub mod dcma;
pub mod selection;

pub use blocklist::{BadLine, Blocklist};
