//! Every setting of `filbert run`: one row gives its flag, its key in the file and its help.

use std::time::Duration;

use filbert::Settings;
use filbert::servent::{DEFAULT_ADMIN, Mode, Repair};
use filbert::wire::DEFAULT_PORT;

use super::field::{
    Address, Bytes, Field, Firewalled, HOST, HOST_PORT, OnDisk, Or, SWITCH, Text, Time, URL, Words, list, one,
};

pub struct Key {
    pub name: &'static str,
    pub help: &'static str,
    pub field: fn(&mut Settings) -> Box<dyn Field + '_>,
}

impl Key {
    /// Whether `on` is one of its values, which its flag alone then stands for.
    pub fn is_switch(&self) -> bool {
        (self.field)(&mut Settings::default()).placeholder().split('|').any(|word| word == "on")
    }
}

const fn key(name: &'static str, help: &'static str, field: fn(&mut Settings) -> Box<dyn Field + '_>) -> Key {
    Key { name, help, field }
}

const MODES: Words<Mode> = Words(&[("ultrapeer", Mode::Ultrapeer), ("leaf", Mode::Leaf)]);
const REPAIRS: Words<Repair> =
    Words(&[("both", Repair::Both), ("reset", Repair::Reset), ("lists", Repair::Lists)]);
/// Up to a year.
const PERIOD: Time = Time(Duration::from_millis(1)..=Duration::from_secs(31_557_600));

#[rustfmt::skip]
pub const KEYS: &[Key] = &[
    key("listen", "where to accept links and transfers",
        |s| list(&mut s.listen, Address(DEFAULT_PORT))),
    key("advertise", "the address that we tell others",
        |s| one(&mut s.advertise, Or(Address(DEFAULT_PORT), "auto"))),
    key("firewalled", "whether others can't call us, so that our hits ask for a push; auto finds out",
        |s| Box::new(Firewalled(s))),
    key("udp", "send and take datagrams on the Gnutella port",
        |s| one(&mut s.udp, SWITCH)),
    key("tls", "upgrade links to TLS, and take calls that open with it",
        |s| one(&mut s.tls, SWITCH)),
    key("dht", "find sources by their hash in the DHT, and publish our rarer files there",
        |s| one(&mut s.dht, SWITCH)),
    key("port-mapping", "ask the router to forward our port, by NAT-PMP or UPnP",
        |s| one(&mut s.port_mapping, SWITCH)),
    key("peer", "always keep a link to this host",
        |s| list(&mut s.peers, HOST_PORT)),
    key("bootstrap", "a host cache (http, https or udp) to ask when no host is known",
        |s| list(&mut s.bootstrap, URL)),
    key("join", "find the public network through built-in host caches; shared files are then public",
        |s| one(&mut s.join, SWITCH)),
    key("join-cache", "a host cache for --join, in place of the built-in ones",
        |s| list(&mut s.join_caches, URL)),
    key("degree", "ultrapeer links to keep by dialling learnt hosts",
        |s| one(&mut s.degree, 0..=10_000)),
    key("mode", "a leaf relays nothing",
        |s| one(&mut s.mode, MODES)),
    key("workers", "event loops",
        |s| one(&mut s.workers, 1..=256)),
    key("max-peers", "the most links to ultrapeers and plain peers",
        |s| one(&mut s.max_peers, 0..=10_000)),
    key("max-leaves", "the most links to leaves",
        |s| one(&mut s.max_leaves, 0..=50_000)),
    key("max-per-ip", "the most links from one address, loopback apart",
        |s| one(&mut s.max_per_ip, 1..=60_000)),
    key("max-ttl", "TTL + hops is trimmed to this",
        |s| one(&mut s.max_ttl, 1..=255)),
    key("window", "the flow-control window",
        |s| one(&mut s.window, Or(Bytes(64..=1 << 30), "auto"))),
    key("memory", "the budget for all rings and queues",
        |s| one(&mut s.memory, Bytes(1 << 20..=1 << 40))),
    key("routes", "entries in the route table",
        |s| one(&mut s.routes, 1024..=1 << 28)),
    key("last-hop-routing", "exchange query-routing tables with ultrapeers",
        |s| one(&mut s.last_hop_routing, SWITCH)),
    key("compress", "deflate links",
        |s| one(&mut s.compress, SWITCH)),
    key("batch-delay", "the longest that a relayed request waits for company on a deflated link",
        |s| one(&mut s.batch_delay, Time(Duration::ZERO..=Duration::from_secs(5)))),
    key("share", "a folder to share",
        |s| list(&mut s.share, OnDisk("DIR"))),
    key("exclude", "don't share what matches; quote it for the shell",
        |s| list(&mut s.exclude, Text("GLOB", |text| Ok(text.into())))),
    key("default-excludes", "don't share what systems and download programs leave lying about",
        |s| one(&mut s.default_excludes, SWITCH)),
    key("share-partial", "offer others the verified parts of running downloads",
        |s| one(&mut s.share_partial, SWITCH)),
    key("upload-slots", "the most uploads at once",
        |s| one(&mut s.upload_slots, 1..=1000)),
    key("max-upload", "the most bytes sent a second",
        |s| one(&mut s.max_upload, Or(Bytes(1000..=1 << 40), "none"))),
    key("download-dir", "where downloads go that name no folder",
        |s| one(&mut s.download_dir, Or(OnDisk("DIR"), "none"))),
    key("max-downloads", "the most downloads that run at once",
        |s| one(&mut s.max_downloads, 1..=256)),
    key("blocklist", "a file of addresses to shun; SIGHUP reads it again",
        |s| list(&mut s.blocklists, OnDisk("FILE"))),
    key("admin", "where to serve the page, /status, /metrics and the control API",
        |s| one(&mut s.admin, Or(Address(DEFAULT_ADMIN.port()), "off"))),
    key("admin-host", "a host name by which the admin pages may be called",
        |s| list(&mut s.admin_hosts, HOST)),
    key("state-dir", "keeps the servent id, hosts, hashes, downloads and the API's token",
        |s| one(&mut s.state_dir, Or(OnDisk("DIR"), "off"))),
    key("bonchi", "stop queries on redundant paths",
        |s| one(&mut s.bonchi, SWITCH)),
    key("bonchi-repair", "how BONCHI mends a lost link",
        |s| one(&mut s.bonchi_repair, REPAIRS)),
    key("dcma", "replace links that bring mostly duplicates",
        |s| one(&mut s.dcma, SWITCH)),
    key("dcma-own-weight", "the weight of our own requests",
        |s| one(&mut s.dcma_config.own_weight, 0.0..=1.0)),
    key("dcma-received-weight", "the weight of received requests",
        |s| one(&mut s.dcma_config.received_weight, 0.0..=1.0)),
    key("dcma-first-threshold", "the gain that the first drop must exceed",
        |s| one(&mut s.dcma_config.first_threshold, 0.0..=1.0)),
    key("dcma-min-threshold", "the gain that any drop must exceed, times the links",
        |s| one(&mut s.dcma_config.min_threshold, 0.0..=1.0)),
    key("dcma-max-sole-share", "a link that alone carried more than this share stays",
        |s| one(&mut s.dcma_config.max_sole_share, 0.0..=1.0)),
    key("dcma-min-novelty", "no link goes unless this share of requests came only once",
        |s| one(&mut s.dcma_config.min_novelty, 0.0..=1.0)),
    key("dcma-min-duplicates", "no link goes unless this share of copies were duplicates",
        |s| one(&mut s.dcma_config.min_duplicates, 0.0..=1.0)),
    key("dcma-min-requests", "distinct requests that a round needs",
        |s| one(&mut s.dcma_config.min_requests, 0..=1_000_000_000)),
    key("dcma-min-period", "the shortest round",
        |s| one(&mut s.dcma_config.min_period, PERIOD)),
    key("dcma-max-period", "the longest round",
        |s| one(&mut s.dcma_config.max_period, PERIOD)),
    key("selection", "link to hosts that keep answering",
        |s| one(&mut s.selection, SWITCH)),
    key("selection-threshold", "answers in one class that make a host a candidate",
        |s| one(&mut s.selection_config.threshold, 1..=1_000_000)),
    key("selection-probability", "the chance that a candidate's answer makes it a neighbour",
        |s| one(&mut s.selection_config.probability, 0.0..=1.0)),
    key("selection-max-share", "the share of the degree that chosen hosts may take",
        |s| one(&mut s.selection_config.max_share, 0.0..=1.0)),
    key("selection-half-life", "counts of answers halve this often",
        |s| one(&mut s.selection_config.half_life, PERIOD)),
];

/// For tests. They are in no help, and promise nothing.
#[rustfmt::skip]
const HIDDEN_KEYS: &[Key] = &[
    key("router", "the one address that port mapping asks",
        |s| one(&mut s.router, Or(Address(5351), "auto"))),
];

/// What other programs call our keys and commands.
const SYNONYMS: [(&str, &str); 10] = [
    ("port", "listen"),
    ("bind", "listen"),
    ("connect", "peer"),
    ("dir", "share"),
    ("folder", "share"),
    ("ipfilter", "blocklist"),
    ("start", "run"),
    ("serve", "run"),
    ("find", "search"),
    ("download", "get"),
];

/// The error is the nearest name that there is.
pub fn find(name: &str) -> Result<&'static Key, &'static str> {
    let found = KEYS.iter().chain(HIDDEN_KEYS).find(|key| key.name == name);
    found.ok_or_else(|| nearest(name, KEYS.iter().map(|key| key.name)))
}

pub fn nearest(name: &str, known: impl IntoIterator<Item = &'static str>) -> &'static str {
    let name = name.to_lowercase().replace('_', "-");
    let likeness = |known: &str| match SYNONYMS.contains(&(&name, known)) {
        true => 1.0,
        false => strsim::normalized_damerau_levenshtein(&name, known),
    };
    known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}
