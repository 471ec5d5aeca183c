//! What only the first ultrapeer on a query's way can check.

use std::net::IpAddr;

use super::links::Links;
use crate::base::link_id::LinkId;
use crate::flow::DropReason;
use crate::wire::{Guid, Query};

#[derive(Debug, Default)]
pub(super) struct FirstHop {
    rewritten: Vec<u8>,
}

impl FirstHop {
    /// A leaf's query as it may go on. If it asks for out-of-band hits at any address but the leaf's
    /// own, it loses that request, or anyone could aim the network at a stranger. Its hits then come
    /// back over the links.
    pub fn vet<'a>(
        &'a mut self,
        links: &Links,
        leaf: LinkId,
        guid: Guid,
        payload: &'a [u8],
    ) -> Result<&'a [u8], DropReason> {
        self.vet_from(links.get(leaf).ok_or(DropReason::LinkGone)?.opening.peer.ip(), guid, payload)
    }

    /// The same for any sender whose address is certain.
    pub fn vet_from<'a>(
        &'a mut self,
        sender: IpAddr,
        guid: Guid,
        payload: &'a [u8],
    ) -> Result<&'a [u8], DropReason> {
        let query = Query::parse(payload)?;
        if !query.asks_out_of_band() || query.has_hits_sent_only_to(guid, sender) {
            return Ok(payload);
        }
        self.rewritten.clear();
        query.write_in_band(&mut self.rewritten);
        // What is left is hidden in text or in a damaged block, where a lenient reader would find it.
        if Query::parse(&self.rewritten)?.asks_out_of_band() || self.rewritten.len() > payload.len() {
            return Err(DropReason::Malformed);
        }
        Ok(&self.rewritten)
    }
}
