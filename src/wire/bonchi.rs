//! Path stacks, and the trailer that carries one behind a query on a BONCHI link.

use std::ops::Deref;

use arrayvec::ArrayVec;

use super::Malformed;

/// The most nodes that a stack names.
pub const MAX_STACK: usize = 15;

const FIRST_IS_SELECTIVE: u8 = 0x80;
const BAD: Malformed = Malformed("path stack");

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
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PathStack {
    nodes: ArrayVec<NodeId, MAX_STACK>,
    /// The first node sent this query to some neighbours only, so it must not be taken for a fork.
    pub first_is_selective: bool,
}

impl PathStack {
    /// Panics on more than [`MAX_STACK`] nodes.
    pub fn of(nodes: &[NodeId]) -> PathStack {
        PathStack { nodes: nodes.iter().copied().collect(), first_is_selective: false }
    }

    /// Adds a node. A full stack forgets its oldest.
    pub fn push(&mut self, node: NodeId) {
        if self.nodes.is_full() {
            self.nodes.remove(0);
            self.first_is_selective = false;
        }
        self.nodes.push(node);
    }

    /// Removes the newest node.
    pub fn pop(&mut self) -> Option<NodeId> {
        self.nodes.pop()
    }

    /// The nodes that sent the query to all their neighbours.
    pub fn flooders(&self) -> &[NodeId] {
        &self.nodes[usize::from(self.first_is_selective)..]
    }

    /// Takes a stack off the end of `bytes`, and returns what precedes it too.
    pub fn split_off(bytes: &[u8]) -> Result<(&[u8], PathStack), Malformed> {
        let (&last, bytes) = bytes.split_last().ok_or(BAD)?;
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
        Ok((before, PathStack { nodes, first_is_selective: last & FIRST_IS_SELECTIVE != 0 }))
    }

    /// Appends the ids, and then a byte that counts them.
    pub fn write(&self, out: &mut Vec<u8>) {
        self.nodes.iter().for_each(|node| out.extend_from_slice(&node.0.to_le_bytes()));
        out.push(self.nodes.len() as u8 | if self.first_is_selective { FIRST_IS_SELECTIVE } else { 0 });
    }
}

impl Deref for PathStack {
    type Target = [NodeId];

    fn deref(&self) -> &[NodeId] {
        &self.nodes
    }
}
