//! What a servent is started with.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};
use std::path::PathBuf;
use std::time::Duration;

use super::{Mode, Repair};
use crate::client::queue::QueueConfig;
use crate::flow::WindowMode;
use crate::net::RelayConfig;
use crate::net::mapping::MappingConfig;
use crate::node::Config;
use crate::overlay::Blocklist;
use crate::overlay::dcma::DcmaConfig;
use crate::overlay::selection::SelectionConfig;
use crate::share::{Selection, ShareConfig};
use crate::sys::state::StateDir;
use crate::wire::{DEFAULT_PORT, ServentId};

/// Where the admin pages are unless told otherwise.
pub const DEFAULT_ADMIN: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 6347));

/// A servent's settings. The defaults are those of `filbert run`, whose flags have the same names.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Where to accept links and transfers. Port 0 picks a free port.
    pub listen: Vec<SocketAddr>,
    /// The address that we tell others. `None` learns it from several peers.
    pub advertise: Option<SocketAddr>,
    /// Others can't call us, so our hits ask for a push.
    pub firewalled: bool,
    /// Unless `firewalled` is set, find out whether others can call us. Off, we assume that they can.
    pub detect_firewall: bool,
    /// Send and take datagrams, on the ports of `listen`.
    pub udp: bool,
    /// Upgrade links to TLS, and take calls that open with it.
    pub tls: bool,
    /// Find sources by their hash in the DHT, and publish our rarer files there. It needs `udp`.
    pub dht: bool,
    /// Ask the router to forward our port, by NAT-PMP or UPnP.
    pub port_mapping: bool,
    /// For tests: the one address that port mapping asks.
    #[doc(hidden)]
    pub router: Option<SocketAddr>,
    /// Links to keep for ever, as `host:port`.
    pub peers: Vec<String>,
    /// Host caches to ask when no host is known, as `http://`, `https://` or `udp://` URLs.
    pub bootstrap: Vec<String>,
    /// Find the public network through the built-in host caches. What is shared is then public.
    pub join: bool,
    /// Host caches that replace the built-in ones, unless there are none.
    pub join_caches: Vec<String>,
    /// Ultrapeer links to keep by dialling learnt hosts.
    pub degree: usize,
    pub mode: Mode,
    /// Event loops, each on a thread of its own.
    pub workers: usize,
    /// The most links to ultrapeers and to peers that announce no role.
    pub max_peers: usize,
    pub max_leaves: usize,
    /// The most links from one address. Loopback has no such limit.
    pub max_per_ip: usize,
    /// TTL + hops is trimmed to this.
    pub max_ttl: u8,
    /// The flow-control window in bytes. `None` follows each link.
    pub window: Option<usize>,
    /// Bytes for all rings and queues together.
    pub memory: usize,
    /// Entries in the route table.
    pub routes: usize,
    pub compress: bool,
    /// The longest that a relayed request waits for company on a deflated link. Zero never waits.
    pub batch_delay: Duration,
    /// Exchange query-routing tables with ultrapeers, to spare a query's last hop.
    pub last_hop_routing: bool,
    /// Folders to share. One that is missing is shared when it comes.
    pub share: Vec<PathBuf>,
    /// Patterns of files and folders that are not shared.
    pub exclude: Vec<String>,
    /// Don't share what systems and download programs leave lying about.
    pub default_excludes: bool,
    /// Offer others the verified parts of running downloads.
    pub share_partial: bool,
    pub upload_slots: usize,
    /// Bytes a second, of messages and files together.
    pub max_upload: Option<u64>,
    /// Where downloads go that name no folder. By default `~/Downloads`.
    pub download_dir: Option<PathBuf>,
    /// The most downloads that run at once. The others wait their turn.
    pub max_downloads: usize,
    /// Files of addresses to shun.
    pub blocklists: Vec<PathBuf>,
    /// Where to serve the admin pages. If [`DEFAULT_ADMIN`] is taken, the servent runs without them.
    pub admin: Option<SocketAddr>,
    /// Host names by which the admin pages may be called, beside `localhost` and their address.
    pub admin_hosts: Vec<String>,
    /// Keeps the servent id, known hosts, file hashes, downloads and the API's token. If the default folder can't be had, the
    /// servent runs without one.
    pub state_dir: Option<PathBuf>,
    /// Stop queries on redundant paths.
    pub bonchi: bool,
    pub bonchi_repair: Repair,
    /// Replace links that bring mostly duplicates.
    pub dcma: bool,
    #[doc(hidden)]
    pub dcma_config: DcmaConfig,
    /// Link to hosts that keep answering.
    pub selection: bool,
    #[doc(hidden)]
    pub selection_config: SelectionConfig,
}

impl Default for Settings {
    fn default() -> Settings {
        let node = Config::default();
        Settings {
            listen: vec![
                (Ipv4Addr::UNSPECIFIED, DEFAULT_PORT).into(),
                (Ipv6Addr::UNSPECIFIED, DEFAULT_PORT).into(),
            ],
            advertise: None,
            firewalled: node.firewalled,
            detect_firewall: node.detect_firewall,
            udp: node.udp,
            tls: node.tls,
            dht: true,
            port_mapping: false,
            router: None,
            peers: Vec::new(),
            bootstrap: Vec::new(),
            join: false,
            join_caches: Vec::new(),
            degree: node.degree,
            mode: node.mode,
            workers: std::thread::available_parallelism().map_or(1, usize::from),
            max_peers: node.max_peers,
            max_leaves: node.max_leaves,
            max_per_ip: node.max_per_ip,
            max_ttl: node.max_ttl,
            window: None,
            memory: node.memory,
            routes: node.routes,
            compress: node.compress,
            batch_delay: node.batch_delay,
            last_hop_routing: node.last_hop_routing,
            share: Vec::new(),
            exclude: Vec::new(),
            default_excludes: Selection::default().default_excludes,
            share_partial: true,
            upload_slots: ShareConfig::default().upload_slots,
            max_upload: None,
            download_dir: std::env::home_dir()
                .filter(|home| home.is_absolute())
                .map(|home| home.join("Downloads")),
            max_downloads: 4,
            blocklists: Vec::new(),
            admin: Some(DEFAULT_ADMIN),
            admin_hosts: Vec::new(),
            state_dir: StateDir::default_path(),
            bonchi: node.bonchi,
            bonchi_repair: node.repair,
            dcma: node.dcma.is_some(),
            dcma_config: DcmaConfig::default(),
            selection: node.selection.is_some(),
            selection_config: SelectionConfig::default(),
        }
    }
}

impl Settings {
    #[doc(hidden)]
    pub fn share_selection(&self) -> Selection {
        Selection {
            folders: self.share.clone(),
            exclude: self.exclude.clone(),
            default_excludes: self.default_excludes,
        }
    }

    /// About how many files and sockets a servent with these settings has open when it is full.
    #[doc(hidden)]
    pub fn files_wanted(&self) -> u64 {
        const HANDSHAKES_AND_SUNDRY: usize = 256;
        let leaves = if self.mode == Mode::Leaf { 0 } else { self.max_leaves };
        (self.max_peers + leaves + 2 * (self.upload_slots + self.workers) + HANDSHAKES_AND_SUNDRY) as u64
    }

    pub(super) fn mapping_config(&self, listening: &[SocketAddr]) -> Option<MappingConfig> {
        self.port_mapping.then(|| MappingConfig {
            listening: listening.to_vec(),
            outside_port: self.advertise.map(|addr| addr.port()),
            udp: self.udp,
            router: self.router,
        })
    }

    pub(super) fn queue_config(&self) -> QueueConfig {
        QueueConfig { folder: self.download_dir.clone(), max_running: self.max_downloads }
    }

    pub(super) fn relay_config(&self, servent_id: ServentId, blocklist: Blocklist) -> RelayConfig {
        let Settings { mode, degree, max_peers, max_leaves, max_per_ip, max_ttl, .. } = *self;
        let node = Config {
            mode,
            degree,
            max_peers,
            max_leaves,
            max_per_ip,
            max_ttl,
            window: self.window.map_or(WindowMode::Auto, WindowMode::Fixed),
            compress: self.compress,
            batch_delay: self.batch_delay,
            bonchi: self.bonchi,
            repair: self.bonchi_repair,
            dcma: self.dcma.then(|| self.dcma_config.clone()),
            selection: self.selection.then(|| self.selection_config.clone()),
            last_hop_routing: self.last_hop_routing,
            advertise: self.advertise,
            firewalled: self.firewalled,
            detect_firewall: self.detect_firewall,
            udp: self.udp,
            tls: self.tls,
            memory: self.memory,
            routes: self.routes,
        };
        RelayConfig {
            node,
            listen: self.listen.clone(),
            workers: self.workers,
            peers: self.peers.clone(),
            servent_id: Some(servent_id),
            max_upload: self.max_upload,
            blocklist: blocklist.into(),
        }
    }
}
