//! One run of a download, as the servent's queue sees it: what goes in, and what it reports.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

pub use super::member::Turn;
use super::member::{Fault, Member, Status};
use super::offers::Offers;
use super::partial::Partial;
use super::plan::{MAX_SIZE, Plan};
use super::source::Source;
use super::swarm::{State, Swarm};
use super::{DownloadError, DownloadOptions, Downloaded, Progress, attempt};
use crate::client::uplink::Uplink;
use crate::client::{Found, Magnet};
use crate::wire::Sha1Urn;

pub struct Job<'a> {
    pub magnet: &'a Magnet,
    pub options: &'a DownloadOptions,
    /// The servent that runs it, if one does. Pushes go through it, and its blocklist holds.
    pub uplink: Option<&'a Uplink>,
    /// Where it lists its verified spans for that servent's uploads.
    pub offers: Arc<Offers>,
    /// Sources that the servent's searches have found.
    pub hits: &'a [Found],
    /// The hosts that sent wrong bytes in earlier runs, and are not asked again.
    pub liars: &'a [String],
}

/// The watcher's answer to a report.
pub enum Order {
    /// With the sources that have been found since the last report.
    GoOn { hits: Vec<Found> },
    /// What has arrived is kept for the next run.
    Stop,
}

#[derive(Clone, Debug)]
pub struct Report {
    pub progress: Progress,
    /// What the file will be called, once the link or a source has said.
    pub name: Option<String>,
    /// Each source's `HOST:PORT`.
    pub sources: Vec<(String, Activity)>,
}

/// What a source is doing for us.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Activity {
    /// Enough others are in use.
    Spare,
    InUse,
    Busy(Turn),
    Lied,
    /// With the reason.
    Failed(String),
}

impl Job<'_> {
    /// Finds what is wrong with a link before any source is asked.
    pub fn check(magnet: &Magnet) -> Result<(), DownloadError> {
        magnet.size.filter(|&size| size > MAX_SIZE).map_or(Ok(()), |size| Err(DownloadError::TooLarge(size)))
    }

    /// Downloads until the file is right or no source is left. `watch` is called about ten times a
    /// second and once at the end. `None` means that it ordered a stop.
    pub fn run(&self, watch: impl FnMut(&Report) -> Order) -> Result<Option<Downloaded>, DownloadError> {
        Job::check(self.magnet)?;
        attempt(self, watch).unwrap_or_else(|cause| {
            let out = self.options.out.clone();
            Err(match cause.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => DownloadError::DiskFull { out, cause },
                _ => DownloadError::Disk { out, cause },
            })
        })
    }

    /// Removes what stopped runs have left in `out`.
    pub fn discard(out: &Path, urn: Sha1Urn) {
        Partial::discard(out, urn);
    }

    pub(super) fn add_hits(&self, swarm: &Swarm, hits: &[Found]) {
        let Some(uplink) = self.uplink else { return };
        for found in hits {
            swarm.suggest_name(&found.name);
            swarm.add(Source::of_hit(found, swarm.urn, uplink.clone()));
        }
    }
}

impl Report {
    pub(super) fn of(state: &State) -> Report {
        let progress = Progress {
            present: state.plan.as_ref().map_or(0, Plan::present_bytes),
            received: state.received,
            size: state.plan.as_ref().map(|plan| plan.size),
            sources: state.running().count(),
        };
        let sources = state.members.iter().map(|member| (member.source.url.host.clone(), activity(member)));
        Report { progress, name: state.name.clone(), sources: sources.collect() }
    }
}

fn activity(member: &Member) -> Activity {
    match &member.status {
        Status::Waiting => Activity::Spare,
        Status::Running => member.turn.map_or(Activity::InUse, Activity::Busy),
        Status::Suspected => Activity::Failed("its bytes don't match the Tiger tree".into()),
        Status::Failed(Fault::WrongBytes) => Activity::Lied,
        Status::Failed(fault) => Activity::Failed(fault.to_string()),
    }
}
