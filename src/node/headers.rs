//! What we say in a handshake, and what we make of the other side's words.

use std::net::{IpAddr, SocketAddr};

use super::config::{Config, ORIGIN_TTL};
use super::link::Opening;
use super::shared::Shared;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::overlay::{Neighbour, Refusal, Role, Roster, is_host, may_dial};
use crate::wire::USER_AGENT;
use crate::wire::bonchi;
use crate::wire::handshake::{Block, BlockWriter};

/// A random number that lasts for one run, in hex.
const TOKEN: &str = "X-Filbert-Node";
const BONCHI: &str = "X-Filbert-Bonchi";
/// Version 0.1 knows only its own number, so a later one is offered beside it.
const BONCHI_LATEST: &str = "X-Filbert-Bonchi-Latest";
const WALK: &str = "X-Filbert-Walk";
/// The token of the link upgrade, whichever version of TLS follows.
pub(super) const TLS: &str = "TLS/1.0";
/// Leaves of gtk-gnutella refuse an ultrapeer that announces fewer links.
const LEAST_DEGREE: usize = 16;
/// What gtk-gnutella assumes of a servent that does not say.
const USUAL_DEGREE: u8 = 8;
const MAX_AGENT: usize = 80;

/// The headers that open either side of a handshake.
pub(super) fn introduce(block: &mut BlockWriter, shared: &Shared, advertised: SocketAddr, peer: IpAddr) {
    let config = &shared.config;
    block
        .header("User-Agent", USER_AGENT)
        .header("X-Ultrapeer", if config.is_ultrapeer() { "True" } else { "False" })
        .header("X-Query-Routing", "0.1")
        .header("X-Degree", config.degree.max(LEAST_DEGREE))
        .header("X-Max-TTL", config.max_ttl.min(ORIGIN_TTL))
        .header("X-Dynamic-Querying", "0.1")
        .header("X-Ext-Probes", "0.1")
        .header("X-Requeries", "False")
        .header("Pong-Caching", "0.1")
        .header("GGEP", "0.5")
        .header("Vendor-Message", "0.2")
        .header("Bye-Packet", "0.1")
        .header("Remote-IP", peer)
        .header(TOKEN, format_args!("{:016x}", shared.token))
        .header(WALK, "0.1");
    if !shared.setup.listening.is_empty() {
        block.header("Listen-IP", advertised);
    }
    // It means nothing from a leaf, but LimeWire counts none as good without it.
    if !config.is_ultrapeer() || config.last_hop_routing {
        block.header("X-Ultrapeer-Query-Routing", "0.1");
    }
    if config.is_ultrapeer() && config.bonchi {
        block.header(BONCHI, "0.1").header(BONCHI_LATEST, "0.2");
    }
    if shared.serves_guess() {
        block.header("X-Guess", "0.2");
    }
    if config.compress {
        block.header("Accept-Encoding", "deflate");
    }
}

/// What a neighbour's headers and our own settings add up to.
pub(super) struct Terms<'a> {
    pub theirs: &'a Block,
    pub config: &'a Config,
}

impl Terms<'_> {
    pub fn has(&self, header: &str) -> bool {
        self.theirs.get(header).is_some()
    }

    pub fn role(&self) -> Role {
        match self.theirs.flag("X-Ultrapeer") {
            Some(true) => Role::Ultrapeer,
            Some(false) => Role::Leaf,
            None => Role::Plain,
        }
    }

    pub fn agent(&self) -> String {
        self.theirs.get("User-Agent").unwrap_or_default().chars().take(MAX_AGENT).collect()
    }

    pub fn we_deflate(&self) -> bool {
        self.config.compress && self.theirs.lists("Accept-Encoding", "deflate")
    }

    /// Whether both of us would upgrade the link to TLS.
    pub fn can_upgrade(&self) -> bool {
        self.config.tls && self.theirs.lists("Upgrade", TLS)
    }

    pub fn confirms_upgrade(&self) -> bool {
        self.theirs.lists("Connection", "Upgrade")
    }

    pub fn they_deflate(&self) -> bool {
        self.theirs.lists("Content-Encoding", "deflate")
    }

    /// Whether the neighbour may join the roster, and which link must then make way.
    pub fn judge(
        &self,
        neighbour: &Neighbour,
        roster: &Roster,
        our_token: u64,
    ) -> Result<Option<LinkId>, Refusal> {
        if !self.is_intelligible() {
            return Err(Refusal::Unintelligible);
        }
        roster.admits(neighbour, self.config.limits(), our_token)
    }

    /// False for G2, and for an encoding that we did not offer.
    fn is_intelligible(&self) -> bool {
        let gnutella =
            |header| !self.has(header) || self.theirs.lists(header, "application/x-gnutella-packets");
        let encoding = !self.has("Content-Encoding") || (self.they_deflate() && self.config.compress);
        encoding && gnutella("Accept") && gnutella("Content-Type")
    }

    /// Whether we send it our query-routing table.
    pub fn takes_our_table(&self) -> bool {
        self.role() == Role::Ultrapeer && (!self.config.is_ultrapeer() || self.last_hop_routing())
    }

    pub fn last_hop_routing(&self) -> bool {
        self.between_ultrapeers() && self.config.last_hop_routing && self.has("X-Ultrapeer-Query-Routing")
    }

    fn bonchi(&self) -> Option<bonchi::Version> {
        let agreed =
            self.between_ultrapeers() && self.config.bonchi && self.theirs.get(BONCHI) == Some("0.1");
        agreed.then(|| {
            if self.has(BONCHI_LATEST) { bonchi::Version::WithNotices } else { bonchi::Version::First }
        })
    }

    fn between_ultrapeers(&self) -> bool {
        self.config.is_ultrapeer() && self.role() == Role::Ultrapeer
    }

    fn number(&self, header: &str) -> Option<u8> {
        self.theirs.get(header)?.parse::<u64>().ok().map(|number| number.clamp(1, 255) as u8)
    }

    /// A servent behind NAT names its private address, so then only its port is believed.
    fn listens(&self, opening: Opening) -> Option<SocketAddr> {
        if opening.dial.is_some() {
            return Some(opening.peer);
        }
        let named = ["Listen-IP", "Node", "X-My-Address"]
            .into_iter()
            .find_map(|name| self.theirs.endpoints(name).next())?;
        let ip = if may_dial(named.ip(), opening.peer.ip()) { named.ip() } else { opening.peer.ip() };
        Some(SocketAddr::new(ip, named.port())).filter(|&addr| is_host(addr))
    }

    pub fn neighbour(&self, link: LinkId, now: Tick, opening: Opening) -> Neighbour {
        Neighbour {
            link,
            role: self.role(),
            addr: opening.peer,
            listens: self.listens(opening),
            token: self.theirs.get(TOKEN).and_then(|hex| u64::from_str_radix(hex, 16).ok()),
            dial: opening.dial,
            since: now,
            degree: self.number("X-Degree").unwrap_or(USUAL_DEGREE),
            max_ttl: self.number("X-Max-TTL").unwrap_or(ORIGIN_TTL),
            takes_probes: self.has("X-Ext-Probes"),
            walks: self.theirs.get(WALK) == Some("0.1"),
            bonchi: self.bonchi(),
            table: None,
            capacity: None,
            proxied: None,
            our_proxy: None,
        }
    }
}
