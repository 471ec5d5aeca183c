//! A limit on how many peers may do something at once.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Clone, Debug)]
pub struct Gate {
    inside: Arc<Mutex<Vec<IpAddr>>>,
    total: usize,
    per_ip: usize,
}

/// A place inside a gate, given up when dropped.
#[derive(Debug)]
pub struct Pass {
    gate: Gate,
    host: IpAddr,
}

impl Gate {
    pub fn new(total: usize, per_ip: usize) -> Gate {
        Gate { inside: Arc::default(), total, per_ip }
    }

    /// Loopback has no limit per address.
    pub fn enter(&self, ip: IpAddr) -> Option<Pass> {
        self.enter_beside(0, ip)
    }

    /// The same, where `uncounted` of those inside don't count towards the total.
    pub fn enter_beside(&self, uncounted: usize, ip: IpAddr) -> Option<Pass> {
        let (host, total) = (host_of(ip), self.total.saturating_add(uncounted));
        let mut inside = self.inside.lock();
        let same = inside.iter().filter(|&&other| other == host).count();
        (inside.len() < total && (same < self.per_ip || host.is_loopback())).then(|| {
            inside.push(host);
            Pass { gate: self.clone(), host }
        })
    }
}

/// The address by which a peer is counted. One IPv6 host has a whole /64 to pick from.
pub fn host_of(ip: IpAddr) -> IpAddr {
    match ip.to_canonical() {
        IpAddr::V6(ip) if !ip.is_loopback() => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        ip => ip,
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let mut inside = self.gate.inside.lock();
        let at = inside.iter().position(|&host| host == self.host).expect("a pass is inside its gate");
        inside.swap_remove(at);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_host_cannot_take_every_place() {
        let gate = Gate::new(3, 1);
        let enter = |ip: &str| gate.enter(ip.parse().unwrap());
        let first = enter("2001:db8::1").unwrap();
        assert!(enter("2001:db8::2").is_none());
        let _local = [enter("127.0.0.1").unwrap(), enter("127.0.0.1").unwrap()];
        assert!(enter("192.0.2.1").is_none());
        drop(first);
        assert!(enter("192.0.2.1").is_some());
    }
}
