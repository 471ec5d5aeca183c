//! Something for every address there is, in a table of fixed size.

use std::net::IpAddr;

use super::bucket::{Allowance, Bucket};
use super::secret::Secret;
use super::tick::Tick;

const SLOTS: usize = 8192;

/// Addresses whose hashes collide share a slot. Nothing is ever evicted, so forged sources can make
/// a limit stricter but never lift it.
#[derive(Debug)]
pub struct ByAddress<T> {
    secret: Secret,
    /// Empty until it is first used.
    slots: Vec<T>,
}

/// The address with only so many leading bits of an IPv4 or an IPv6 address.
fn prefix(ip: IpAddr, [v4, v6]: [u32; 2]) -> IpAddr {
    match ip {
        IpAddr::V4(ip) => IpAddr::V4((ip.to_bits() & u32::MAX << (32 - v4)).into()),
        IpAddr::V6(ip) => IpAddr::V6((ip.to_bits() & u128::MAX << (128 - v6)).into()),
    }
}

/// The /24 or /48 that an address is in.
pub fn network(ip: IpAddr) -> IpAddr {
    prefix(ip, [24, 48])
}

impl<T: Clone + Default> ByAddress<T> {
    pub fn new(secret: Secret) -> ByAddress<T> {
        ByAddress { secret, slots: Vec::new() }
    }

    /// An IPv6 host has a whole /64 to itself, so that counts as one address.
    pub fn slot(&mut self, ip: IpAddr) -> &mut T {
        self.slots.resize(SLOTS, T::default());
        &mut self.slots[self.secret.of(prefix(ip, [32, 64])) as usize % SLOTS]
    }
}

/// The same allowance for each address.
#[derive(Debug)]
pub struct Rations {
    allowance: Allowance,
    buckets: ByAddress<Bucket>,
}

impl Rations {
    pub fn new(secret: Secret, allowance: Allowance) -> Rations {
        Rations { allowance, buckets: ByAddress::new(secret) }
    }

    pub fn left(&mut self, now: Tick, ip: IpAddr) -> f64 {
        self.buckets.slot(ip).left(now, self.allowance)
    }

    pub fn try_spend(&mut self, now: Tick, ip: IpAddr, amount: f64) -> bool {
        self.buckets.slot(ip).try_spend(now, self.allowance, amount)
    }
}
