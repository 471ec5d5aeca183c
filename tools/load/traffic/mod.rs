//! What a run sends: its links and streams, and every message as a function of its number.

pub mod codec;
pub mod deck;
pub mod field;
pub mod plan;
pub mod script;
pub mod stamp;
