//! Asking the DHT for a download's sources.

use std::net::{Ipv4Addr, SocketAddr};

use super::{Found, Magnet};
use crate::dht::Source;
use crate::net::{DhtNode, DhtSearch};
use crate::wire::Sha1Urn;
use crate::wire::transfer::Firewalled;

/// A search of the DHT for one file. Dropping it ends it.
pub struct DhtSources {
    urn: Sha1Urn,
    search: DhtSearch,
    /// The firewalled sources that we had before.
    known: Vec<Source>,
}

impl DhtSources {
    /// Looks for new sources, and for the proxies of firewalled ones among the `hits` and in the link.
    pub fn start(dht: &DhtNode, magnet: &Magnet, hits: &[Found]) -> DhtSources {
        let mut known: Vec<_> = hits.iter().rev().filter(|found| found.needs_push).map(of_hit).collect();
        for (linked, _path) in magnet.sources.iter().filter_map(|url| Firewalled::parse_url(url)) {
            if known.iter().all(|source| source.servent != linked.servent) {
                known.push(of_link(linked));
            }
        }
        let search = dht.search(magnet.urn, known.clone());
        DhtSources { urn: magnet.urn, search, known }
    }

    /// The sources that are new, or have new proxies. It does not wait. They have no file names.
    pub fn news(&self) -> impl Iterator<Item = Found> {
        self.search.news().filter(|source| !self.known.contains(source)).map(|source| Found {
            name: String::new(),
            folder: None,
            size: source.size.unwrap_or(0),
            urn: Some(self.urn),
            source: source.addr,
            servent: source.servent,
            index: 0,
            needs_push: source.firewalled,
            via: source.via,
            proxies: source.proxies,
        })
    }
}

fn of_hit(found: &Found) -> Source {
    let Found { servent, source: addr, via, .. } = *found;
    Source { servent, addr, firewalled: true, proxies: found.proxies.clone(), size: None, via }
}

/// A link gives no address of the source itself. It is the user's word, so it comes from this machine.
fn of_link(Firewalled { servent, proxies, .. }: Firewalled) -> Source {
    let addr = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
    Source { servent, addr, firewalled: true, proxies, size: None, via: Ipv4Addr::LOCALHOST.into() }
}
