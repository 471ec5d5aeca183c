//! The graphs that a simulated network starts from.

use std::collections::BTreeSet;

use argh::FromArgValue;
use fastrand::Rng;
use serde::Serialize;

/// The share of a ring's links that a small world moves elsewhere.
const REWIRED: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromArgValue, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Topology {
    /// Each node is linked to its nearest on both sides and, for an odd degree, to its opposite.
    Ring,
    /// A ring on which each node is linked to those 1, 3, 7, 15 and so on places away.
    Chords,
    /// All nodes have the same degree.
    Random,
    /// Watts and Strogatz: a ring with some links moved.
    #[argh(name = "small-world")]
    SmallWorld,
    /// Barabási and Albert: newcomers prefer well-linked nodes.
    #[argh(name = "power-law")]
    PowerLaw,
    Mesh,
    /// Two rings that one link joins.
    Bridged,
}

impl Topology {
    /// A connected graph. `degree` is at least 2, and less than `nodes`.
    pub fn build(self, nodes: usize, degree: usize, rng: &mut Rng) -> Graph {
        let mut graph = Graph::empty(nodes);
        match self {
            Topology::Mesh => graph.add_ring(0..nodes, nodes - 1),
            Topology::PowerLaw => graph.grow(degree / 2, rng),
            Topology::Ring => graph.add_ring(0..nodes, degree),
            Topology::Chords => {
                let chords = (1..usize::BITS).map(|power| (1 << power) - 1).take(degree / 2);
                for chord in chords.take_while(|&chord| chord < nodes) {
                    (0..nodes).for_each(|node| graph.link(node, (node + chord) % nodes));
                }
            }
            Topology::Random | Topology::SmallWorld => {
                graph.add_ring(0..nodes, degree);
                let swaps_per_link = if self == Topology::Random { 10.0 } else { REWIRED / 2.0 };
                graph.shuffle((swaps_per_link * graph.links().count() as f64) as usize, rng);
            }
            Topology::Bridged => {
                graph.add_ring(0..nodes / 2, degree);
                graph.add_ring(nodes / 2..nodes, degree);
                graph.link(0, nodes / 2);
            }
        }
        graph
    }
}

/// An undirected graph without loops or double links.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Graph {
    neighbours: Vec<BTreeSet<usize>>,
}

impl Graph {
    pub fn empty(nodes: usize) -> Graph {
        Graph { neighbours: vec![BTreeSet::new(); nodes] }
    }

    pub fn of(nodes: usize, links: impl IntoIterator<Item = (usize, usize)>) -> Graph {
        let mut graph = Graph::empty(nodes);
        links.into_iter().for_each(|(a, b)| graph.link(a, b));
        graph
    }

    pub fn nodes(&self) -> usize {
        self.neighbours.len()
    }

    pub fn degree(&self, node: usize) -> usize {
        self.neighbours[node].len()
    }

    pub fn mean_degree(&self) -> f64 {
        2.0 * self.links().count() as f64 / self.nodes() as f64
    }

    pub fn neighbours(&self, node: usize) -> impl Iterator<Item = usize> {
        self.neighbours[node].iter().copied()
    }

    /// Each link once, the lower end first.
    pub fn links(&self) -> impl Iterator<Item = (usize, usize)> {
        self.neighbours.iter().enumerate().flat_map(|(a, ends)| ends.range(a..).map(move |&b| (a, b)))
    }

    pub fn link(&mut self, a: usize, b: usize) {
        if a != b {
            self.neighbours[a].insert(b);
            self.neighbours[b].insert(a);
        }
    }

    pub fn is_connected(&self) -> bool {
        let mut seen = vec![false; self.nodes()];
        let mut frontier = vec![0];
        while let Some(node) = frontier.pop() {
            if !std::mem::replace(&mut seen[node], true) {
                frontier.extend(&self.neighbours[node]);
            }
        }
        seen.into_iter().all(|seen| seen)
    }

    fn unlink(&mut self, a: usize, b: usize) {
        self.neighbours[a].remove(&b);
        self.neighbours[b].remove(&a);
    }

    fn add_ring(&mut self, members: std::ops::Range<usize>, degree: usize) {
        let (first, count) = (members.start, members.len());
        for at in 0..count {
            (1..=degree / 2).for_each(|step| self.link(first + at, first + (at + step) % count));
            if degree % 2 == 1 && at < count / 2 {
                self.link(first + at, first + at + count / 2);
            }
        }
    }

    /// Swaps the ends of random pairs of links, which keeps every degree, until the graph is
    /// mixed and connected.
    fn shuffle(&mut self, swaps: usize, rng: &mut Rng) {
        let mut links: Vec<_> = self.links().collect();
        for swap in 0.. {
            if swap >= swaps && self.is_connected() {
                return;
            }
            let (i, j) = (rng.usize(..links.len()), rng.usize(..links.len()));
            let (a, b) = links[i];
            let (c, d) = if rng.bool() { links[j] } else { (links[j].1, links[j].0) };
            if a != c && b != d && !self.neighbours[a].contains(&c) && !self.neighbours[b].contains(&d) {
                self.unlink(a, b);
                self.unlink(c, d);
                self.link(a, c);
                self.link(b, d);
                (links[i], links[j]) = ((a, c), (b, d));
            }
        }
    }

    fn grow(&mut self, links_per_node: usize, rng: &mut Rng) {
        self.add_ring(0..links_per_node + 1, links_per_node);
        let mut ends: Vec<_> = self.links().flat_map(<[usize; 2]>::from).collect();
        for node in links_per_node + 1..self.nodes() {
            while self.degree(node) < links_per_node {
                self.link(node, ends[rng.usize(..ends.len())]);
            }
            ends.extend(self.neighbours[node].iter().flat_map(|&other| [node, other]));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn degrees(topology: Topology, nodes: usize, degree: usize) -> BTreeSet<usize> {
        let graph = topology.build(nodes, degree, &mut Rng::with_seed(1));
        assert!(graph.is_connected(), "{topology:?}");
        (0..nodes).map(|node| graph.degree(node)).collect()
    }

    #[test]
    fn graphs_are_connected_and_have_the_degree_asked_for() {
        for topology in [Topology::Ring, Topology::Random, Topology::SmallWorld] {
            for degree in [2, 3, 6] {
                assert_eq!(degrees(topology, 100, degree), [degree].into());
            }
        }
        assert_eq!(degrees(Topology::Mesh, 10, 2), [9].into());
        assert_eq!(degrees(Topology::Bridged, 20, 4), [4, 5].into());
    }

    #[test]
    fn a_power_law_has_hubs() {
        let degrees = degrees(Topology::PowerLaw, 1000, 6);
        assert!(degrees.first() == Some(&3) && degrees.last() > Some(&50), "{degrees:?}");
    }
}
