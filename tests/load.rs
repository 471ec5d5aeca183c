//! Short, slow runs of the real `filbert-load` binary. They check counts, never times.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::{Command, Output};

use serde_json::Value;

fn load(args: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_filbert-load"));
    command.arg("--no-pin").args(args.split(' ')).output().unwrap()
}

/// Sends 200 queries over 4 links, with `more` flags.
fn small_load(more: &str) -> (Option<i32>, Value) {
    let output = load(&format!("--links 4 --rate 400 --duration 0.5 --hit-every 10 --json {more}"));
    let report = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("no report: {output:?}"));
    (output.status.code(), report)
}

fn row<'r>(report: &'r Value, stream: &str, traffic: &str, to: &str) -> &'r Value {
    let wanted = |row: &&Value| row["stream"] == stream && row["traffic"] == traffic && row["to"] == to;
    report["rows"].as_array().unwrap().iter().find(wanted).unwrap_or_else(|| panic!("no row: {report:#}"))
}

fn assert_refused(args: &str, cause: &str) {
    let output = load(args);
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert_eq!((output.status.code(), complaint.lines().count()), (Some(2), 1), "{args}: {complaint}");
    assert!(complaint.contains(cause), "{args}: {complaint}");
}

#[test]
fn the_blind_relay_delivers_every_query_and_no_hit() {
    let (code, report) = small_load("--blind --size 48-1000");
    assert_eq!(code, Some(0), "{report:#}");
    assert_eq!(row(&report, "load", "queries", "ultrapeers")["delivered"], 600);
    assert_eq!(row(&report, "load", "hits", "ultrapeers")["lost"], 20);
}

#[test]
fn the_blind_relay_is_caught_passing_duplicates_on() {
    let (_, report) = small_load("--blind --duplicates 50%");
    assert_eq!(report["duplicates_sent"], 200);
    assert_eq!(row(&report, "load", "queries", "ultrapeers")["doubled"], 400);
}

#[test]
fn a_loss_gives_exit_code_1() {
    let (code, report) = small_load("--blind --leaves 2");
    assert_eq!((code, &report["passed"]), (Some(1), &Value::Bool(false)));
    assert_eq!(row(&report, "for leaves", "queries", "leaves")["lost"], 50);
}

#[test]
fn a_wrong_flag_gets_one_line_that_names_it() {
    assert_refused("--links 1", "--links");
    assert_refused("--rate fast", "--rate");
    assert_refused("--size 2000", "--size");
    assert_refused("--links 4 --duplicates 0.75", "--duplicates");
    assert_refused("--scenario flod", "flood");
    assert_refused("--target 127.0.0.1", "HOST:PORT");
    assert_refused("--soak --compare", "choose one");
}

#[test]
fn a_target_that_refuses_is_quoted() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let addr = listener.local_addr().unwrap();
    let refuser = std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        socket.write_all(b"GNUTELLA/0.6 503 No slots\r\n\r\n").unwrap();
        socket.read_to_end(&mut Vec::new()).ok();
    });
    assert_refused(&format!("--links 2 --target {addr}"), "503 No slots");
    refuser.join().unwrap();
}
