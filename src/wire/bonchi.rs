//! Path stacks, the trailer that carries one behind a query on a BONCHI link, and digests of queries.

use std::hash::Hasher;
use std::ops::Deref;

use arrayvec::ArrayVec;
use siphasher::sip::SipHasher13;

use super::{Header, Malformed};

/// The most nodes that a stack names.
pub const MAX_STACK: usize = 15;

/// The most digests in one message.
pub const MAX_DIGESTS: usize = 256;

const FIRST_IS_SELECTIVE: u8 = 0x80;
/// The last byte of a stack that names a step.
const STEP: u8 = 0x41;
/// The whole of an empty stack.
const NO_STACK: u8 = 0x40;
const BAD: Malformed = Malformed("path stack");

/// Which BONCHI a link speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Version {
    /// 0.1: stacks, stops, resets and neighbour lists.
    First,
    /// 0.2: also notices, pulls, and stacks that name a step.
    WithNotices,
}

/// Stands for a node in stacks. Random, and new with each start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(pub u32);

impl NodeId {
    /// The id of the node that gave this token in its handshake.
    pub fn from_token(token: u64) -> NodeId {
        NodeId(token as u32)
    }
}

/// The nodes that a query has passed, oldest first. None appears twice.
///
/// A dynamic query's stack names the step that sent it instead, and never grows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PathStack {
    nodes: ArrayVec<NodeId, MAX_STACK>,
    /// The first node sent this query to some neighbours only, so it must not be taken for a fork.
    pub first_is_selective: bool,
    is_step: bool,
}

impl PathStack {
    /// Panics on more than [`MAX_STACK`] nodes.
    pub fn of(nodes: &[NodeId]) -> PathStack {
        PathStack { nodes: nodes.iter().copied().collect(), ..PathStack::default() }
    }

    /// The stack of a query that this node sends to some neighbours only.
    pub fn selective(node: NodeId) -> PathStack {
        PathStack { first_is_selective: true, ..PathStack::of(&[node]) }
    }

    pub fn of_step(step: NodeId) -> PathStack {
        PathStack { is_step: true, ..PathStack::selective(step) }
    }

    /// The step of a dynamic query that it names, if it names one.
    #[inline]
    pub fn step(&self) -> Option<NodeId> {
        self.is_step.then(|| self.nodes[0])
    }

    /// Adds a node. A full stack forgets its oldest.
    pub fn push(&mut self, node: NodeId) {
        if self.is_step {
            return;
        }
        if self.nodes.is_full() {
            self.nodes.remove(0);
            self.first_is_selective = false;
        }
        self.nodes.push(node);
    }

    /// Removes the newest node.
    pub fn pop(&mut self) -> Option<NodeId> {
        if self.is_step { None } else { self.nodes.pop() }
    }

    /// The nodes that sent the query to all their neighbours.
    pub fn flooders(&self) -> &[NodeId] {
        &self.nodes[usize::from(self.first_is_selective)..]
    }

    /// Takes a stack off the end of `bytes`, and returns what precedes it too.
    pub fn split_off(bytes: &[u8]) -> Result<(&[u8], PathStack), Malformed> {
        let (&last, bytes) = bytes.split_last().ok_or(BAD)?;
        if last == STEP {
            let (before, &id) = bytes.split_last_chunk().ok_or(BAD)?;
            return Ok((before, PathStack::of_step(NodeId(u32::from_le_bytes(id)))));
        }
        if last == NO_STACK {
            return Ok((bytes, PathStack::default()));
        }
        let count = usize::from(last & !FIRST_IS_SELECTIVE);
        if !(1..=MAX_STACK).contains(&count) {
            return Err(BAD);
        }
        let (before, ids) = bytes.split_at(bytes.len().checked_sub(4 * count).ok_or(BAD)?);
        let mut nodes = ArrayVec::new();
        for &id in ids.as_chunks().0 {
            let node = NodeId(u32::from_le_bytes(id));
            if nodes.contains(&node) {
                return Err(BAD);
            }
            nodes.push(node);
        }
        Ok((before, PathStack { nodes, first_is_selective: last & FIRST_IS_SELECTIVE != 0, is_step: false }))
    }

    /// Appends the ids, and then a byte that counts them.
    pub fn write(&self, out: &mut Vec<u8>) {
        self.nodes.iter().for_each(|node| out.extend_from_slice(&node.0.to_le_bytes()));
        let count = self.nodes.len() as u8 | if self.first_is_selective { FIRST_IS_SELECTIVE } else { 0 };
        out.push(match self.nodes.len() {
            0 => NO_STACK,
            _ if self.is_step => STEP,
            _ => count,
        });
    }
}

impl Deref for PathStack {
    type Target = [NodeId];

    fn deref(&self) -> &[NodeId] {
        &self.nodes
    }
}

/// Stands for one copy of a query: a hash of its GUID and payload, and in the lowest bit whether it has
/// TTL to go on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest(pub u32);

impl Digest {
    /// `header` is as the copy arrives, and `payload` is without its stack.
    #[inline]
    pub fn of(header: Header, payload: &[u8]) -> Digest {
        let mut hasher = SipHasher13::new_with_key(&header.guid.0);
        hasher.write(payload);
        Digest(hasher.finish() as u32 & !1 | u32::from(header.ttl > 1))
    }

    pub fn goes_on(self) -> bool {
        self.0 & 1 != 0
    }

    /// The digest of the same query with no TTL left.
    pub fn spent(self) -> Digest {
        Digest(self.0 & !1)
    }
}
