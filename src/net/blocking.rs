//! Changing the blocklist of a running relay.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use super::hub::Hub;
use crate::overlay::{Blocklist, Spared};

impl Hub {
    /// Links that the changed list covers close within a second.
    pub fn change_blocklist<T>(&self, change: impl FnOnce(&mut Blocklist) -> T) -> T {
        let overlay = &mut *self.shared.overlay.lock();
        let mut blocklist = Blocklist::clone(&overlay.reach.blocklist);
        let result = change(&mut blocklist);
        overlay.reach.blocklist = Arc::new(blocklist);
        overlay.dialler.hosts.retain(|addr| overlay.reach.allows(addr));
        result
    }

    /// Keeps every list from blocking `ip`, and logs the entry that would have.
    pub fn spare(&self, ip: IpAddr, why: Spared) {
        if self.shared.overlay.lock().reach.blocklist.spares(ip) {
            return;
        }
        if let Some(overruled) = self.change_blocklist(|blocklist| blocklist.spare(ip, why)) {
            log::info!("{overruled}");
        }
    }

    /// Spares the addresses that are known before the first call. Those of a peer with a name, and
    /// this machine's other ones, follow as they turn up.
    pub fn spare_known_addresses(&self) {
        let loopback = [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()];
        loopback.into_iter().for_each(|ip| self.spare(ip, Spared::ThisMachine));
        self.peers
            .lock()
            .iter()
            .filter_map(|peer| peer.address())
            .for_each(|addr| self.spare(addr.ip(), Spared::Peer));
    }
}
