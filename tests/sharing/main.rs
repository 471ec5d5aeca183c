//! Sharing, searching and downloading, through the real binary on loopback.

#[path = "../support/mod.rs"]
pub mod support;

mod changes;
mod dht;
mod downloads;
mod folders;
mod network;
mod source;
mod tls;
mod uploads;

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Output};

use filbert::wire::{Pong, Sha1Urn};
use serde_json::Value;
use sha1::{Digest, Sha1};
use support::{Message, Peer, Script, Servent, eventually, filbert};
use tempfile::TempDir;

/// Nothing listens here, so a `get` that is given it as its peer can find no more sources.
const NO_PEER: &str = "127.0.0.1:0";

fn content(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

fn urn_of(bytes: &[u8]) -> Sha1Urn {
    Sha1Urn(Sha1::digest(bytes).into())
}

fn folder(files: &[(&str, &[u8])]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(folder.path().join(name), bytes).unwrap());
    folder
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// A servent that has hashed the `count` files in `folder`.
fn sharing(folder: &TempDir, count: usize, flags: &[&str]) -> Servent {
    let servent = Servent::start(&[&["--share", text(folder.path())], flags].concat());
    servent.wait_log(&format!("sharing {count} file"));
    servent
}

/// A neighbour whose pongs count `files`, which shows that its worker has the catalog.
fn neighbour(servent: &Servent, files: u32) -> Peer {
    let peer = Script::ultrapeer().call(servent.addr);
    eventually("a pong with the files", || {
        let ping = Message::ping(1);
        peer.send(&ping);
        let pong = peer.wait_for("the pong", |message| message.guid == ping.guid);
        (Pong::parse(&pong.payload).unwrap().files == files).then_some(())
    });
    peer
}

fn entries(folder: &TempDir) -> Vec<String> {
    let names = fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().file_name());
    let mut names: Vec<_> = names.map(|name| name.into_string().unwrap()).collect();
    names.sort();
    names
}

/// Checks that `folder` holds this one file and no leftovers.
#[track_caller]
fn assert_holds(folder: &TempDir, name: &str, bytes: &[u8]) {
    assert_eq!(entries(folder), [name]);
    assert!(fs::read(folder.path().join(name)).unwrap() == bytes, "{name} has other bytes");
}

fn get(magnet: &str, out: &TempDir, peer: &str) -> Command {
    filbert(&["get", magnet, "--out", text(out.path()), "--peer", peer])
}

/// How a command ended.
#[derive(Debug)]
struct Ran {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

fn run(mut command: Command) -> Ran {
    let Output { status, stdout, stderr } = command.output().unwrap();
    Ran {
        code: status.code(),
        stdout: String::from_utf8(stdout).unwrap(),
        stderr: String::from_utf8(stderr).unwrap(),
    }
}

#[track_caller]
fn succeed(command: Command) -> Ran {
    let ran = run(command);
    assert_eq!(ran.code, Some(0), "{ran:?}");
    ran
}

#[track_caller]
fn fail(command: Command, code: i32, cause: &str) {
    let ran = run(command);
    assert!(ran.code == Some(code) && ran.stderr.contains(cause), "expected {code} and {cause:?}: {ran:?}");
}

fn browse(addr: SocketAddr) -> Vec<Value> {
    let ran = succeed(filbert(&["browse", &addr.to_string(), "--json"]));
    let mut files: Vec<Value> = ran.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    files.sort_by_key(|file| file["name"].to_string());
    files
}
