//! Copies of the workers' state.

use std::time::Duration;

use crate::flow::Counters;
use crate::node::{LinkSnapshot, NodeSnapshot, SharedSnapshot, Tallies};

#[derive(Clone, Debug)]
pub struct WorkerSnapshot {
    /// The CPU time that its thread has used.
    pub busy: Duration,
    pub node: NodeSnapshot,
}

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub uptime: Duration,
    pub shared: SharedSnapshot,
    /// Empty once the relay has stopped.
    pub workers: Vec<WorkerSnapshot>,
}

impl Snapshot {
    pub fn links(&self) -> impl Iterator<Item = &LinkSnapshot> {
        self.workers.iter().flat_map(|worker| &worker.node.links)
    }

    pub fn counters(&self) -> Counters {
        let mut sum = Counters::default();
        self.workers.iter().for_each(|worker| sum += &worker.node.counters);
        sum
    }

    pub fn tallies(&self) -> Tallies {
        let mut sum = Tallies::default();
        self.workers.iter().for_each(|worker| sum += worker.node.tallies);
        sum
    }
}
