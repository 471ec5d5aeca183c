//! Flags and the configuration file.

use tempfile::tempdir;

use crate::support::{Listener, Script, Servent};
use crate::{output_of, refusal_of, write_file};

fn in_force(flags: &[&str]) -> toml::Table {
    output_of(&[&["run", "--check"], flags].concat()).parse().unwrap()
}

#[test]
fn the_defaults_are_the_documented_ones() {
    let settings = in_force(&[]);
    let expected = toml::toml! {
        listen = ["0.0.0.0:6346", "[::]:6346"]
        peer = []
        bootstrap = []
        join = "off"
        degree = 32
        mode = "ultrapeer"
        max-peers = 64
        max-leaves = 1000
        max-per-ip = 4
        max-ttl = 7
        window = "auto"
        memory = "128MiB"
        compress = "on"
        bonchi = "on"
        dcma = "on"
        max-upload = "none"
        admin = "127.0.0.1:6347"
    };
    for (key, value) in expected {
        assert_eq!(settings[&key], value, "{key}");
    }
}

#[test]
fn every_key_is_a_flag_and_is_in_the_manual() {
    let (help, manual) = (output_of(&["run", "--help"]), include_str!("../../docs/configuration.md"));
    for key in in_force(&[]).keys() {
        assert!(help.contains(&format!("--{key} ")) && manual.contains(&format!("| `{key}`")), "{key}");
    }
}

#[test]
fn what_check_prints_is_a_file_that_gives_the_same_settings() {
    let folder = tempdir().unwrap();
    let flags = ["--max-upload=16Mbit", "--dcma-min-period", "90", "--peer", "localhost", "--admin", "off"];
    let printed = output_of(&[&["run", "--check"], &flags[..]].concat());
    for line in [r#"max-upload = "2MB""#, r#"dcma-min-period = "1m 30s""#, r#"peer = ["localhost:6346"]"#] {
        assert!(printed.contains(line), "{printed}");
    }
    assert_eq!(output_of(&["run", "--check", "--config", &write_file(&folder, "f.toml", &printed)]), printed);
}

#[test]
fn a_flag_wins_over_its_key() {
    let folder = tempdir().unwrap();
    let text = "max-peers = 9\nmax-leaves = 1_500\nbonchi = false\npeer = '127.0.0.2:1'\nshare = ['.']";
    let file = write_file(&folder, "f.toml", text);
    let settings =
        in_force(&["--max-peers", "5", "--peer", "127.0.0.3:1", "--config", &file, "--peer", "[::1]:2"]);
    assert_eq!([&settings["max-peers"], &settings["max-leaves"]], [&5.into(), &1500.into()]);
    assert_eq!(settings["bonchi"], "off".into());
    assert_eq!(settings["peer"], vec!["127.0.0.3:1", "[::1]:2"].into());
    assert_eq!(std::path::Path::new(settings["share"][0].as_str().unwrap()), folder.path());
}

#[test]
fn a_file_saved_by_windows_governs_the_servent() {
    let folder = tempdir().unwrap();
    let text = "\u{FEFF}# Köln\r\nmax-peers = 1\r\n";
    for bytes in [text.into(), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()] {
        let servent = Servent::start(&["--config", &write_file(&folder, "f.toml", bytes)]);
        let _first = Script::ultrapeer().call(servent.addr);
        assert!(Script::ultrapeer().try_call(servent.addr).is_err());
    }
}

#[test]
fn a_bad_file_is_refused_with_its_line() {
    let folder = tempdir().unwrap();
    for (line, complaint) in [
        (&b"max_peer = 3"[..], "line 3: unknown key `max_peer`; the nearest known key is `max-peers`"),
        (b"[run]", "line 3: unknown key `run`"),
        (b"max-peers = -1", "line 3: bad value -1 for `max-peers`: expected a number from 0 to"),
        (b"max-peers = [1]", "line 3: bad value [1] for `max-peers`: expected one string or number"),
        (b"mode = 'hub'", "line 3: bad value 'hub' for `mode`: expected ultrapeer or leaf"),
        (b"listen = [\n'127.0.0.1:1',\n'x']", "line 5: bad value 'x' for `listen`"),
        (b"share = 'K\xF6ln'", "save the file as UTF-8"),
        (b"memory = 2MB", "in `memory = 2MB`"),
        (b"degree = 2", "line 3: duplicate key"),
    ] {
        let file = write_file(&folder, "f.toml", [b"degree = 1\r\n\r\n", line].concat());
        let refusal = refusal_of(&["run", "--check", "--config", &file]);
        assert!(refusal.contains(&file) && refusal.contains(complaint), "{refusal}");
    }
}

#[test]
fn a_wrong_flag_gives_one_line_that_names_the_cause() {
    for (flags, complaint) in [
        (&["--max-peer", "3"][..], "unknown flag --max-peer; the nearest known flag is --max-peers"),
        (&["--workers", "0"], "bad value `0` for --workers"),
        (&["--listen"], "--listen needs a value"),
        (&["--max-upload", "2Mb"], "bits or bytes"),
        (&["--peer", "localhost:99999"], "expected a host and a port"),
        (&["--bootstrap", "localhost:6346"], "for a servent, use --peer"),
        (&["--dcma-min-period", "2h"], "dcma-min-period is longer than dcma-max-period"),
        (&["--config", "/no/such.toml"], "cannot read /no/such.toml"),
        (&["--blocklist", "/no/such.txt"], "/no/such.txt"),
        (&["--share", "/no/such"], "cannot share /no/such"),
    ] {
        let refusal = refusal_of(&[&["run", "--check"], flags].concat());
        assert!(refusal.contains(complaint), "{refusal}");
    }
    assert!(refusal_of(&["walk"]).contains("walk"));
}

#[test]
fn a_busy_port_gives_one_line_that_names_it() {
    let busy = Listener::fresh();
    let addr = busy.addr.to_string();
    for [listen, admin] in [[&addr, "off"], ["127.0.0.1:0", &addr]] {
        let flags = ["--listen", listen, "--admin", admin, "--state-dir", "off"];
        let refusal = refusal_of(&[&["run"], &flags[..]].concat());
        assert!(refusal.contains(&addr) && refusal.contains("in use"), "{refusal}");
    }
}
