//! A Gnutella servent.

pub mod client;
pub mod servent;
pub mod wire;

mod sparse;

pub use servent::{Servent, Settings};

#[doc(hidden)]
pub mod admin;
#[doc(hidden)]
pub mod bucket;
#[doc(hidden)]
pub mod catalog;
#[doc(hidden)]
pub mod flow;
#[doc(hidden)]
pub mod link_id;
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
pub mod state;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod tick;
#[doc(hidden)]
pub mod units;
