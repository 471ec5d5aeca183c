//! Addresses that we neither link to, dial nor pass on.

mod error;
mod header;
mod json;
mod line;
mod list;
mod range;
#[cfg(test)]
mod tests;
mod unpack;

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

pub use self::error::{BadLines, ListError, MAX_LIST_BYTES};
pub use self::list::List;
pub use self::range::{BadRange, IpRange};

/// The lists from files, less the addresses that the user needs, plus the ranges that the user
/// blocked by name. A clone shares the lists, so it is cheap to change a copy.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Blocklist {
    lists: Vec<Arc<List>>,
    spared: BTreeMap<IpAddr, Spared>,
    named: Vec<IpRange>,
}

/// Why no list may block an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spared {
    ThisMachine,
    Peer,
}

/// An entry of a list that covers a spared address. It displays as a line for the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Overruled {
    ip: IpAddr,
    why: Spared,
    entry: IpRange,
    list: String,
}

impl Blocklist {
    #[inline]
    pub fn contains(&self, ip: IpAddr) -> bool {
        let ip = ip.to_canonical();
        let listed = self.lists.iter().any(|list| list.entry_for(ip).is_some());
        (listed && !self.spared.contains_key(&ip)) || self.named.iter().any(|range| range.contains(ip))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The entries of the lists and the ranges blocked by name, however they overlap.
    pub fn len(&self) -> usize {
        self.lists.iter().map(|list| list.len()).sum::<usize>() + self.named.len()
    }

    /// Takes the lists of `newer`. What was spared or blocked by name stays so.
    pub fn replace_lists(&mut self, newer: Blocklist) -> Vec<Overruled> {
        self.lists = newer.lists;
        self.spared.keys().filter_map(|&ip| self.overruled(ip)).collect()
    }

    /// Exempts `ip` from these and all later lists, but not from a range that is blocked by name.
    pub fn spare(&mut self, ip: IpAddr, why: Spared) -> Option<Overruled> {
        let ip = ip.to_canonical();
        self.spared.entry(ip).or_insert(why);
        self.overruled(ip)
    }

    pub fn spares(&self, ip: IpAddr) -> bool {
        self.spared.contains_key(&ip.to_canonical())
    }

    /// Blocks a range by name. False if that very range was blocked already.
    pub fn block(&mut self, range: IpRange) -> bool {
        let is_new = !self.named.contains(&range);
        if is_new {
            self.named.push(range);
        }
        is_new
    }

    /// Undoes [`block`](Self::block) for that very range. False if there was nothing to undo.
    pub fn unblock(&mut self, range: IpRange) -> bool {
        let before = self.named.len();
        self.named.retain(|&named| named != range);
        self.named.len() < before
    }

    /// The ranges blocked by name, oldest first.
    pub fn named(&self) -> &[IpRange] {
        &self.named
    }

    /// The name of the first list that covers `ip`, and its entry.
    pub fn listing(&self, ip: IpAddr) -> Option<(&str, IpRange)> {
        self.lists.iter().find_map(|list| Some((list.name(), list.entry_for(ip.to_canonical())?)))
    }

    fn overruled(&self, ip: IpAddr) -> Option<Overruled> {
        let (list, entry) = self.listing(ip)?;
        Some(Overruled { ip, why: *self.spared.get(&ip)?, entry, list: list.to_owned() })
    }
}

impl FromIterator<List> for Blocklist {
    fn from_iter<I: IntoIterator<Item = List>>(lists: I) -> Blocklist {
        Blocklist { lists: lists.into_iter().map(Arc::new).collect(), ..Blocklist::default() }
    }
}

impl fmt::Display for Overruled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Overruled { ip, why, entry, list } = self;
        let what = match why {
            Spared::ThisMachine => "this machine",
            Spared::Peer => "a peer that you named",
        };
        write!(f, "the entry {entry} in {list} is overruled for {ip}, which is {what}")
    }
}
