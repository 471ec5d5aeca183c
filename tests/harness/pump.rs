//! Neighbours that read at once and answer every ping, without allocating.

use bytes::BytesMut;
use filbert::base::link_id::LinkId;
use filbert::base::tick::Tick;
use filbert::node::{BATCH_CAPACITY, Lane, Node};
use filbert::wire::{Frames, Kind};

pub struct Pump {
    bytes: Vec<u8>,
    pongs: Vec<u8>,
    batch: BytesMut,
    pub queries: u64,
    pub hits: u64,
}

impl Default for Pump {
    fn default() -> Pump {
        let buffer = || Vec::with_capacity(8 << 20);
        Pump {
            bytes: buffer(),
            pongs: buffer(),
            batch: BytesMut::with_capacity(BATCH_CAPACITY),
            queries: 0,
            hits: 0,
        }
    }
}

impl Pump {
    /// Hands over all batches, and reads every link that is not `stuck` until nothing is left.
    pub fn run(&mut self, nodes: &mut [Node], now: Tick, stuck: &[LinkId]) {
        for from in 0..nodes.len() {
            for to in (0..nodes.len()).filter(|&to| to != from) {
                for lane in Lane::ALL {
                    std::mem::swap(nodes[from].outbox(to, lane), &mut self.batch);
                    let mut rest = &self.batch[..];
                    while !rest.is_empty() {
                        rest = nodes[to].handle_batch(now, rest);
                    }
                    self.batch.clear();
                }
            }
        }
        for node in nodes {
            node.handle_tick(now);
            while let Some(link) = node.poll_writable() {
                if !stuck.contains(&link) {
                    self.read(node, now, link);
                }
            }
            while node.poll_event().is_some() {}
        }
    }

    /// Reads what one link has now.
    pub fn read(&mut self, node: &mut Node, now: Tick, link: LinkId) {
        self.bytes.clear();
        self.pongs.clear();
        while let parts @ [[_, ..], ..] = node.output(link) {
            let len = parts.iter().map(|part| part.len()).sum();
            parts.into_iter().for_each(|part| self.bytes.extend_from_slice(part));
            node.handle_written(now, link, len);
        }
        for header in Frames(&self.bytes).map(|frame| frame.header()) {
            match header.kind {
                Kind::QUERY => self.queries += 1,
                Kind::HIT => self.hits += 1,
                Kind::PING if header.ttl == 1 => super::pong(&mut self.pongs, header.guid),
                _ => {}
            }
        }
        if !self.pongs.is_empty() {
            node.handle_bytes(now, link, &self.pongs);
        }
    }
}
