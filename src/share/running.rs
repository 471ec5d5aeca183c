//! The uploads in progress, for the user to see.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;

use super::content::Content;

const MAX_AGENT_CHARS: usize = 100;

/// A file or range that is being sent.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct UploadStatus {
    pub peer: SocketAddr,
    /// The peer's own word, which may hold control characters.
    pub user_agent: Option<String>,
    pub name: String,
    pub urn: String,
    /// Of the whole file.
    pub size: u64,
    /// The bytes asked for.
    pub range: Range<u64>,
    /// How many of them have been sent.
    pub sent: u64,
    pub seconds: f64,
}

struct Progress {
    status: UploadStatus,
    started: Instant,
    sent: AtomicU64,
}

#[derive(Default)]
pub struct Running(Mutex<Vec<Arc<Progress>>>);

/// An upload is listed until this is dropped.
pub struct Listed<'a> {
    list: &'a Running,
    progress: Arc<Progress>,
}

impl Running {
    pub fn begin(
        &self,
        peer: SocketAddr,
        agent: Option<&str>,
        file: &Content,
        range: Range<u64>,
    ) -> Listed<'_> {
        let status = UploadStatus {
            peer,
            user_agent: agent.map(|agent| agent.chars().take(MAX_AGENT_CHARS).collect()),
            name: file.name().to_owned(),
            urn: file.urn().to_string(),
            size: file.size(),
            range,
            sent: 0,
            seconds: 0.0,
        };
        let progress = Arc::new(Progress { status, started: Instant::now(), sent: AtomicU64::new(0) });
        self.0.lock().push(progress.clone());
        Listed { list: self, progress }
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    pub fn statuses(&self) -> Vec<UploadStatus> {
        let status = |progress: &Arc<Progress>| UploadStatus {
            sent: progress.sent.load(Ordering::Relaxed),
            seconds: progress.started.elapsed().as_secs_f64(),
            ..progress.status.clone()
        };
        self.0.lock().iter().map(status).collect()
    }
}

impl Listed<'_> {
    pub fn count(&self, sent: usize) {
        self.progress.sent.fetch_add(sent as u64, Ordering::Relaxed);
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.list.0.lock().retain(|other| !Arc::ptr_eq(other, &self.progress));
    }
}
