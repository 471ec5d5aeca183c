//! The evidence on whether others can reach us by one protocol, and when to ask for more.

use std::net::IpAddr;
use std::time::Duration;

use arrayvec::ArrayVec;

use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::overlay::scope::{Scope, scope};

/// A test asks this many neighbours to connect back, and fails if nothing has come after `WAIT`.
const WITNESSES: usize = 3;
const WAIT: Duration = Duration::from_secs(30);
/// How long a proof stands before it is tested again, and how long a failure does.
const PROOF_LASTS: Duration = Duration::from_secs(600);
const FAILURE_LASTS: Duration = Duration::from_secs(180);
/// gtk-gnutella ignores the request if it has pinged that address in the last minute, so a failure
/// is soon checked once.
const FIRST_FAILURE_LASTS: Duration = Duration::from_secs(65);

/// Whether what others send unasked gets through to us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// No test has ended yet.
    Unknown,
    Open,
    Firewalled,
    /// We don't listen for it.
    Off,
}

impl Access {
    pub fn label(self) -> &'static str {
        match self {
            Access::Unknown => "unknown",
            Access::Open => "open",
            Access::Firewalled => "firewalled",
            Access::Off => "off",
        }
    }
}

/// A kind of address. A call from the next room says nothing of calls from the Internet, nor does
/// one over IPv6 of those over IPv4. The order is that of importance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Realm {
    scope: Scope,
    ipv4: bool,
}

impl Realm {
    pub const INTERNET: Realm = Realm { scope: Scope::Public, ipv4: true };

    pub fn of(ip: IpAddr) -> Option<Realm> {
        Some(Realm { scope: scope(ip)?, ipv4: ip.to_canonical().is_ipv4() })
    }

    /// Whether being reached from this address shows that the whole realm can reach us.
    pub fn is_covered_by(self, ip: IpAddr) -> bool {
        Realm::of(ip).is_some_and(|other| other.covers(self))
    }

    fn covers(self, other: Realm) -> bool {
        self.ipv4 == other.ipv4 && self.scope >= other.scope
    }
}

#[derive(Debug)]
struct Test {
    started: Tick,
    asked: ArrayVec<LinkId, WITNESSES>,
}

/// What we know of one protocol.
#[derive(Debug, Default)]
pub struct Evidence {
    /// When each realm last reached us.
    proofs: ArrayVec<(Realm, Tick), 8>,
    test: Option<Test>,
    /// When the last test that failed began.
    failed: Option<Tick>,
    /// The test before it had failed too.
    failed_again: bool,
    /// Something has changed since the last test began.
    outdated: bool,
}

impl Evidence {
    /// Something that we did nothing to let in has come from this address.
    pub fn on_proof(&mut self, now: Tick, from: IpAddr) {
        if let Some(realm) = Realm::of(from) {
            self.proofs.retain(|&mut (known, _)| known != realm);
            self.proofs.push((realm, now));
        }
    }

    fn last_proof(&self, audience: Realm) -> Option<Tick> {
        self.proofs.iter().filter(|(realm, _)| realm.covers(audience)).map(|&(_, at)| at).max()
    }

    /// The later of a proof and a failure decides.
    pub fn access(&self, audience: Realm) -> Access {
        match (self.last_proof(audience), self.failed) {
            (None, None) => Access::Unknown,
            (proof, failed) if proof >= failed => Access::Open,
            _ => Access::Firewalled,
        }
    }

    /// Has the next test begin at once.
    pub fn doubt(&mut self) {
        self.outdated = true;
    }

    /// This neighbour has answered in a way that proves nothing, so no test can fail by it.
    pub fn excuse(&mut self, witness: LinkId) {
        if let Some(test) = &mut self.test {
            test.asked.retain(|&mut link| link != witness);
        }
    }

    pub fn end_test_if_due(&mut self, now: Tick, audience: Realm) {
        if let Some(test) = self.test.take_if(|test| now - test.started >= WAIT)
            && !test.asked.is_empty()
            && self.last_proof(audience) < Some(test.started)
        {
            self.failed_again = self.access(audience) == Access::Firewalled;
            self.failed = Some(test.started);
        }
    }

    /// Whether a neighbour should be asked to connect back now.
    pub fn wants_witness(&self, now: Tick, audience: Realm) -> bool {
        let proof = self.last_proof(audience);
        match &self.test {
            // The last one to be asked must have time to answer.
            Some(test) => {
                !test.asked.is_full() && now - test.started < WAIT / 2 && proof < Some(test.started)
            }
            None => {
                let stands_until = match self.access(audience) {
                    Access::Open => proof.map(|at| at + PROOF_LASTS),
                    _ if self.failed_again => self.failed.map(|at| at + FAILURE_LASTS),
                    _ => self.failed.map(|at| at + FIRST_FAILURE_LASTS),
                };
                self.outdated || stands_until.is_none_or(|until| now >= until)
            }
        }
    }

    /// Returns whether to ask this neighbour, and counts on its being asked.
    pub fn enlist(&mut self, now: Tick, audience: Realm, link: LinkId) -> bool {
        if !self.wants_witness(now, audience) {
            return false;
        }
        self.outdated &= self.test.is_some();
        let test = self.test.get_or_insert(Test { started: now, asked: ArrayVec::new() });
        !test.asked.contains(&link) && test.asked.try_push(link).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PUBLIC: &str = "203.0.113.9";

    fn at(seconds: u64) -> Tick {
        Tick::ZERO + Duration::from_secs(seconds)
    }

    fn enlisted(evidence: &mut Evidence, now: Tick) -> usize {
        (0..10).filter(|&slot| evidence.enlist(now, Realm::INTERNET, LinkId::new(0, slot, 0))).count()
    }

    #[test]
    fn only_a_call_from_the_realm_of_our_neighbours_counts() {
        let mut evidence = Evidence::default();
        for from in ["127.0.0.1", "192.168.1.7", "2001:db8::1"] {
            evidence.on_proof(at(1), from.parse().unwrap());
        }
        assert_eq!(evidence.access(Realm::INTERNET), Access::Unknown);
        assert_eq!(evidence.access(Realm::of("10.0.0.1".parse().unwrap()).unwrap()), Access::Open);
        evidence.on_proof(at(2), PUBLIC.parse().unwrap());
        assert_eq!(evidence.access(Realm::INTERNET), Access::Open);
    }

    #[test]
    fn a_verdict_stands_until_a_later_test_or_call_overturns_it() {
        let mut evidence = Evidence::default();
        evidence.on_proof(at(0), PUBLIC.parse().unwrap());
        assert_eq!([599, 600, 601].map(|now| enlisted(&mut evidence, at(now))), [0, WITNESSES, 0]);
        for (now, expected) in [(629, Access::Open), (630, Access::Firewalled)] {
            evidence.end_test_if_due(at(now), Realm::INTERNET);
            assert_eq!(evidence.access(Realm::INTERNET), expected);
        }
        assert_eq!([664, 665].map(|now| enlisted(&mut evidence, at(now))), [0, WITNESSES]);
        evidence.end_test_if_due(at(695), Realm::INTERNET);
        assert_eq!([844, 845].map(|now| enlisted(&mut evidence, at(now))), [0, WITNESSES]);
        evidence.on_proof(at(846), PUBLIC.parse().unwrap());
        evidence.end_test_if_due(at(875), Realm::INTERNET);
        assert_eq!(evidence.access(Realm::INTERNET), Access::Open);

        evidence.doubt();
        assert_eq!(enlisted(&mut evidence, at(876)), WITNESSES);
    }
}
