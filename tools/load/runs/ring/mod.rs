//! The scenario `ring`: what leaves' searches cost a network of real servents, with BONCHI and without.

mod leaf;

use std::fmt::{self, Display, Formatter};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use filbert::wire::Guid;
use serde::Serialize;

use self::leaf::Leaf;
use crate::Result;
use crate::relay::own::Intake;
use crate::relay::{Bench, Relay, Settings, Subject};
use crate::report::condition::Condition;
use crate::report::outcome::percent;
use crate::report::table::{Table, rounded};
use crate::traffic::field;
use crate::traffic::plan::{Plan, table_of};

pub const NAME: &str = "ring";
pub const ABOUT: &str = "16 servents whose leaves search for rare files, with BONCHI and without";
/// Roughly, since it waits for the searches to end.
pub const SECONDS: u64 = 160;

const SERVENTS: usize = 16;
/// Each servent is linked to those this many places away, on both sides.
const CHORDS: [usize; 3] = [1, 3, 7];
const ORIGINS: [usize; 4] = [0, 4, 8, 12];
const VOCABULARY: usize = 1000;
const TO_LEARN: usize = 48;
const TO_MEASURE: usize = 16;
const INTERVAL: Duration = Duration::from_secs(1);
/// Longer than a dynamic query waits between two steps.
const LULL: Duration = Duration::from_secs(11);
/// Two rounds of the pings that keep a link alive.
const IDLE: Duration = Duration::from_secs(32);
/// Time for the links to come up and exchange their tables.
const SETTLE: Duration = Duration::from_secs(4);

#[derive(Serialize)]
pub struct Report {
    scenario: &'static str,
    about: &'static str,
    flooding: Cost,
    bonchi: Cost,
    conditions: Vec<Condition>,
    pub passed: bool,
}

/// Only what crosses the links between the servents counts.
#[derive(Clone, Copy, Serialize)]
struct Cost {
    copies_per_search: f64,
    bytes_per_search: f64,
    /// The share of the other leaves that a search reached.
    reach: f64,
    idle_bytes_per_link_and_second: f64,
}

struct Ring {
    servents: Vec<Relay>,
    leaves: Vec<Leaf>,
    words: Vec<String>,
    rng: Rng,
}

impl Ring {
    fn start(bench: &Bench, seed: u64, without_bonchi: bool) -> Result<Ring> {
        let mut rng = Rng::with_seed(seed);
        let words: Vec<_> = (0..VOCABULARY).map(|_| field::word(&mut rng)).collect();
        let table = table_of(words.iter().map(String::as_str));
        let mut ring = Ring { servents: Vec::new(), leaves: Vec::new(), words, rng };
        for at in 0..SERVENTS {
            let is_linked = |other: &usize| CHORDS.contains(&(at - other).min(SERVENTS - (at - other)));
            let peers = (0..at).filter(is_linked).map(|other| ring.servents[other].addr).collect();
            let settings = Settings { peers, without_bonchi, ..Settings::default() };
            ring.servents.push(bench.start(&Subject::Filbert, &Plan::default(), settings)?);
            ring.leaves.push(Leaf::join(ring.servents[at].addr, &table)?);
        }
        thread::sleep(SETTLE);
        ring.intake().map(|_| ring)
    }

    /// Fails if a link is missing, since the two rings could then not be compared.
    fn intake(&mut self) -> Result<Intake> {
        let mut total = Intake::default();
        for (servent, leaf) in self.servents.iter_mut().zip(&self.leaves) {
            let from_leaf = leaf.sent_bytes();
            let Intake { peers, copies, bytes } = servent.intake()?;
            if peers != 2 * CHORDS.len() {
                return Err(format!("a servent of the ring has {peers} links").into());
            }
            total.peers += peers;
            total.copies += copies;
            total.bytes += bytes.saturating_sub(from_leaf);
        }
        Ok(total)
    }

    /// Returns the share of the other leaves that they reached, once they have all ended.
    fn search(&mut self, count: usize) -> Result<f64> {
        let mut text = || [(); 3].map(|()| self.words[self.rng.usize(..VOCABULARY)].as_str()).join(" ");
        let texts: Vec<_> = (0..count).map(|_| text()).collect();
        for (text, &origin) in texts.iter().zip(ORIGINS.iter().cycle()) {
            self.leaves[origin].search(Guid::from_random(self.rng.u128(..)), text)?;
            thread::sleep(INTERVAL);
        }
        let (mut copies, mut since) = (0, Instant::now());
        while since.elapsed() < LULL {
            thread::sleep(LULL / 20);
            let now = self.intake()?.copies;
            if std::mem::replace(&mut copies, now) != now {
                since = Instant::now();
            }
        }
        let reached = |text: &String| self.leaves.iter().filter(|leaf| leaf.has_had(text)).count();
        Ok(texts.iter().map(reached).sum::<usize>() as f64 / (count * (SERVENTS - 1)) as f64)
    }

    fn measure(mut self) -> Result<Cost> {
        self.search(TO_LEARN)?;
        let before = self.intake()?;
        let reach = self.search(TO_MEASURE)?;
        let after = self.intake()?;
        thread::sleep(IDLE);
        let (idle_bytes, links) = (self.intake()?.bytes - after.bytes, after.peers / 2);
        Ok(Cost {
            copies_per_search: (after.copies - before.copies) as f64 / TO_MEASURE as f64,
            bytes_per_search: (after.bytes - before.bytes) as f64 / TO_MEASURE as f64,
            reach,
            idle_bytes_per_link_and_second: idle_bytes as f64 / links as f64 / IDLE.as_secs_f64(),
        })
    }
}

/// The two rings run side by side, so both see the same machine.
pub fn run(bench: &Bench, seed: u64) -> Result<Report> {
    let [flooding, bonchi] = thread::scope(|scope| {
        let measure = |without_bonchi| Ring::start(bench, seed, without_bonchi).and_then(Ring::measure);
        let runs = [true, false].map(|off| scope.spawn(move || measure(off).map_err(|why| why.to_string())));
        runs.map(|run| run.join().expect("a ring's thread does not panic"))
    });
    Ok(Report::new(flooding?, bonchi?))
}

impl Report {
    fn new(flooding: Cost, bonchi: Cost) -> Report {
        let at_most = |wanted: &str, most: f64, of: fn(Cost) -> f64| {
            let ratio = of(bonchi) / of(flooding);
            Condition::new(wanted, ratio <= most, format!("{ratio:.2} times"))
        };
        let conditions = vec![
            at_most("at most half of flooding's copies", 0.5, |cost| cost.copies_per_search),
            at_most("no more bytes", 1.0, |cost| cost.bytes_per_search),
            Condition::share("the other leaves reached", 1.0, bonchi.reach.min(flooding.reach)),
            at_most("at most twice the bytes while idle", 2.0, |cost| cost.idle_bytes_per_link_and_second),
        ];
        let passed = conditions.iter().all(|condition| condition.holds == Some(true));
        Report { scenario: NAME, about: ABOUT, flooding, bonchi, conditions, passed }
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let heads = ["routing", "copies a search", "bytes a search", "reach", "idle bytes/s a link"];
        let mut table = Table::new(1, &heads);
        for (name, cost) in [("flooding", self.flooding), ("BONCHI", self.bonchi)] {
            table.add([
                name.to_owned(),
                format!("{:.1}", cost.copies_per_search),
                rounded(cost.bytes_per_search),
                percent(cost.reach),
                format!("{:.1}", cost.idle_bytes_per_link_and_second),
            ]);
        }
        writeln!(f, "== {NAME}: {ABOUT}\n{table}")?;
        self.conditions.iter().try_for_each(|condition| writeln!(f, "{condition}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_condition_alone_fails_the_scenario() {
        let flooding = Cost {
            copies_per_search: 84.0,
            bytes_per_search: 20_000.0,
            reach: 1.0,
            idle_bytes_per_link_and_second: 56.0,
        };
        let good = Cost { copies_per_search: 42.0, ..flooding };
        assert!(Report::new(flooding, good).passed);
        for bad in [
            flooding,
            Cost { bytes_per_search: 20_001.0, ..good },
            Cost { reach: 0.99, ..good },
            Cost { idle_bytes_per_link_and_second: 113.0, ..good },
        ] {
            assert!(!Report::new(flooding, bad).passed);
        }
    }
}
