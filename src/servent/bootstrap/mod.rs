//! Finding the first hosts, by asking host caches. It all blocks, so it has a thread of its own.

mod answer;
mod cache;
mod gwebcache;
mod rests;
mod udp;

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::{Receiver, RecvTimeoutError, TryRecvError};

pub use self::cache::{Cache, caches, check_url};
pub use self::gwebcache::hosts_in_answer;
pub use self::rests::KeptRests;
use self::rests::Rests;
use crate::net::Relay;

const LOOK_EVERY: Duration = Duration::from_secs(2);
/// After this long without a link, the hosts that we know are taken to be gone.
const LONELY: Duration = Duration::from_secs(30);

/// Finds hosts whenever the relay has none, until the sender of `stop` is dropped. `kept` is what
/// `keep` was last given in an earlier run.
pub fn run(relay: &Relay, caches: &[Cache], kept: KeptRests, keep: &dyn Fn(&KeptRests), stop: &Receiver<()>) {
    let clock = Clock::start();
    let rests = Rests::resume(kept, clock.now());
    let mut seeker = Seeker { relay, caches, keep, stop, clock, rests };
    let mut need = Need { last_hope: seeker.clock.now() };
    loop {
        let knows_hosts = !relay.known_hosts().is_empty();
        if need.is_due(seeker.clock.now(), knows_hosts, relay.peer_count() > 0) && seeker.ask_in_turn() {
            need.last_hope = seeker.clock.now();
        }
        if stop.recv_timeout(LOOK_EVERY) != Err(RecvTimeoutError::Timeout) {
            return;
        }
    }
}

/// Whether a cache is needed. Saved hosts, and those that a cache has just given, go first.
struct Need {
    /// When we last had a link or new hosts.
    last_hope: Duration,
}

impl Need {
    fn is_due(&mut self, now: Duration, knows_hosts: bool, linked: bool) -> bool {
        if linked {
            self.last_hope = now;
        }
        !knows_hosts || now >= self.last_hope + LONELY
    }
}

struct Seeker<'a> {
    relay: &'a Relay,
    caches: &'a [Cache],
    keep: &'a dyn Fn(&KeptRests),
    stop: &'a Receiver<()>,
    clock: Clock,
    rests: Rests,
}

impl Seeker<'_> {
    /// Asks the caches that are not resting, one at a time, and says whether one gave hosts.
    fn ask_in_turn(&mut self) -> bool {
        let mut asked = 0;
        for cache in self.caches {
            if self.stop.try_recv() == Err(TryRecvError::Disconnected) {
                return false;
            }
            if self.rests.left(cache, self.clock.now()).is_zero() {
                asked += 1;
                if self.ask(cache) {
                    return true;
                }
            }
        }
        if self.rests.take_is_resumed() || asked > 0 {
            self.advise();
        }
        false
    }

    fn ask(&mut self, cache: &Cache) -> bool {
        let may_call = |addr: SocketAddr| self.relay.may_reach(addr);
        let answer = cache.ask(&may_call);
        let rest = self.rests.note(cache, &answer, self.clock.now());
        (self.keep)(&self.rests.to_keep(self.clock.now()));
        match answer {
            Ok(hosts) => {
                log::info!("learnt {} hosts from {cache}", hosts.len());
                self.relay.add_hosts(hosts);
                true
            }
            Err(failure) => {
                log::warn!("no hosts from {cache}: {failure}; it is left alone for {}", roughly(rest));
                false
            }
        }
    }

    fn advise(&self) {
        if self.relay.peer_count() > 0 {
            return;
        }
        let now = self.clock.now();
        let soonest = self.caches.iter().map(|cache| self.rests.left(cache, now)).min().unwrap_or_default();
        log::warn!(
            "no host cache gave hosts (of {}), and the next may be asked in {}. Check that this machine is \
             online, or name a servent with --peer HOST:PORT or another cache with --bootstrap URL",
            self.caches.len(),
            roughly(soonest)
        );
    }
}

fn roughly(time: Duration) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(time.as_secs_f64().round() as u64))
}

/// The time since 1970, so that it can be saved, but steady while we run.
struct Clock {
    started: Instant,
    at_start: Duration,
}

impl Clock {
    fn start() -> Clock {
        Clock { started: Instant::now(), at_start: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() }
    }

    fn now(&self) -> Duration {
        self.at_start + self.started.elapsed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cache_is_needed_only_when_no_host_is_known_or_all_have_failed() {
        let first_due = |knows_hosts, linked_until| {
            let mut need = Need { last_hope: Duration::ZERO };
            (0..5000).find(|&at| need.is_due(Duration::from_secs(at), knows_hosts, at < linked_until))
        };
        assert_eq!(first_due(false, 0), Some(0));
        assert_eq!(first_due(true, 0), Some(30));
        assert_eq!(first_due(true, 1001), Some(1030));
        assert_eq!(first_due(true, 5000), None);
    }
}
