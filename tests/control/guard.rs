//! Who gets in: the token, the origin, and callers that stall.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::thread;

use serde_json::json;

use crate::driven::{Driven, request};
use crate::openapi::operations;
use crate::support::{Listener, Message, Script, connect, http};
use crate::{MIB, content, folder, link, stalling, text, urn_of};

/// Makes every call that the API has, each with a body that would work.
fn try_everything(us: &Driven, headers: &str, (status, code): (u16, &str), listener: &Listener) {
    let peer = us.get("/links")["links"][0]["address"].as_str().unwrap().to_owned();
    let unknown = ["GET /nothing", "PATCH /links", "OPTIONS /links"].map(String::from);
    for operation in operations().into_iter().chain(unknown) {
        let body = match operation.as_str() {
            "POST /links" => json!({"address": listener.addr}),
            "POST /blocks" => json!({"range": "127.201.0.1"}),
            "POST /searches" => json!({"query": "other"}),
            _ => json!({"magnet": urn_of(b"other").to_string()}),
        };
        let start = operation.replacen(' ', " /api/v1", 1).replace("{id}", "1").replace("{address}", &peer);
        let start = start.replace("{range}", "127.200.0.1");
        let (got, answer) = request(us.servent.admin(), &start, headers, &body.to_string());
        assert_eq!((got, &answer["error"]["code"]), (status, &code.into()), "{start} with {headers:?}");
    }
}

#[test]
fn no_route_works_without_the_token_or_from_another_origin() {
    let (file, shared, listener) =
        (content(2 * MIB), folder(&[("secret song.ogg", b"1")]), Listener::fresh());
    let us = Driven::start(&["--share", text(shared.path())]);
    let peer = Script::ultrapeer().call(us.servent.addr);
    us.servent.wait_links(1);
    us.ok("POST", "/blocks", json!({"range": "127.200.0.1"}));
    us.ok("POST", "/searches", json!({"query": "secret words"}));
    us.wait_for(&us.add(&link(&file, "secret.bin", &[stalling(&file).addr])), "/present", MIB);
    us.wait_for("/shares", "/total", 1);
    let state = || {
        let download = &us.get("/downloads")["downloads"];
        [us.get("/blocks"), us.get("/searches"), download[0]["state"].clone(), download[1].clone()]
    };
    let (before, token, admin) = (state(), us.token(), us.servent.admin());

    let nearly = format!("{}{}", &token[..token.len() - 1], if token.ends_with('0') { 1 } else { 0 });
    for headers in [
        String::new(),
        "Authorization: Bearer\r\n".into(),
        format!("Authorization: Bearer {nearly}\r\n"),
        format!("Authorization: Bearer {}\r\n", &token[..10]),
        format!("Authorization: Bearer {token}0\r\n"),
        format!("Authorization: Basic {token}\r\nCookie: token={token}\r\n"),
    ] {
        try_everything(&us, &headers, (401, "unauthorized"), &listener);
    }
    for start in ["GET /api".into(), "GET /api/".into(), format!("GET /api/v1/links?token={token}")] {
        assert_eq!(request(admin, &start, "", "").0, 401, "{start}");
    }
    for (header, code) in [
        ("Origin: http://evil.example", "foreign_origin"),
        ("Origin: http://127.0.0.1:1", "foreign_origin"),
        ("Origin: null", "foreign_origin"),
        ("Sec-Fetch-Site: same-site", "foreign_origin"),
        ("Host: evil.example", "foreign_host"),
    ] {
        try_everything(&us, &format!("{}{header}\r\n", us.authorization()), (403, code), &listener);
    }
    let own = format!("{}Origin: http://{admin}\r\n", us.authorization());
    assert_eq!(request(admin, "GET /api/v1/links", &own, "").0, 200);

    assert_eq!(state(), before);
    peer.sync();
    assert!(listener.try_accept().is_none());
    for page in ["/", "/status", "/metrics"] {
        let (code, body) = http(admin, page, &[]);
        assert!(code == 200 && !body.contains("secret") && !body.contains(&token), "{page}");
    }
    assert!(!us.servent.log().iter().any(|line| line.contains(&token[3..20]) || line.contains("reloaded")));
}

#[test]
fn the_token_is_random_private_and_kept() {
    let (mut us, other) = (Driven::start(&[]), Driven::start(&[]));
    let (token, path) = (us.token(), us.state_dir().join("api-token"));
    let mode = || path.metadata().unwrap().permissions().mode() & 0o777;
    assert!(token.len() > 64 && token != other.token() && mode() == 0o600);
    us.kill_and_restart();
    assert_eq!(us.token(), token);

    fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();
    us.kill_and_restart();
    assert!(us.token() != token && mode() == 0o600);

    fs::write(&path, "").unwrap();
    us.kill_and_restart();
    us.servent.wait_log("has a new token, since it is damaged");
    assert_eq!(request(us.servent.admin(), "GET /api/v1/links", "Authorization: Bearer \r\n", "").0, 401);
    us.get("/links");
}

#[test]
fn stalled_and_slow_callers_hold_up_nobody() {
    let us = Driven::start(&[]);
    let (admin, authorization, silent) = (us.servent.admin(), us.authorization(), Listener::fresh());
    thread::scope(|scope| {
        // This call is answered only when the host that it names hangs up.
        let body = json!({"address": silent.addr}).to_string();
        let authorization = &authorization;
        let slow = scope.spawn(move || request(admin, "POST /api/v1/links", authorization, &body));
        let called = silent.accept();

        let halves = [
            String::new(),
            "GET /api/v1/li".into(),
            format!("POST /api/v1/searches HTTP/1.1\r\n{authorization}Content-Length: 20\r\n\r\n{{"),
            format!("GET /api/v1/openapi.json HTTP/1.1\r\n{authorization}\r\n"),
        ];
        let stall = |half: &String| {
            let mut stream = connect(admin);
            stream.write_all(half.as_bytes()).unwrap();
            stream
        };
        let _stalled: Vec<_> = halves.iter().cycle().take(120).map(stall).collect();

        assert_eq!(us.get("/searches")["searches"], json!([]));
        let (sender, receiver) =
            (Script::plain().call(us.servent.addr), Script::plain().call(us.servent.addr));
        let query = Message::query("harbour", 2);
        sender.send(&query);
        receiver.expect(&query.stepped());

        assert!(!slow.is_finished());
        drop((called, silent));
        assert_eq!(slow.join().unwrap().0, 502);
    });
}
