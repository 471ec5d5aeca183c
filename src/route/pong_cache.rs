//! Recent pongs, from which pings are answered without being passed on.

use std::time::Duration;

use arrayvec::ArrayVec;

use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::wire::{Pong, ggep};

const CAPACITY: usize = 64;
/// One link's part of the cache, so that it can't decide whom all our neighbours hear of.
const PER_LINK: usize = 10;
const LIFETIME: Duration = Duration::from_secs(75);
/// The largest GGEP block that is kept. gtk-gnutella's have under 100 bytes.
const MAX_GGEP: usize = 256;

#[derive(Clone, Debug)]
pub struct CachedPong {
    pub pong: Pong,
    /// By this, others find ultrapeers, GUESS servers and DHT nodes.
    pub ggep: ArrayVec<u8, MAX_GGEP>,
    /// As it arrived.
    pub hops: u8,
    pub from: LinkId,
    /// Its link caches pongs, and so is not sent other servents' pings.
    pub from_cacher: bool,
    pub at: Tick,
}

impl CachedPong {
    /// The block to keep of a pong's payload.
    pub fn ggep_of(payload: &[u8]) -> ArrayVec<u8, MAX_GGEP> {
        let rest = payload.get(Pong::LEN..).unwrap_or_default();
        rest[..ggep::block_len(rest).unwrap_or(0)].try_into().unwrap_or_default()
    }
}

#[derive(Debug, Default)]
pub struct PongCache {
    /// Oldest first.
    pongs: ArrayVec<CachedPong, CAPACITY>,
}

impl PongCache {
    pub fn insert(&mut self, new: CachedPong) {
        self.pongs.retain(|old| old.pong.addr != new.pong.addr);
        let same_link = |old: &CachedPong| old.from == new.from;
        if self.pongs.iter().filter(|old| same_link(old)).count() == PER_LINK {
            self.pongs.remove(self.pongs.iter().position(same_link).expect("just counted"));
        } else if self.pongs.is_full() {
            self.pongs.remove(0);
        }
        self.pongs.push(new);
    }

    /// What a ping with this TTL from `asker` would have brought, newest first.
    pub fn answers(&self, now: Tick, asker: LinkId, ttl: u8) -> impl Iterator<Item = &CachedPong> {
        let in_reach =
            move |cached: &&CachedPong| cached.hops < ttl.saturating_sub(1) && cached.from != asker;
        self.pongs.iter().rev().take_while(move |cached| now - cached.at < LIFETIME).filter(in_reach)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ASKER: LinkId = LinkId::new(0, 0, 0);

    fn insert(cache: &mut PongCache, port: u16, slot: u16, hops: u8) {
        let pong = Pong { addr: ([192, 0, 2, 1], port).into(), files: 0, kibibytes: 0 };
        let from = LinkId::new(0, slot, 0);
        cache.insert(CachedPong {
            pong,
            ggep: ArrayVec::new(),
            hops,
            from,
            from_cacher: true,
            at: Tick::ZERO,
        });
    }

    fn ports(cache: &PongCache, after: Duration, ttl: u8) -> Vec<u16> {
        cache.answers(Tick::ZERO + after, ASKER, ttl).map(|cached| cached.pong.addr.port()).collect()
    }

    #[test]
    fn answers_are_fresh_within_reach_and_not_the_askers_own() {
        let mut cache = PongCache::default();
        for (port, slot, hops) in [(1, 1, 0), (2, 1, 1), (3, 1, 2), (4, 0, 0), (1, 2, 0)] {
            insert(&mut cache, port, slot, hops);
        }
        assert_eq!(ports(&cache, Duration::ZERO, 3), [1, 2]);
        assert_eq!(ports(&cache, LIFETIME, 7), [0; 0]);
    }

    #[test]
    fn one_link_cannot_crowd_out_the_others() {
        let mut cache = PongCache::default();
        insert(&mut cache, 1, 1, 0);
        (100..1000).for_each(|port| insert(&mut cache, port, 2, 0));
        let ports = ports(&cache, Duration::ZERO, 7);
        assert_eq!((ports.len(), ports.last()), (PER_LINK + 1, Some(&1)));
    }
}
