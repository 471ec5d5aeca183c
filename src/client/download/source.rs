//! A place to get the file from, and the ways to reach it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::push::{self, Route};
use crate::client::Found;
use crate::client::http::{CONNECT_TIMEOUT, Connection, Url};
use crate::client::uplink::Uplink;
use crate::overlay::may_dial;
use crate::wire::handshake::Block;
use crate::wire::transfer::Firewalled;
use crate::wire::{ServentId, Sha1Urn};

/// For a source that says that it is firewalled. It may be mistaken, or on our side of its firewall.
const LAST_RESORT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Source {
    /// If we know no address of it, its servent id stands for the host.
    pub url: Url,
    /// The peer that named it, unless the user did.
    learnt_from: Option<IpAddr>,
    call: Call,
    /// Whom to push, if we know.
    firewalled: Option<Firewalled>,
    route: Option<Route>,
}

/// When to call the source ourselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Call {
    First,
    AfterPush,
    Never,
}

/// Whether we may call or send to an address that `learnt_from`, or else the user, has named. A
/// `servent` that runs the download keeps it to the addresses that its links may have.
pub fn may_reach(addr: SocketAddr, learnt_from: Option<IpAddr>, servent: Option<&Uplink>) -> bool {
    learnt_from.is_none_or(|from| may_dial(addr.ip(), from))
        && servent.is_none_or(|servent| servent.relay().may_reach(addr))
}

impl Source {
    pub fn new(url: Url, learnt_from: Option<IpAddr>) -> Source {
        Source { url, learnt_from, call: Call::First, firewalled: None, route: None }
    }

    /// A source in a link: an `http`, `https` or `push` URL.
    pub fn of_link(text: &str, urn: Sha1Urn) -> Option<Source> {
        let Some((firewalled, path)) = Firewalled::parse_url(text) else {
            return Some(Source::new(Url::parse(text)?, None));
        };
        let mut source = Source::behind_firewall(firewalled, urn, None);
        if path.len() > 1 {
            source.url.path = Url::parse(&format!("http://host{path}"))?.path;
        }
        Some(source)
    }

    pub fn behind_firewall(firewalled: Firewalled, urn: Sha1Urn, learnt_from: Option<IpAddr>) -> Source {
        let url = Url::by_hash(firewalled.servent, urn);
        Source { url, learnt_from, call: Call::Never, firewalled: Some(firewalled), route: None }
    }

    pub fn of_hit(found: &Found, urn: Sha1Urn, uplink: Uplink) -> Source {
        if found.source.ip().is_unspecified() && !found.proxies.is_empty() {
            let route = Some(Route { uplink, index: found.index });
            return Source { route, ..Source::behind_firewall(found.firewalled(), urn, Some(found.via)) };
        }
        Source {
            url: Url::by_hash(found.source, urn),
            learnt_from: Some(found.via),
            call: if found.needs_push { Call::AfterPush } else { Call::First },
            firewalled: Some(found.firewalled()),
            route: Some(Route { uplink, index: found.index }),
        }
    }

    /// Whether `other` offers no way to the file that this lacks.
    pub fn covers(&self, other: &Source) -> bool {
        let has_its_proxies = |theirs: &Firewalled| {
            self.firewalled.as_ref().is_some_and(|ours| {
                ours.servent == theirs.servent
                    && theirs.proxies.iter().all(|proxy| ours.proxies.contains(proxy))
            })
        };
        (self.url == other.url || other.call == Call::Never)
            && (self.route.is_some() || other.route.is_none())
            && other.firewalled.as_ref().is_none_or(has_its_proxies)
    }

    /// Firewalled servents may have one private address in common, so their ids tell them apart.
    pub fn is_same_as(&self, other: &Source) -> bool {
        self.servent().zip(other.servent()).map_or(self.url == other.url, |(a, b)| a == b)
    }

    /// A web server is told nothing of queues and other sources.
    pub fn is_servent(&self) -> bool {
        self.firewalled.is_some() || ["/uri-res/", "/get/"].iter().any(|path| self.url.path.starts_with(path))
    }

    /// Where others can call it for the file, if they can.
    pub fn mesh_address(&self) -> Option<SocketAddr> {
        self.url.host.parse().ok().filter(|_| self.call == Call::First && self.is_servent())
    }

    /// How others can push it, if they must and can.
    pub fn mesh_proxies(&self) -> Option<&Firewalled> {
        self.firewalled
            .as_ref()
            .filter(|firewalled| self.call != Call::First && !firewalled.proxies.is_empty())
    }

    /// Takes the push proxies that the source, at `peer`, names in an answer. True if it names any.
    pub fn learn_proxies(&mut self, headers: &Block, peer: IpAddr) -> bool {
        let Some(mut told) = Firewalled::of_sender(headers, self.servent()) else { return false };
        told.retain(|addr| may_dial(addr.ip(), peer));
        match &mut self.firewalled {
            Some(known) => known.add_proxies(&told.proxies),
            None => self.firewalled = Some(told),
        }
        true
    }

    /// Calls the source or has it call us. What works is tried first the next time.
    pub fn connect(&mut self, servent: Option<&Uplink>) -> io::Result<Connection> {
        let may_reach = |addr| may_reach(addr, self.learnt_from, servent);
        let call = |timeout| self.url.dial_within(timeout, may_reach);
        let Some(mut target) = self.firewalled.clone() else { return call(CONNECT_TIMEOUT) };
        target.retain(may_reach);
        let push = || push::push(&target, self.route.as_ref(), servent).and_then(Connection::called);
        let (connection, worked) = match self.call {
            Call::Never => (push()?, Call::Never),
            Call::AfterPush => match push() {
                Ok(connection) => (connection, Call::AfterPush),
                Err(error) => (call(LAST_RESORT_TIMEOUT).map_err(|_| error)?, Call::First),
            },
            Call::First => match call(CONNECT_TIMEOUT) {
                Ok(connection) => (connection, Call::First),
                Err(first) => (
                    push().map_err(|second| io::Error::other(format!("{first}, and {second}")))?,
                    Call::AfterPush,
                ),
            },
        };
        self.call = worked;
        Ok(connection)
    }

    fn servent(&self) -> Option<ServentId> {
        self.firewalled.as_ref().map(|firewalled| firewalled.servent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_public_source_cannot_send_us_to_a_private_address() {
        let public = Some([8, 8, 8, 8].into());
        let may = |addr: &str, from| may_reach(addr.parse().unwrap(), from, None);
        for private in ["127.0.0.1:6347", "10.0.0.1:80", "[::ffff:127.0.0.1]:80"] {
            assert_eq!((may(private, public), may(private, None)), (false, true), "{private}");
        }
        assert!(may("9.9.9.9:80", public));
    }

    #[test]
    fn a_source_cannot_name_a_proxy_more_private_than_itself() {
        let mut source =
            Source::of_link(&format!("push://{}:9.9.9.1:1", ServentId([1; 16])), Sha1Urn([2; 20])).unwrap();
        let headers = Block::parse(b"HTTP/1.1 200 OK\r\nX-Push-Proxy: 10.0.0.1:80, 9.9.9.2:2\r\n\r\n");
        assert!(source.learn_proxies(&headers, [8, 8, 8, 8].into()));
        assert!(source.mesh_proxies().unwrap().to_string().ends_with("01;9.9.9.2:2;9.9.9.1:1"));
    }
}
