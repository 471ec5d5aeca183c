//! Taking up new settings while the servent runs.

use super::{Error, Parts, Settings, blocklists};
use crate::admin::Reloaded;

/// Where a servent's settings come from: for `filbert run`, its config file and flags.
#[doc(hidden)]
pub trait SettingsSource: Send + Sync + 'static {
    fn read(&self) -> Result<Settings, String>;
    /// The names of the settings in which the two differ.
    fn differences(&self, a: &Settings, b: &Settings) -> Vec<String>;
}

/// Settings that a program has given once and for all.
pub(super) struct Fixed(pub Settings);

impl SettingsSource for Fixed {
    fn read(&self) -> Result<Settings, String> {
        Ok(self.0.clone())
    }

    fn differences(&self, _: &Settings, _: &Settings) -> Vec<String> {
        Vec::new()
    }
}

impl Parts {
    /// Reads the settings and the blocklists again. After an error nothing has changed.
    pub(super) fn reload_settings(&self) -> Result<Reloaded, Error> {
        let mut in_force = self.settings.lock();
        let wanted = self.source.read().map_err(Error::Settings)?;
        wanted.check_values()?;
        let next = with_changeable(&in_force, &wanted);
        let lists = blocklists::read_and_warn(&next.blocklists)?;
        self.share.select(&next.share_selection())?;

        // Nothing fails from here on.
        let blocklist_entries = self.relay.replace_lists(lists);
        self.queue.configure(next.queue_config());
        self.queue.offers().switch(next.share_partial);
        for gone in in_force.peers.iter().filter(|peer| !next.peers.contains(peer)) {
            self.relay.disconnect(gone);
        }
        for new in next.peers.iter().filter(|peer| !in_force.peers.contains(peer)) {
            self.relay.keep_peer(new);
        }

        let reloaded = Reloaded {
            changed: self.source.differences(&in_force, &next),
            needs_restart: self.source.differences(&next, &wanted),
            blocklist_entries,
        };
        *in_force = next;
        reloaded.lines().iter().for_each(|line| log::info!("{line}"));
        Ok(reloaded)
    }
}

/// The settings in force, with those of `wanted` that can change at run time.
fn with_changeable(in_force: &Settings, wanted: &Settings) -> Settings {
    Settings {
        peers: wanted.peers.clone(),
        share: wanted.share.clone(),
        exclude: wanted.exclude.clone(),
        default_excludes: wanted.default_excludes,
        share_partial: wanted.share_partial,
        blocklists: wanted.blocklists.clone(),
        download_dir: wanted.download_dir.clone(),
        max_downloads: wanted.max_downloads,
        ..in_force.clone()
    }
}
