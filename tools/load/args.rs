//! The command line, and what is wrong with it.

use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use argh::FromArgs;
use filbert::node::Config;
use filbert::wire::{HEADER_LEN, MAX_QUERY};
use serde::Serialize;

use crate::Result;
use crate::relay::Subject;
use crate::relay::process::Process;
use crate::traffic::field;
use crate::traffic::stamp::Stamp;

const COMMAND: &str = "filbert-load";
/// The least has room for three words, without which a text would repeat.
pub const QUERY_SIZES: RangeInclusive<usize> = 48..=HEADER_LEN + MAX_QUERY;
pub const HIT_SIZES: RangeInclusive<usize> = 120..=2_500;
const MAX_BATCH_DELAY: Duration = Duration::from_secs(5);
/// What another servent may wait on the field load. gtk-gnutella's p99 is 2 s even when it is idle.
const TARGET_WAIT: Duration = Duration::from_millis(2_500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Load {
    Flood,
    Field,
}

/// Puts a Gnutella relay under load and checks every delivery. With no --target it starts a Filbert
/// of its own on loopback.
#[derive(Clone, Debug, FromArgs)]
#[argh(
    help_triggers("-h", "--help", "help"),
    example = "{command_name} --rate 500k --compare\n{command_name} --load field --rate 2k\n{command_name} --scenario all\n\
               {command_name} --target 127.0.0.1:6346 --pid 1234 --find-max",
    error_code(1, "a condition did not hold"),
    error_code(2, "the run could not be made")
)]
pub struct Args {
    /// flood, in which every link gets every query (the default), or field: deflated links, leaves and
    /// routing tables, as on a deployed network
    #[argh(option, default = "Load::Flood", from_str_fn(parse_load))]
    pub load: Load,
    /// ultrapeer links (default 32)
    #[argh(option, default = "32")]
    pub links: usize,
    /// distinct queries a second over all links, such as 2000 or 500k (default 100k; field 2k)
    #[argh(option, from_str_fn(parse_rate))]
    pub rate: Option<f64>,
    /// how long to send, such as 10, 500ms or 10m (default 10 s)
    #[argh(option, from_str_fn(parse_duration))]
    pub duration: Option<Duration>,
    /// bytes in a query with its header, or a range such as 48-256 (default 64)
    #[argh(option, from_str_fn(parse_sizes))]
    size: Option<RangeInclusive<usize>>,
    /// one query in this many is answered; 0 for none (default 64; field 0)
    #[argh(option)]
    hit_every: Option<u64>,
    /// bytes in a hit with its header (default 160)
    #[argh(option, default = "crate::traffic::plan::Answer::USUAL_SIZE")]
    pub hit_size: usize,
    /// share of arriving queries that are duplicates, such as 0.75 or 75%; they come on top of --rate
    #[argh(option, default = "0.0", from_str_fn(parse_share))]
    pub duplicates: f64,
    /// decides sizes, senders and answerers (default 1)
    #[argh(option, default = "1")]
    pub seed: u64,
    /// leaves to add, each with a table of 65,536 slots (default 0; field 300)
    #[argh(option)]
    leaves: Option<usize>,
    /// further queries a second that match one leaf each; 0 for none (default 100)
    #[argh(option)]
    leaf_rate: Option<u32>,
    /// offer deflate on every link, in scenarios too
    #[argh(switch)]
    pub compress: bool,
    /// open every link with TLS, in scenarios too
    #[argh(switch)]
    pub tls: bool,
    /// offer BONCHI on every ultrapeer link
    #[argh(switch)]
    pub bonchi: bool,
    /// further links that hang up and call again, this many times a second in all
    #[argh(option, from_str_fn(parse_rate))]
    pub churn: Option<f64>,
    /// threads of the generator, which share the links (default 1)
    #[argh(option, default = "1")]
    pub threads: usize,

    /// a servent to load in place of our own, as HOST:PORT; may be repeated with --compare
    #[argh(option)]
    pub target: Vec<String>,
    /// the process of each --target, for its CPU and memory
    #[argh(option)]
    pub pid: Vec<u32>,
    /// allow a --target that isn't loopback; load only what is yours
    #[argh(switch)]
    pub allow_remote: bool,
    /// load the baseline, a relay that does the least that the load allows
    #[argh(switch)]
    pub blind: bool,
    /// worker threads of our own relay (default 1)
    #[argh(option, default = "1")]
    pub workers: usize,
    /// how long our own relay lets a query wait for company on a deflated link (default 100ms)
    #[argh(option, from_str_fn(parse_batch_delay))]
    batch_delay: Option<Duration>,
    /// give our own relay half of its core, so that it reaches its limit before the generator does
    #[argh(switch)]
    pub half_core: bool,
    /// don't keep the generator and our own relay on different cores
    #[argh(switch)]
    pub no_pin: bool,

    /// run a flow-control or isolation scenario, or all of them with "all"; "list" names them
    #[argh(option)]
    pub scenario: Vec<String>,
    /// run with churn (default 10 min at 10k), and check that memory and descriptors level off
    #[argh(switch)]
    pub soak: bool,
    /// find the highest rate without loss, starting from --rate (default 3 s a try; field with a --target 8 s)
    #[argh(switch)]
    pub find_max: bool,
    /// find that rate, then offer twice as much
    #[argh(switch)]
    pub overload: bool,
    /// load our own relay, the baseline and each --target in turns
    #[argh(switch)]
    pub compare: bool,
    /// flags to add or change, such as "--leaves 3000"; the load runs with and without them in turns, and
    /// this may be repeated
    #[argh(option)]
    pub versus: Vec<String>,
    /// turns that each side gets with --compare, --versus or --overload (default 3)
    #[argh(option, default = "3")]
    pub rounds: usize,
    /// draw the comparison in this SVG file
    #[argh(option)]
    pub svg: Option<PathBuf>,
    /// print JSON in place of tables
    #[argh(switch)]
    pub json: bool,
    /// print the version
    #[argh(switch)]
    pub version: bool,
}

impl Args {
    pub fn parse(words: &[&str]) -> Result<Args> {
        Args::from_args(&[COMMAND], words)
            .map_err(|wrong| format!("{} (see --help)", wrong.output.trim()).into())
    }

    /// The help, if that is what `words` ask for.
    pub fn help(words: &[&str]) -> Option<String> {
        Args::from_args(&[COMMAND], words).err().filter(|exit| exit.status.is_ok()).map(|help| help.output)
    }

    pub fn rate(&self) -> f64 {
        self.rate.unwrap_or(match self.load {
            Load::Field => 2_000.0,
            Load::Flood if self.soak => 10_000.0,
            Load::Flood => 100_000.0,
        })
    }

    pub fn size(&self) -> RangeInclusive<usize> {
        self.size.clone().unwrap_or(64..=64)
    }

    pub fn hit_every(&self) -> u64 {
        self.hit_every.unwrap_or(if self.load == Load::Field { 0 } else { 64 })
    }

    pub fn leaves(&self) -> usize {
        self.leaves.unwrap_or(if self.load == Load::Field { field::LEAVES } else { 0 })
    }

    pub fn leaf_rate(&self) -> u32 {
        self.leaf_rate.unwrap_or(100)
    }

    pub fn batch_delay(&self) -> Duration {
        self.batch_delay.unwrap_or(Config::default().batch_delay)
    }

    /// How long `subject` may hold a query back for company.
    pub fn allowed_wait(&self, subject: &Subject) -> Duration {
        match () {
            _ if self.load == Load::Flood && !self.compress => Duration::ZERO,
            _ if self.wait_is_unknown(subject) => TARGET_WAIT,
            _ => self.batch_delay(),
        }
    }

    /// In a comparison `--batch-delay` describes our own relays, and otherwise the one that is loaded.
    pub fn wait_is_unknown(&self, subject: &Subject) -> bool {
        let told = self.batch_delay.is_some() && !self.compare;
        self.load == Load::Field && matches!(subject, Subject::Target { .. }) && !told
    }

    pub fn duration(&self) -> Duration {
        let searching = self.find_max || self.overload;
        self.duration.unwrap_or(Duration::from_secs(match () {
            _ if self.soak => 600,
            // Or a backlog could hide in what the target is allowed to wait.
            _ if searching && self.load == Load::Field && !self.target.is_empty() => 8,
            _ if searching => 3,
            _ => 10,
        }))
    }

    /// How many duplicates a query has, on average.
    pub fn copies(&self) -> f64 {
        // Rounded, or a share of 0.9 would give 9.000000000000002.
        (self.duplicates / (1.0 - self.duplicates) * 1e6).round() / 1e6
    }

    pub fn validate(&self) -> Result<()> {
        within("--links", self.links, 2..=Stamp::MAX_SENDERS)?;
        within("--leaves", self.leaves(), 0..=100_000)?;
        within("--size", *self.size().start(), QUERY_SIZES)?;
        within("--size", *self.size().end(), *self.size().start()..=*QUERY_SIZES.end())?;
        within("--hit-size", self.hit_size, HIT_SIZES)?;
        within("--workers", self.workers, 1..=256)?;
        within("--threads", self.threads, 1..=256)?;
        within("--rounds", self.rounds, 1..=1_000)?;
        within("--leaf-rate", self.leaf_rate() as usize, 0..=1_000_000)?;

        let copies = self.copies().ceil() as usize;
        let queries = self.rate() * self.duration().as_secs_f64();
        let scenario = !self.scenario.is_empty();
        let modes = [scenario, self.soak, self.overload, self.find_max || self.compare];
        let field = self.load == Load::Field;
        let problems = [
            (field && scenario, "a scenario has its own --load"),
            (field && self.size.is_some(), "the field load has its own --size"),
            (field && self.leaf_rate.is_some(), "the field load reaches leaves without --leaf-rate"),
            (
                field && (self.blind || self.compare) && self.churn.is_some()
                    || field && self.blind && self.soak,
                "the field load's baseline cannot follow --churn",
            ),
            (self.tls && (self.blind || self.compare), "the baseline has no --tls"),
            (copies > Stamp::MAX_COPIES, "--duplicates can be 0.96 at most"),
            (copies + 2 > self.links, "--duplicates needs more --links: each copy comes by another link"),
            (queries < 1.0, "--rate and --duration leave no query to send"),
            (queries >= Stamp::MAX_QUERIES as f64, "--rate and --duration make too many queries for one run"),
            (
                modes.iter().filter(|&&mode| mode).count() > 1,
                "choose one of --scenario, --soak, --overload and --find-max or --compare",
            ),
            (
                !self.versus.is_empty() && (scenario || self.soak || self.overload || self.compare),
                "--versus goes with one load or --find-max, on one relay",
            ),
            (
                scenario && (self.rate.is_some() || self.duration.is_some()),
                "a scenario has its own --rate and --duration",
            ),
            (self.pid.len() > self.target.len(), "each --pid needs a --target"),
            (self.half_core && (self.no_pin || self.workers > 1), "--half-core needs one pinned worker"),
            (self.svg.is_some() && !self.compare, "--svg needs --compare"),
            (
                !self.compare && self.target.len() + usize::from(self.blind) > 1,
                "loading more than one relay needs --compare",
            ),
        ];
        problems.iter().find(|(found, _)| *found).map_or(Ok(()), |&(_, problem)| Err(problem.into()))
    }

    /// The relays to load. There is one, unless they are to be compared.
    pub fn subjects(&self) -> Result<Vec<Subject>> {
        let mut subjects = match () {
            _ if self.compare => vec![Subject::Filbert, Subject::Blind],
            _ if self.blind => vec![Subject::Blind],
            _ if self.target.is_empty() => vec![Subject::Filbert],
            _ => Vec::new(),
        };
        for (number, target) in self.target.iter().enumerate() {
            let process = self.pid.get(number).map(|&pid| Process(pid));
            if let Some(Process(pid)) = process.filter(|process| process.cpu_time().is_none()) {
                return Err(format!("--pid {pid}: no such process in /proc").into());
            }
            subjects.push(Subject::Target { addr: resolve(target, self.allow_remote)?, process });
        }
        Ok(subjects)
    }
}

fn resolve(target: &str, allow_remote: bool) -> Result<SocketAddr> {
    let addrs =
        target.to_socket_addrs().map_err(|error| format!("--target {target} is no HOST:PORT: {error}"))?;
    // IPv4 first, since there each link can have its own address.
    let addr = addrs.min_by_key(SocketAddr::is_ipv6).ok_or(format!("--target {target} has no address"))?;
    if !addr.ip().to_canonical().is_loopback() && !allow_remote {
        return Err(format!("--target {target} is not loopback; if it is yours, add --allow-remote").into());
    }
    Ok(addr)
}

fn within(flag: &str, value: usize, range: RangeInclusive<usize>) -> Result<()> {
    let (least, most) = (range.start(), range.end());
    if range.contains(&value) { Ok(()) } else { Err(format!("{flag} must be from {least} to {most}").into()) }
}

fn parse_rate(text: &str) -> Result<f64, String> {
    let scaled = |suffix: &[char], scale: f64| Some((text.strip_suffix(suffix)?, scale));
    let (number, scale) = scaled(&['k', 'K'], 1e3).or(scaled(&['m', 'M'], 1e6)).unwrap_or((text, 1.0));
    let rate = number.replace(['_', ','], "").parse().map(|number: f64| number * scale).ok();
    rate.filter(|rate| (0.001..=1e8).contains(rate))
        .ok_or("expected a rate above 0 and up to 100M".to_owned())
}

fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let duration = seconds.or_else(|| humantime::parse_duration(text).ok());
    let possible = |duration: &Duration| !duration.is_zero() && duration.as_secs() <= 365 * 86_400;
    duration.filter(possible).ok_or("expected a time such as 10, 500ms or 10m, up to a year".to_owned())
}

fn parse_batch_delay(text: &str) -> Result<Duration, String> {
    let delay =
        if matches!(text, "0" | "0s" | "0ms") { Some(Duration::ZERO) } else { parse_duration(text).ok() };
    delay
        .filter(|delay| *delay <= MAX_BATCH_DELAY)
        .ok_or("expected a time from 0 to 5s, such as 100ms".to_owned())
}

fn parse_load(text: &str) -> Result<Load, String> {
    match text {
        "flood" => Ok(Load::Flood),
        "field" => Ok(Load::Field),
        _ => Err("expected flood or field".to_owned()),
    }
}

fn parse_sizes(text: &str) -> Result<RangeInclusive<usize>, String> {
    let (least, most) = text.split_once('-').unwrap_or((text, text));
    let ends = least.parse().ok().zip(most.parse().ok());
    ends.map(|(least, most)| least..=most).ok_or("expected bytes, or a range such as 48-256".to_owned())
}

fn parse_share(text: &str) -> Result<f64, String> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share = number.parse().map(|number: f64| number / whole).ok();
    share
        .filter(|share| (0.0..1.0).contains(share))
        .ok_or("expected a share below 1, such as 0.75 or 75%".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_loaded_without_the_flag() {
        for loopback in ["127.0.0.1:6346", "127.9.9.9:1", "[::1]:6346"] {
            assert!(resolve(loopback, false).is_ok());
        }
        for remote in ["192.0.2.1:6346", "[2001:db8::1]:6346", "0.0.0.0:6346"] {
            assert!(resolve(remote, false).unwrap_err().to_string().contains("--allow-remote"));
            assert!(resolve(remote, true).is_ok());
        }
    }

    #[test]
    fn numbers_take_units() {
        assert_eq!(
            [parse_rate("500k"), parse_rate("1.5M"), parse_rate("100,000")],
            [Ok(5e5), Ok(1.5e6), Ok(1e5)]
        );
        assert_eq!(
            [parse_duration("0.5"), parse_duration("10m")],
            [0.5, 600.0].map(|s| Ok(Duration::from_secs_f64(s)))
        );
        assert_eq!([parse_share("75%"), parse_share("0.75")], [Ok(0.75), Ok(0.75)]);
        assert_eq!(parse_sizes("48-256"), Ok(48..=256));
        assert!(
            parse_rate("0").is_err()
                && parse_rate("NaN").is_err()
                && parse_duration("-1").is_err()
                && parse_share("1").is_err()
        );
    }
}
