//! Fetching one file from several sources at once.

mod checks;
mod coordinator;
mod fetch;
pub(super) mod job;
mod member;
mod name;
pub(super) mod offers;
mod partial;
mod plan;
mod push;
mod scraps;
mod source;
mod swarm;
mod tree;
mod votes;

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use sha1::{Digest, Sha1};

use self::coordinator::{Coordinator, Outcome};
use self::job::{Job, Order, Report};
use self::member::{Fault, Status};
use self::partial::Partial;
use self::source::Source;
use self::swarm::{Searching, State, Swarm};
use super::Magnet;
use crate::wire::Sha1Urn;

/// Where to put a download, and where to look for it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DownloadOptions {
    /// The folder for the file, created if need be. By default the current one.
    pub out: PathBuf,
    /// Ultrapeers through which to search by hash, as `HOST:PORT`. By default none.
    pub peers: Vec<String>,
    /// Search from the start, not only once the link's own sources have failed.
    pub always_search: bool,
    /// How long to wait for a search to find a source.
    pub wait: Duration,
}

impl Default for DownloadOptions {
    fn default() -> DownloadOptions {
        DownloadOptions {
            out: ".".into(),
            peers: Vec::new(),
            always_search: false,
            wait: Duration::from_secs(10),
        }
    }
}

/// How far a download has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Bytes of the file that are there. It falls when a source turns out to have lied.
    pub present: u64,
    /// Bytes received in this run.
    pub received: u64,
    pub size: Option<u64>,
    /// Sources in use.
    pub sources: usize,
}

/// A file whose SHA-1 is right.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Downloaded {
    pub path: PathBuf,
    /// The same file had this name before, and was left as it was.
    pub was_there: bool,
    /// The sources that were caught sending wrong bytes.
    pub liars: Vec<String>,
}

/// Why a download ended without the file. What had arrived is kept for the next attempt.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DownloadError {
    /// With the reason for each source that was tried, and for a search that failed.
    #[error("no source could supply the file: {}", .0.join("; "))]
    NoSource(Vec<String>),
    #[error("the disk is full ({cause}): make room in {} and download again to resume", out.display())]
    DiskFull { out: PathBuf, cause: io::Error },
    #[error("cannot download into {}: {cause}", out.display())]
    Disk { out: PathBuf, cause: io::Error },
    #[error("the link gives a size of {0} bytes, and the limit is 1 TiB")]
    TooLarge(u64),
}

/// Downloads a file, resuming an earlier attempt in the same folder. `progress` is called about ten
/// times a second.
///
/// The file gets its name once its SHA-1 is right. If another file has that name, ours is numbered.
///
/// ```
/// use filbert::client::{DownloadOptions, download};
///
/// # let shared = tempfile::tempdir()?;
/// # std::fs::write(shared.path().join("Harbour Dawn.ogg"), "gulls")?;
/// # let mut settings = filbert::Settings::default();
/// # (settings.listen, settings.share) = (vec!["127.0.0.1:0".parse()?], vec![shared.path().into()]);
/// # (settings.admin, settings.state_dir) = (None, None);
/// # let servent = filbert::Servent::start(settings)?;
/// # let ultrapeer = servent.local_addrs()[0].to_string();
/// # let mut probe = filbert::client::SearchOptions::default();
/// # (probe.peers, probe.wait) = (vec![ultrapeer.clone()], std::time::Duration::from_millis(200));
/// # (0..100).find_map(|_| filbert::client::Search::start("dawn", &probe).ok()?.next()).ok_or("not shared")?;
/// # let folder = tempfile::tempdir()?;
/// let magnet = "magnet:?xt=urn:sha1:FBZLGTB7JFP5EM3SMY7ZBMTNYNJDU23G".parse()?;
/// let mut options = DownloadOptions::default();
/// options.out = folder.path().into();
/// options.peers = vec![ultrapeer];
///
/// let file = download(&magnet, &options, |progress| println!("{} bytes", progress.present))?;
/// assert!(file.path.ends_with("Harbour Dawn.ogg"));
/// assert_eq!(std::fs::read(file.path)?, b"gulls");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn download(
    magnet: &Magnet,
    options: &DownloadOptions,
    mut progress: impl FnMut(&Progress),
) -> Result<Downloaded, DownloadError> {
    let job = Job { magnet, options, uplink: None, offers: Arc::default(), hits: &[], liars: &[] };
    let downloaded = job.run(|report| {
        progress(&report.progress);
        Order::GoOn { hits: Vec::new() }
    })?;
    Ok(downloaded.expect("nobody stopped it"))
}

/// Closes the swarm however the download ends, and clears up unless there is something to resume.
struct Session {
    swarm: Arc<Swarm>,
    finished: bool,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.swarm.close();
        if self.finished || self.swarm.state.lock().plan.as_ref().is_none_or(|plan| plan.present_bytes() == 0)
        {
            self.swarm.partial.remove();
        }
        self.swarm.partial.unlock();
    }
}

/// The outer error is our own disk's.
fn attempt(
    job: &Job<'_>,
    mut watch: impl FnMut(&Report) -> Order,
) -> io::Result<Result<Option<Downloaded>, DownloadError>> {
    let (magnet, urn, out) = (job.magnet, job.magnet.urn, &job.options.out);
    if let Some(name) = magnet.name.as_deref().and_then(name::safe) {
        let taken = name::alternatives(&name).map(|name| out.join(name)).take_while(|path| path.exists());
        if let Some(path) = taken.into_iter().find(|path| has_content(path, urn, magnet.size)) {
            // A run that was killed just after it gave the file its name has left its record.
            Partial::discard(out, urn);
            return Ok(Ok(Some(Downloaded { path, was_there: true, liars: Vec::new() })));
        }
    }
    crate::sys::files::create_folder(out, 0o777)?;
    let (partial, earlier) = Partial::open(out, urn)?;
    let swarm = Arc::new(Swarm::new(urn, partial, earlier, job.liars.to_vec(), job.offers.clone()));
    let mut session = Session { swarm, finished: false };
    let swarm = &session.swarm;

    // An empty file needs no source.
    let size =
        if urn == Sha1Urn(Sha1::digest([]).into()) { Some(0) } else { magnet.size.filter(|&size| size > 0) };
    if let Some(size) = size {
        let mut state = swarm.state.lock();
        if state.plan.as_ref().is_none_or(|plan| plan.size != size) {
            state.plan = Some(swarm.partial.begin(size)?);
        }
    }
    swarm.suggest_name(magnet.name.as_deref().unwrap_or_default());
    swarm.update(|state| state.is_named_by_link = state.name.is_some());
    job.add_hits(swarm, job.hits);
    for source in &magnet.sources {
        match Source::of_link(source, urn) {
            Some(source) => swarm.add(source),
            None => log::warn!("passing over {source}: it is no http, https or push URL"),
        }
    }

    let syncer = thread::Builder::new().name("syncer".into()).spawn({
        let swarm = swarm.clone();
        move || swarm.keep_syncing()
    })?;
    thread::Builder::new().name("checker".into()).spawn({
        let swarm = swarm.clone();
        move || swarm.keep_checking()
    })?;
    let outcome = Coordinator::new(swarm, job, size.is_some()).run(&mut watch)?;
    swarm.close();
    // The kernel reports a failed write only once, perhaps to that thread.
    syncer.join().expect("syncing does not panic");
    swarm.state.lock().disk_error.take().map_or(Ok(()), Err)?;
    // The last report comes before the file has its name, so that the watcher can note that name.
    let report = Report::of(&swarm.state.lock());
    watch(&report);
    let downloaded = match outcome {
        Outcome::Verified => give_name(swarm, &swarm.state.lock(), out)?,
        Outcome::NoSourceLeft => return Ok(Err(DownloadError::NoSource(reasons(&swarm.state.lock())))),
        Outcome::Stopped => return Ok(Ok(None)),
    };
    session.finished = true;
    Ok(Ok(Some(downloaded)))
}

fn give_name(swarm: &Swarm, state: &State, out: &Path) -> io::Result<Downloaded> {
    let name = swarm.name(state);
    let size = state.plan.as_ref().map(|plan| plan.size);
    let liars =
        state.members.iter().filter(|member| matches!(member.status, Status::Failed(Fault::WrongBytes)));
    let liars = liars.map(|member| member.source.url.host.clone()).collect();
    for path in name::alternatives(&name).map(|name| out.join(name)) {
        match swarm.partial.publish(&path) {
            Ok(()) => return Ok(Downloaded { path, was_there: false, liars }),
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            Err(_) if has_content(&path, swarm.urn, size) => {
                return Ok(Downloaded { path, was_there: true, liars });
            }
            Err(_) => {}
        }
    }
    Err(ErrorKind::AlreadyExists.into())
}

fn has_content(path: &Path, urn: Sha1Urn, size: Option<u64>) -> bool {
    let hash = || -> io::Result<Sha1Urn> {
        let (mut file, mut sha1, mut buffer) = (File::open(path)?, Sha1::new(), vec![0; 256 * 1024]);
        while let len @ 1.. = file.read(&mut buffer)? {
            sha1.update(&buffer[..len]);
        }
        Ok(Sha1Urn(sha1.finalize().into()))
    };
    path.metadata().is_ok_and(|file| file.is_file() && size.is_none_or(|size| size == file.len()))
        && hash().is_ok_and(|hash| hash == urn)
}

fn reasons(state: &State) -> Vec<String> {
    let mut reasons: Vec<_> = (state.members.iter())
        .filter_map(|member| match &member.status {
            Status::Failed(fault) => Some(format!("{}: {fault}", member.source.url.host)),
            _ => None,
        })
        .collect();
    match &state.searching {
        Searching::Done(Some(error)) => reasons.push(error.to_string()),
        _ if !reasons.is_empty() => {}
        Searching::Done(None) => reasons.push("a search by its hash found nothing".into()),
        _ => reasons.push("the link names none, and there is no peer to search through".into()),
    }
    reasons
}
