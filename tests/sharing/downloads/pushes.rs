//! Firewalled sources, and their push proxies.

use std::io::Write;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread;

use filbert::wire::{Frame, Kind, Push, ServentId};

use super::{MIB, link};
use crate::source::{Asked, Source, serve};
use crate::support::{PATIENCE, Servent, connect, eventually, filbert, fresh_ip};
use crate::{NO_PEER, assert_holds, content, fail, folder, get, succeed, text, urn_of};

const ID: ServentId = ServentId([0xAB; 16]);

fn udp_proxy() -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind((fresh_ip(), 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let addr = socket.local_addr().unwrap();
    (socket, addr)
}

fn next_push(socket: &UdpSocket) -> Push {
    let mut datagram = [0; 100];
    let len = socket.recv(&mut datagram).unwrap();
    let frame = Frame::parse(&datagram[..len]).unwrap().unwrap();
    let push = Push::parse(frame.payload()).unwrap();
    assert_eq!((frame.header().kind, push.servent), (Kind::PUSH, ID));
    push
}

/// Calls `addr` as the firewalled source, and answers until it hangs up.
fn call_back(addr: SocketAddr, script: impl Fn(&mut Asked<'_>)) {
    let mut stream = connect(addr);
    stream.write_all(format!("GIV 0:{ID}/file\n\n").as_bytes()).unwrap();
    serve(stream, &Mutex::default(), script);
}

fn pushed_link(file: &[u8], proxies: &[SocketAddr]) -> String {
    let proxies: String = proxies.iter().map(|proxy| format!(":{proxy}")).collect();
    format!("magnet:?dn=a.bin&xs=push://{ID}{proxies}/uri-res/N2R%3F{}", urn_of(file))
}

#[test]
fn a_push_link_is_pushed_by_udp_and_then_through_the_proxies_that_the_source_names() {
    let (file, out) = (content(MIB), folder(&[]));
    let ((first, first_addr), (later, later_addr)) = (udp_proxy(), udp_proxy());
    thread::scope(|scope| {
        scope.spawn(|| succeed(get(&pushed_link(&file, &[first_addr]), &out, NO_PEER)));
        call_back(next_push(&first).addr, |asked| {
            let body = asked.begin(&file, &format!("X-Push-Proxy: {later_addr}\r\n"));
            asked.send(body);
            asked.hang_up();
        });
        call_back(next_push(&later).addr, |asked| asked.answer(&file));
    });
    assert_holds(&out, "a.bin", &file);
}

#[test]
fn proxies_are_asked_by_http_in_turn_when_udp_brings_no_call() {
    let (file, out) = (content(1000), folder(&[]));
    let (gone, copy) = (Source::new(|asked| asked.reply("410 No Such Leaf")), file.clone());
    let proxy = Source::new(move |asked| {
        assert!(asked.path.starts_with(&format!("/gnet/push-proxy?guid={ID}")), "{}", asked.path);
        asked.reply("202 Sent");
        call_back(asked.headers.endpoints("X-Node").next().unwrap(), |asked| asked.answer(&copy));
    });
    thread::scope(|scope| {
        let hopeless = get(&pushed_link(&file, &[gone.addr]), &folder(&[]), NO_PEER);
        scope.spawn(|| fail(hopeless, 1, &format!("proxy {}: it answered 410", gone.addr)));
        succeed(get(&pushed_link(&file, &[gone.addr, proxy.addr]), &out, NO_PEER));
    });
    assert_holds(&out, "a.bin", &file);
}

#[test]
fn a_firewalled_source_is_learnt_from_the_mesh_and_passed_on() {
    let (file, out, (proxy, proxy_addr)) = (content(2 * MIB), folder(&[]), udp_proxy());
    let (copy, told) = (file.clone(), Arc::new(Mutex::new(None)));
    let noted = told.clone();
    // It sends a byte at a time until it has heard of the other.
    let informant = Source::new(move |asked| {
        let mut noted = noted.lock().unwrap();
        *noted = noted.take().or(asked.headers.get("X-Falt").map(str::to_owned));
        if noted.is_none() {
            asked.range.end = asked.range.start + 1;
        }
        let takes_them = asked.headers.lists("X-Features", "fwalt/0.1");
        let mesh = format!("X-Features: fwalt/0.1\r\nX-Falt: {ID};{proxy_addr}\r\n");
        let body = asked.begin(&copy, if takes_them { &mesh } else { "" });
        asked.send(body);
    });
    thread::scope(|scope| {
        scope.spawn(|| succeed(get(&link(&file, "dn=a.bin", &[&informant]), &out, NO_PEER)));
        call_back(next_push(&proxy).addr, |asked| {
            eventually("the informant to be told", || {
                (asked.number == 0 || told.lock().unwrap().is_some()).then_some(())
            });
            asked.answer(&file);
        });
    });
    assert_eq!(*told.lock().unwrap(), Some(format!("{ID};{proxy_addr}")));
}

#[test]
fn a_servent_has_the_call_come_to_its_own_port_unless_it_is_firewalled_too() {
    let (file, (proxy, proxy_addr)) = (content(1000), udp_proxy());
    for firewalled in ["on", "off"] {
        let (state, out) = (folder(&[]), folder(&[]));
        let servent = Servent::start(&["--state-dir", text(state.path()), "--firewalled", firewalled]);
        servent.admin();
        let mut command = filbert(&["get", &pushed_link(&file, &[proxy_addr]), "--wait", "0"]);
        command.args(["--state-dir", text(state.path()), "--out", text(out.path())]);
        if firewalled == "on" {
            fail(command, 1, "it is behind a firewall and so are we");
            continue;
        }
        thread::scope(|scope| {
            scope.spawn(|| succeed(command));
            assert_eq!(next_push(&proxy).addr, servent.addr);
            call_back(servent.addr, |asked| asked.answer(&file));
        });
        assert_holds(&out, "a.bin", &file);
    }
}
