//! The real binary on loopback, seen from its neighbours.

#[path = "../support/mod.rs"]
pub mod support;

mod bad_input;
mod deflate;
mod dynamic_query;
mod first_hop;
mod handshake;
mod hosts;
mod manners;
mod over_time;
mod pongs;
mod query_routing;
mod routing;
mod tls;
mod vendor;
mod virtual_node;
mod wishes;

use support::{Message, Peer, Script, Servent};

const NOTHING: [Message; 0] = [];

/// A servent with one worker, then one with four. Links go to the least loaded worker, so the
/// second has each of a test's first four links on another one.
fn servents(flags: &[&str]) -> impl Iterator<Item = Servent> {
    [1, 4].into_iter().map(|workers| {
        println!("with {workers} worker(s)");
        Servent::with_workers(workers, flags)
    })
}

fn peers<const N: usize>(servent: &Servent, script: Script) -> [Peer; N] {
    std::array::from_fn(|_| script.call(servent.addr))
}

/// Waits until exactly `count` messages have been dropped for this reason.
#[track_caller]
fn expect_drops(servent: &Servent, reason: &str, count: u64) {
    let dropped =
        |status: &serde_json::Value| status["drops"][reason].as_u64().unwrap_or_else(|| panic!("{status}"));
    let status =
        servent.wait_status(&format!("{count} drops as {reason}"), |status| dropped(status) >= count);
    assert_eq!(dropped(&status), count, "{reason}");
}
