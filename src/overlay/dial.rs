//! A call, and why it is made.

use std::net::SocketAddr;

/// Why a learnt host is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Degree,
    /// It was the neighbour of a neighbour that failed.
    Repair,
    /// It keeps answering our queries.
    Selected,
}

/// A call to make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dial {
    /// The `--peer` with this number. Its name is looked up anew each time.
    Peer(usize),
    Host(SocketAddr, Reason),
    /// Only to show a neighbour that it can be reached.
    ConnectBack(SocketAddr),
}
