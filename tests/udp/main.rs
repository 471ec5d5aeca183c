//! Datagrams and reachability.

#[path = "../support/mod.rs"]
pub mod support;

mod captures;
mod guess;
mod out_of_band;
mod port;
mod reachability;
mod rig;
mod strangers;
