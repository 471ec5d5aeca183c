//! This process's limits, and its threads' priority and CPU time.

use std::io;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};

/// Raises the open-file limit as far as is allowed, and returns it.
pub fn raise_file_limit() -> u64 {
    let limit = getrlimit(Resource::Nofile);
    // If this is refused, the old limit stands and is reported.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// How many descriptors the process has open, and its limit.
pub fn open_files() -> Option<(u64, u64)> {
    let limit = getrlimit(Resource::Nofile).current?;
    Some((std::fs::read_dir("/dev/fd").ok()?.count() as u64, limit))
}

/// Makes the calling thread give way to the others.
pub fn lower_thread_priority() {
    // Only on Linux does this apply to one thread. Where it is refused, we run as we are.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
}

/// Starts a thread that gives way to the others.
pub fn spawn_background(name: &str, task: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(|| {
        lower_thread_priority();
        task();
    })
}

/// The CPU time that the calling thread has used.
pub fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
