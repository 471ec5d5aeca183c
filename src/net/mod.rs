//! Sockets, threads and the clock: the mio loops that drive [`Node`](crate::node::Node)s.
//!
//! ```text
//! acceptor ──sockets──▶ worker 0 ◀──batches──▶ worker 1 …
//!                          └──HTTP and GIV──▶ Relay::handoffs
//! ```

mod acceptor;
mod blocking;
mod calls;
mod datagrams;
mod dht;
mod hub;
mod inbox;
mod input;
mod listeners;
pub mod mapping;
mod peers;
mod relay;
mod search;
mod snapshot;
mod sockets;
mod throttle;
pub mod tls;
mod udp;
mod worker;

pub use dht::{DhtNode, DhtSearch};
pub use hub::{Handoff, RawHit};
pub use input::Input;
pub use peers::{ConnectError, from_this_machine, is_host_name, peer_name};
pub use relay::{Relay, RelayConfig};
pub use search::Search;
pub use snapshot::{Snapshot, WorkerSnapshot};
pub use throttle::Throttle;
pub use udp::DhtDatagram;
