//! What every other folder may use: time, ids, token buckets, units and text.

pub mod bucket;
pub mod link_id;
pub mod text;
pub mod tick;
pub mod units;
