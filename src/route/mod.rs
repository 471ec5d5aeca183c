//! Who gets a message.

pub mod bonchi;
pub mod dynamic;
mod keywords;
mod leaf_index;
mod pong_cache;
mod striped;
mod table;
pub mod walk;

pub use keywords::Keywords;
pub use leaf_index::{Column, LEAF_TABLE_BITS, LeafIndex};
pub use pong_cache::{CachedPong, PongCache};
pub use striped::{GuidHash, Occupancy};
pub use table::{Arrival, Pressure, ROUTE_LIFETIME, Request, RouteTable};
