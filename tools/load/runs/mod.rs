//! What the command line can ask for: one load, a search, a comparison or scenarios.

pub mod chart;
pub mod compare;
pub mod ring;
mod scenarios;
pub mod search;
pub mod standard;
pub mod trials;
