//! Whether this servent can be reached, as all its workers and transfers see it.

mod evidence;

use std::net::{IpAddr, SocketAddr, SocketAddrV4};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use arrayvec::ArrayVec;
use parking_lot::Mutex;

pub use self::evidence::Access;
use self::evidence::{Evidence, Realm};
use super::scope::scope;
use crate::base::link_id::LinkId;
use crate::base::rations::ByAddress;
use crate::base::secret::Secret;
use crate::base::tick::Tick;
use crate::wire::Guid;
use crate::wire::datagram::{LEAST_PORT, with_return_address};

/// For this long after we have written to an address, a NAT may let its datagrams in.
const NAT_MEMORY: Duration = Duration::from_secs(180);

/// The verdicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reachable {
    pub tcp: Access,
    pub udp: Access,
    /// They come from tests, and not from the settings.
    pub tested: bool,
    /// Behind a router, we know no address of ours that our neighbours could call.
    pub lacks_address: bool,
}

impl Reachable {
    /// Whether a call to the address that we give is known to fail.
    pub fn is_out_of_reach(self) -> bool {
        self.tcp == Access::Firewalled || self.lacks_address
    }
}

#[derive(Debug)]
struct State {
    /// The most important realm among our neighbours: the one that should be able to reach us.
    audience: Realm,
    tcp: Evidence,
    udp: Evidence,
    /// The GUIDs of the pings that we have asked for, and of whom, oldest first.
    awaited: ArrayVec<(Guid, LinkId), 4>,
    /// Until when a datagram from each address proves nothing.
    written_to: ByAddress<Tick>,
    /// Our end of the latest link to each realm.
    locals: ArrayVec<(Realm, SocketAddr), 8>,
    /// Our address for the audience, and the verdicts, as of the last review.
    address: Option<SocketAddr>,
    verdicts: Reachable,
}

#[derive(Debug)]
pub struct Reachability {
    /// What the settings say, if they leave nothing to find out.
    told: Option<Access>,
    has_udp: bool,
    /// The overlay is never locked while this is.
    state: Mutex<State>,
    /// Copies of the verdicts, so that answering a query takes no lock.
    needs_push: AtomicBool,
    udp_open: AtomicBool,
    /// An endpoint's [`LinkId`], or that of [`LinkId::LOCAL`] for none.
    return_address: AtomicU64,
}

impl Reachability {
    pub fn new(told: Option<Access>, has_udp: bool, secret: Secret) -> Reachability {
        let tcp = told.unwrap_or(Access::Unknown);
        let udp = if has_udp { tcp } else { Access::Off };
        Reachability {
            told,
            has_udp,
            needs_push: AtomicBool::new(tcp != Access::Open),
            udp_open: AtomicBool::new(udp == Access::Open),
            return_address: AtomicU64::new(LinkId::LOCAL.to_bits()),
            state: Mutex::new(State {
                audience: Realm::INTERNET,
                tcp: Evidence::default(),
                udp: Evidence::default(),
                awaited: ArrayVec::new(),
                written_to: ByAddress::new(secret),
                locals: ArrayVec::new(),
                address: None,
                verdicts: Reachable { tcp, udp, tested: told.is_none(), lacks_address: false },
            }),
        }
    }

    pub fn verdicts(&self) -> Reachable {
        self.state.lock().verdicts
    }

    /// True until an outside call has come, and we know the address that it came to.
    #[inline]
    pub fn needs_push(&self) -> bool {
        self.needs_push.load(Ordering::Relaxed)
    }

    pub fn is_udp_open(&self) -> bool {
        self.udp_open.load(Ordering::Relaxed)
    }

    /// Where offers of hits reach us. Hits depend on it, so it takes a proof whatever the settings say.
    #[inline]
    pub fn return_address(&self) -> Option<SocketAddrV4> {
        LinkId::from_bits(self.return_address.load(Ordering::Relaxed)).endpoint()
    }

    /// The GUID to use for a search of our own, so that it can ask for out-of-band hits.
    pub fn stamp(&self, guid: Guid) -> Guid {
        self.return_address().map_or(guid, |addr| with_return_address(guid, addr))
    }

    /// Has both protocols tested again soon, because a router or an address has changed.
    pub fn doubt(&self) {
        let mut state = self.state.lock();
        state.tcp.doubt();
        state.udp.doubt();
    }

    /// A datagram has left our port.
    pub fn on_sent(&self, now: Tick, to: IpAddr) {
        if self.told.is_none() {
            *self.state.lock().written_to.slot(to) = now + NAT_MEMORY;
        }
    }

    /// Somebody has called. Any call counts, since a connect-back may never get to say what it is.
    pub fn on_call(&self, now: Tick, peer: SocketAddr, local: SocketAddr) {
        let is_from_here = peer.ip() == local.ip() && !peer.ip().is_loopback();
        if !is_from_here && self.told.is_none() {
            self.state.lock().tcp.on_proof(now, peer.ip());
        }
    }

    pub fn on_linked(&self, peer: SocketAddr, local: SocketAddr) {
        if let Some(realm) = Realm::of(peer.ip()) {
            let locals = &mut self.state.lock().locals;
            locals.retain(|&mut (known, _)| known != realm);
            locals.push((realm, local));
        }
    }

    /// Returns whether this is a ping that we asked for.
    pub fn on_ping(&self, now: Tick, from: SocketAddr, guid: Guid) -> bool {
        let mut state = self.state.lock();
        let Some(at) = state.awaited.iter().position(|&(awaited, _)| awaited == guid) else { return false };
        if self.is_stranger(&mut state, now, from.ip()) {
            state.awaited.remove(at);
            state.udp.on_proof(now, from.ip());
        } else {
            let (_, witness) = state.awaited[at];
            state.udp.excuse(witness);
        }
        true
    }

    fn is_stranger(&self, state: &mut State, now: Tick, ip: IpAddr) -> bool {
        self.told.is_some() || now >= *state.written_to.slot(ip)
    }

    fn tests_udp(&self) -> bool {
        self.has_udp && self.told != Some(Access::Firewalled)
    }

    pub fn wants_witness(&self, now: Tick) -> bool {
        let state = self.state.lock();
        (self.told.is_none() && state.tcp.wants_witness(now, state.audience))
            || (self.tests_udp() && state.udp.wants_witness(now, state.audience))
    }

    /// Returns whether to ask the neighbour at `ip` for a call.
    pub fn enlist_caller(&self, now: Tick, link: LinkId, ip: IpAddr) -> bool {
        let State { tcp, audience, .. } = &mut *self.state.lock();
        self.told.is_none() && audience.is_covered_by(ip) && tcp.enlist(now, *audience, link)
    }

    /// Returns whether to ask the neighbour at `ip` for a ping with this GUID.
    pub fn enlist_pinger(&self, now: Tick, link: LinkId, ip: IpAddr, guid: Guid) -> bool {
        let state = &mut *self.state.lock();
        let is_fit = self.tests_udp() && state.audience.is_covered_by(ip) && self.is_stranger(state, now, ip);
        let enlisted = is_fit && state.udp.enlist(now, state.audience, link);
        if enlisted {
            if state.awaited.is_full() {
                state.awaited.remove(0);
            }
            state.awaited.push((guid, link));
        }
        enlisted
    }

    /// Our end of the latest link to an address of this kind.
    pub fn local_towards(&self, ip: IpAddr) -> Option<SocketAddr> {
        self.local_for(Realm::of(ip)?)
    }

    /// The least private of our ends in one family. Only a link shows which address "any" stands for.
    pub fn local_in_family(&self, ipv4: bool) -> Option<IpAddr> {
        let locals = &self.state.lock().locals;
        locals
            .iter()
            .map(|(_, local)| local.ip())
            .filter(|ip| ip.is_ipv4() == ipv4)
            .max_by_key(|&ip| scope(ip))
    }

    fn local_for(&self, realm: Realm) -> Option<SocketAddr> {
        self.state.lock().locals.iter().find(|&&(known, _)| known == realm).map(|&(_, local)| local)
    }

    /// Notes whom we are linked to. Returns our end of a link to those who should be able to reach us.
    pub fn choose_audience(&self, neighbours: impl Iterator<Item = IpAddr>) -> Option<SocketAddr> {
        let most_important = neighbours.filter_map(Realm::of).max();
        let audience = most_important.unwrap_or_else(|| self.state.lock().audience);
        self.state.lock().audience = audience;
        self.local_for(audience)
    }

    /// Draws the verdicts from the evidence. `address` is the one that we give our audience, and
    /// `is_settled` says that no neighbour may know us by another.
    pub fn review(&self, now: Tick, address: Option<SocketAddr>, is_settled: bool) {
        let state = &mut *self.state.lock();
        let audience = state.audience;
        if std::mem::replace(&mut state.address, address).is_some_and(|old| Some(old) != address) {
            state.tcp.doubt();
            state.udp.doubt();
        }
        state.tcp.end_test_if_due(now, audience);
        state.udp.end_test_if_due(now, audience);
        let proven = state.udp.access(audience);
        let tcp = self.told.unwrap_or(state.tcp.access(audience));
        let udp = if self.has_udp { self.told.unwrap_or(proven) } else { Access::Off };
        for (protocol, old, new) in [("TCP", state.verdicts.tcp, tcp), ("UDP", state.verdicts.udp, udp)] {
            if old != new {
                log::info!("our {protocol} port is {}", new.label());
            }
        }
        let lacks_address =
            self.told.is_none() && address.is_some_and(|addr| !audience.is_covered_by(addr.ip()));
        state.verdicts = Reachable { tcp, udp, lacks_address, ..state.verdicts };
        self.needs_push.store(tcp != Access::Open || lacks_address, Ordering::Relaxed);
        self.udp_open.store(udp == Access::Open && !lacks_address, Ordering::Relaxed);

        let usable = address.filter(|addr| {
            proven == Access::Open
                && is_settled
                && addr.port() >= LEAST_PORT
                && audience.is_covered_by(addr.ip())
        });
        let endpoint = usable.and_then(LinkId::of_endpoint).unwrap_or(LinkId::LOCAL);
        self.return_address.store(endpoint.to_bits(), Ordering::Relaxed);
    }
}
