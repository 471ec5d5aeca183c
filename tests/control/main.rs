//! Driving a running servent: the control API, the commands that use it, and the download queue.

#[path = "../support/mod.rs"]
pub mod support;

mod commands;
mod contract;
mod driven;
mod guard;
mod links;
mod openapi;
mod queue;
mod searches;
#[allow(dead_code, reason = "the tests of sharing use the rest")]
#[path = "../sharing/source.rs"]
mod source;

use std::fs;
use std::path::Path;

use filbert::wire::Sha1Urn;
use sha1::{Digest, Sha1};
use support::Servent;
use tempfile::TempDir;

const MIB: usize = 1 << 20;

fn content(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

fn urn_of(bytes: &[u8]) -> Sha1Urn {
    Sha1Urn(Sha1::digest(bytes).into())
}

/// A link to `file` under this name, which must be escaped, at these sources.
fn link(file: &[u8], name: &str, sources: &[std::net::SocketAddr]) -> String {
    let urn = urn_of(file);
    let sources = sources.iter().map(|addr| format!("&xs=http://{addr}/uri-res/N2R?{urn}"));
    format!("magnet:?xt={urn}&dn={name}&xl={}{}", file.len(), sources.collect::<String>())
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

fn folder(files: &[(&str, &[u8])]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(folder.path().join(name), bytes).unwrap());
    folder
}

/// The names in a folder, hidden ones included, in order.
fn entries(folder: &Path) -> Vec<String> {
    let names = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name());
    let mut names: Vec<_> = names.map(|name| name.into_string().unwrap()).collect();
    names.sort();
    names
}

/// A servent that has hashed the files in `folder`.
fn sharing(folder: &TempDir, flags: &[&str]) -> Servent {
    let servent = Servent::start(&[&["--share", text(folder.path())], flags].concat());
    let count = entries(folder.path()).len();
    servent.wait_status("the files to be hashed", |status| status["transfers"]["files"] == count);
    servent
}

/// A source that sends the first MiB of `file`, and then nothing while the connection stays open.
fn stalling(file: &[u8]) -> source::Source {
    let file = file.to_vec();
    source::Source::new(move |asked| {
        if asked.range.start < MIB {
            asked.range.end = asked.range.end.min(MIB);
            asked.answer(&file);
        }
    })
}
