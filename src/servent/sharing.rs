//! Joins `share` and `net`, neither of which knows the other.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::Error;
use crate::catalog::Catalog;
use crate::net::{Handoff, Relay};
use crate::node::SPEED_KBPS;
use crate::share::{Network, Share, ShareError};
use crate::wire::{Push, Responder};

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

impl From<ShareError> for Error {
    fn from(error: ShareError) -> Error {
        match error {
            ShareError::Thread(cause) => Error::Io(cause),
            ShareError::Folder { .. } | ShareError::Pattern { .. } => Error::Settings(error.to_string()),
        }
    }
}
