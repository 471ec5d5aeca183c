//! The commands, with a servent running and without.

use std::fs;

use serde_json::json;

use crate::driven::{Driven, run};
use crate::support::{Listener, Servent, eventually, fresh_ip};
use crate::{content, entries, folder, link, sharing, source, text, urn_of};

/// Searches until the servents' tables have spread far enough for `wanted` to be printed.
fn search_until(us: &Driven, args: &[&str], wanted: &str) -> String {
    let args = [&["search", "--wait", "0.5"], args].concat();
    eventually(wanted, || Some(run(us.command(&args)).stdout).filter(|found| found.contains(wanted)))
}

#[test]
fn a_leaf_connects_searches_gets_lists_and_disconnects() {
    let (file, out) = (content(1_500_000), folder(&[]));
    let shared = folder(&[("Harbour Dawn.ogg", &file)]);
    let (us, other) = (Driven::start(&["--mode", "leaf"]), sharing(&shared, &[]));
    let (address, path) = (other.addr.to_string(), out.path().join("Harbour Dawn.ogg"));
    us.fails(&["search", "harbour"], 3, "give it one with `filbert connect");
    us.fails(&["get", "1"], 1, "there has been none");

    us.output_of(&["connect", &address]);
    assert!(search_until(&us, &["harbour", "dawn"], "1 source").starts_with("#1   Harbour Dawn.ogg\n"));
    assert_eq!(us.output_of(&["get", "1", "--out", text(out.path())]), format!("{}\n", text(&path)));
    let listed = &us.json_of(&["downloads"])["downloads"][0];
    assert_eq!([&listed["state"], &listed["path"]], ["done", text(&path)]);
    us.output_of(&["disconnect", &address]);
    other.wait_links(0);
    assert!(fs::read(&path).unwrap() == file && entries(out.path()).len() == 1);

    us.fails(&["get", "1", "--out", text(out.path())], 0, "there already");
    us.fails(&["get", "2"], 1, "the last search found 1 file");
    assert_eq!(us.output_of(&["get", "#1"]), "./Harbour Dawn.ogg\n");
    assert_eq!(us.output_of(&["get", "1", "--background"]), "3\n");
    us.wait_for("/downloads/3", "/path", text(&us.download_dir().join("Harbour Dawn.ogg")));
    assert_eq!(us.output_of(&["downloads"]).matches("100%  done: ").count(), 3);
}

#[test]
fn a_result_that_matched_by_its_folder_names_that() {
    let shared = folder(&[]);
    fs::create_dir(shared.path().join("Pale Herons")).unwrap();
    fs::write(shared.path().join("Pale Herons/01 Intro.ogg"), "gulls").unwrap();
    let us = Driven::start(&["--share", text(shared.path())]);
    assert!(search_until(&us, &["herons"], "#1   01 Intro.ogg").ends_with("\n     in Pale Herons\n"));
    assert_eq!(us.output_of(&["search", "intro", "--wait", "0"]).lines().count(), 3);
    assert_eq!(us.json_of(&["search", "intro", "--wait", "0"])["folder"], "Pale Herons");
}

#[test]
fn a_number_brings_all_its_sources_pushes_included() {
    let file = content(1_100_000);
    let (shared, us) = (folder(&[("behind the wall.bin", &file)]), Driven::start(&[]));
    let peer = us.servent.addr.to_string();
    // Only a push can reach them at the addresses that they give.
    let closed = [(); 2].map(|()| format!("{}:1", fresh_ip()));
    let leaf = ["--mode", "leaf", "--peer", &peer, "--firewalled", "on", "--advertise"];
    let _owners = closed.each_ref().map(|addr| sharing(&shared, &[&leaf[..], &[addr]].concat()));
    assert_eq!(search_until(&us, &["wall"], "2 sources").matches("(push)").count(), 2);

    us.output_of(&["get", "1", "--out", "in", "--wait", "0"]);
    assert!(fs::read(us.home.path().join("in/behind the wall.bin")).unwrap() == file);
    let sources = us.get("/downloads/1")["sources"].to_string();
    assert!(closed.iter().all(|addr| sources.contains(addr)), "{sources}");
}

#[test]
fn a_number_is_of_the_commands_last_search_whoever_ran_it() {
    let (ours, theirs) = (folder(&[("harbour ours.ogg", b"1")]), folder(&[("harbour theirs.ogg", b"2")]));
    let (mut us, other) = (Driven::start(&["--share", text(ours.path())]), sharing(&theirs, &[]));
    search_until(&us, &["harbour"], "#1   harbour ours.ogg");
    us.ok("POST", "/searches", json!({"query": "from the page"}));
    assert_eq!(us.output_of(&["get", "1"]), "./harbour ours.ogg\n");

    search_until(&us, &["harbour", "--peer", &other.addr.to_string()], "#1   harbour theirs.ogg");
    us.kill();
    assert_eq!(us.output_of(&["get", "1"]), "./harbour theirs.ogg\n");
}

#[test]
fn through_a_servent_the_commands_end_as_they_do_alone() {
    let (us, other) = (Driven::start(&[]), Servent::start(&[]));
    us.fails(&["search", "zebra", "--wait", "0"], 2, "the servent has no links");
    us.output_of(&["connect", &other.addr.to_string()]);
    us.fails(&["search", "zebra", "--wait", "0.2"], 2, "nothing found for \"zebra\"");
    us.fails(&["search", "?!"], 1, "no word");
    us.fails(&["get", &urn_of(b"a").to_string(), "--wait", "0.2"], 1, "a search by its hash found nothing");

    let liar = source::Source::of(b"wrong");
    us.fails(&["get", &link(b"right", "a", &[liar.addr]), "--wait", "0"], 1, "it sent wrong bytes");
    let honest = source::Source::of(b"right");
    us.fails(&["get", &link(b"right", "a", &[honest.addr])], 0, &format!("{} sent wrong bytes", liar.addr));
    assert_eq!(liar.ranges().len(), 1);

    assert_eq!(us.output_of(&["downloads", "pause", "1"]), "paused download 1\n");
    assert_eq!(us.json_of(&["downloads", "resume", "1"])["id"], 1);
    us.fails(&["downloads", "pause", "2"], 1, "download 2 has finished");
    us.fails(&["downloads", "stop", "1"], 1, "expected pause, resume or cancel");
    us.fails(&["downloads", "cancel"], 1, "needs an ID");
    us.output_of(&["downloads", "cancel", "1", "2"]);
    assert_eq!(us.output_of(&["downloads"]), "no downloads\n");
    assert_eq!(fs::read(us.home.path().join("a")).unwrap(), b"right");
    assert_eq!(us.json_of(&["rescan"])["total"], 0);
}

#[test]
fn arguments_are_taken_as_people_write_them() {
    let shared = folder(&[("harbour.ogg", b"gulls")]);
    let (us, other) = (Driven::start(&["--mode", "leaf"]), sharing(&shared, &[]));
    us.output_of(&["connect", &format!("http://{}/", other.addr)]);
    us.output_of(&["downloads", "--admin", &us.servent.admin().port().to_string()]);
    search_until(&us, &[&link(b"gulls", "harbour.ogg", &[])], "#1   harbour.ogg");
    assert_eq!(us.output_of(&["get", "1", "--out", "", "--wait", "1m"]), "harbour.ogg\n");
    us.fails(&["get", "1", "--out", "harbour.ogg"], 1, "it is a file, not a folder");
    us.fails(&["search", "U2", "--wait", "0"], 2, "a word of 3 letters or more");
    us.fails(&["connect", &us.servent.addr.port().to_string()], 1, "this very servent");
    for command in ["reload", "downloads"] {
        us.fails(&[command, "--admin", &other.addr.to_string()], 1, "admin port");
    }
    us.fails(&["block", "127.0.0"], 1, "write 192.0.2.7");
    us.output_of(&["disconnect", &other.addr.port().to_string()]);
}

#[test]
fn the_commands_find_their_servent_or_say_that_none_is_running() {
    let (mut us, other) = (Driven::start(&[]), Driven::start(&[]));
    let (admin, state) = (other.servent.admin().to_string(), other.state_dir());
    assert_eq!(us.output_of(&["page"]), format!("http://{}/#token={}\n", us.servent.admin(), us.token()));
    assert!(us.output_of(&["status"]).contains(&us.servent.addr.to_string()));
    us.output_of(&["block", "127.200.0.1", "--state-dir", text(&state)]);
    us.output_of(&["unblock", "127.200.0.1", "--state-dir", text(&state), "--admin", &admin]);
    us.fails(&["downloads", "--admin", &admin], 1, "has another token");

    // Whoever takes over the port of a servent that was killed does not get its token.
    let port = us.servent.admin();
    us.kill();
    let heir = Listener::on(port);
    let urn = urn_of(b"a").to_string();
    for args in [
        &["connect", "127.0.0.9:1"][..],
        &["disconnect", "127.0.0.9:1"],
        &["block", "127.0.0.9"],
        &["unblock", "127.0.0.9"],
        &["rescan"],
        &["reload"],
        &["downloads"],
        &["page"],
        &["get", &urn, "--background"],
    ] {
        us.fails(args, 1, "no servent is running with the state folder");
    }
    let source = source::Source::of(b"a");
    assert_eq!(us.output_of(&["get", &link(b"a", "a", &[source.addr])]), "./a\n");
    assert!(heir.try_accept().is_none());
    let closed = Listener::fresh().addr.to_string();
    us.fails(&["reload", "--admin", &closed], 1, &format!("no servent is running at {closed}"));
}
