//! `filbert run` as a child process.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::{connect, eventually};

/// A command that runs the binary under test. Its default state folder is none that a servent uses,
/// so it can't find one that the test did not start.
pub fn filbert(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_filbert"));
    command.args(args).env_remove("RUST_LOG").stdin(Stdio::null());
    command.env("XDG_STATE_HOME", concat!(env!("CARGO_TARGET_TMPDIR"), "/no-servent"));
    command
}

/// Sends one GET with these extra header lines, and returns the status code and the body.
pub fn http(addr: SocketAddr, path: &str, headers: &[&str]) -> (u16, String) {
    let mut stream = connect(addr);
    let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
    let request = format!("GET {path} HTTP/1.1\r\nHost: {addr}\r\nConnection: close\r\n{headers}\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = Vec::new();
    stream.read_to_end(&mut response).unwrap();
    let response = String::from_utf8_lossy(&response);
    let (head, body) = response.split_once("\r\n\r\n").unwrap_or_else(|| panic!("not HTTP: {response:?}"));
    (head.split(' ').nth(1).and_then(|code| code.parse().ok()).expect("a status code"), body.to_owned())
}

/// A running servent. Dropping it kills it, and prints its log if the test is failing.
pub struct Servent {
    /// Where it listens: the first of [`Servent::addrs`].
    pub addr: SocketAddr,
    pub addrs: Vec<SocketAddr>,
    process: Process,
}

struct Process {
    child: Child,
    log: Arc<Mutex<Vec<String>>>,
    log_reader: Option<JoinHandle<()>>,
    _state: TempDir,
}

impl Servent {
    /// Starts `filbert run` and waits until it listens. Unless `flags` say otherwise it has one
    /// worker, free loopback ports and a temporary state folder, and dials no learnt host.
    pub fn start(flags: &[&str]) -> Servent {
        Servent::with_env(flags, &[])
    }

    pub fn with_env(flags: &[&str], env: &[(&str, &OsStr)]) -> Servent {
        let state = TempDir::new().unwrap();
        let mut command = filbert(&["run"]);
        command.envs(env.iter().copied());
        for default in [
            ["--listen", "127.0.0.1:0"],
            ["--admin", "127.0.0.1:0"],
            ["--state-dir", state.path().to_str().unwrap()],
            ["--workers", "1"],
            ["--degree", "0"],
        ] {
            if !flags.contains(&default[0]) {
                command.args(default);
            }
        }
        let mut child = command.args(flags).stderr(Stdio::piped()).spawn().unwrap();

        let log = Arc::new(Mutex::new(Vec::new()));
        let (lines, sink) = (BufReader::new(child.stderr.take().unwrap()).lines(), Arc::clone(&log));
        let reader =
            std::thread::spawn(move || lines.map_while(Result::ok).for_each(|l| sink.lock().push(l)));
        let mut process = Process { child, log, log_reader: Some(reader), _state: state };

        let listeners = flags.iter().filter(|&&flag| flag == "--listen").count().max(1);
        let addrs = eventually("the servent to listen", || {
            assert_eq!(process.child.try_wait().unwrap(), None, "the servent ended at once");
            let log = process.log.lock();
            let addrs: Vec<_> = log.iter().filter_map(|line| address_after("listening on ", line)).collect();
            (addrs.len() >= listeners).then_some(addrs)
        });
        Servent { addr: addrs[0], addrs, process }
    }

    pub fn with_workers(workers: usize, flags: &[&str]) -> Servent {
        Servent::start(&[&["--workers", &workers.to_string()], flags].concat())
    }

    /// The lines logged so far.
    pub fn log(&self) -> Vec<String> {
        self.process.log.lock().clone()
    }

    /// Waits for a log line that holds `text`, and returns the line.
    #[track_caller]
    pub fn wait_log(&self, text: &str) -> String {
        eventually(&format!("{text:?} in the log"), || {
            self.log().into_iter().find(|line| line.contains(text))
        })
    }

    /// The address of the admin pages.
    pub fn admin(&self) -> SocketAddr {
        const ANNOUNCEMENT: &str = "admin pages on http://";
        address_after(ANNOUNCEMENT, &self.wait_log(ANNOUNCEMENT)).expect("an address")
    }

    /// The `/status` page.
    pub fn status(&self) -> Value {
        let (code, body) = http(self.admin(), "/status", &[]);
        assert_eq!(code, 200, "{body}");
        serde_json::from_str(&body).unwrap()
    }

    /// Waits until `/status` meets a condition, and returns it.
    #[track_caller]
    pub fn wait_status(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(what, || Some(self.status()).filter(&holds))
    }

    /// Waits until there are exactly `count` links.
    #[track_caller]
    pub fn wait_links(&self, count: usize) -> Value {
        self.wait_status(&format!("{count} links"), |status| {
            status["links"].as_array().unwrap().len() == count
        })
    }

    pub fn pid(&self) -> u32 {
        self.process.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.child), signal).unwrap();
    }

    /// Waits for the process to end, after which the log is complete.
    #[track_caller]
    pub fn wait_exit(&mut self) -> ExitStatus {
        let status = eventually("the servent to end", || self.process.child.try_wait().unwrap());
        self.process.finish_log();
        status
    }

    /// Asks for a clean shutdown, and waits for it.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait_exit()
    }
}

impl Process {
    fn finish_log(&mut self) {
        if let Some(reader) = self.log_reader.take() {
            reader.join().unwrap();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        self.finish_log();
        let log = self.log.lock().join("\n");
        if std::thread::panicking() {
            eprintln!("--- log of servent {} ---\n{log}", self.child.id());
        } else {
            assert!(!log.contains("panicked at"), "the servent panicked:\n{log}");
        }
    }
}

fn address_after(text: &str, line: &str) -> Option<SocketAddr> {
    line.split_once(text)?.1.split([' ', '/', ',']).next()?.parse().ok()
}
