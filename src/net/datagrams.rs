//! What a relay's users can do by UDP, and know of whether it can be reached.

use std::net::SocketAddr;

use crossbeam_channel::Receiver;

use super::inbox::Command;
use super::{DhtDatagram, Relay};
use crate::node::{Holdings, Reachable};
use crate::wire::Push;
use crate::wire::transfer::Firewalled;

impl Relay {
    /// Whether UDP is on, and its port could be had.
    pub fn has_udp(&self) -> bool {
        self.hub().udp.is_open()
    }

    /// The DHT's datagrams, for one thread to take.
    pub fn dht_datagrams(&self) -> &Receiver<DhtDatagram> {
        self.hub().udp.for_dht()
    }

    /// Sends from the Gnutella port without blocking, and returns whether the datagram left. The
    /// caller checks an address that it has learnt with [`Relay::may_call`].
    pub fn send_datagram(&self, to: SocketAddr, bytes: &[u8]) -> bool {
        let hub = self.hub();
        hub.shared.reachability.on_sent(hub.now(), to.ip());
        self.may_reach(to) && hub.udp.send(to, bytes)
    }

    /// Like [`Relay::push`], and sends it by UDP to `hosts` too: the servent itself and its push
    /// proxies. The caller checks them with [`Relay::may_call`].
    pub fn push_through(&self, push: Push, hosts: &[SocketAddr]) {
        self.hub().inboxes[0].command(Command::Push(push, hosts.to_vec()));
    }

    pub fn reachable(&self) -> Reachable {
        self.hub().shared.reachability.verdicts()
    }

    /// Whether our hits ask for a push, as they do until an outside call has come.
    pub fn needs_push(&self) -> bool {
        self.hub().shared.reachability.needs_push()
    }

    /// How others can push us, while our hits ask for that.
    pub fn as_firewalled(&self) -> Option<Firewalled> {
        self.needs_push().then(|| {
            let proxies = self.hub().shared.push_proxies().into_iter().map(SocketAddr::V4).collect();
            Firewalled { servent: self.servent_id(), host: None, proxies }
        })
    }

    /// A router now forwards this address to us.
    pub(crate) fn on_port_mapped(&self, outside: SocketAddr) {
        self.hub().shared.on_port_mapped(outside.ip());
    }

    /// Has HEAD pings answered from what the uploads know, and not from the catalog alone. Only the
    /// first call counts.
    pub fn set_holdings(&self, holdings: impl Holdings + 'static) {
        self.hub().shared.holdings.get_or_init(|| Box::new(holdings));
    }
}
