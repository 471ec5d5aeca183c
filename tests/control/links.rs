//! Connecting, blocking and reloading.

use std::fs;

use filbert::wire::Kind;
use rustix::process::Signal;
use serde_json::Value::Null;
use serde_json::json;

use crate::driven::Driven;
use crate::support::{Listener, Script, Servent, fresh_ip};
use crate::{folder, link, source, text};

#[test]
fn a_link_is_kept_until_it_is_disconnected() {
    let (us, listener) = (Driven::start(&["--workers", "2"]), Listener::fresh());
    let address = listener.addr.to_string();
    let first = std::thread::scope(|scope| {
        let answering = scope.spawn(|| Script::ultrapeer().answer(listener.accept()));
        assert_eq!(us.json_of(&["connect", &address])["role"], "ultrapeer");
        answering.join().unwrap()
    });
    assert!(us.output_of(&["connect", &address]).starts_with(&format!("linked to {address}")));
    drop(first);
    let second = Script::ultrapeer().answer(listener.accept());
    second.sync();
    let caller = Script::leaf().call(us.servent.addr);
    us.servent.wait_links(2);

    for (peer, address) in [(&second, &address), (&caller, &caller.addr.to_string())] {
        assert_eq!(us.json_of(&["disconnect", address]), json!({"closed": 1}));
        peer.next(Kind::BYE);
    }
    assert_eq!(us.get("/links")["links"], json!([]));
    us.fails(&["disconnect", &address], 1, "there is no link");
    assert!(listener.try_accept().is_none());
}

#[test]
fn a_failed_connect_names_its_cause_and_leaves_nothing() {
    let (us, full) = (Driven::start(&["--mode", "leaf"]), Servent::start(&["--max-leaves", "0"]));
    let (closed, blocked) = (Listener::fresh().addr, Listener::fresh());
    us.output_of(&["block", &blocked.addr.ip().to_string()]);
    for (addr, cause) in [(closed, "is listening there"), (full.addr, "503"), (blocked.addr, "it is blocked")]
    {
        us.refused("POST", "/links", json!({"address": addr}), "cannot_connect", cause);
        us.refused("DELETE", &format!("/links/{addr}"), Null, "not_found", "no link");
    }
    assert!(blocked.try_accept().is_none());
}

#[test]
fn connect_overrules_a_blocklist_as_a_peer_does() {
    let (lists, listen) = (folder(&[("bogons", b"127.0.0.0/8")]), format!("{}:0", fresh_ip()));
    let us = Driven::start(&["--blocklist", text(&lists.path().join("bogons"))]);
    let other = Servent::start(&["--listen", &listen]);
    us.output_of(&["connect", &other.addr.to_string()]);
    us.servent.wait_log(&format!("is overruled for {}", other.addr.ip()));
}

#[test]
fn a_block_ends_links_and_downloads_from_there_and_outlasts_a_kill() {
    let (mut us, source) = (Driven::start(&[]), source::Source::of(b"gulls"));
    let (ip, spared) = (source.addr.ip().to_string(), fresh_ip());
    let linked = Script::ultrapeer().source(ip.parse().unwrap()).call(us.servent.addr);
    assert_eq!(us.output_of(&["block", &format!("{ip}/32")]), format!("blocked {ip}\n"));
    us.output_of(&["block", "127.200.0.0/16"]);
    linked.wait_closed();

    us.kill_and_restart();
    assert_eq!(us.output_of(&["block"]), format!("{ip}\n127.200.0.0/16\n"));
    assert_eq!(us.servent.status()["blocklist_entries"], 2);
    Script::ultrapeer().source(spared).call(us.servent.addr).sync();
    let download = us.add(&link(b"gulls", "a", &[source.addr]));
    let error = &us.wait_for(&download, "/sources/0/state", "failed")["sources"][0]["error"];
    assert!(error.as_str().unwrap().contains("blocked") && source.ranges().is_empty(), "{error}");

    us.fails(&["unblock", "127.200.0.9"], 1, "the block is of 127.200.0.0/16");
    assert_eq!(us.json_of(&["unblock", &ip]), json!({"range": ip}));
    us.kill_and_restart();
    assert_eq!(us.json_of(&["block"]), json!({"blocks": ["127.200.0.0/16"]}));
    us.wait_for(&download, "/state", "done");
}

#[test]
fn a_reload_changes_what_it_can_names_the_rest_and_ignores_a_bad_file() {
    let (etc, shared) =
        (folder(&[("filbert.toml", b""), ("list", b"127.200.0.1")]), folder(&[("a.ogg", b"1")]));
    let (config, listener) = (etc.path().join("filbert.toml"), Listener::fresh());
    let us = Driven::start(&["--config", text(&config)]);
    let good = format!("peer = '{}'\nshare = '{}'\nblocklist = 'list'\n", listener.addr, text(shared.path()));

    for (bad, cause) in [("max-peer = 1", "line 4"), ("max-downloads = 0", "max-downloads"), ("[", "line 4")]
    {
        fs::write(&config, format!("{good}{bad}")).unwrap();
        us.refused("POST", "/reload", Null, "bad_config", cause);
    }
    fs::write(&config, good.replace("'list'", "'missing'")).unwrap();
    us.fails(&["reload"], 1, "missing");
    assert_eq!(
        (&us.get("/shares")["folders"], &us.servent.status()["blocklist_entries"]),
        (&json!([]), &json!(0))
    );
    assert!(listener.try_accept().is_none());

    // A flag wins over its key, as at the start.
    fs::write(&config, format!("{good}max-leaves = 5\nmax-downloads = 9\nworkers = 7")).unwrap();
    let changed = ["peer", "share", "max-downloads", "blocklist"];
    let expected = json!({"changed": changed, "needs_restart": ["max-leaves"], "blocklist_entries": 1});
    assert_eq!(us.json_of(&["reload"]), expected);
    let peer = Script::ultrapeer().answer(listener.accept());
    peer.sync();
    us.wait_for("/shares", "/total", 1);
    assert!(us.output_of(&["reload"]).contains("a restart is needed to change: max-leaves"));

    fs::write(&config, "").unwrap();
    us.servent.signal(Signal::HUP);
    peer.next(Kind::BYE);
    us.wait_for("/shares", "/total", 0);
    us.servent.wait_log("the blocklist now has 0 entries");
}
