//! Joins `share` to `net` and to the downloads, none of which knows it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::Error;
use crate::catalog::Catalog;
use crate::client::{Offered, Offers};
use crate::net::{Handoff, Relay};
use crate::node::{Holdings, SPEED_KBPS};
use crate::share::{Network, Partial, Share, ShareError, Stock};
use crate::wire::datagram::Holding;
use crate::wire::transfer::{ByteRanges, Firewalled, HashTree};
use crate::wire::{Push, Responder, Sha1Urn};

/// Lets uploads read from running downloads, and HEAD pongs tell of both.
pub fn join(share: &Share, relay: &Relay, offers: Arc<Offers>) {
    share.offer_partials(move |urn| Some(Arc::new(offers.find(urn)?)));
    relay.set_holdings(share.stock());
}

pub fn take(share: &Share, handoff: Handoff) {
    match handoff {
        Handoff::Http { stream, peer, head } => share.serve(stream, peer, head),
        Handoff::PushRequested(push) => share.answer_push(push),
        // A servent downloads nothing, so it has asked for no call.
        Handoff::Giv { .. } => {}
    }
}

impl Network for Relay {
    fn publish(&self, catalog: Arc<Catalog>) {
        self.set_catalog(catalog);
    }

    fn responder(&self, local: SocketAddr) -> Responder {
        let (addr, needs_push) = (self.advertised_addr(local), self.needs_push());
        Responder { addr, servent: self.servent_id(), speed_kbps: SPEED_KBPS, needs_push }
    }

    fn as_firewalled(&self) -> Option<Firewalled> {
        Relay::as_firewalled(self)
    }

    fn throttle(&self, bytes: usize) {
        Relay::throttle(self).take_for_transfer(bytes);
    }

    fn push_proxy(&self, push: Push, from: IpAddr) -> bool {
        self.may_call(push.addr, from) && Relay::push_proxy(self, push)
    }

    fn may_call(&self, addr: SocketAddr, from: IpAddr) -> bool {
        Relay::may_call(self, addr, from)
    }
}

impl Holdings for Stock {
    fn holding(&self, urn: Sha1Urn) -> Option<Holding> {
        Stock::holding(self, urn)
    }
}

impl Partial for Offered {
    fn name(&self) -> &str {
        &self.name
    }

    fn tree(&self) -> &HashTree {
        Offered::tree(self)
    }

    fn verified(&self) -> &ByteRanges {
        &self.ranges
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        Offered::read_at(self, buffer, offset)
    }
}

impl From<ShareError> for Error {
    fn from(error: ShareError) -> Error {
        match error {
            ShareError::Thread(cause) => Error::Io(cause),
            ShareError::Folder { .. } | ShareError::Pattern { .. } => Error::Settings(error.to_string()),
        }
    }
}
