//! How often a host may be called. gtk-gnutella bans an address that calls more than five times a
//! minute, so all the downloads of this process are counted together.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// One fewer than it allows, which leaves one for a link or a browse.
const CALLS: usize = 4;
const PERIOD: Duration = Duration::from_secs(60);

pub static PACE: Mutex<Pace> = Mutex::new(Pace { hosts: BTreeMap::new() });

/// The hosts that were called within the last period.
#[derive(Debug, Default)]
pub struct Pace {
    hosts: BTreeMap<String, Host>,
}

#[derive(Debug, Default)]
struct Host {
    /// The last few, oldest first.
    calls: Vec<Instant>,
    is_strict: bool,
}

impl Pace {
    /// Counts a call to `host`, or else says how long to wait before trying again.
    pub fn try_call(&mut self, host: &str, now: Instant) -> Result<(), Duration> {
        self.hosts.retain(|_, host| host.calls.last().is_some_and(|&last| now < last + PERIOD));
        let host = self.hosts.entry(host.to_owned()).or_default();
        if host.calls.len() == CALLS {
            let free_at = host.calls[0] + PERIOD;
            if host.is_strict && now < free_at {
                return Err(free_at - now);
            }
            host.calls.remove(0);
        }
        host.calls.push(now);
        Ok(())
    }

    /// `host` has answered with this `Server` header.
    pub fn note_server(&mut self, host: &str, server: &str) {
        if let Some(host) = self.hosts.get_mut(host) {
            host.is_strict |= server.starts_with("gtk-gnutella");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gtk_gnutella_gets_four_calls_a_minute_and_a_web_server_any_number() {
        let called = |server| {
            let (mut pace, start) = (Pace::default(), Instant::now());
            let calls = |&second: &u64| {
                let is_free = pace.try_call("a:1", start + Duration::from_secs(second)).is_ok();
                pace.note_server("a:1", server);
                is_free
            };
            (0..100).filter(calls).collect::<Vec<_>>()
        };
        assert_eq!(called("gtk-gnutella/1.2.3"), [0, 1, 2, 3, 60, 61, 62, 63]);
        assert_eq!(called("nginx").len(), 100);
    }
}
