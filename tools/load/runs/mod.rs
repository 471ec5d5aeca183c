//! What the command line can ask for: one load, a search, a comparison, variants or scenarios.

pub mod chart;
pub mod compare;
pub mod ring;
mod rounds;
mod scenarios;
pub mod search;
pub mod standard;
pub mod trials;
pub mod versus;
