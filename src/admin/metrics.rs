//! A report as Prometheus reads it. Every label is a word of ours, so no peer can add a series.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::prometheus_text;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
pub use prometheus_text::CONTENT_TYPE;

use super::report::Report;

pub fn render(report: Report) -> String {
    let (mut registry, mut text) = (Registry::with_prefix("filbert"), String::new());
    registry.register_collector(Box::new(report));
    prometheus_text::encode(&mut text, &registry).expect("a String takes any write");
    text
}

impl Collector for Report {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut out = Families(encoder);
        self.encode_traffic(&mut out)?;
        self.encode_udp(&mut out)?;
        self.encode_dht(&mut out)?;
        self.encode_resources(&mut out)?;
        self.encode_totals(&mut out)
    }
}

impl Report {
    fn encode_traffic(&self, out: &mut Families) -> fmt::Result {
        let ways = self.traffic.iter().flat_map(|(kind, traffic)| {
            let labels = |direction| [("type", kind.as_str()), ("direction", direction)];
            [
                (labels("in"), traffic.messages_in, traffic.bytes_in),
                (labels("out"), traffic.messages_out, traffic.bytes_out),
            ]
        });
        let messages = ways.clone().map(|(labels, messages, _)| (labels, messages as f64));
        out.add(Counter, "messages", "Messages received and sent.", messages)?;
        let bytes = ways.map(|(labels, _, bytes)| (labels, bytes as f64));
        out.add(Counter, "message_bytes", "Bytes of messages, before compression.", bytes)?;
        let wire = [("in", self.wire_bytes_in), ("out", self.wire_bytes_out)];
        let wire = wire.map(|(direction, bytes)| ([("direction", direction)], bytes as f64));
        out.add(Counter, "wire_bytes", "Bytes as they cross the links.", wire)?;
        let drops = self.drops.iter().map(|(reason, &count)| ([("reason", reason.as_str())], count as f64));
        out.add(Counter, "drops", "Messages, or copies of them, that went no further.", drops)
    }

    fn encode_udp(&self, out: &mut Families) -> fmt::Result {
        let (udp, reachability) = (&self.udp, &self.reachability);
        let open = [("tcp", &reachability.tcp), ("udp", &reachability.udp)];
        let open = open.map(|(protocol, access)| ([("protocol", protocol)], f64::from(access == "open")));
        out.add(Gauge, "reachable", "Whether others can reach us.", open)?;
        for (name, help, received, sent) in [
            ("datagrams", "Datagrams other than the DHT's.", udp.datagrams_in, udp.datagrams_out),
            ("datagram_bytes", "Bytes of those datagrams.", udp.bytes_in, udp.bytes_out),
            ("udp_hits", "Hits in datagrams.", udp.hits_in, udp.hits_out),
            ("guess_queries", "GUESS queries.", udp.guess_queries_in, udp.guess_queries_out),
        ] {
            let ways = [("in", received), ("out", sent)];
            out.add(Counter, name, help, ways.map(|(way, count)| ([("direction", way)], count as f64)))?;
        }
        [
            ("datagrams_refused", "Datagrams that led to nothing.", udp.refused),
            ("offers", "Offers of out-of-band hits sent.", udp.offers_sent),
            ("offers_given_up", "Offers that were not made or not claimed.", udp.offers_given_up),
            ("claims", "Claims of out-of-band hits sent.", udp.claims_sent),
            ("queries_proxied", "Leaves' queries whose hits we took out of band.", udp.queries_proxied),
        ]
        .into_iter()
        .try_for_each(|(name, help, count)| out.add(Counter, name, help, [([], count as f64)]))
    }

    fn encode_dht(&self, out: &mut Families) -> fmt::Result {
        let Some(dht) = &self.dht else { return Ok(()) };
        [
            (Gauge, "dht_contacts", "DHT nodes that answer us.", dht.contacts as u64),
            (Gauge, "dht_published", "Values of ours that the DHT holds.", dht.published as u64),
            (Counter, "dht_requests", "Requests sent to DHT nodes.", dht.requests),
            (Counter, "dht_replies", "Requests that were answered.", dht.replies),
            (Counter, "dht_timeouts", "Requests that were not answered.", dht.timeouts),
            (Counter, "dht_ignored", "DHT datagrams that answered no request.", dht.ignored),
            (Counter, "dht_searches", "Searches of the DHT for a file.", dht.searches),
            (Counter, "dht_sources_found", "Sources that those searches found.", dht.sources_found),
            (Counter, "dht_stores_accepted", "Copies of our values that nodes took.", dht.stores_accepted),
            (Counter, "dht_stores_refused", "Copies of our values that nodes refused.", dht.stores_refused),
        ]
        .into_iter()
        .try_for_each(|(kind, name, help, value)| out.add(kind, name, help, [([], value as f64)]))
    }

    fn encode_resources(&self, out: &mut Families) -> fmt::Result {
        let links = self.roles.iter().map(|(role, &count)| ([("role", role.as_str())], count as f64));
        out.add(Gauge, "links", "Links, by the neighbour's role.", links)?;

        let limits = self.limits.iter().map(|(name, limit)| ([("resource", name.as_str())], limit));
        out.add(
            Gauge,
            "limit",
            "How much of a resource may be used.",
            limits.clone().map(|(l, v)| (l, v.limit as f64)),
        )?;
        out.add(
            Gauge,
            "limit_used",
            "How much of a resource is used.",
            limits.map(|(l, v)| (l, v.used as f64)),
        )?;

        let numbers: Vec<_> = (0..self.workers.len()).map(|number| number.to_string()).collect();
        let workers = numbers.iter().map(|number| [("worker", number.as_str())]).zip(&self.workers);
        let links = workers.clone().map(|(labels, worker)| (labels, worker.links as f64));
        out.add(Gauge, "worker_links", "Links that a worker owns.", links)?;
        let busy = workers.map(|(labels, worker)| (labels, worker.busy_seconds));
        out.add(Counter, "worker_busy_seconds", "Processor time of a worker.", busy)
    }

    fn encode_totals(&self, out: &mut Families) -> fmt::Result {
        let (share, dcma) = (&self.transfers, &self.dcma);
        let decisions =
            [("kept", dcma.rounds.saturating_sub(dcma.links_dropped)), ("dropped", dcma.links_dropped)];
        let decisions = decisions.map(|(outcome, count)| ([("outcome", outcome)], count as f64));
        out.add(Counter, "dcma_decisions", "DCMA rounds, by whether a link was dropped.", decisions)?;
        out.add(Gauge, "build_info", "The version.", [([("version", self.version.as_str())], 1.0)])?;

        let congested = self.links.iter().filter(|link| link.congested).count();
        [
            (Gauge, "uptime_seconds", "Time since the start.", self.uptime_seconds),
            (Gauge, "route_age_seconds", "Median age of the routes held.", self.route_age_seconds),
            (Gauge, "congested_links", "Links on which messages wait.", congested as f64),
            (Counter, "links_opened", "Handshakes that became links.", self.links_opened as f64),
            (Counter, "links_refused", "Callers that were turned away.", self.links_refused as f64),
            (Gauge, "blocklist_entries", "Entries in the blocklists.", self.blocklist_entries as f64),
            (Counter, "bonchi_copies_saved", "Copies that BONCHI withheld.", self.bonchi.copies_saved as f64),
            (Counter, "bonchi_stops", "Stop messages sent.", self.bonchi.stops as f64),
            (Counter, "bonchi_resets", "BONCHI resets.", self.bonchi.resets as f64),
            (Counter, "bonchi_pulls", "Withheld copies that had to be asked for.", self.bonchi.pulls as f64),
            (Gauge, "shared_files", "Files shared.", share.files as f64),
            (Gauge, "shared_bytes", "Size of the files shared.", share.bytes as f64),
            (Gauge, "files_to_hash", "Files that wait to be hashed.", share.files_to_hash as f64),
            (Counter, "uploads", "Files and ranges sent to their end.", share.uploads as f64),
            (Counter, "uploaded_bytes", "Bytes of files sent.", share.uploaded_bytes as f64),
            (Counter, "refused_uploads", "Requests answered with 503.", share.refused_uploads as f64),
        ]
        .into_iter()
        .try_for_each(|(kind, name, help, value)| out.add(kind, name, help, [([], value)]))
    }
}

struct Families<'a>(DescriptorEncoder<'a>);

impl Families<'_> {
    fn add<'l, const LABELS: usize>(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = ([(&'l str, &'l str); LABELS], f64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        samples.into_iter().try_for_each(|(labels, value)| {
            let mut sample = family.encode_family(&labels)?;
            match (kind, value.fract() == 0.0) {
                (Counter, true) => sample.encode_counter::<NoLabelSet, _, f64>(&(value as u64), None),
                (Counter, false) => sample.encode_counter::<NoLabelSet, _, f64>(&value, None),
                (_, true) => sample.encode_gauge(&(value as u64)),
                (_, false) => sample.encode_gauge(&value),
            }
        })
    }
}
