//! What a run found, as JSON and as text.

pub mod class;
pub mod condition;
pub mod outcome;
pub mod table;
