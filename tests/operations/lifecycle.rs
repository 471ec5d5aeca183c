//! Starting, stopping, and the state that lasts in between.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use tempfile::tempdir;

use crate::support::{Listener, Script, Servent, filbert};
use crate::{refusal_of, send_queries, stalled_link, write_file};

const QUIET: [&str; 5] = ["run", "--listen", "127.0.0.1:0", "--degree", "0"];

/// What a servent logs up to a line with this text. It is then killed.
fn log_until(command: &mut Command, last: &str) -> String {
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let (mut stderr, mut log) = (BufReader::new(child.stderr.take().unwrap()), String::new());
    while !log.contains(last) {
        assert!(stderr.read_line(&mut log).unwrap() > 0, "it ended: {log}");
    }
    child.kill().and_then(|()| child.wait()).unwrap();
    log
}

#[test]
fn a_signal_says_bye_and_ends_it_despite_a_stalled_peer() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut servent = Servent::start(&["--window", "8MB"]);
        let _stalled = stalled_link(Script::plain(), servent.addr);
        send_queries(&Script::plain().call(servent.addr), 30_000);
        let neighbour = Script::ultrapeer().call(servent.addr);

        let asked = Instant::now();
        servent.signal(signal);
        assert_eq!(neighbour.wait_closed(), Some(200));
        assert_eq!(servent.wait_exit().code(), Some(0));
        assert!(asked.elapsed() < Duration::from_secs(2), "{:?}", asked.elapsed());
    }
}

#[test]
fn the_servent_id_and_the_hosts_outlast_a_restart() {
    let (folder, host, cache) = (tempdir().unwrap(), Listener::fresh(), Listener::fresh());
    let state = folder.path().to_str().unwrap();
    let mut first = Servent::start(&["--state-dir", state]);
    drop(Script::ultrapeer().header("X-Try-Ultrapeers", host.addr).call(first.addr));
    let id = first.status()["servent_id"].clone();
    assert!(first.terminate().success());

    let url = format!("http://{}/", cache.addr);
    let second = Servent::start(&["--state-dir", state, "--degree", "1", "--bootstrap", &url]);
    Script::ultrapeer().answer(host.accept());
    assert_eq!(second.status()["servent_id"], id);
    assert!(cache.try_accept().is_none(), "a host was known");
}

#[test]
fn damaged_state_is_set_aside_with_a_warning() {
    let folder = tempdir().unwrap();
    write_file(&folder, "hosts.json", "{\"version\":1,\"data\":[\"127");
    write_file(&folder, "servent-id.json", "{\"version\":1,\"data\":\"short\"}");
    let servent = Servent::start(&["--state-dir", folder.path().to_str().unwrap()]);
    for name in ["hosts.json.damaged-1", "servent-id.json.damaged-1"] {
        assert!(servent.wait_log(name).contains("warning") && folder.path().join(name).exists());
    }
}

/// The kills fall in start-up and in shutdown, which is when the state is written.
#[test]
fn state_loads_after_a_kill_at_any_moment() {
    let (mut rng, folder, shared) = (fastrand::Rng::with_seed(9), tempdir().unwrap(), tempdir().unwrap());
    let flags = ["--state-dir", folder.path().to_str().unwrap(), "--share", shared.path().to_str().unwrap()];
    let mut ids = Vec::new();
    for round in 0..15 {
        write_file(&shared, &format!("file {round}"), [round; 1000]);
        let mut starting =
            filbert(&QUIET).args(flags).args(["--admin", "off"]).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(Duration::from_micros(rng.u64(..20_000)));
        starting.kill().and_then(|()| starting.wait()).unwrap();

        let mut stopping = Servent::start(&flags);
        drop(Script::ultrapeer().header("X-Try-Ultrapeers", Listener::fresh().addr).call(stopping.addr));
        ids.push(stopping.status()["servent_id"].clone());
        stopping.signal(Signal::TERM);
        std::thread::sleep(Duration::from_micros(rng.u64(..3000)));
        stopping.signal(Signal::KILL);
        stopping.wait_exit();
        assert!(!stopping.log().concat().contains("damaged"), "{:?}", stopping.log());
    }
    ids.dedup();
    assert_eq!(ids.len(), 1);
}

#[test]
fn a_second_servent_keeps_out_of_the_state_folder() {
    let base = tempdir().unwrap();
    let state = base.path().join("filbert").to_str().unwrap().to_owned();
    let _first = Servent::start(&["--state-dir", &state]);

    let named = [&QUIET[..], &["--admin", "off", "--state-dir", &state]].concat();
    assert!(refusal_of(&named).contains(&format!("{state}: another servent is using it")));
    let log = log_until(
        filbert(&QUIET).args(["--admin", "off"]).env("XDG_STATE_HOME", base.path()),
        "listening on",
    );
    assert!(log.contains("another servent is using it") && log.contains("nothing will be saved"), "{log}");
}

#[test]
fn it_starts_without_a_home_or_the_default_admin_port_and_says_so() {
    // If this fails the port is taken already, which serves as well.
    let _taken = TcpListener::bind("127.0.0.1:6347");
    let log = log_until(filbert(&QUIET).env_remove("HOME").env_remove("XDG_STATE_HOME"), "listening on");
    assert!(log.contains("nothing will be saved"), "{log}");
    assert!(log.contains("127.0.0.1:6347") && log.contains("going on without admin pages"), "{log}");
}

#[test]
fn the_open_file_limit_is_raised_with_a_warning_if_that_is_too_few() {
    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        r#"ulimit -Sn 50 && ulimit -Hn 200 && exec "$@""#,
        "sh",
        env!("CARGO_BIN_EXE_filbert"),
    ]);
    let log = log_until(
        shell.args(QUIET).args(["--admin", "off", "--state-dir", "off", "--workers", "1"]),
        "open files",
    );
    assert!(log.contains("warning: only 200 open files are allowed"), "{log}");
}
