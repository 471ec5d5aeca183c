//! What the DHT keeps from one run to the next: version 1 of `dht.json`.

use std::net::SocketAddr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::wire::dht::Kuid;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Memory {
    /// With the same id, our new values replace those of the last run.
    pub id: Kuid,
    /// How long our runs last. Each run counts as much as all before it.
    pub usual_uptime_seconds: Option<u64>,
    pub contacts: Vec<(Kuid, SocketAddr)>,
}

impl Memory {
    pub fn new(id: Kuid) -> Memory {
        Memory { id, usual_uptime_seconds: None, contacts: Vec::new() }
    }
}

impl Serialize for Kuid {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Kuid {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Kuid, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
