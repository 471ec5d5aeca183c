//! What a run found. `--json` prints these types as they are.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::class::ClassTotals;
use super::condition::Condition;
use crate::check::Sent;
use crate::relay::meter::Reading;
use crate::relay::process::Process;
use crate::traffic::plan::Plan;

#[derive(Debug, Default, Serialize)]
pub struct Outcome {
    pub relay: String,
    pub seconds: f64,
    /// How long the relay was allowed to hold a query back for company.
    pub batch_delay_ms: f64,
    /// Distinct queries in the schedule.
    pub offered: u64,
    /// Less than `offered` when the relay did not read them, or the generator fell behind.
    pub sent: u64,
    pub duplicates_sent: u64,
    pub offered_per_second: f64,
    /// Queries and hits that rightly arrived.
    pub deliveries: u64,
    pub deliveries_per_second: f64,
    /// Of the queries that stable links should have got, from 0 to 1.
    pub delivered_share: f64,
    /// Of all queries to stable links.
    pub latency_ms: Option<Latency>,
    /// `None` without `TCP_INFO`.
    pub per_delivery: Option<WireCost>,
    pub relay_cpu: Option<Cpu>,
    pub generator_cpu: Option<Cpu>,
    pub generator_lag_ms: f64,
    /// How much of the time the generator's busiest thread worked, or its cores if they are fewer.
    pub generator_busy_share: f64,
    pub relay_peak_rss_bytes: Option<u64>,
    pub rows: Vec<Row>,
    pub classes: Vec<ClassTotals>,
    /// Why stable links were lost.
    pub closed: Vec<String>,
    pub samples: Vec<Sample>,
    pub conditions: Vec<Condition>,
    pub passed: bool,
    /// The run, and the time after it for which deliveries kept coming.
    #[serde(skip)]
    busy: Duration,
}

impl Outcome {
    pub fn new(relay: &str, plan: &Plan, sent: &[Sent], rows: Vec<Row>, busy: Duration) -> Outcome {
        let seconds = plan.duration().as_secs_f64();
        let offered = plan.streams.iter().map(|stream| stream.count()).sum();
        let deliveries = rows.iter().map(|row| row.counts.delivered + row.counts.optional).sum();
        let stable = || rows.iter().filter(|row| row.traffic == Traffic::Queries && row.expected.is_some());
        let latency = stable().map(|row| row.micros.clone()).reduce(|all, one| all + one);
        Outcome {
            relay: relay.to_owned(),
            seconds,
            batch_delay_ms: plan.batch_delay.as_secs_f64() * 1e3,
            offered,
            sent: sent.iter().map(|sent| sent.queries).sum(),
            duplicates_sent: sent.iter().map(|sent| sent.copies).sum(),
            offered_per_second: offered as f64 / seconds,
            deliveries,
            deliveries_per_second: deliveries as f64 / busy.as_secs_f64(),
            delivered_share: share_of(stable()),
            latency_ms: latency.as_ref().and_then(Latency::of),
            rows,
            busy,
            ..Outcome::default()
        }
    }

    pub fn judge(&mut self, conditions: Vec<Condition>) {
        self.passed = conditions.iter().all(|condition| condition.holds != Some(false));
        self.conditions = conditions;
    }

    /// Of the hits that were sent to stable links, the share that arrived.
    pub fn hit_share(&self) -> f64 {
        share_of(self.rows.iter().filter(|row| row.traffic == Traffic::Hits))
    }

    /// Deliveries to stable links that no relay should make, however loaded.
    pub fn faults(&self) -> u64 {
        let stable = self.rows.iter().filter(|row| row.expected.is_some());
        stable.map(|row| row.counts.doubled + row.counts.wrong_ttl + row.counts.wrong_link).sum()
    }

    /// The queries of a stream that a class got. Panics if the plan has no such pair.
    pub fn queries(&self, stream: &str, class: &str) -> &Row {
        let wanted = (stream, Traffic::Queries, class);
        let row = self.rows.iter().find(|row| (&*row.stream, row.traffic, row.to) == wanted);
        row.expect("the plan sends this stream to this class")
    }

    /// `None` if none of the stream's queries reached a link that answers.
    pub fn hits(&self, stream: &str) -> Option<&Row> {
        self.rows.iter().find(|row| row.stream == stream && row.traffic == Traffic::Hits)
    }

    pub fn class(&self, name: &str) -> &ClassTotals {
        self.classes.iter().find(|class| class.name == name).expect("the plan has this class")
    }

    /// Whether the generator, rather than the relay, may have set the pace.
    pub fn generator_was_limit(&self) -> bool {
        self.generator_lag_ms > 100.0 || self.generator_busy_share > 0.95
    }
}

fn share_of<'r>(rows: impl Iterator<Item = &'r Row>) -> f64 {
    let (lost, expected) = rows.fold((0, 0), |(lost, expected), row| {
        (lost + row.lost.unwrap_or(0), expected + row.expected.unwrap_or(0))
    });
    1.0 - lost as f64 / expected.max(1) as f64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Traffic {
    Queries,
    Hits,
}

/// What one class of links got of one stream.
#[derive(Debug, Serialize)]
pub struct Row {
    pub stream: String,
    pub traffic: Traffic,
    pub to: &'static str,
    /// `None` where either end churns.
    pub expected: Option<u64>,
    pub lost: Option<u64>,
    #[serde(flatten)]
    pub counts: Counts,
    pub latency_ms: Option<Latency>,
    #[serde(skip)]
    micros: Histogram<u64>,
}

impl Row {
    pub fn new(
        stream: &str,
        traffic: Traffic,
        to: &'static str,
        expected: Option<u64>,
        counts: Counts,
        micros: &Histogram<u64>,
    ) -> Row {
        let (lost, latency_ms) =
            (expected.map(|all| all.saturating_sub(counts.delivered)), Latency::of(micros));
        Row {
            stream: stream.to_owned(),
            traffic,
            to,
            expected,
            lost,
            counts,
            latency_ms,
            micros: micros.clone(),
        }
    }

    pub fn share(&self) -> f64 {
        share_of(std::iter::once(self))
    }

    /// How many timed deliveries took longer than this.
    pub fn later_than(&self, limit: Duration) -> u64 {
        self.micros.count_between(limit.as_micros() as u64, u64::MAX)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    pub delivered: u64,
    /// Allowed but not required: a query to the sender of a copy or to a leaf whose table matches
    /// by chance, or a hit from a flooder.
    pub optional: u64,
    pub doubled: u64,
    pub wrong_ttl: u64,
    pub wrong_link: u64,
    /// Among the timed queries, those whose payload had changed.
    pub altered: u64,
}

impl std::iter::Sum for Counts {
    fn sum<I: Iterator<Item = Counts>>(all: I) -> Counts {
        all.fold(Counts::default(), |a, b| Counts {
            delivered: a.delivered + b.delivered,
            optional: a.optional + b.optional,
            doubled: a.doubled + b.doubled,
            wrong_ttl: a.wrong_ttl + b.wrong_ttl,
            wrong_link: a.wrong_link + b.wrong_link,
            altered: a.altered + b.altered,
        })
    }
}

/// From when a query was due until it, or its hit, arrived.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Latency {
    fn of(micros: &Histogram<u64>) -> Option<Latency> {
        let at = |quantile| micros.value_at_quantile(quantile) as f64 / 1e3;
        (!micros.is_empty()).then(|| Latency {
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
        })
    }
}

/// All that the relay sent to stable links under load, over the deliveries to them.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct WireCost {
    /// TCP payload and packet headers.
    pub bytes: f64,
    pub packets: f64,
    pub pings: f64,
}

impl WireCost {
    pub fn new(traffic: Reading, plan: &Plan, outcome: &Outcome) -> Option<WireCost> {
        let stable = |name| plan.classes.iter().any(|class| class.name == name && class.habits.is_stable());
        let rows = outcome.rows.iter().filter(|row| stable(row.to));
        let deliveries: u64 = rows.map(|row| row.counts.delivered + row.counts.optional).sum();
        let pings = outcome.classes.iter().filter(|class| stable(class.name)).map(|class| class.pings).sum();
        let each = |total: u64| total as f64 / deliveries as f64;
        (deliveries > 0).then(|| WireCost {
            bytes: each(traffic.on_the_wire()),
            packets: each(traffic.packets),
            pings: each(pings),
        })
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Cpu {
    pub seconds: f64,
    pub cores: f64,
    pub ns_per_delivery: f64,
    /// Per distinct query sent, so that it includes what the query's duplicates cost.
    pub ns_per_query: f64,
}

impl Cpu {
    pub fn new(used: Duration, outcome: &Outcome) -> Cpu {
        let per = |count: u64| used.as_nanos() as f64 / count.max(1) as f64;
        Cpu {
            seconds: used.as_secs_f64(),
            cores: used.div_duration_f64(outcome.busy),
            ns_per_delivery: per(outcome.deliveries),
            ns_per_query: per(outcome.sent),
        }
    }
}

/// The relay's process at one moment.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Sample {
    pub seconds: f64,
    pub rss_bytes: u64,
    pub descriptors: Option<usize>,
}

impl Sample {
    pub fn take(process: Process, elapsed: Duration) -> Option<Sample> {
        Some(Sample {
            seconds: elapsed.as_secs_f64(),
            rss_bytes: process.rss()?,
            descriptors: process.descriptors(),
        })
    }
}

/// Rounds down, so that only everything is 100%.
pub fn percent(share: f64) -> String {
    format!("{}%", (share * 1e5).floor() / 1e3)
}
