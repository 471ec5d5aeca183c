//! When to ask the GWebCaches.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use super::gwebcache;
use crate::net::Relay;

const LOOK_EVERY: Duration = Duration::from_secs(2);
/// After this long without a link, the hosts that we know are taken to be gone.
const LONELY: Duration = Duration::from_secs(30);
/// Caches are run by volunteers, and ban those who ask often.
const FIRST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// Finds hosts whenever the relay has none, until the sender of `stop` is dropped.
pub fn run(relay: &Relay, caches: &[String], stop: &Receiver<()>) {
    let loopback_only = relay.local_addrs().iter().all(|addr| addr.ip().is_loopback());
    let may_call = |ip: IpAddr| ip.is_loopback() || !loopback_only;
    let mut pace = Pace::new(Instant::now());
    let mut turns = caches.iter().cycle();
    loop {
        if pace.is_due(Instant::now(), !relay.known_hosts().is_empty(), relay.peer_count() > 0) {
            for url in turns.by_ref().take(caches.len()) {
                match gwebcache::ask(url, &may_call) {
                    Ok(hosts) => {
                        log::info!("learnt {} hosts from {url}", hosts.len());
                        relay.add_hosts(hosts);
                        break;
                    }
                    Err(error) => log::warn!("no hosts from {url}: {error}"),
                }
            }
        }
        if stop.recv_timeout(LOOK_EVERY) != Err(RecvTimeoutError::Timeout) {
            return;
        }
    }
}

struct Pace {
    last_linked: Instant,
    not_before: Instant,
    pause: Duration,
}

impl Pace {
    fn new(now: Instant) -> Pace {
        Pace { last_linked: now, not_before: now, pause: FIRST_PAUSE }
    }

    fn is_due(&mut self, now: Instant, knows_hosts: bool, linked: bool) -> bool {
        if linked {
            self.last_linked = now;
        }
        let due = now >= self.not_before && (!knows_hosts || now >= self.last_linked + LONELY);
        if due {
            if now > self.not_before + LONGEST_PAUSE {
                self.pause = FIRST_PAUSE;
            }
            self.not_before = now + self.pause;
            self.pause = LONGEST_PAUSE.min(2 * self.pause);
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds of one day at which the caches are asked.
    fn asked(knows_hosts: bool, linked: impl Fn(u64) -> bool) -> Vec<u64> {
        let start = Instant::now();
        let mut pace = Pace::new(start);
        (0..86_400)
            .filter(|&at| pace.is_due(start + Duration::from_secs(at), knows_hosts, linked(at)))
            .collect()
    }

    #[test]
    fn with_no_host_it_asks_at_once_and_then_ever_less_often() {
        let times = asked(false, |_| false);
        assert_eq!(times[..4], [0, 5, 15, 35]);
        assert!(times[10..].windows(2).all(|pair| pair[1] - pair[0] == 3600) && times.len() > 24);
    }

    #[test]
    fn with_hosts_it_asks_only_once_they_have_failed() {
        assert!(asked(true, |_| true).is_empty());
        assert_eq!(asked(true, |at| at <= 1000)[..2], [1030, 1035]);
    }
}
