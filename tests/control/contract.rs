//! The server does what the OpenAPI file says, and nothing else.

use std::collections::BTreeSet;
use std::io::Write;

use filbert::admin::api::ROUTES;
use serde_json::Value::Null;
use serde_json::json;

use crate::driven::{Driven, request};
use crate::openapi::{SPEC, operations};
use crate::support::{connect, eventually};
use crate::{MIB, content, folder, link, sharing, stalling, text, urn_of};

#[test]
fn the_file_lists_the_routes_that_the_server_has() {
    let routes: BTreeSet<_> = ROUTES.iter().map(|route| format!("{} {}", route.method, route.path)).collect();
    assert_eq!(routes, operations().into_iter().collect());
}

/// `Driven` checks each call against the file.
#[test]
fn every_operation_answers_as_the_file_says() {
    let (large, theirs) = (content(2 * MIB), folder(&[("harbour.ogg", b"gulls")]));
    let (ours, other) = (folder(&[("large.bin", &large)]), sharing(&theirs, &[]));
    let us = Driven::start(&["--share", text(ours.path()), "--max-upload", "100kB"]);
    assert_eq!(us.get("/openapi.json"), *SPEC);

    let address = other.addr.to_string();
    us.ok("POST", "/links", json!({"address": address}));
    assert_eq!(us.get("/links")["links"][0]["address"], address);

    let search =
        format!("/searches/{}", us.ok("POST", "/searches", json!({"query": "harbour", "seconds": 60}))["id"]);
    let found = us.wait_for(&search, "/total", 1);
    assert_eq!(us.get(&format!("{search}?offset=1"))["results"], json!([]));
    us.ok("POST", &format!("{search}/stop"), Null);
    assert_eq!(us.get("/searches")["searches"][0]["running"], false);

    us.wait_for(&us.add(found["results"][0]["magnet"].as_str().unwrap()), "/state", "done");
    let stalled = us.add(&link(&large, "large.bin", &[stalling(&large).addr]));
    us.wait_for(&stalled, "/present", MIB);
    us.ok("POST", &format!("{stalled}/pause"), Null);
    assert_eq!(us.get("/downloads")["downloads"].as_array().unwrap().len(), 2);
    us.ok("POST", &format!("{stalled}/resume"), Null);
    us.ok("DELETE", &stalled, Null);

    us.ok("POST", "/shares/rescan", Null);
    let shares = us.wait_for("/shares", "/total", 1);
    assert_eq!(
        [&shares["files"][0]["name"], &shares["files"][0]["urn"]],
        ["large.bin", &urn_of(&large).to_string()]
    );
    assert_eq!(us.get("/shares?offset=1")["files"], json!([]));
    let mut downloader = connect(us.servent.addr);
    write!(downloader, "GET /uri-res/N2R?{} HTTP/1.1\r\nHost: x\r\n\r\n", urn_of(&large)).unwrap();
    let upload = eventually("an upload", || {
        us.get("/uploads")["uploads"].get(0).filter(|it| it["sent"] != 0).cloned()
    });
    assert_eq!(
        [&upload["name"], &upload["address"]],
        ["large.bin", &downloader.local_addr().unwrap().to_string()]
    );

    us.ok("POST", "/blocks", json!({"range": "127.200.0.0/16"}));
    assert_eq!(us.get("/blocks")["blocks"], json!(["127.200.0.0/16"]));
    us.ok("DELETE", "/blocks/127.200.0.0%2F16", Null);
    us.ok("POST", "/reload", Null);
    us.ok("DELETE", &format!("/links/{address}"), Null);
    assert_eq!(*us.seen.borrow(), operations().into_iter().collect());
}

#[test]
fn an_error_has_a_code_and_names_its_cause() {
    let us = Driven::start(&[]);
    let urn = urn_of(b"a").to_string();
    let under_a_file = format!("{}/api-token/in", text(&us.state_dir()));
    for (method, path, body, code, cause) in [
        ("POST", "/links", json!({}), "bad_request", "missing field `address`"),
        ("POST", "/links", json!({"adress": "a"}), "bad_request", "unknown field `adress`"),
        ("POST", "/links", Null, "bad_request", "not the JSON expected"),
        ("POST", "/links", json!({"address": "a b"}), "bad_address", "\"a b\" is not a host and a port"),
        ("DELETE", "/links/127.0.0.9:1", Null, "not_found", "no link to 127.0.0.9:1"),
        ("POST", "/blocks", json!({"range": "127.0.0.9:1"}), "bad_range", "has a port"),
        ("DELETE", "/blocks/127.0.0.9", Null, "not_found", "127.0.0.9 is not blocked"),
        ("POST", "/searches", json!({"query": "?!"}), "bad_query", "no word"),
        ("POST", "/searches", json!({"query": "a", "seconds": -1}), "bad_request", "seconds must be"),
        ("GET", "/searches/7", Null, "not_found", "no search 7"),
        ("GET", "/shares?offset=-1", Null, "bad_request", "offset"),
        ("POST", "/downloads", json!({"magnet": "magnet:?dn=a"}), "bad_magnet", "no hash"),
        (
            "POST",
            "/downloads",
            json!({"magnet": format!("magnet:?xt={urn}&xl={}", u64::MAX)}),
            "bad_magnet",
            "1 TiB",
        ),
        ("POST", "/downloads", json!({"magnet": urn, "folder": "here"}), "bad_folder", "must be absolute"),
        (
            "POST",
            "/downloads",
            json!({"magnet": urn, "folder": under_a_file}),
            "bad_folder",
            "Not a directory",
        ),
        ("POST", "/downloads/7/pause", Null, "not_found", "no download 7"),
        ("GET", "/downloads/seven", Null, "not_found", "an id is a number"),
    ] {
        us.refused(method, path, body, code, cause);
    }
    assert_eq!(us.get("/downloads")["downloads"], json!([]));

    for (start, body, status, code) in [
        ("GET /api/v2/links", "", 404, "no_route"),
        ("PUT /api/v1/links", "", 405, "method_not_allowed"),
        ("POST /api/v1/links", &" ".repeat(1_000_000), 413, "too_large"),
    ] {
        let (got, answer) = request(us.servent.admin(), start, &us.authorization(), body);
        assert_eq!((got, &answer["error"]["code"]), (status, &code.into()));
    }
}
