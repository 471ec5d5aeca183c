//! Watches a run from another thread: shows progress, and samples the relay's memory.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use crate::relay::Relay;
use crate::relay::process::Process;
use crate::report::outcome::Sample;

const REFRESH: Duration = Duration::from_millis(250);
const MAX_SAMPLES: u32 = 120;

pub struct Monitor {
    arrivals: Arc<AtomicU64>,
    running: Sender<()>,
    thread: JoinHandle<Vec<Sample>>,
}

impl Monitor {
    pub fn start(relay: &Relay, duration: Duration) -> Monitor {
        let arrivals = Arc::new(AtomicU64::new(0));
        let (running, stopped) = crossbeam_channel::bounded(0);
        let (name, process, counter) = (relay.name.clone(), relay.process, arrivals.clone());
        let thread = std::thread::spawn(move || watch(&name, process, duration, &counter, &stopped));
        Monitor { arrivals, running, thread }
    }

    /// Adds one thread's latest arrivals, and returns those of all threads so far.
    pub fn count(&self, arrivals: u64) -> u64 {
        self.arrivals.fetch_add(arrivals, Ordering::Relaxed) + arrivals
    }

    pub fn finish(self) -> Vec<Sample> {
        drop(self.running);
        self.thread.join().expect("the monitor does not panic")
    }
}

fn watch(
    name: &str,
    process: Option<Process>,
    duration: Duration,
    arrivals: &AtomicU64,
    stopped: &Receiver<()>,
) -> Vec<Sample> {
    let style = ProgressStyle::with_template("{bar:30} {msg}").expect("the template is valid");
    let bar = ProgressBar::new(duration.as_millis() as u64).with_style(style);
    let (start, mut samples) = (Instant::now(), Vec::new());
    let sample_every = (duration / MAX_SAMPLES).max(REFRESH);
    let line_every = (duration / 20).max(Duration::from_secs(5));
    let (mut next_sample, mut next_line) = (Duration::ZERO, line_every);

    while stopped.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
        let elapsed = start.elapsed();
        if (next_sample..duration).contains(&elapsed) {
            next_sample += sample_every;
            samples.extend(process.and_then(|process| Sample::take(process, elapsed)));
        }
        let count = HumanCount(arrivals.load(Ordering::Relaxed));
        let status = format!("{name}: {} of {} s, {count} delivered", elapsed.as_secs(), duration.as_secs());
        // A bar is not drawn into a file or a pipe.
        if !std::io::stderr().is_terminal() && (next_line..duration).contains(&elapsed) {
            next_line += line_every;
            eprintln!("{status}");
        }
        bar.set_position(elapsed.as_millis() as u64);
        bar.set_message(status);
    }
    bar.finish_and_clear();
    samples
}
