//! Flow control on a virtual clock. `filbert-load --scenario all` runs the same on real sockets.

mod batching;
mod fairness;
#[path = "../harness/mod.rs"]
pub mod harness;
mod isolation;
mod q_algorithm;
mod routes;
mod window;
mod world;

use world::{Asks, Habits, MODEM};

fn asking(per_second: usize, len: usize, hops: &'static [u8]) -> Habits {
    Habits { asks: Asks { per_second, len, hops }, ..Habits::default() }
}

fn modem() -> Habits {
    Habits { rate: Some(MODEM), ..Habits::default() }
}
