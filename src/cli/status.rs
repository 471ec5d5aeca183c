//! `filbert status`.

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use argh::FromArgs;
use filbert::admin::report::{Link, Report};
use filbert::base::text::printable;
use filbert::base::units::Size;
use filbert::net::mapping::MappingStatus;
use filbert::servent::DEFAULT_ADMIN;

use super::Outcome;
use super::remote::{Which, exchange, print_json};
use super::table::Align::{Left, Right};
use super::table::{self, Column, counted};

/// Show the links and totals of a running servent.
#[derive(FromArgs)]
#[argh(subcommand, name = "status", help_triggers("-h", "--help", "help"))]
pub struct Status {
    /// its admin address (default: as its state folder says, or else 127.0.0.1:6347)
    #[argh(option, arg_name = "ADDR")]
    admin: Option<String>,
    /// its state folder (default ~/.local/state/filbert)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// print all of it, as JSON
    #[argh(switch)]
    json: bool,
}

const COLUMNS: &[Column<Link>] = &[
    ("ADDRESS", Left, |link| link.address.to_string()),
    ("AGENT", Left, |link| printable(&link.agent).chars().take(24).collect()),
    ("ROLE", Left, |link| printable(&link.role)),
    ("STATE", Left, |link| if link.congested { "congested" } else { "flowing" }.into()),
    ("AGE", Right, |link| age(link.age_seconds)),
    ("IN/s", Right, |link| size(link.bytes_in_per_second)),
    ("OUT/s", Right, |link| size(link.bytes_out_per_second)),
    ("WINDOW", Right, |link| size(link.window_bytes)),
    ("RTT", Right, |link| link.round_trip_ms.map_or("-".into(), |ms| format!("{ms:.1} ms"))),
    ("QUEUE", Right, |link| size(link.queued_bytes)),
    ("DROPS", Right, |link| link.drops.to_string()),
    ("DUPES", Right, |link| format!("{:.0}%", 100.0 * link.duplicate_share)),
];

impl Status {
    pub fn run(self) -> Outcome {
        let admin = match Which::new(&self.admin, &self.state_dir).admin() {
            Err(_) if self.state_dir.is_none() => DEFAULT_ADMIN.to_string(),
            found => found?,
        };
        let report = fetch(&admin)?;
        if self.json {
            return print_json(&report);
        }
        let mut lines = summary(&report).to_vec();
        // An older servent does not say.
        if !report.reachability.tcp.is_empty() {
            lines.push(format!("Ports     {}", report.reachability));
        }
        if let Some(dht) = &report.dht {
            let (contacts, values) = (counted(dht.contacts, "contact"), counted(dht.published, "value"));
            lines.push(format!("DHT       {contacts}, {values} published"));
        }
        if report.port_mapping != MappingStatus::Off {
            lines.push(format!("Router    {}", report.port_mapping));
        }
        if !report.links.is_empty() {
            lines.push(String::new());
            lines.extend(table::lines(COLUMNS, &report.links));
        }
        Ok(lines.iter().try_for_each(|line| writeln!(io::stdout(), "{}", printable(line)))?)
    }
}

/// Reads `/status`, which needs no token.
pub fn fetch(admin: &str) -> Result<Report, String> {
    let fetch = || -> Result<Report, Box<dyn Error>> {
        match exchange(ureq::http::Request::get(format!("http://{admin}/status")).body(String::new())?)? {
            (200, json) => Ok(serde_json::from_slice(&json)
                .map_err(|error| format!("it is not this version of Filbert ({error})"))?),
            (status, _) => Err(format!("it answered {status}").into()),
        }
    };
    fetch().map_err(|error| format!("no status from {admin}: {error}"))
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
