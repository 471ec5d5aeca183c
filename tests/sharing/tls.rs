//! Transfers on calls that open with TLS.

use std::io::{Read, Write};
use std::sync::Mutex;
use std::thread;

use filbert::wire::{Kind, Push, ServentId};

use crate::network::{hit, responder};
use crate::source::serve;
use crate::support::{Listener, Script, call_in_tls, connect, read_block};
use crate::uploads::by_hash;
use crate::{assert_holds, content, folder, get, sharing, succeed, urn_of};

#[test]
fn a_file_is_uploaded_inside_tls() {
    let file = content(1_200_000);
    let shared = folder(&[("harbour.ogg", &file)]);
    let servent = sharing(&shared, 1, &[]);
    let mut stream = call_in_tls(connect(servent.addr));
    for (header, expected) in [("Range: bytes=5-9", &file[5..10]), ("Connection: close", &file[..])] {
        write!(stream, "GET {} HTTP/1.1\r\nHost: test\r\n{header}\r\n\r\n", by_hash(urn_of(&file))).unwrap();
        let head = read_block(&mut stream).unwrap();
        let mut body = vec![0; head.get("Content-Length").unwrap().parse().unwrap()];
        stream.read_exact(&mut body).unwrap();
        assert!(body == expected, "{head:?}");
    }
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_pushed_source_may_call_inside_tls() {
    let (file, out, listener) = (content(1_200_000), folder(&[]), Listener::fresh());
    let command = get(&format!("magnet:?xt={}", urn_of(&file)), &out, &listener.addr.to_string());
    thread::scope(|scope| {
        scope.spawn(|| succeed(command));
        let ultrapeer = Script::ultrapeer().answer(listener.accept());
        let query = ultrapeer.next(Kind::QUERY);
        ultrapeer.send(&hit(&query, responder(0xAB, true), "pushed.bin", &file));
        let push = Push::parse(&ultrapeer.next(Kind::PUSH).payload).unwrap();
        let mut stream = call_in_tls(connect(push.addr));
        write!(stream, "GIV 0:{}/dummy\n\n", ServentId([0xAB; 16])).unwrap();
        serve(stream, &Mutex::default(), |asked| asked.answer(&file));
    });
    assert_holds(&out, "pushed.bin", &file);
}
