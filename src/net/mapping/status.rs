//! What came of asking the router.

use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::router::Protocol;
use crate::overlay::is_public;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum MappingStatus {
    #[default]
    Off,
    Asking,
    Mapped {
        protocol: Protocol,
        /// The router's address and port that lead to us.
        outside: SocketAddr,
    },
    Failed {
        reason: String,
    },
}

impl MappingStatus {
    /// Whether callers on the Internet should now get through.
    pub fn is_open(&self) -> bool {
        matches!(self, MappingStatus::Mapped { outside, .. } if is_public(outside.ip()))
    }
}

impl fmt::Display for MappingStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            MappingStatus::Off => f.write_str("off"),
            MappingStatus::Asking => f.write_str("asking the router"),
            MappingStatus::Mapped { protocol, outside } if self.is_open() => {
                write!(f, "the router forwards {outside} to us ({protocol})")
            }
            MappingStatus::Mapped { protocol, outside } => write!(
                f,
                "the router forwards {outside} to us ({protocol}), but that is no public address: \
                 a second NAT lies beyond it"
            ),
            MappingStatus::Failed { reason } => write!(f, "no port was mapped ({reason})"),
        }
    }
}
