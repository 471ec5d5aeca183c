//! The one way out for datagrams, with budgets for each address, for each network and in all.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use super::LEAST_PORT;
use crate::base::bucket::{Allowance, Bucket};
use crate::base::rations::{Rations, network};
use crate::flow::DropReason;
use crate::node::links::{Handled, Links};
use crate::node::shared::Shared;
use crate::wire::Header;
use crate::wire::datagram::MAX_DATAGRAM;

const KIB: f64 = 1024.0;
/// Bytes of messages.
const PER_ADDRESS: Allowance = Allowance { per_second: KIB, burst: 16.0 * KIB };
const PER_NETWORK: Allowance = Allowance { per_second: 4.0 * KIB, burst: 64.0 * KIB };
const ALL_UNPROVEN: Allowance = Allowance { per_second: 32.0 * KIB, burst: 64.0 * KIB };
const ALL_ARRANGED: Allowance = Allowance { per_second: 128.0 * KIB, burst: 256.0 * KIB };
/// Bytes since the driver last took all, which `--max-upload` can hold up.
const MAX_WAITING: usize = 64 * 1024;

/// The two have budgets apart, so that forged pings can't crowd out hits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It answers a datagram that anyone could have sent in that address's name.
    Unproven,
    /// It follows from a search, from a link, or from a query key.
    Arranged,
}

#[derive(Debug)]
pub(super) struct Outlet {
    shared: Arc<Shared>,
    per_address: Rations,
    per_network: Rations,
    unproven: Bucket,
    arranged: Bucket,
    /// Each with its place in `bytes`.
    waiting: VecDeque<(SocketAddr, Range<usize>)>,
    bytes: Vec<u8>,
}

impl Outlet {
    pub fn new(shared: &Arc<Shared>) -> Outlet {
        let secret = shared.setup.secret("outlet");
        Outlet {
            shared: shared.clone(),
            per_address: Rations::new(secret, PER_ADDRESS),
            per_network: Rations::new(secret, PER_NETWORK),
            unproven: Bucket::default(),
            arranged: Bucket::default(),
            waiting: VecDeque::new(),
            bytes: Vec::new(),
        }
    }

    pub fn send_message(
        &mut self,
        links: &mut Links,
        purpose: Purpose,
        to: SocketAddr,
        header: Header,
        payload: &[u8],
    ) -> Handled {
        self.send(links, purpose, to, header, |out| out.extend_from_slice(payload))
    }

    pub fn send(
        &mut self,
        links: &mut Links,
        purpose: Purpose,
        to: SocketAddr,
        header: Header,
        payload: impl FnOnce(&mut Vec<u8>),
    ) -> Handled {
        if self.waiting.is_empty() {
            self.bytes.clear();
        }
        let start = self.bytes.len();
        header.write_with(&mut self.bytes, payload);
        let len = self.bytes.len() - start;
        self.charge(links, purpose, to, len).inspect_err(|_| self.bytes.truncate(start))?;
        self.waiting.push_back((to, start..start + len));
        self.shared.reachability.on_sent(links.now(), to.ip());
        links.journal.tallies.datagrams_sent += 1;
        links.journal.tallies.datagram_bytes_sent += len as u64;
        Ok(())
    }

    /// Charges every budget, or none.
    fn charge(&mut self, links: &Links, purpose: Purpose, to: SocketAddr, len: usize) -> Handled {
        let (now, amount) = (links.now(), len as f64);
        let (in_all, allowance) = match purpose {
            Purpose::Unproven => (&mut self.unproven, ALL_UNPROVEN),
            Purpose::Arranged => (&mut self.arranged, ALL_ARRANGED),
        };
        let left = [
            in_all.left(now, allowance),
            self.per_address.left(now, to.ip()),
            self.per_network.left(now, network(to.ip())),
        ];
        if len > MAX_DATAGRAM {
            return Err(DropReason::Oversized);
        } else if self.bytes.len() > MAX_WAITING {
            return Err(DropReason::QueueFull);
        } else if left.iter().any(|&left| left < amount) {
            return Err(DropReason::RateLimited);
        } else if !self.shared.config.udp
            || to.port() < LEAST_PORT
            || !self.shared.overlay.lock().reach.allows(to)
        {
            return Err(DropReason::Blocked);
        }
        in_all.spend(amount);
        self.per_address.try_spend(now, to.ip(), amount);
        self.per_network.try_spend(now, network(to.ip()), amount);
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn poll(&mut self) -> Option<(SocketAddr, &[u8])> {
        self.waiting.pop_front().map(|(to, place)| (to, &self.bytes[place]))
    }
}
