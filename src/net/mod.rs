//! Sockets, threads and the clock: the mio loops that drive [`Node`](crate::node::Node)s.
//!
//! ```text
//! acceptor ──sockets──▶ worker 0 ◀──batches──▶ worker 1 …
//!                          └──HTTP and GIV──▶ Relay::handoffs
//! ```

mod acceptor;
mod blocking;
mod calls;
mod dht;
mod hub;
mod inbox;
pub mod mapping;
mod peers;
mod relay;
mod search;
mod sockets;
mod throttle;
pub mod tls;
mod udp;
mod worker;

pub use dht::{DhtNode, DhtSearch};
pub use hub::Handoff;
pub use peers::{ConnectError, from_this_machine, is_host_name, peer_name};
pub use relay::{Relay, RelayConfig, Snapshot, WorkerSnapshot};
pub use search::{RawHit, Search};
pub use sockets::Input;
pub use throttle::Throttle;
pub use udp::DhtDatagram;
