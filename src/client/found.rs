//! A file that some servent offers.

use std::net::{IpAddr, SocketAddr};

use super::Magnet;
use super::http::Url;
use crate::overlay::may_dial;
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
}

impl Found {
    /// The files in a hit's payload; none if it is malformed.
    pub(super) fn all_in(payload: &[u8], via: IpAddr) -> impl Iterator<Item = Found> {
        Hit::parse(payload).into_iter().flat_map(move |hit| {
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
            })
        })
    }

    /// A link to download it by. It names the source unless that needs a push.
    pub fn magnet(&self) -> Option<Magnet> {
        let urn = self.urn?;
        let direct = (!self.needs_push).then(|| Url::by_hash(self.source, urn).to_string());
        Some(Magnet {
            urn,
            name: Some(self.name.clone()),
            size: Some(self.size),
            sources: direct.into_iter().collect(),
        })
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
}
