//! Who gets a message.

pub mod bonchi;
pub mod dynamic;
mod keywords;
mod leaf_index;
mod leaves;
mod pong_cache;
mod striped;
mod table;
pub mod walk;

pub use keywords::Keywords;
pub use leaf_index::{LEAF_TABLE_BITS, LeafIndex, Matches};
pub use leaves::{Column, Leaves};
pub use pong_cache::{CachedPong, PongCache};
pub use striped::{GuidHash, Occupancy};
pub use table::{Arrival, Pressure, ROUTE_LIFETIME, Request, RouteTable};
