//! How long each cache is left alone. Volunteers run them, and ban those who ask often.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::answer::Failure;
use super::cache::Cache;

const AFTER_NO_CONTACT: Duration = Duration::from_secs(5);
const AFTER_UDP: Duration = Duration::from_secs(180);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);
/// A mistaken `Retry-After` must not cost us a cache for good.
const LONGEST_TOLD: Duration = Duration::from_secs(7 * 86_400);

/// For each cache, the second since 1970 from which it may be asked.
pub type KeptRests = BTreeMap<String, u64>;

/// Times count from 1970.
#[derive(Debug, Default)]
pub struct Rests {
    by_name: BTreeMap<String, Rest>,
    is_resumed: bool,
}

#[derive(Debug, Default)]
struct Rest {
    until: Duration,
    /// Since it last gave hosts: the tries that failed in any way, and those that it saw.
    failures: u32,
    useless_answers: u32,
    outlasts_restart: bool,
}

impl Rests {
    /// Goes on with what [`to_keep`](Self::to_keep) gave in an earlier run.
    pub fn resume(kept: KeptRests, now: Duration) -> Rests {
        let rest = |until| Rest {
            until: Duration::from_secs(until).min(now + LONGEST_TOLD),
            outlasts_restart: true,
            ..Rest::default()
        };
        let by_name: BTreeMap<_, _> = kept.into_iter().map(|(name, until)| (name, rest(until))).collect();
        Rests { is_resumed: !by_name.is_empty(), by_name }
    }

    /// True once, if an earlier run left rests of which this run's log has said nothing.
    pub fn take_is_resumed(&mut self) -> bool {
        std::mem::take(&mut self.is_resumed)
    }

    pub fn left(&self, cache: &Cache, now: Duration) -> Duration {
        self.by_name.get(cache.name()).map_or(Duration::ZERO, |rest| rest.until.saturating_sub(now))
    }

    /// Starts the rest that follows `answer`, and returns its length.
    pub fn note(
        &mut self,
        cache: &Cache,
        answer: &Result<Vec<SocketAddr>, Failure>,
        now: Duration,
    ) -> Duration {
        let rest = self.by_name.entry(cache.name().to_owned()).or_default();
        let usual = if cache.is_udp() { AFTER_UDP } else { HOUR };
        let doubled = |first: Duration, times| first.saturating_mul(2u32.saturating_pow(times));
        let least = doubled(AFTER_NO_CONTACT, rest.failures).min(HOUR);
        let length = match answer {
            Ok(_) => usual,
            Err(Failure::Unreached(_)) => least,
            Err(Failure::Useless { wait: None, .. }) => doubled(usual, rest.useless_answers).min(DAY),
            Err(Failure::Useless { wait: Some(told), .. }) => least.max(*told).min(LONGEST_TOLD),
        };
        match answer {
            Ok(_) => *rest = Rest::default(),
            Err(failure) => {
                rest.failures += 1;
                rest.useless_answers += u32::from(matches!(failure, Failure::Useless { .. }));
            }
        }
        rest.until = now + length;
        // Whoever names a cache and starts again means it to be asked, unless it has said otherwise.
        rest.outlasts_restart = match answer {
            Err(Failure::Unreached(_)) => false,
            Err(Failure::Useless { wait: Some(_), .. }) => true,
            _ => !cache.is_named(),
        };
        length
    }

    /// The rests that a restart must not cut short.
    pub fn to_keep(&self, now: Duration) -> KeptRests {
        let lasting = self.by_name.iter().filter(|(_, rest)| rest.outlasts_restart && rest.until > now);
        lasting.map(|(name, rest)| (name.clone(), rest.until.as_secs())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::cache::caches;
    use super::*;
    use crate::Settings;

    const WEB: &str = "http://localhost/";
    const UDP: &str = "udp://localhost:1";

    fn named(url: &str) -> Cache {
        caches(&Settings { bootstrap: vec![url.into()], ..Settings::default() }).unwrap().remove(0)
    }

    fn told(seconds: u64) -> Result<Vec<SocketAddr>, Failure> {
        Err(Failure::Useless { reason: String::new(), wait: Some(Duration::from_secs(seconds)) })
    }

    fn unreached() -> Result<Vec<SocketAddr>, Failure> {
        Err(Failure::Unreached(std::io::ErrorKind::ConnectionRefused.into()))
    }

    /// The seconds of one day at which a cache that always answers alike is asked.
    fn asked(url: &str, answer: Result<Vec<SocketAddr>, Failure>) -> Vec<u64> {
        let (cache, mut rests) = (named(url), Rests::default());
        let mut times = Vec::new();
        for now in (0..86_400).map(Duration::from_secs) {
            if rests.left(&cache, now).is_zero() {
                rests.note(&cache, &answer, now);
                times.push(now.as_secs());
            }
        }
        times
    }

    #[test]
    fn a_cache_rests_for_its_kinds_time_and_longer_after_each_failure() {
        assert_eq!(asked(WEB, Ok(vec![]))[..3], [0, 3600, 7200]);
        assert_eq!(asked(UDP, Ok(vec![]))[..3], [0, 180, 360]);
        assert_eq!(asked(WEB, Err(Failure::useless("too soon"))), [0, 3600, 10_800, 25_200, 54_000]);
        assert_eq!(asked(UDP, Err(Failure::useless("silence")))[..3], [0, 180, 540]);
        assert_eq!(asked(WEB, unreached())[..4], [0, 5, 15, 35]);
    }

    #[test]
    fn we_wait_as_told() {
        assert_eq!(asked(WEB, told(7200))[..3], [0, 7200, 14_400]);
        assert_eq!(asked(WEB, told(10))[..4], [0, 10, 20, 40]);
        assert_eq!(Rests::default().note(&named(WEB), &told(u64::MAX), DAY), LONGEST_TOLD);
    }

    #[test]
    fn a_time_offline_does_not_lengthen_the_rest_after_an_answer() {
        let (cache, mut rests) = (named(WEB), Rests::default());
        for _ in 0..10 {
            rests.note(&cache, &unreached(), DAY);
        }
        assert_eq!(rests.note(&cache, &Err(Failure::useless("empty")), DAY), HOUR);
    }
}
