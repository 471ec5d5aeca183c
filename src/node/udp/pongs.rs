//! Answering pings, which makes every servent a host cache.

use std::net::SocketAddr;
use std::sync::Arc;

use arrayvec::ArrayVec;

use super::Datagram;
use super::guess_server::{Keys, own_pong};
use super::outlet::{Outlet, Purpose};
use crate::base::bucket::Allowance;
use crate::base::rations::Rations;
use crate::base::tick::Tick;
use crate::catalog::Catalog;
use crate::flow::DropReason;
use crate::node::links::{Handled, Links};
use crate::node::shared::Shared;
use crate::overlay::may_dial;
use crate::wire::datagram::{MAX_HOSTS, UdpPing};
use crate::wire::{Header, Kind};

/// For each address: pongs of any kind, and those that list hosts.
const PONGS: Allowance = Allowance { per_second: 0.1, burst: 8.0 };
const LISTS: Allowance = Allowance { per_second: 1.0 / 60.0, burst: 1.0 };

#[derive(Debug)]
pub(super) struct Pongs {
    shared: Arc<Shared>,
    keys: Keys,
    pongs: Rations,
    lists: Rations,
}

impl Pongs {
    pub fn new(shared: &Arc<Shared>) -> Pongs {
        let secret = shared.setup.secret("pongs");
        Pongs {
            shared: shared.clone(),
            keys: Keys::new(&shared.setup),
            pongs: Rations::new(secret, PONGS),
            lists: Rations::new(secret, LISTS),
        }
    }

    pub fn on_ping(
        &mut self,
        links: &mut Links,
        outlet: &mut Outlet,
        catalog: &Catalog,
        Datagram { from, frame }: Datagram<'_>,
    ) -> Handled {
        let (now, ping) = (links.now(), UdpPing::parse(frame.payload())?);
        if !self.pongs.try_spend(now, from.ip(), 1.0) {
            return Err(DropReason::RateLimited);
        }
        let mut pong = own_pong(&self.shared, catalog, from);
        pong.seen_as = ping.address.then_some(from);
        pong.key = self.keys.issue(now, from).filter(|_| ping.key && self.shared.config.is_ultrapeer());
        if ping.hosts || ping.servers {
            if self.lists.try_spend(now, from.ip(), 1.0) {
                pong.hosts = match ping.key || ping.servers {
                    true => self.shared.guess_servers.lock().to_tell(from),
                    false => self.ultrapeers(now, from),
                };
            } else if !ping.key && !ping.address {
                return Err(DropReason::RateLimited);
            }
        }
        let header = Header::new(frame.header().guid, Kind::PONG, 1);
        outlet.send(links, Purpose::Unproven, from, header, |out| pong.write(out))
    }

    /// Our ultrapeers, and then other hosts, but none more private than the asker.
    fn ultrapeers(&self, now: Tick, asker: SocketAddr) -> ArrayVec<SocketAddr, MAX_HOSTS> {
        let overlay = self.shared.overlay.lock();
        let linked = overlay.roster.peers().filter_map(|peer| peer.listens);
        let hosts = linked.chain(overlay.dialler.spare_hosts(now, &overlay.roster));
        let is_tellable =
            |&addr: &SocketAddr| addr.is_ipv4() && addr != asker && may_dial(addr.ip(), asker.ip());
        hosts.filter(is_tellable).take(MAX_HOSTS).collect()
    }
}
