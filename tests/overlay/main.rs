//! BONCHI, DCMA, neighbour selection and the walk, in the real binary on loopback.

#[path = "../support/mod.rs"]
pub mod support;

mod bonchi;
mod neighbours;
mod ring;
mod walk;
