//! Our address, as others see it.

use std::net::IpAddr;

use arrayvec::ArrayVec;

use super::may_dial;

/// How many networks must agree. One peer, or one network, could name any address.
const QUORUM: usize = 3;

/// The latest `Remote-IP` from each of the networks that we last spoke to.
#[derive(Debug, Default)]
pub struct OwnAddress {
    votes: ArrayVec<(IpAddr, IpAddr), 16>,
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
    }

    /// The address of one family that most networks agree on, if enough do.
    pub fn agreed(&self, ipv4: bool) -> Option<IpAddr> {
        let named = || self.votes.iter().map(|&(_, ip)| ip).filter(|ip| ip.is_ipv4() == ipv4);
        let tally = named().map(|ip| (named().filter(|&other| other == ip).count(), ip));
        tally.max_by_key(|&(votes, _)| votes).filter(|&(votes, _)| votes >= QUORUM).map(|(_, ip)| ip)
    }
}
