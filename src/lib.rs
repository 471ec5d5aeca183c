//! A Gnutella servent: a relay that also shares, searches and downloads.
//!
//! - [`Servent`] starts one from [`Settings`].
//! - [`client`] searches, downloads and browses.
//! - [`wire`] reads and writes the protocol's messages.
//!
//! The hidden modules are public only for the tools, tests and benchmarks, and promise nothing.

pub mod client;
pub mod servent;
pub mod wire;

pub use servent::{Servent, Settings};

#[doc(hidden)]
pub mod admin;
#[doc(hidden)]
pub mod base;
#[doc(hidden)]
pub mod catalog;
#[doc(hidden)]
pub mod dht;
#[doc(hidden)]
pub mod flow;
#[doc(hidden)]
pub mod net;
#[doc(hidden)]
pub mod node;
#[doc(hidden)]
pub mod overlay;
#[doc(hidden)]
pub mod route;
#[doc(hidden)]
pub mod share;
#[doc(hidden)]
pub mod sys;
