//! What one worker asks of another, for the sake of datagrams.

use std::net::SocketAddr;

use crate::base::link_id::LinkId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::node) enum Task {
    /// Send the message to the peer.
    Send,
    /// Offer these hits of ours to the peer, whose query came by the link.
    Offer,
    /// The message is the peer's offer for the leaf on the link. Decide whether to claim it.
    Weigh,
    /// Claim that offer.
    Claim,
}

impl Task {
    /// In the order of their numbers.
    pub const ALL: [Task; 4] = [Task::Send, Task::Offer, Task::Weigh, Task::Claim];
}

#[derive(Clone, Copy, Debug)]
pub(in crate::node) struct Errand<'a> {
    pub task: Task,
    pub link: LinkId,
    pub peer: SocketAddr,
    pub messages: &'a [u8],
}
