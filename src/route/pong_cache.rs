//! Recent pongs, from which pings are answered without being passed on.

use std::time::Duration;

use arrayvec::ArrayVec;

use crate::link_id::LinkId;
use crate::tick::Tick;
use crate::wire::Pong;

const CAPACITY: usize = 64;
/// One link's part of the cache, so that it can't decide whom all our neighbours hear of.
const PER_LINK: usize = 10;
const LIFETIME: Duration = Duration::from_secs(75);

#[derive(Clone, Copy, Debug)]
pub struct CachedPong {
    pub pong: Pong,
    /// As it arrived.
    pub hops: u8,
    pub from: LinkId,
    /// Its link caches pongs, and so is not sent other servents' pings.
    pub from_cacher: bool,
    pub at: Tick,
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
