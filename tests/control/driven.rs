//! A servent with a home of its own, and the ways to drive it.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Command, Output};

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Servent, connect, eventually, filbert};
use crate::{openapi, text};

pub struct Driven {
    pub servent: Servent,
    flags: Vec<String>,
    /// The operations of the OpenAPI file that have succeeded.
    pub seen: RefCell<BTreeSet<String>>,
    /// Stands for `$XDG_STATE_HOME`, and holds the download folder.
    pub home: TempDir,
}

/// How a command ended.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Driven {
    pub fn start(flags: &[&str]) -> Driven {
        let home = TempDir::new().unwrap();
        let (state, downloads) = (home.path().join("filbert"), home.path().join("downloads"));
        let flags = [&["--state-dir", text(&state), "--download-dir", text(&downloads)], flags].concat();
        let servent = Servent::start(&flags);
        Driven { servent, flags: flags.into_iter().map(Into::into).collect(), seen: RefCell::default(), home }
    }

    pub fn kill(&mut self) {
        self.servent.signal(Signal::KILL);
        self.servent.wait_exit();
    }

    pub fn kill_and_restart(&mut self) {
        self.kill();
        self.restart();
    }

    pub fn restart(&mut self) {
        self.servent = Servent::start(&self.flags.iter().map(String::as_str).collect::<Vec<_>>());
    }

    pub fn state_dir(&self) -> PathBuf {
        self.home.path().join("filbert")
    }

    pub fn download_dir(&self) -> PathBuf {
        self.home.path().join("downloads")
    }

    pub fn token(&self) -> String {
        fs::read_to_string(self.state_dir().join("api-token")).unwrap().trim().into()
    }

    /// The header line that shows the token.
    pub fn authorization(&self) -> String {
        format!("Authorization: Bearer {}\r\n", self.token())
    }

    /// Calls the API, and holds the call and its answer to the OpenAPI file.
    #[track_caller]
    pub fn call(&self, method: &str, path: &str, body: Value) -> (u16, Value) {
        let sent = if body.is_null() { String::new() } else { body.to_string() };
        let start = format!("{method} /api/v1{path}");
        let (status, answer) = request(self.servent.admin(), &start, &self.authorization(), &sent);
        let operation = openapi::check(method, path, &body, status, &answer);
        self.seen.borrow_mut().extend((status == 200).then_some(operation));
        (status, answer)
    }

    #[track_caller]
    pub fn ok(&self, method: &str, path: &str, body: Value) -> Value {
        let (status, answer) = self.call(method, path, body);
        assert_eq!(status, 200, "{method} {path}: {answer}");
        answer
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.ok("GET", path, Value::Null)
    }

    /// Checks that a call fails with this code, and with a message that holds `cause`.
    #[track_caller]
    pub fn refused(&self, method: &str, path: &str, body: Value, code: &str, cause: &str) {
        let (_, Value::Object(answer)) = self.call(method, path, body) else { panic!("no object") };
        let error = answer.get("error").unwrap_or_else(|| panic!("{method} {path} gave {answer:?}"));
        assert!(error["code"] == code && error["message"].as_str().unwrap().contains(cause), "{error}");
    }

    /// Adds a download, and returns its path in the API.
    #[track_caller]
    pub fn add(&self, magnet: &str) -> String {
        format!("/downloads/{}", self.ok("POST", "/downloads", json!({"magnet": magnet}))["id"])
    }

    /// Waits until what is at `path` has this value at the JSON pointer, and returns all of it.
    #[track_caller]
    pub fn wait_for(&self, path: &str, pointer: &str, value: impl Into<Value>) -> Value {
        let value = value.into();
        eventually(&format!("{pointer} of {path} to be {value}"), || {
            Some(self.get(path)).filter(|answer| answer.pointer(pointer) == Some(&value))
        })
    }

    /// A command that finds this servent by itself.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = filbert(args);
        command.env("XDG_STATE_HOME", self.home.path()).current_dir(self.home.path());
        command
    }

    /// Runs a command that must succeed, and returns what it prints.
    #[track_caller]
    pub fn output_of(&self, args: &[&str]) -> String {
        let ran = run(self.command(args));
        assert_eq!(ran.code, Some(0), "{args:?}: {ran:?}");
        ran.stdout
    }

    #[track_caller]
    pub fn json_of(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.output_of(&[args, &["--json"]].concat())).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, args: &[&str], code: i32, cause: &str) {
        let ran = run(self.command(args));
        assert!(ran.code == Some(code) && ran.stderr.contains(cause), "{args:?}: {ran:?}");
    }
}

pub fn run(mut command: Command) -> Ran {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Ran { code: status.code(), stdout, stderr }
}

/// Sends `start`, such as `GET /`, with these header lines. The answer must be JSON.
#[track_caller]
pub fn request(admin: SocketAddr, start: &str, headers: &str, body: &str) -> (u16, Value) {
    let (mut stream, mut response) = (connect(admin), String::new());
    let head =
        format!("{start} HTTP/1.1\r\nHost: {admin}\r\nContent-Length: {}\r\n{headers}\r\n", body.len());
    stream.write_all((head + body).as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap_or_else(|| panic!("{start}: {response:?}"));
    assert!(head.contains("Content-Type: application/json") && !head.contains("Access-Control"), "{head}");
    (head[9..12].parse().unwrap(), serde_json::from_str(body).unwrap())
}
