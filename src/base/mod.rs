//! What every other folder may use: time, ids, token buckets, keyed hashes, units and text.

pub mod bucket;
pub mod link_id;
pub mod rations;
pub mod secret;
pub mod text;
pub mod tick;
pub mod units;
