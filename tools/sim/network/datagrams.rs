//! Datagrams between nodes, and the routers that keep some of them out.

use std::collections::{BTreeMap, BTreeSet};

use super::{Due, Network};
use crate::host::{address, node_at};

#[derive(Default)]
pub struct Datagrams {
    /// The share that is lost on the way.
    pub loss: f64,
    /// The nodes behind a NAT, each with the nodes that it has written to. Only their datagrams get
    /// in, and no call does.
    pub behind_nat: BTreeMap<usize, BTreeSet<usize>>,
    /// By their numbers: from which node, to which, and what.
    under_way: BTreeMap<u32, (usize, usize, Vec<u8>)>,
    sent: u32,
}

impl Network {
    pub(super) fn send_datagrams(&mut self, from: usize) {
        let (now, machine, datagrams) = (self.now(), &mut self.machines[from], &mut self.datagrams);
        while let Some((addr, bytes)) = machine.node.as_mut().and_then(|node| node.poll_datagram()) {
            let departure = machine.line.carry(now, bytes.len());
            let Some(to) = node_at(addr).filter(|&to| to < self.setup.nodes) else { continue };
            datagrams.behind_nat.entry(from).and_modify(|written_to| written_to.extend([to]));
            if self.rng.f64() >= datagrams.loss {
                datagrams.sent += 1;
                datagrams.under_way.insert(datagrams.sent, (from, to, bytes.to_vec()));
                self.agenda
                    .schedule(departure + self.setup.delay_between(from, to), Due::Datagram(datagrams.sent));
            }
        }
    }

    pub(super) fn deliver_datagram(&mut self, number: u32) {
        let now = self.now();
        let (from, to, bytes) = self.datagrams.under_way.remove(&number).expect("it was scheduled");
        if self.datagrams.behind_nat.get(&to).is_none_or(|written_to| written_to.contains(&from)) {
            self.machines[to].line.carry(now, bytes.len());
            self.with_node(to, |node| node.handle_datagram(now, address(from), &bytes));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use filbert::flow::TrafficKind;
    use filbert::node::{Node, Style, Tallies};
    use filbert::overlay::Access;

    use super::*;
    use crate::host::Host;
    use crate::setup::Setup;
    use crate::topology::Graph;

    const NODES: usize = 12;

    /// A ring, in which node 0 calls both its neighbours, and `sharer` has a file.
    fn ring(sharer: usize, datagrams: Datagrams) -> Network {
        let setup = Setup { nodes: NODES, ..Setup::default() };
        let graph = Graph::of(NODES, (0..NODES).map(|node| (node, (node + 1) % NODES)));
        let host = |node| {
            let files = if node == sharer { vec!["harbour dawn.ogg".into()] } else { Vec::new() };
            let mut host = Host { files, ..Host::new(&setup) };
            // It pings for hosts, and so hears of GUESS servers, but has no room for more links.
            host.config.degree = 2;
            host.config.max_peers = 2;
            host
        };
        let mut network = Network::with_datagrams(&setup, &graph, host, datagrams);
        network.run_for(Duration::from_secs(250));
        network
    }

    fn node(network: &Network, at: usize) -> &Node {
        network.machines[at].node.as_ref().unwrap()
    }

    /// Has node 0 search, and returns its tallies and how many hits all links have carried.
    fn search(network: &mut Network) -> (Tallies, u64) {
        network.search(0, "harbour", Style::Dynamic);
        network.run_for(Duration::from_secs(60));
        let on_links = (0..NODES).map(|at| node(network, at).counters().received(TrafficKind::Hit).messages);
        (*node(network, 0).tallies(), on_links.sum())
    }

    #[test]
    fn each_node_finds_out_whether_it_is_behind_a_nat() {
        let network =
            ring(0, Datagrams { behind_nat: [(0, BTreeSet::new())].into(), ..Datagrams::default() });
        let verdicts = |at| node(&network, at).shared().reachability.verdicts();
        assert_eq!([verdicts(0).tcp, verdicts(0).udp], [Access::Firewalled; 2]);
        assert!(
            (1..NODES).all(|at| verdicts(at).tcp == Access::Open && verdicts(at).udp != Access::Firewalled)
        );
        assert_eq!(node(&network, 0).shared().snapshot(network.now()).push_proxies, 2);
    }

    #[test]
    fn hits_leave_the_links_and_come_back_to_them_when_udp_fails() {
        let mut network = ring(3, Datagrams::default());
        let (tallies, on_links) = search(&mut network);
        assert_eq!((tallies.udp_hits_received, on_links), (1, 0));

        network.datagrams.loss = 1.0;
        let (tallies, on_links) = search(&mut network);
        assert_eq!((tallies.udp_hits_received, on_links), (1, 3));
    }

    #[test]
    fn guess_finds_a_file_beyond_the_reach_of_a_query() {
        let (tallies, on_links) = search(&mut ring(NODES / 2, Datagrams::default()));
        assert_eq!((tallies.udp_hits_received, tallies.claims_sent, on_links), (1, 0, 0));
    }
}
