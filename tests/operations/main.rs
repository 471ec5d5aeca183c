//! What an operator relies on, shown with the real binary on loopback.

#[path = "../support/mod.rs"]
pub mod support;

mod admin;
mod blocklist;
mod bootstrap;
mod browser;
mod config;
mod lifecycle;
mod mistakes;
mod port_mapping;
#[cfg(target_os = "linux")]
mod surviving;
mod upload_limit;

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;

use filbert::wire::handshake::{CONNECT, OK, StartLine};
use support::{Message, Peer, Script, connect, filbert, read_block};

/// Runs a command that must succeed, and returns what it prints.
#[track_caller]
fn output_of(args: &[&str]) -> String {
    let output = filbert(args).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Runs a command that must fail with one line, and returns the line.
#[track_caller]
fn refusal_of(args: &[&str]) -> String {
    let output = filbert(args).output().unwrap();
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), complaint.lines().count()), (Some(1), 1), "{args:?}: {complaint}");
    complaint
}

/// Writes a file, and returns its path as a flag takes it.
fn write_file(folder: impl AsRef<Path>, name: &str, content: impl AsRef<[u8]>) -> String {
    let path = folder.as_ref().join(name);
    std::fs::write(&path, content).unwrap();
    path.to_str().unwrap().to_owned()
}

/// A link whose far end reads nothing after the handshake.
fn stalled_link(script: Script, addr: SocketAddr) -> TcpStream {
    let mut stream = connect(addr);
    stream.write_all(&script.block(CONNECT).finish()).unwrap();
    assert!(matches!(read_block(&mut stream).unwrap().start, StartLine::Status(200, _)));
    stream.write_all(&script.block(OK).finish()).unwrap();
    stream
}

/// Sends queries of about 250 bytes, and waits until the servent has read them.
fn send_queries(sender: &Peer, count: usize) {
    let queries: Vec<_> = (0..count).map(|_| Message::query(&"harbour ".repeat(28), 3)).collect();
    sender.send_all(&queries);
    sender.sync();
}

/// Shows that the servent admits new peers and relays between them.
#[track_caller]
fn assert_relays(addr: SocketAddr) {
    let (sender, receiver) = (Script::plain().call(addr), Script::plain().call(addr));
    let query = Message::query("harbour", 2);
    sender.send(&query);
    receiver.expect(&query.stepped());
}
