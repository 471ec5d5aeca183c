//! What happened on one class of links, apart from deliveries.

use std::time::Duration;

use serde::Serialize;

use crate::traffic::plan::Class;

#[derive(Debug, Default, Serialize)]
pub struct ClassTotals {
    pub name: &'static str,
    pub links: usize,
    /// Handshakes completed, and on how many the relay agreed to compress and to BONCHI.
    pub connections: u64,
    pub compressed: u64,
    pub bonchi: u64,
    pub closed_by_relay: u64,
    /// Read while the load ran, before and after inflating.
    pub wire_bytes: u64,
    pub plain_bytes: u64,
    /// Queries and hits that arrived in each second of the load.
    pub arrivals_by_second: Vec<u64>,
    /// Received since the load began.
    pub pings: u64,
    /// When the relay last asked for hosts, with a ping of TTL above 1, while the load ran.
    pub last_host_ping_seconds: Option<f64>,
    /// The longest wait for a pong, of links that time their own pings.
    pub slowest_pong_ms: Option<f64>,
    /// Routing tables, and patches to them, that arrived whole.
    pub tables: u64,
    /// The most bytes of queries and hits that a link had got beyond the last ping that it answered.
    pub most_unacknowledged: u64,
    /// How much the relay grew when these links joined.
    pub relay_rss_per_link: Option<u64>,
}

impl ClassTotals {
    pub fn new(class: &Class) -> ClassTotals {
        ClassTotals { name: class.name, links: class.links.len(), ..ClassTotals::default() }
    }

    pub fn note_arrivals(&mut self, elapsed: Duration, count: u64) {
        let second = elapsed.as_secs() as usize;
        if self.arrivals_by_second.len() <= second {
            self.arrivals_by_second.resize(second + 1, 0);
        }
        self.arrivals_by_second[second] += count;
    }

    pub fn note_ping(&mut self, for_hosts_at: Option<Duration>) {
        self.pings += 1;
        self.last_host_ping_seconds = for_hosts_at.map(|at| at.as_secs_f64()).or(self.last_host_ping_seconds);
    }

    pub fn note_pong_wait(&mut self, wait: Duration) {
        self.slowest_pong_ms = larger(self.slowest_pong_ms, Some(wait.as_secs_f64() * 1e3));
    }

    /// Bytes on the wire for each byte of messages.
    pub fn wire_ratio(&self) -> Option<f64> {
        (self.plain_bytes > 0).then(|| self.wire_bytes as f64 / self.plain_bytes as f64)
    }

    /// Adds the totals of another thread's links.
    pub fn absorb(&mut self, other: &ClassTotals) {
        self.connections += other.connections;
        self.compressed += other.compressed;
        self.bonchi += other.bonchi;
        self.closed_by_relay += other.closed_by_relay;
        self.wire_bytes += other.wire_bytes;
        self.plain_bytes += other.plain_bytes;
        for (second, &count) in (0..).zip(&other.arrivals_by_second) {
            self.note_arrivals(Duration::from_secs(second), count);
        }
        self.pings += other.pings;
        self.tables += other.tables;
        self.last_host_ping_seconds = larger(self.last_host_ping_seconds, other.last_host_ping_seconds);
        self.slowest_pong_ms = larger(self.slowest_pong_ms, other.slowest_pong_ms);
        self.most_unacknowledged = self.most_unacknowledged.max(other.most_unacknowledged);
    }
}

fn larger(a: Option<f64>, b: Option<f64>) -> Option<f64> {
    a.into_iter().chain(b).reduce(f64::max)
}
