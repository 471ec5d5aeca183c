//! The servent id, the known hosts, the blocked ranges, when caches were asked and the DHT's contacts,
//! from one run to the next.

use std::net::SocketAddr;
use std::path::Path;

use serde::Deserialize;

use super::Error;
use super::bootstrap::KeptRests;
use crate::dht::Memory;
use crate::overlay::{BadRange, IpRange};
use crate::sys::state::StateDir;
use crate::wire::ServentId;

const ID_FILE: &str = "servent-id.json";
const HOSTS_FILE: &str = "hosts.json";
const CACHES_FILE: &str = "caches.json";
const BLOCKS_FILE: &str = "blocks.json";
const DHT_FILE: &str = "dht.json";
const VERSION: u32 = 1;

/// A state folder, or none. A failure to save is worth a warning, but no reason to stop relaying.
#[derive(Clone, Debug)]
pub struct Saved(pub Option<StateDir>);

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Id(ServentId);

impl TryFrom<String> for Id {
    type Error = crate::wire::Malformed;

    fn try_from(text: String) -> Result<Id, Self::Error> {
        text.parse().map(Id)
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Block(IpRange);

impl TryFrom<String> for Block {
    type Error = BadRange;

    fn try_from(text: String) -> Result<Block, BadRange> {
        text.parse().map(Block)
    }
}

impl Saved {
    /// A second servent on one machine should start without ado, so only a folder that somebody
    /// chose is insisted on.
    pub fn open(path: Option<&Path>, warnings: &mut Vec<String>) -> Result<Saved, Error> {
        let Some(path) = path else {
            if StateDir::default_path().is_none() {
                warnings.push("HOME is not set, so nothing will be saved without --state-dir".into());
            }
            return Ok(Saved(None));
        };
        match StateDir::open(path).map_err(|cause| Error::State { folder: path.into(), cause }) {
            Err(error) if StateDir::default_path().as_deref() == Some(path) => {
                warnings.push(format!("{error}; nothing will be saved unless --state-dir names another"));
                Ok(Saved(None))
            }
            opened => opened.map(Some).map(Saved),
        }
    }

    /// The id of the last run, or a new one.
    pub fn servent_id(&self) -> ServentId {
        if let Some(Id(id)) = self.0.as_ref().and_then(|state| state.load(ID_FILE, VERSION)) {
            return id;
        }
        let mut id = ServentId::default();
        getrandom::fill(&mut id.0).expect("the system has randomness");
        self.save(ID_FILE, &id.to_string());
        id
    }

    pub fn hosts(&self) -> Vec<SocketAddr> {
        self.0.as_ref().and_then(|state| state.load(HOSTS_FILE, VERSION)).unwrap_or_default()
    }

    /// An empty list is not saved: after an outage on our side, old hosts are better than none.
    pub fn save_hosts(&self, hosts: &[SocketAddr]) {
        if !hosts.is_empty() {
            self.save(HOSTS_FILE, &hosts);
        }
    }

    pub fn dht(&self) -> Option<Memory> {
        self.0.as_ref()?.load(DHT_FILE, VERSION)
    }

    /// As with hosts, old contacts are better than none.
    pub fn save_dht(&self, memory: &Memory) {
        if !memory.contacts.is_empty() {
            self.save(DHT_FILE, memory);
        }
    }

    pub fn cache_rests(&self) -> KeptRests {
        self.0.as_ref().and_then(|state| state.load(CACHES_FILE, VERSION)).unwrap_or_default()
    }

    pub fn save_cache_rests(&self, rests: &KeptRests) {
        self.save(CACHES_FILE, rests);
    }

    /// The ranges that the user has blocked by name.
    pub fn blocks(&self) -> Vec<IpRange> {
        let blocks: Option<Vec<Block>> = self.0.as_ref().and_then(|state| state.load(BLOCKS_FILE, VERSION));
        blocks.into_iter().flatten().map(|Block(range)| range).collect()
    }

    /// The user is waiting to hear that this has worked.
    pub fn save_blocks(&self, blocks: &[IpRange]) -> Result<(), String> {
        self.try_save(BLOCKS_FILE, &blocks.iter().map(IpRange::to_string).collect::<Vec<_>>())
    }

    fn save(&self, name: &str, data: &impl serde::Serialize) {
        if let Err(error) = self.try_save(name, data) {
            log::warn!("{error}");
        }
    }

    fn try_save(&self, name: &str, data: &impl serde::Serialize) -> Result<(), String> {
        let Some(state) = &self.0 else { return Ok(()) };
        let saved = state.save(name, VERSION, data);
        saved.map_err(|error| format!("cannot save {}: {error}", state.path().join(name).display()))
    }
}
