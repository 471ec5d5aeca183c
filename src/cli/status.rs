//! `filbert status`.

use std::error::Error;
use std::io::{self, Write};
use std::time::Duration;

use argh::FromArgs;
use filbert::admin::report::{Link, Report};
use filbert::base::text::{printable, printable_json};
use filbert::base::units::Size;
use filbert::servent::DEFAULT_ADMIN;

use super::Outcome;

/// Show the links and totals of a running servent.
#[derive(FromArgs)]
#[argh(subcommand, name = "status", help_triggers("-h", "--help", "help"))]
pub struct Status {
    /// its admin address (default 127.0.0.1:6347)
    #[argh(option, arg_name = "ADDR", default = "DEFAULT_ADMIN.to_string()")]
    admin: String,
    /// print all of it, as JSON
    #[argh(switch)]
    json: bool,
}

type Column = (&'static str, fn(&Link) -> String);

/// The columns before this one hold text, and are aligned left.
const FIRST_NUMBER: usize = 4;
const COLUMNS: [Column; 12] = [
    ("ADDRESS", |link| link.address.to_string()),
    ("AGENT", |link| printable(&link.agent).chars().take(24).collect()),
    ("ROLE", |link| printable(&link.role)),
    ("STATE", |link| if link.congested { "congested" } else { "flowing" }.into()),
    ("AGE", |link| age(link.age_seconds)),
    ("IN/s", |link| size(link.bytes_in_per_second)),
    ("OUT/s", |link| size(link.bytes_out_per_second)),
    ("WINDOW", |link| size(link.window_bytes)),
    ("RTT", |link| link.round_trip_ms.map_or("-".into(), |ms| format!("{ms:.1} ms"))),
    ("QUEUE", |link| size(link.queued_bytes)),
    ("DROPS", |link| link.drops.to_string()),
    ("DUPES", |link| format!("{:.0}%", 100.0 * link.duplicate_share)),
];

impl Status {
    pub fn run(self) -> Outcome {
        let report = self.fetch().map_err(|error| format!("no status from {}: {error}", self.admin))?;
        let mut out = io::stdout().lock();
        if self.json {
            return Ok(writeln!(out, "{}", printable_json(&serde_json::to_string_pretty(&report)?))?);
        }
        for line in summary(&report) {
            writeln!(out, "{}", printable(&line))?;
        }
        Ok(write_links(&mut out, &report.links)?)
    }

    fn fetch(&self) -> Result<Report, Box<dyn Error>> {
        let admin = self.admin.trim_start_matches("http://").trim_end_matches('/');
        let request = ureq::get(format!("http://{admin}/status")).config();
        let request = request.proxy(None).max_redirects(0).timeout_global(Some(Duration::from_secs(10)));
        let json = request.build().call()?.body_mut().with_config().limit(256 << 20).read_to_vec()?;
        serde_json::from_slice(&json)
            .map_err(|error| format!("it is not this version of Filbert ({error})").into())
    }
}

fn summary(report: &Report) -> [String; 6] {
    let Report { version, mode, traffic, transfers, .. } = report;
    let listen = joined(report.listen.iter().map(ToString::to_string));
    let (received, sent) =
        traffic.values().fold((0, 0), |sum, kind| (sum.0 + kind.messages_in, sum.1 + kind.messages_out));
    let counted = |counts: &std::collections::BTreeMap<String, u64>| {
        joined(counts.iter().filter(|&(_, &count)| count > 0).map(|(name, count)| format!("{count} {name}")))
    };
    let limits = report.limits.iter().map(|(name, limit)| match name.contains("_bytes") {
        true => format!("{} {} of {}", name.replace("_bytes", ""), size(limit.used), size(limit.limit)),
        false => format!("{name} {} of {}", limit.used, limit.limit),
    });
    [
        format!("Filbert {version}, {mode} on {listen}, up {}", age(report.uptime_seconds)),
        format!("Links     {}", counted(&report.roles)),
        format!("Messages  {received} in, {sent} out"),
        format!("Drops     {}", counted(&report.drops)),
        format!(
            "Shared    {} files, {}; {} uploaded",
            transfers.files,
            size(transfers.bytes),
            size(transfers.uploaded_bytes)
        ),
        format!("Limits    {}", joined(limits).replace('_', " ")),
    ]
}

fn write_links(out: &mut impl Write, links: &[Link]) -> io::Result<()> {
    if links.is_empty() {
        return Ok(());
    }
    let mut rows = vec![COLUMNS.map(|(title, _)| title.to_owned())];
    rows.extend(links.iter().map(|link| COLUMNS.map(|(_, cell)| cell(link))));
    let widths: [_; COLUMNS.len()] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    writeln!(out)?;
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).enumerate().map(|(at, (cell, width))| match at < FIRST_NUMBER {
            true => format!("{cell:<width$}"),
            false => format!("{cell:>width$}"),
        });
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  "))
    })
}

fn joined(items: impl Iterator<Item = String>) -> String {
    items.reduce(|list, item| format!("{list}, {item}")).unwrap_or("none".into())
}

fn size(bytes: u64) -> String {
    format!("{:#}", Size(bytes))
}

/// The two largest units, as in `3h 12m`.
fn age(seconds: f64) -> String {
    let exact = humantime::format_duration(Duration::from_secs(seconds as u64)).to_string();
    exact.split(' ').take(2).collect::<Vec<_>>().join(" ")
}
