//! Datagrams and reachability.

#[path = "../support/mod.rs"]
pub mod support;

mod port;
