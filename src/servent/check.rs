//! Finding the faults in settings before anything starts.

use super::settings::Settings;
use super::{Error, blocklists, bootstrap};
use crate::overlay::dcma::DcmaConfig;

impl Settings {
    /// Finds what faults can be found without opening a port or writing a file.
    pub fn check(&self) -> Result<(), Error> {
        self.check_values()?;
        self.share_selection().check(self.state_dir.as_deref())?;
        if let Some(file) = self.download_dir.as_ref().filter(|folder| folder.is_file()) {
            return Err(Error::Settings(format!("download-dir {} is a file, not a folder", file.display())));
        }
        bootstrap::caches(self).map_err(Error::Settings)?;
        blocklists::read_and_warn(&self.blocklists).map(drop)
    }

    pub(super) fn check_values(&self) -> Result<(), Error> {
        let DcmaConfig { own_weight, received_weight, min_period, max_period, .. } = self.dcma_config;
        let faults = [
            (self.workers == 0, "workers must be at least 1"),
            (self.max_downloads == 0, "max-downloads must be at least 1"),
            (self.listen.is_empty(), "listen needs an address"),
            (self.max_upload == Some(0), "max-upload must be above 0"),
            (
                self.advertise.is_some_and(|addr| addr.ip().is_unspecified() || addr.port() == 0),
                "advertise must be an address and port that others can call",
            ),
            (min_period > max_period, "dcma-min-period is longer than dcma-max-period"),
            (own_weight + received_weight == 0.0, "dcma-own-weight and dcma-received-weight are both 0"),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|&(found, _)| found) {
            return Err(Error::Settings(fault.into()));
        }
        self.share_selection().check_patterns()?;
        Ok(())
    }
}
