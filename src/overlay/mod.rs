//! Which links exist: whom we admit, whom we dial, and whom we drop.

mod admission;
mod blocklist;
pub mod dcma;
mod dial;
mod dialler;
mod guess_servers;
mod hosts;
mod own_address;
mod reachability;
mod roster;
mod scope;
pub mod selection;

pub use admission::{Limits, Refusal};
pub use blocklist::{
    BadLines, BadRange, Blocklist, IpRange, List, ListError, MAX_LIST_BYTES, Overruled, Spared,
};
pub use dial::{Dial, Reason};
pub use dialler::{Dialler, Outcome};
pub use guess_servers::GuessServers;
pub use hosts::{Hosts, MAX_HOSTS};
pub use own_address::OwnAddress;
pub use reachability::{Access, Reachability, Reachable};
pub use roster::{Neighbour, Role, Roster};
pub use scope::{Reach, is_host, is_public, may_dial};
