//! The real binary on loopback, seen from its neighbours.

#[path = "../support/mod.rs"]
pub mod support;
