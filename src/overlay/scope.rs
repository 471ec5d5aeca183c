//! Whom we dial.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::Blocklist;

/// From the most private to the most public.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scope {
    Loopback,
    LinkLocal,
    Private,
    Public,
}

/// `None` for an address that no host has.
pub(super) fn scope(ip: IpAddr) -> Option<Scope> {
    match ip.to_canonical() {
        ip if ip.is_unspecified() || ip.is_multicast() => None,
        // In a message's IPv4 field, this says that the host has only IPv6.
        IpAddr::V4(ip) if ip.octets() == [127, 0, 0, 0] => None,
        ip if ip.is_loopback() => Some(Scope::Loopback),
        IpAddr::V4(ip) => match ip.octets() {
            [0 | 240..=255, ..] => None,
            [169, 254, ..] => Some(Scope::LinkLocal),
            // Carriers' shared space, protocol assignments and benchmarking nets are not public either.
            [100, 64..=127, ..] | [192, 0, 0, _] | [198, 18 | 19, ..] => Some(Scope::Private),
            _ => Some(if ip.is_private() { Scope::Private } else { Scope::Public }),
        },
        IpAddr::V6(ip) => match ip.segments() {
            [0xFE80..=0xFEBF, ..] => Some(Scope::LinkLocal),
            [0xFC00..=0xFDFF | 0xFEC0..=0xFEFF, ..] | [0x64, 0xFF9B, 1, ..] => Some(Scope::Private),
            // NAT64 and 6to4 lead to the IPv4 address inside.
            [0x64, 0xFF9B, .., high, low] | [0x2002, high, low, ..] => {
                let inner = Ipv4Addr::from(u32::from(high) << 16 | u32::from(low));
                scope(inner.into()).filter(|&scope| scope == Scope::Public)
            }
            [0, ..] => None,
            _ => Some(Scope::Public),
        },
    }
}

/// Whether an address that we learnt `from` a peer may be dialled: only if it is no more private
/// than that peer. A public peer therefore can't point us at our own machine or network.
pub fn may_dial(learnt: IpAddr, from: IpAddr) -> bool {
    scope(learnt).zip(scope(from)).is_some_and(|(learnt, from)| learnt >= from)
}

/// Whether it is an address on the Internet, and not of one machine or private network.
pub fn is_public(ip: IpAddr) -> bool {
    scope(ip) == Some(Scope::Public)
}

/// Whether something could be listening there.
pub fn is_host(addr: SocketAddr) -> bool {
    addr.port() != 0 && scope(addr.ip()).is_some()
}

/// The addresses that this servent dials at all.
#[derive(Clone, Debug, Default)]
pub struct Reach {
    /// A servent that listens on loopback alone dials loopback alone.
    pub loopback_only: bool,
    pub blocklist: Arc<Blocklist>,
}

impl Reach {
    /// For an address that the user gave or that we saved.
    pub fn allows(&self, addr: SocketAddr) -> bool {
        let ip = addr.ip().to_canonical();
        is_host(addr) && (!self.loopback_only || ip.is_loopback()) && !self.blocklist.contains(ip)
    }

    /// For an address learnt from the network.
    pub fn allows_learnt(&self, addr: SocketAddr, from: IpAddr) -> bool {
        may_dial(addr.ip(), from) && self.allows(addr)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    #[test]
    fn a_peer_may_name_only_addresses_at_least_as_public_as_its_own() {
        let by_scope: [&[&str]; 4] = [
            &["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1"],
            &["169.254.1.1", "fe80::1"],
            &["10.0.0.1", "172.16.0.1", "192.168.1.1", "100.64.0.1", "fd00::1", "::ffff:10.0.0.1"],
            &["203.0.113.9", "2001:db8::1", "64:ff9b::cb00:7109"],
        ];
        let ranked = || {
            by_scope.iter().enumerate().flat_map(|(rank, ips)| ips.iter().map(move |text| (rank, ip(text))))
        };
        for (learnt_rank, learnt) in ranked() {
            for (from_rank, from) in ranked() {
                assert_eq!(may_dial(learnt, from), learnt_rank >= from_rank, "{learnt} from {from}");
            }
        }
    }

    #[test]
    fn addresses_of_no_host_are_never_dialled() {
        for text in [
            "0.0.0.0",
            "0.1.2.3",
            "224.0.0.1",
            "255.255.255.255",
            "::",
            "ff02::1",
            "::7f00:1",
            "64:ff9b::a00:1",
        ] {
            assert!(!may_dial(ip(text), ip("127.0.0.1")), "{text}");
        }
        assert!(!Reach::default().allows("127.0.0.1:0".parse().unwrap()));
    }

    #[test]
    fn a_loopback_servent_dials_loopback_alone() {
        let reach = Reach { loopback_only: true, ..Reach::default() };
        assert!(reach.allows("[::1]:6346".parse().unwrap()));
        assert!(!reach.allows("203.0.113.9:6346".parse().unwrap()));
        assert!(!reach.allows_learnt("10.0.0.1:6346".parse().unwrap(), ip("127.0.0.1")));
    }
}
