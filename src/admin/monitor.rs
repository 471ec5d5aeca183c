//! From the relay's snapshots to a report.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use parking_lot::Mutex;

use super::report::{Bonchi, Dcma, FORMAT, Limit, Link, Reachability, Report, Traffic, Udp, Worker};
use crate::base::link_id::LinkId;
use crate::flow::{self, DropReason, TrafficKind};
use crate::net::{Relay, Snapshot};
use crate::node::{Config, LinkSnapshot, MAX_HANDSHAKES, Mode};
use crate::overlay::{MAX_HOSTS, Role};
use crate::share::ShareStats;
use crate::sys::process::open_files;

/// Workers keep only totals. A rate is the difference from the sample before last, so that it
/// covers two to four seconds however often it is asked for.
#[derive(Debug)]
pub struct Monitor {
    upload_slots: usize,
    max_upload: Option<u64>,
    samples: Mutex<[Sample; 2]>,
}

#[derive(Debug, Default)]
struct Sample {
    uptime: Duration,
    bytes_sent: u64,
    /// Bytes in and out.
    links: HashMap<LinkId, (u64, u64)>,
}

impl Monitor {
    pub const SAMPLE_EVERY: Duration = Duration::from_secs(2);

    pub fn new(upload_slots: usize, max_upload: Option<u64>) -> Monitor {
        Monitor { upload_slots, max_upload, samples: Mutex::default() }
    }

    pub fn sample(&self, relay: &Relay, transfers: ShareStats) {
        let now = relay.snapshot();
        let links = now.links().map(|link| (link.id, (link.received.bytes, link.flow.sent.bytes))).collect();
        let mut samples = self.samples.lock();
        samples.swap(0, 1);
        samples[1] = Sample { uptime: now.uptime, bytes_sent: bytes_sent(&now, transfers), links };
    }

    pub fn report(&self, relay: &Relay, transfers: ShareStats) -> Report {
        let (now, config) = (relay.snapshot(), relay.config());
        let (counters, tallies) = (now.counters(), now.tallies());
        let [before, _] = &*self.samples.lock();
        let mut links: Vec<_> = now.links().map(|link| describe(link, now.uptime, before)).collect();
        links.sort_by_key(|link| link.address);

        let traffic = |&kind: &TrafficKind| {
            (kind.label().into(), both_ways(counters.received(kind), counters.sent(kind)))
        };
        let drops = |&reason: &DropReason| (reason.label().into(), counters.dropped(reason));
        let roles = [Role::Ultrapeer, Role::Plain, Role::Leaf]
            .map(|role| (role.label().into(), count(&now, role) as u64));
        let workers = now.workers.iter();
        let port = relay.local_addrs().first().map_or(0, |&local| relay.advertised_addr(local).port());
        Report {
            format: FORMAT,
            version: env!("CARGO_PKG_VERSION").into(),
            mode: if config.mode == Mode::Leaf { Role::Leaf } else { Role::Ultrapeer }.label().into(),
            servent_id: relay.servent_id().to_string(),
            listen: relay.local_addrs().to_vec(),
            advertised: (relay.local_addrs().iter().map(|&local| relay.advertised_addr(local)))
                .find(|addr| !addr.ip().is_unspecified()),
            port_mapping: Default::default(),
            dht: None,
            reachability: Reachability::new(&now, port),
            udp: Udp::new(&now),
            uptime_seconds: now.uptime.as_secs_f64(),
            traffic: TrafficKind::ALL.iter().map(traffic).collect(),
            wire_bytes_in: tallies.wire_bytes_received,
            wire_bytes_out: tallies.wire_bytes_sent,
            drops: DropReason::ALL.iter().map(drops).collect(),
            roles: roles.into(),
            links_opened: tallies.links_opened,
            links_refused: tallies.links_refused,
            blocklist_entries: relay.blocklist().len(),
            route_age_seconds: now.shared.routes.age.as_secs_f64(),
            bonchi: Bonchi {
                copies_saved: tallies.bonchi_withheld,
                stops: tallies.bonchi_stops,
                resets: tallies.bonchi_resets,
                pulls: tallies.bonchi_pulls,
            },
            dcma: Dcma { rounds: tallies.dcma_rounds, links_dropped: tallies.dcma_drops },
            transfers,
            limits: self.limits(config, &now, before, transfers),
            workers: workers
                .map(|w| Worker { links: w.node.links.len(), busy_seconds: w.busy.as_secs_f64() })
                .collect(),
            links,
        }
    }

    fn limits(
        &self,
        config: &Config,
        now: &Snapshot,
        before: &Sample,
        transfers: ShareStats,
    ) -> BTreeMap<String, Limit> {
        let handshakes = now.workers.iter().map(|worker| worker.node.handshakes).sum();
        let counted = [
            ("peers", count(now, Role::Ultrapeer) + count(now, Role::Plain), config.limits().peers),
            ("leaves", count(now, Role::Leaf), config.limits().leaves),
            ("handshakes", handshakes, MAX_HANDSHAKES * now.workers.len()),
            ("memory_bytes", now.shared.memory_used, config.memory),
            ("routes", now.shared.routes.used, now.shared.routes.capacity),
            ("known_hosts", now.shared.known_hosts, MAX_HOSTS),
            ("upload_slots", transfers.active_uploads as usize, self.upload_slots),
        ];
        let sending =
            rate(bytes_sent(now, transfers), before.bytes_sent, now.uptime.saturating_sub(before.uptime));
        (counted.into_iter().map(|(name, used, limit)| (name, used as u64, limit as u64)))
            .chain(self.max_upload.map(|limit| ("upload_bytes_per_second", sending, limit)))
            .chain(open_files().map(|(used, limit)| ("open_files", used, limit)))
            .map(|(name, used, limit)| (name.into(), Limit { used, limit }))
            .collect()
    }
}

fn describe(link: &LinkSnapshot, uptime: Duration, before: &Sample) -> Link {
    let (period, (received, sent)) = match before.links.get(&link.id) {
        Some(&bytes) => (uptime.saturating_sub(before.uptime), bytes),
        None => (link.age, (0, 0)),
    };
    Link {
        address: link.addr,
        listens: link.listens,
        agent: link.agent.clone(),
        role: link.role.label().into(),
        inbound: link.inbound,
        worker: link.id.worker(),
        age_seconds: link.age.as_secs_f64(),
        compressed: link.compressed,
        tls: link.tls,
        bonchi_rules: link.bonchi_rules,
        table_slots: link.table_slots,
        traffic: both_ways(link.received, link.flow.sent),
        bytes_in_per_second: rate(link.received.bytes, received, period),
        bytes_out_per_second: rate(link.flow.sent.bytes, sent, period),
        window_bytes: link.flow.window as u64,
        round_trip_ms: link.flow.rtt.map(|rtt| rtt.as_micros() as f64 / 1000.0),
        acknowledges: link.flow.acknowledges,
        queued_bytes: link.flow.queued_bytes as u64,
        congested: link.flow.congested,
        drops: link.flow.shed,
        drops_in: link.dropped,
        duplicate_share: link.duplicates as f64 / link.queries.max(1) as f64,
    }
}

fn both_ways(received: flow::Traffic, sent: flow::Traffic) -> Traffic {
    Traffic {
        messages_in: received.messages,
        messages_out: sent.messages,
        bytes_in: received.bytes,
        bytes_out: sent.bytes,
    }
}

/// Over a second at least, or a new link's first bytes would look like a torrent.
fn rate(total: u64, earlier: u64, period: Duration) -> u64 {
    (total.saturating_sub(earlier) as f64 / period.as_secs_f64().max(1.0)) as u64
}

fn count(snapshot: &Snapshot, role: Role) -> usize {
    snapshot.links().filter(|link| link.role == role).count()
}

fn bytes_sent(snapshot: &Snapshot, transfers: ShareStats) -> u64 {
    snapshot.tallies().wire_bytes_sent + transfers.uploaded_bytes
}
