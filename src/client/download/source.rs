//! A place to get the file from, and the ways to reach it.

use std::io;
use std::net::IpAddr;

use crate::client::Found;
use crate::client::http::{Connection, Url};
use crate::client::leaf::Pusher;
use crate::overlay::may_dial;
use crate::wire::{ServentId, Sha1Urn};

#[derive(Clone)]
pub struct Source {
    pub url: Url,
    /// The peer that named it, unless the user did.
    learnt_from: Option<IpAddr>,
    push: Option<PushRoute>,
}

#[derive(Clone)]
struct PushRoute {
    pusher: Pusher,
    servent: ServentId,
    index: u32,
    /// A call is unlikely to work, so the push goes first.
    needed: bool,
}

impl Source {
    pub fn new(url: Url, learnt_from: Option<IpAddr>) -> Source {
        Source { url, learnt_from, push: None }
    }

    pub fn of_hit(found: &Found, urn: Sha1Urn, pusher: Pusher) -> Source {
        let push = PushRoute { pusher, servent: found.servent, index: found.index, needed: found.needs_push };
        Source { url: Url::by_hash(found.source, urn), learnt_from: Some(found.via), push: Some(push) }
    }

    /// Whether `other` offers no way to the file that this lacks.
    pub fn covers(&self, other: &Source) -> bool {
        self.url == other.url && other.servent().is_none_or(|servent| self.servent() == Some(servent))
    }

    /// Firewalled servents may have one private address in common, so their ids tell them apart.
    pub fn is_same_as(&self, other: &Source) -> bool {
        self.url == other.url && self.servent().zip(other.servent()).is_none_or(|(a, b)| a == b)
    }

    pub fn connect(&self) -> io::Result<Connection> {
        let call = || self.url.dial(|addr| self.learnt_from.is_none_or(|from| may_dial(addr.ip(), from)));
        let Some(route) = &self.push else { return call() };
        let push = || route.pusher.push(route.servent, route.index).and_then(Connection::new);
        if route.needed {
            push().or_else(|error| call().map_err(|_| error))
        } else {
            call()
                .or_else(|error| push().map_err(|second| io::Error::other(format!("{error}, and {second}"))))
        }
    }

    fn servent(&self) -> Option<ServentId> {
        self.push.as_ref().map(|route| route.servent)
    }
}
