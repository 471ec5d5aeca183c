//! What one link's flow control looks like from outside.

use std::time::Duration;

use super::Traffic;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlowStatus {
    pub window: usize,
    pub in_flight: usize,
    pub rtt: Option<Duration>,
    /// False while the neighbour answers no pings and TCP's back-pressure stands in.
    pub acknowledges: bool,
    pub queued_bytes: usize,
    pub ring_bytes: usize,
    /// Messages have been waiting for half a second or more.
    pub congested: bool,
    /// Bytes a second, if the link has been seen full.
    pub capacity: Option<f64>,
    /// How many of its requests a second the Q-algorithm passes on.
    pub request_limit: Option<f64>,
    pub sent: Traffic,
    /// Messages for this link that were dropped.
    pub shed: u64,
}
