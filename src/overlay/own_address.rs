//! Our address, as others see it.

use std::net::IpAddr;

use arrayvec::ArrayVec;

use super::{is_public, may_dial};

/// How many networks must agree. One peer, or one network, could name any address.
const QUORUM: usize = 3;

/// The latest `Remote-IP` from each of the networks that we last spoke to.
#[derive(Debug, Default)]
pub struct OwnAddress {
    votes: ArrayVec<(IpAddr, IpAddr), 16>,
    /// For IPv6 and for IPv4.
    agreed: [Option<IpAddr>; 2],
}

fn network(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(ip) => IpAddr::V4((ip.to_bits() >> 16 << 16).into()),
        IpAddr::V6(ip) => IpAddr::V6((ip.to_bits() >> 96 << 96).into()),
    }
}

impl OwnAddress {
    pub fn vote(&mut self, voter: IpAddr, seen_as: IpAddr) {
        if voter.is_ipv4() != seen_as.is_ipv4() || !may_dial(seen_as, voter) {
            return;
        }
        self.votes.retain(|&mut (earlier, _)| earlier != network(voter));
        if self.votes.is_full() {
            self.votes.remove(0);
        }
        self.votes.push((network(voter), seen_as));

        let support = |ip| self.votes.iter().filter(|&&(_, named)| named == ip).count();
        let agreed = &mut self.agreed[usize::from(seen_as.is_ipv4())];
        if support(seen_as) >= QUORUM && agreed.is_none_or(|held| support(seen_as) > support(held)) {
            *agreed = Some(seen_as);
        }
    }

    /// The router has named its outside address, which stands like one that was agreed on.
    pub fn on_mapped(&mut self, outside: IpAddr) {
        if is_public(outside) {
            self.agreed[usize::from(outside.is_ipv4())] = Some(outside);
        }
    }

    /// The address of one family that enough networks have agreed on. It stands until more of them
    /// agree on another, so that one dissenter can't unsettle it.
    pub fn agreed(&self, ipv4: bool) -> Option<IpAddr> {
        self.agreed[usize::from(ipv4)]
    }
}
