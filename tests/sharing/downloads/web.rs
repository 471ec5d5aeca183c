//! Links as people have them, and web servers as sources.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use super::{MIB, link};
use crate::source::Source;
use crate::support::{Certified, Listener, read_block};
use crate::{NO_PEER, assert_holds, content, fail, folder, get, succeed, urn_of};

#[test]
fn a_wrapped_link_of_gtk_gnutella_downloads_under_its_whole_name() {
    let (file, out) = (content(1000), folder(&[]));
    let (urn, copy) = (urn_of(&file), file.clone());
    let source = Source::new(move |asked| match asked.path == format!("/uri-res/N2R?{urn}") {
        true => asked.answer(&copy),
        false => asked.reply("404 Not Found"),
    });
    let link =
        format!("magnet:?dn=Miller&#039;s+Barge.ogg&xs=http://{}/uri-\n  res/N2R%3F{urn}", source.addr);
    succeed(get(&link, &out, NO_PEER));
    assert_holds(&out, "Miller's Barge.ogg", &file);
}

#[test]
fn a_web_seed_may_redirect_relatively_and_name_the_file() {
    let (file, out) = (content(1000), folder(&[]));
    let copy = file.clone();
    let source = Source::new(move |asked| match asked.path.as_str() {
        "/d/e/latest" => asked.reply("302 Found\r\nLocation: ../f/a.bin"),
        "/d/f/a.bin" => {
            asked.send("HTTP/1.1 103 Early Hints\r\n\r\n");
            let body = asked.begin(&copy, "Content-Disposition: inline; filename*=UTF-8''K%C3%B6ln.ogg\r\n");
            asked.send(body);
        }
        _ => asked.reply("404 Not Found"),
    });
    succeed(get(
        &format!("magnet:?xt={}&ws=http://{}/d/e/latest", urn_of(&file), source.addr),
        &out,
        NO_PEER,
    ));
    assert_holds(&out, "Köln.ogg", &file);
}

#[test]
fn the_first_url_is_asked_again_whenever_its_target_expires() {
    let (file, out) = (content(4 * MIB), folder(&[]));
    let (copy, valid) = (file.clone(), AtomicUsize::new(0));
    // Each ticket is good for one request.
    let store =
        Source::new(move |asked| match asked.path == format!("/a?ticket={}", valid.load(Ordering::SeqCst)) {
            true => {
                valid.fetch_add(1, Ordering::SeqCst);
                asked.answer(&copy);
            }
            false => asked.reply("403 Request has expired"),
        });
    let target = store.addr;
    let front = Source::new(move |asked| {
        asked.reply(&format!("307 Elsewhere\r\nLocation: http://{target}/a?ticket={}", asked.number));
    });
    succeed(get(&link(&file, "dn=a.bin", &[&front]), &out, NO_PEER));
    assert_holds(&out, "a.bin", &file);
    assert!(front.ranges().len() > 2);
}

#[test]
fn redirects_that_lead_nowhere_are_named() {
    for (location, cause) in [
        ("/again", "it redirects more than 10 times"),
        ("ftp://127.0.0.1/a", "ftp://127.0.0.1/a, which is no http or https URL"),
        ("/gone", "it answered 403 Gone"),
    ] {
        let source = Source::new(move |asked| match asked.path.as_str() {
            "/gone" => asked.reply("403 Gone"),
            _ => asked.reply(&format!("302 Found\r\nLocation: {location}")),
        });
        fail(get(&link(b"a", "", &[&source]), &folder(&[]), NO_PEER), 1, cause);
        assert!(source.ranges().len() <= 11);
    }
}

#[test]
fn an_https_source_must_show_a_certificate_that_we_trust() {
    let (file, out, listener) = (content(300_000), folder(&[]), Listener::fresh());
    let certified = Certified::new(listener.addr.ip());
    let link = format!("magnet:?xt={}&as=https://{}/a.bin", urn_of(&file), listener.addr);
    thread::scope(|scope| {
        scope.spawn(|| {
            assert!(read_block(&mut certified.accept(listener.accept())).is_none());
            let mut stream = certified.accept(listener.accept());
            read_block(&mut stream).unwrap();
            write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", file.len()).unwrap();
            stream.write_all(&file).and_then(|()| stream.flush()).unwrap();
        });
        fail(get(&link, &out, NO_PEER), 1, "SSL_CERT_FILE can name one to trust");
        let mut trusting = get(&link, &out, NO_PEER);
        trusting.env("SSL_CERT_FILE", certified.file.path());
        succeed(trusting);
    });
    assert_holds(&out, "a.bin", &file);
}
