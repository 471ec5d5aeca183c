//! Putting messages on links, and handing their bytes to the driver.

use std::collections::VecDeque;

use super::Node;
use super::link::{Link, Phase};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::{Class, Context, DropReason, Outflow, Overflow, Parts};
use crate::wire::vendor::Vendor;
use crate::wire::{ByeCode, Guid, Header, Kind};

/// The links that have bytes to write, each once.
#[derive(Debug, Default)]
pub(super) struct Writable {
    links: VecDeque<LinkId>,
    /// The link that the driver was last given. Only it and the listed ones refer to the spool.
    polled: Option<LinkId>,
    /// Bytes of queries relayed since the driver last came for them.
    pub fanned_out: usize,
}

impl Writable {
    #[inline]
    pub fn note(&mut self, link: &mut Link) {
        if !link.listed && link.outflow.has_output() {
            link.listed = true;
            self.links.push_back(link.id);
        }
    }
}

impl Node {
    /// The next link that has been given something to write. If the socket does not take it all,
    /// coming back is up to the driver.
    pub fn poll_writable(&mut self) -> Option<LinkId> {
        self.writable.fanned_out = 0;
        if let Some(link) = self.writable.polled.take().and_then(|id| self.links.get_mut(id)) {
            link.outflow.settle(&self.cx);
        }
        while let Some(id) = self.writable.links.pop_front() {
            if let Some(link) = self.links.get_mut(id) {
                (link.listed, self.writable.polled) = (false, Some(id));
                return Some(id);
            }
        }
        self.cx.spool.clear();
        None
    }

    /// About how much has gathered for each peer since [`Node::poll_writable`].
    pub fn unwritten(&self) -> usize {
        self.writable.fanned_out
    }

    /// What to write next.
    pub fn output(&self, link: LinkId) -> Parts<'_> {
        self.links.get(link).map_or_else(Parts::default, |link| link.outflow.output(&self.cx))
    }

    /// The first `len` bytes of the output are written. That may bring more output.
    pub fn handle_written(&mut self, now: Tick, link: LinkId, len: usize) {
        self.cx.now = now;
        if let Some(link) = self.links.get_mut(link) {
            link.outflow.on_written(&mut self.cx, len);
            self.tallies.wire_bytes_sent += len as u64;
        }
    }

    /// Whether the link has said its last, so that its sending side can be shut down.
    pub fn is_finished(&self, link: LinkId) -> bool {
        self.links
            .get(link)
            .is_some_and(|link| matches!(link.phase, Phase::Closing { .. }) && !link.outflow.has_output())
    }

    /// Builds messages in a reused buffer and gives them to `then`.
    #[inline]
    pub(super) fn compose<R>(
        &mut self,
        write: impl FnOnce(&mut Vec<u8>),
        then: impl FnOnce(&mut Node, &[u8]) -> R,
    ) -> R {
        let mut message = std::mem::take(&mut self.message);
        message.clear();
        write(&mut message);
        let result = then(self, &message);
        self.message = message;
        result
    }

    /// Sends one message on one of this worker's links.
    pub(super) fn send(
        &mut self,
        to: LinkId,
        class: Class,
        source: LinkId,
        header: Header,
        payload: impl FnOnce(&mut Vec<u8>),
    ) {
        let Some(link) = self.links.open_mut(to) else {
            return self.count_drop(DropReason::LinkGone);
        };
        self.single.clear();
        header.write_with(&mut self.single, payload);
        link.outflow.send(&mut self.cx, class, source, &self.single, 1);
        self.writable.note(link);
    }

    /// Works on an open link's outflow, and closes the link if that overflows.
    pub(super) fn with_outflow(
        &mut self,
        id: LinkId,
        work: impl FnOnce(&mut Outflow, &mut Context) -> Result<(), Overflow>,
    ) {
        let Some(link) = self.links.open_mut(id) else { return };
        let result = work(&mut link.outflow, &mut self.cx);
        self.writable.note(link);
        if result.is_err() {
            self.say_bye(id, ByeCode::QUEUE_FULL, "Send queue full");
        }
    }

    pub(super) fn send_control(&mut self, to: LinkId, messages: &[u8]) {
        self.with_outflow(to, |outflow, cx| outflow.send_control(cx, messages));
    }

    pub(super) fn send_vendor(&mut self, to: LinkId, guid: Guid, vendor: &Vendor<'_>) {
        self.send_vendor_with(to, guid, |payload| vendor.write(payload));
    }

    pub(super) fn send_vendor_with(&mut self, to: LinkId, guid: Guid, payload: impl FnOnce(&mut Vec<u8>)) {
        let header = Header::new(guid, Kind::VENDOR, 1);
        self.compose(|out| header.write_with(out, payload), |node, message| node.send_control(to, message));
    }

    pub(super) fn probe(&mut self, to: LinkId) {
        self.with_outflow(to, |outflow, cx| {
            outflow.probe(cx);
            Ok(())
        });
    }

    /// Calls `each` for this worker's peers. It may close the one that it is given.
    pub(super) fn for_each_peer(&mut self, mut each: impl FnMut(&mut Node, LinkId)) {
        for at in (0..self.peers.len()).rev() {
            if let Some(&peer) = self.peers.get(at) {
                each(self, peer);
            }
        }
    }

    /// Calls `each` for all this worker's links, in any phase.
    pub(super) fn for_each_link(&mut self, mut each: impl FnMut(&mut Node, LinkId)) {
        for slot in 0..self.links.slot_count() {
            if let Some(link) = self.links.id_at(slot) {
                each(self, link);
            }
        }
    }
}
