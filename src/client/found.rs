//! A file that some servent offers.

use std::net::{IpAddr, SocketAddr};

use super::Magnet;
use super::http::Url;
use crate::overlay::may_dial;
use crate::wire::transfer::Firewalled;
use crate::wire::{Extensions, Hit, ServentId, Sha1Urn};

/// As much of a folder's path as we send ourselves.
const MAX_FOLDER: usize = 255;

/// One file at one source. All of it is that source's word.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found {
    /// May hold control characters and slashes.
    pub name: String,
    /// The folders that it is in, with `/` between them, if the source says. A search can match these too.
    pub folder: Option<String>,
    pub size: u64,
    /// Very old servents give none.
    pub urn: Option<Sha1Urn>,
    pub source: SocketAddr,
    pub servent: ServentId,
    pub index: u32,
    /// The source can't be called, or is at an address that we may not call on this peer's word.
    pub needs_push: bool,
    /// The peer that we heard it from.
    pub(super) via: IpAddr,
    /// Its push proxies, of those that we may call on that peer's word.
    pub(super) proxies: Vec<SocketAddr>,
}

impl Found {
    /// The files in a hit's payload; none if it is malformed.
    pub(super) fn all_in(payload: &[u8], via: IpAddr) -> impl Iterator<Item = Found> {
        Hit::parse(payload).into_iter().flat_map(move |hit| {
            let mut proxies = Firewalled::of_hit(&hit).proxies;
            proxies.retain(|proxy| may_dial(proxy.ip(), via));
            hit.records().map(move |record| Found {
                name: String::from_utf8_lossy(record.name).into_owned(),
                folder: folder_in(record.extensions),
                size: record.size(),
                urn: record.extensions.sha1(),
                source: hit.addr,
                servent: hit.servent,
                index: record.index,
                needs_push: hit.needs_push || hit.addr.port() == 0 || !may_dial(hit.addr.ip(), via),
                via,
                proxies: proxies.clone(),
            })
        })
    }

    /// A link to download it by. It names the source by its address, or by its push proxies if it needs
    /// a push. Without either, the source can be found only by a search.
    pub fn magnet(&self) -> Option<Magnet> {
        let urn = self.urn?;
        let url = Url::by_hash(self.source, urn);
        let source = if self.needs_push {
            (!self.proxies.is_empty()).then(|| self.firewalled().url(&url.path))
        } else {
            Some(url.to_string())
        };
        Some(Magnet {
            urn,
            name: Some(self.name.clone()),
            size: Some(self.size),
            sources: source.into_iter().collect(),
        })
    }

    /// Whom to push, if it can't be called.
    pub(super) fn firewalled(&self) -> Firewalled {
        Firewalled { servent: self.servent, host: Some(self.source), proxies: self.proxies.clone() }
    }
}

/// GGEP `PATH`, or its end if it is too long.
fn folder_in(extensions: Extensions<'_>) -> Option<String> {
    let path = extensions.ggep(b"PATH")?.data().ok().filter(|path| !path.is_empty())?;
    Some(String::from_utf8_lossy(&path[path.len().saturating_sub(MAX_FOLDER)..]).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{FileRecord, Responder};

    #[test]
    fn a_public_peer_cannot_put_a_private_address_into_a_link() {
        let sources = |addr: &str| {
            let (addr, servent) = (addr.parse().unwrap(), ServentId([1; 16]));
            let file = FileRecord { index: 1, size: 2, name: "a", urn: Sha1Urn([3; 20]) };
            let mut payload = Vec::new();
            Responder { addr, servent, speed_kbps: 0, needs_push: false }.write_hit(&mut payload, &[file]);
            Found::all_in(&payload, [8, 8, 8, 8].into()).next().unwrap().magnet().unwrap().sources.len()
        };
        assert_eq!(["9.9.9.9:6346", "192.168.0.1:80", "127.0.0.1:6347"].map(sources), [1, 0, 0]);
    }

    #[test]
    fn a_firewalled_source_is_named_by_its_public_proxies() {
        let (servent, urn) = (ServentId([1; 16]), Sha1Urn([3; 20]));
        let responder =
            Responder { addr: ([10, 0, 0, 2], 1).into(), servent, speed_kbps: 0, needs_push: true };
        let proxies = ["9.9.9.9:1", "10.0.0.1:80", "9.9.9.8:2"].map(|proxy| proxy.parse().unwrap());
        let mut payload = Vec::new();
        responder.write_offers(
            &mut payload,
            &[FileRecord { index: 1, size: 2, name: "a", urn }.into()],
            &proxies,
        );
        let printed =
            Found::all_in(&payload, [8, 8, 8, 8].into()).next().unwrap().magnet().unwrap().to_string();
        let sources = printed.parse::<Magnet>().unwrap().sources;
        assert_eq!(sources, [format!("push://{servent}:9.9.9.9:1:9.9.9.8:2/uri-res/N2R?{urn}")]);
    }
}
