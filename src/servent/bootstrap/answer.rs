//! What comes of asking a cache of any kind.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::overlay::{is_host, may_dial};

/// One cache must not fill the list of known hosts.
pub const MAX_HOSTS: usize = 100;

/// Says which addresses a cache may be called at.
pub type MayCall<'a> = &'a dyn Fn(SocketAddr) -> bool;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Our request never came to a cache, so another costs nobody anything.
    #[error("{0}")]
    Unreached(io::Error),
    #[error("{reason}")]
    Useless {
        reason: String,
        /// How long it told us to wait.
        wait: Option<Duration>,
    },
}

impl Failure {
    pub fn useless(reason: impl ToString) -> Failure {
        Failure::Useless { reason: reason.to_string(), wait: None }
    }
}

/// Those of the `listed` hosts that the cache at `cache` may point us at.
pub fn usable(listed: impl Iterator<Item = SocketAddr>, cache: IpAddr) -> Vec<SocketAddr> {
    listed.filter(|&host| is_host(host) && may_dial(host.ip(), cache)).take(MAX_HOSTS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_public_cache_cannot_point_us_inwards_or_fill_our_list() {
        let listed =
            ["127.0.0.1:22", "10.0.0.1:80", "169.254.0.1:80", "[::1]:22", "11.0.0.3:0", "11.0.0.2:6346"];
        let listed = listed.map(|host| host.parse().unwrap());
        let cache = [11, 0, 0, 1].into();
        assert_eq!(usable(listed.into_iter(), cache), listed[5..]);
        assert_eq!(usable(listed.into_iter().cycle(), cache).len(), MAX_HOSTS);
    }
}
