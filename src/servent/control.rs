//! What the control API does to a running servent.

use super::Parts;
use crate::admin::report::{Link, Report};
use crate::admin::{Code, Control, Failure, Reloaded, SharedFile, Shares, Upload};
use crate::client::queue::Queue;
use crate::client::searches::Searches;
use crate::net::mapping::PortMapper;
use crate::net::{DhtNode, peer_name};
use crate::overlay::{Blocklist, IpRange};
use crate::share::UploadStatus;

/// Each is tried in turn for every address. More belong in a `--blocklist` file.
const MAX_BLOCKS: usize = 1000;

impl Control for Parts {
    fn report(&self) -> Report {
        let mut report = self.monitor.report(&self.relay, self.share.stats());
        report.port_mapping = self.mapper.as_ref().map(PortMapper::status).unwrap_or_default();
        report.dht = self.dht.as_ref().map(DhtNode::stats);
        report
    }

    fn connect(&self, address: &str) -> Result<Link, Failure> {
        let name = parse_peer(address)?;
        let failure = |why| Failure::new(Code::CannotConnect, format!("cannot link to {name}: {why}"));
        let addr = self.relay.connect(&name).map_err(|error| failure(error.to_string()))?;
        let link = self.report().links.into_iter().find(|link| link.address == addr);
        link.ok_or_else(|| failure("it hung up just after the handshake, and will be called again".into()))
    }

    fn disconnect(&self, address: &str) -> Result<usize, Failure> {
        let name = parse_peer(address)?;
        self.relay
            .disconnect(&name)
            .ok_or_else(|| Failure::new(Code::NotFound, format!("there is no link to {name}")))
    }

    fn blocks(&self) -> Vec<IpRange> {
        self.relay.blocklist().named().to_vec()
    }

    fn block(&self, range: IpRange) -> Result<(), Failure> {
        self.change_blocks(|blocklist| {
            if blocklist.block(range) && blocklist.named().len() > MAX_BLOCKS {
                let why =
                    format!("{MAX_BLOCKS} ranges are blocked, which is the limit: use a --blocklist file");
                return Err(Failure::new(Code::LimitReached, why));
            }
            Ok(())
        })
    }

    fn unblock(&self, range: IpRange) -> Result<(), Failure> {
        self.change_blocks(|blocklist| match blocklist.unblock(range) {
            true => Ok(()),
            false => Err(Failure::new(Code::NotFound, why_not_unblocked(blocklist, range))),
        })
    }

    fn shares(&self, offset: usize, limit: usize) -> Shares {
        let catalog = self.relay.catalog();
        let files = catalog.records().skip(offset).take(limit).map(|offer| offer.file);
        let files = files.map(|file| SharedFile {
            name: file.name.into(),
            size: file.size,
            urn: file.urn.to_string(),
        });
        Shares { folders: self.share.folders(), total: catalog.records().count(), files: files.collect() }
    }

    fn rescan(&self) {
        self.share.rescan();
    }

    fn uploads(&self) -> Vec<Upload> {
        let describe = |UploadStatus { peer, user_agent, name, urn, size, range, sent, .. }| Upload {
            address: peer,
            agent: user_agent,
            name,
            urn,
            size,
            offset: range.start,
            length: range.end - range.start,
            sent,
        };
        self.share.uploads().into_iter().map(describe).collect()
    }

    fn reload(&self) -> Result<Reloaded, Failure> {
        self.reload_settings()
            .map_err(|error| Failure::new(Code::BadConfig, format!("{error}; nothing has changed")))
    }

    fn searches(&self) -> &Searches {
        &self.searches
    }

    fn downloads(&self) -> &Queue {
        &self.queue
    }
}

impl Parts {
    /// Tries `change` on a copy, and makes it for real once the result is saved.
    fn change_blocks(&self, change: impl Fn(&mut Blocklist) -> Result<(), Failure>) -> Result<(), Failure> {
        let _one_change_at_a_time = self.settings.lock();
        let mut copy = Blocklist::clone(&self.relay.blocklist());
        change(&mut copy)?;
        self.saved.save_blocks(copy.named()).map_err(|error| Failure::new(Code::CannotSave, error))?;
        self.relay.change_blocklist(change)
    }
}

fn parse_peer(address: &str) -> Result<String, Failure> {
    peer_name(address.trim()).ok_or_else(|| {
        Failure::new(Code::BadAddress, format!("{address:?} is not a host and a port, as in 192.0.2.1:6346"))
    })
}

fn why_not_unblocked(blocklist: &Blocklist, range: IpRange) -> String {
    let wider = blocklist.named().iter().find(|named| named.contains(range.first()));
    match (wider, blocklist.listing(range.first())) {
        (Some(wider), _) => format!("the block is of {wider}, not {range}, and can only be undone whole"),
        (None, Some((list, entry))) => {
            format!("{range} is blocked by the entry {entry} in {list}: edit that, and reload")
        }
        (None, None) => format!("{range} is not blocked"),
    }
}
