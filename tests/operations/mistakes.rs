//! A newcomer's mistakes: each gets one line with the thing, the cause and the remedy.

use tempfile::tempdir;

use crate::support::Listener;
use crate::{output_of, refusal_of, write_file};

const LINK: &str = "magnet:?xt=urn:sha1:H6QTK5YKMSCOB34SGKNPEYTA2G2GFGPD";

#[track_caller]
fn assert_explained(args: &[&str], remedy: &str) {
    let refusal = refusal_of(args);
    assert!(refusal.contains(remedy), "{args:?}: {refusal}");
}

#[test]
fn a_wrong_command_line_says_what_to_type() {
    for (args, remedy) in [
        (&["serach", "harbour"][..], "unknown command `serach`; the nearest is `search`"),
        (&["start"], "the nearest is `run`"),
        (&["download", LINK], "the nearest is `get`"),
        (&["--share", "."], "--share needs a command before it"),
        (&[LINK], "`filbert get 'LINK'`"),
        (&["get", LINK, "Rope.ogg"], "put the whole link in quotes"),
        (&["get", "1", "2"], "get one at a time"),
        (&["get", "Harbour Dawn.ogg"], "prints such links, and numbers"),
        (&["connect", "127.0.0.9", "6346"], "after a colon"),
        (&["pause", "1"], "`filbert downloads pause|resume|cancel ID`"),
        (&["stop"], "Ctrl-C or SIGTERM"),
        (&["run", "--check", "--download-dir", "Cargo.toml"], "is a file, not a folder"),
        (&["browse"], "HOST:PORT; see `filbert browse --help`"),
        (&["run", "--check", "."], "to share that folder, write `--share .`"),
        (&["run", "--check", "-share", "."], "two dashes, as in --share"),
        (&["run", "--check", "--port", "6346"], "the nearest known flag is --listen"),
        (&["run", "--check", "--peer", "6346"], "a host and a port, such as"),
        (&["run", "--check", "--peer", "localhost:1,localhost:2"], "one at a time"),
    ] {
        assert_explained(args, remedy);
    }
}

#[test]
fn a_port_or_a_folder_that_cannot_be_used_comes_with_a_remedy() {
    let (busy, folder) = (Listener::fresh(), tempdir().unwrap());
    let (busy, file) = (busy.addr.to_string(), write_file(&folder, "file", ""));
    for ([listen, admin, state], remedy) in [
        ([&busy, "off", "off"], "choose another port with --listen"),
        (["127.0.0.1:0", &busy, "off"], "choose another port with --admin"),
        (["127.0.0.1:0", "off", &file], "it is a file, not a folder"),
    ] {
        assert_explained(&["run", "--listen", listen, "--admin", admin, "--state-dir", state], remedy);
    }
    assert_explained(&["get", LINK, "--peer", "127.0.0.1:0", "--out", &file], "it is a file, not a folder");
}

#[test]
fn help_before_a_command_is_not_taken_for_its_argument() {
    for command in ["get", "block", "run"] {
        assert!(output_of(&["help", command]).starts_with(&format!("Usage: filbert {command}")));
    }
}
