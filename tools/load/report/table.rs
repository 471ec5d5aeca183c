//! An outcome as text.

use std::fmt::{self, Display, Formatter};

use indicatif::{HumanBytes, HumanCount};

use super::condition::Condition;
use super::outcome::{Cpu, Outcome, Row, Traffic, WireCost, percent};

/// Columns as wide as their cells. The first `labels` of them are aligned left, the rest right.
pub struct Table {
    labels: usize,
    lines: Vec<Vec<String>>,
}

impl Table {
    pub fn new(labels: usize, heads: &[&str]) -> Table {
        Table { labels, lines: vec![heads.iter().map(ToString::to_string).collect()] }
    }

    pub fn add(&mut self, cells: impl IntoIterator<Item = String>) {
        self.lines.push(cells.into_iter().collect());
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for line in &self.lines {
            for (column, cell) in line.iter().enumerate() {
                let width = self.lines.iter().map(|line| line[column].len()).max().unwrap_or(0);
                if column < self.labels {
                    write!(f, "  {cell:<width$}")?
                } else {
                    write!(f, "  {cell:>width$}")?
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

pub fn count(number: u64) -> String {
    HumanCount(number).to_string()
}

pub fn rounded(number: f64) -> String {
    count(number.round() as u64)
}

pub fn or_dash(cell: Option<String>) -> String {
    cell.unwrap_or_else(|| "-".to_owned())
}

impl Display for Outcome {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let links: usize = self.classes.iter().map(|class| class.links).sum();
        writeln!(f, "{}, {} links, {} s\n", self.relay, count(links as u64), self.seconds)?;
        self.write_totals(f)?;
        writeln!(f, "\n{}\n{}", deliveries(&self.rows), self.class_table())?;
        self.conditions.iter().try_for_each(|condition| writeln!(f, "{condition}"))
    }
}

impl Outcome {
    /// One line, to show progress.
    pub fn summary(&self) -> String {
        let cpu = self.relay_cpu.map(|cpu| format!(", {cpu}")).unwrap_or_default();
        format!("{} delivered{cpu}", percent(self.delivered_share))
    }

    /// What a table of medians would hide about this run, which was `name`'s in this round.
    pub fn write_doubts(&self, f: &mut Formatter<'_>, name: &str, round: usize) -> fmt::Result {
        for condition in self.conditions.iter().filter(|condition| condition.holds == Some(false)) {
            writeln!(f, "{condition} ({name}, round {round})")?;
        }
        if self.generator_was_limit() {
            writeln!(f, "  note  the generator may have been the limit ({name}, round {round})")?;
        }
        Ok(())
    }

    fn write_totals(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut line = |label: &str, text: String| writeln!(f, "  {label:<14} {text}");
        let mut offered = format!("{} queries a second", rounded(self.offered_per_second));
        if self.duplicates_sent > 0 {
            offered += &format!(" and {} duplicates", rounded(self.duplicates_sent as f64 / self.seconds));
        }
        if self.sent < self.offered {
            offered += &format!(" ({} could not be sent)", count(self.offered - self.sent));
        }
        line("offered", offered)?;
        let (rate, share) = (rounded(self.deliveries_per_second), percent(self.delivered_share));
        line("delivered", format!("{rate} messages a second, {share} of the queries expected"))?;
        if let Some(ms) = self.latency_ms {
            let tail = format!("p99.9 {:.2}, max {:.2} ms", ms.p999, ms.max);
            line("latency", format!("p50 {:.2}, p90 {:.2}, p99 {:.2}, {tail}", ms.p50, ms.p90, ms.p99))?;
        }
        if let Some(WireCost { bytes, packets, pings }) = self.per_delivery {
            let fan_out = self.deliveries as f64 / self.sent.max(1) as f64;
            let cost = format!("{bytes:.1} bytes, {packets:.3} packets, {pings:.3} pings");
            line("a delivery", format!("{cost}; {fan_out:.2} deliveries a query"))?;
        }
        line("relay CPU", self.relay_cpu.map_or("unknown without --pid".to_owned(), |cpu| cpu.to_string()))?;
        line("generator CPU", or_dash(self.generator_cpu.map(|cpu| cpu.to_string())))?;
        let doubt = if self.generator_was_limit() { "; it may have been the limit" } else { "" };
        line("generator lag", format!("{:.1} ms at worst{doubt}", self.generator_lag_ms))?;
        if let Some(peak) = self.relay_peak_rss_bytes {
            line("relay memory", format!("{} at its peak", HumanBytes(peak)))?;
        }
        Ok(())
    }

    fn class_table(&self) -> Table {
        let heads = ["class", "links", "calls", "deflate", "BONCHI", "read", "wire/plain", "relay RSS each"];
        let mut table = Table::new(1, &heads);
        for class in &self.classes {
            let numbers = [class.links as u64, class.connections, class.compressed, class.bonchi].map(count);
            table.add([class.name.to_owned()].into_iter().chain(numbers).chain([
                format!("{}/s", HumanBytes((class.wire_bytes as f64 / self.seconds) as u64)),
                or_dash(class.wire_ratio().map(|ratio| format!("{ratio:.3}"))),
                or_dash(class.relay_rss_per_link.map(|bytes| HumanBytes(bytes).to_string())),
            ]));
        }
        table
    }
}

fn deliveries(rows: &[Row]) -> Table {
    let heads = [
        "traffic",
        "to",
        "delivered",
        "lost",
        "doubled",
        "wrong TTL",
        "wrong link",
        "p50 ms",
        "p99 ms",
        "max ms",
    ];
    let mut table = Table::new(2, &heads);
    for row in rows {
        let traffic = if row.traffic == Traffic::Hits { "hits" } else { "queries" };
        let faults = [row.counts.doubled, row.counts.wrong_ttl, row.counts.wrong_link].map(count);
        let times = row.latency_ms.map_or([None; 3], |ms| [ms.p50, ms.p99, ms.max].map(Some));
        let first = [
            format!("{}: {traffic}", row.stream),
            row.to.to_owned(),
            count(row.counts.delivered),
            or_dash(row.lost.map(count)),
        ];
        table.add(
            first.into_iter().chain(faults).chain(times.map(|ms| or_dash(ms.map(|ms| format!("{ms:.2}"))))),
        );
    }
    table
}

impl Display for Cpu {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (percent, query) = (self.cores * 100.0, rounded(self.ns_per_query));
        write!(f, "{percent:.0}% of a core, {:.1} ns a delivery, {query} ns a query", self.ns_per_delivery)
    }
}

impl Display for Condition {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let verdict = self.holds.map_or("skip", |holds| if holds { "pass" } else { "FAIL" });
        write!(f, "  {verdict}  {}: {}", self.wanted, self.measured)
    }
}
