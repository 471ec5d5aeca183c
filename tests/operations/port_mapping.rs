//! `--port-mapping`, against a mock router of each kind.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::json;

use crate::output_of;
use crate::support::{Servent, eventually};

/// A transport, an outside port, and the seconds asked for. `None` is a removal.
type Request = (&'static str, u16, Option<u32>);

#[derive(Clone, Copy, PartialEq)]
enum Habit {
    Obliging,
    /// Its UDP port belongs to another machine.
    UdpTaken,
    /// It never answers a removal.
    Hangs,
    OnlyPermanent,
}

#[derive(Clone)]
struct Router {
    addr: SocketAddr,
    habit: Habit,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Router {
    /// Answers each datagram with what `answer` returns.
    fn start(habit: Habit, answer: impl Fn(&Router, &[u8]) -> Option<Vec<u8>> + Send + 'static) -> Router {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let router = Router { addr: socket.local_addr().unwrap(), habit, requests: Arc::default() };
        let (served, mut buffer) = (router.clone(), [0; 1500]);
        std::thread::spawn(move || {
            while let Ok((len, from)) = socket.recv_from(&mut buffer) {
                answer(&served, &buffer[..len]).map(|reply| socket.send_to(&reply, from));
            }
        });
        router
    }

    /// Grants a port for a second at a time.
    fn nat_pmp(habit: Habit) -> Router {
        Router::start(habit, |router, request| match *request {
            [0, 0] => Some(vec![0, 128, 0, 0, 0, 0, 0, 9, 127, 0, 0, 9]),
            [0, operation, 0, 0, in_high, in_low, high, low, a, b, c, d] => {
                let seconds = Some(u32::from_be_bytes([a, b, c, d])).filter(|&seconds| seconds > 0);
                let transport = if operation == 1 { "UDP" } else { "TCP" };
                router.requests.lock().push((transport, u16::from_be_bytes([in_high, in_low]), seconds));
                let low = low ^ u8::from(router.habit == Habit::UdpTaken && transport == "UDP");
                let granted = [in_high, in_low, high, low, 0, 0, 0, seconds.is_some().into()];
                let answers = seconds.is_some() || router.habit != Habit::Hangs;
                answers.then(|| [[0, 128 + operation, 0, 0, 0, 0, 0, 9], granted].concat())
            }
            _ => None,
        })
    }

    fn upnp(habit: Habit) -> Router {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let found =
            format!("HTTP/1.1 200 OK\r\nLOCATION: http://{}/root\r\n\r\n", listener.local_addr().unwrap());
        let router = Router::start(habit, move |_, request| {
            request.starts_with(b"M-SEARCH").then(|| found.clone().into())
        });
        let served = router.clone();
        std::thread::spawn(move || listener.incoming().flatten().for_each(|stream| served.serve(stream)));
        router
    }

    fn serve(&self, stream: TcpStream) {
        let (mut reader, mut head) = (BufReader::new(&stream), String::new());
        while !head.ends_with("\r\n\r\n") && reader.read_line(&mut head).unwrap() > 0 {}
        let head = head.to_lowercase();
        let len = between(&head, "content-length: ", "\r").map_or(0, |len| len.parse().unwrap());
        let body = std::io::read_to_string(reader.take(len)).unwrap();
        let (code, xml) = match head.split(' ').nth(1).unwrap() {
            "/root" => (200, DEVICE.into()),
            "/actions" => (200, actions()),
            _ => self.act(&body),
        };
        write!(
            &stream,
            "HTTP/1.1 {code} X\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{xml}",
            xml.len()
        )
        .unwrap();
    }

    fn act(&self, request: &str) -> (u16, String) {
        let envelope = |body| format!("<Envelope><Body>{body}</Body></Envelope>");
        let argument = |name| between(request, &format!("<{name}>"), "<");
        let action = ["AddPortMapping", "DeletePortMapping", "GetExternalIPAddress"]
            .into_iter()
            .find(|action| request.contains(action))
            .unwrap();
        if let Some(port) = argument("NewExternalPort") {
            let transport = if argument("NewProtocol") == Some("UDP") { "UDP" } else { "TCP" };
            let seconds = argument("NewLeaseDuration").map(|seconds| seconds.parse().unwrap());
            assert!(seconds.is_none() || argument("NewInternalClient") == Some("127.0.0.1"));
            if self.habit == Habit::OnlyPermanent && seconds > Some(0) {
                let error = "<errorCode>725</errorCode><errorDescription>No</errorDescription>";
                return (
                    500,
                    envelope(format!("<Fault><detail><UPnPError>{error}</UPnPError></detail></Fault>")),
                );
            }
            self.requests.lock().push((transport, port.parse().unwrap(), seconds));
        }
        let address = "<NewExternalIPAddress>127.0.0.9</NewExternalIPAddress>";
        (200, envelope(format!("<{action}Response>{address}</{action}Response>")))
    }

    fn servent(&self) -> Servent {
        let flags = ["--port-mapping", "on", "--router", &self.addr.to_string()];
        Servent::with_env(&flags, &[("no_proxy", "*".as_ref())])
    }

    fn count(&self, request: Request) -> usize {
        self.requests.lock().iter().filter(|&&seen| seen == request).count()
    }
}

const DEVICE: &str = "<root><device><serviceList><service>\
    <serviceType>urn:schemas-upnp-org:service:WANIPConnection:1</serviceType>\
    <controlURL>/control</controlURL><SCPDURL>/actions</SCPDURL></service></serviceList></device></root>";

fn actions() -> String {
    let action = |name: &str, arguments: &str| {
        let argument = |name| format!("<argument><name>New{name}</name><direction>in</direction></argument>");
        let arguments: String = arguments.split(' ').map(argument).collect();
        format!("<action><name>{name}</name><argumentList>{arguments}</argumentList></action>")
    };
    let add = action("AddPortMapping", "ExternalPort Protocol InternalPort InternalClient LeaseDuration");
    format!(
        "<scpd><actionList>{add}{}</actionList></scpd>",
        action("DeletePortMapping", "ExternalPort Protocol")
    )
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    Some(text.split_once(start)?.1.split_once(end)?.0)
}

#[test]
fn nat_pmp_maps_both_transports_renews_them_and_removes_them_at_the_end() {
    let router = Router::nat_pmp(Habit::Obliging);
    let mut servent = router.servent();
    let port = servent.addr.port();
    let forwards = format!("the router forwards 127.0.0.9:{port} to us (NAT-PMP)");
    assert!(servent.wait_log(&forwards).contains("a second NAT"));
    let mapped = json!({"state": "mapped", "protocol": "nat-pmp", "outside": format!("127.0.0.9:{port}")});
    assert_eq!(servent.status()["port_mapping"], mapped);
    assert!(output_of(&["status", "--admin", &servent.admin().to_string()]).contains(&forwards));

    let renewed = |transport| router.count((transport, port, Some(1200))) >= 3;
    eventually("two renewals", || (renewed("TCP") && renewed("UDP")).then_some(()));
    assert!(servent.terminate().success());
    assert!(router.count(("TCP", port, None)) > 0 && router.count(("UDP", port, None)) > 0);
    assert_eq!(servent.log().iter().filter(|line| line.contains(&forwards)).count(), 1);
}

#[test]
fn upnp_is_tried_next_and_takes_a_permanent_mapping_if_there_is_no_other() {
    let routers = [(Habit::Obliging, 1200), (Habit::OnlyPermanent, 0)].map(|(habit, seconds)| {
        let router = Router::upnp(habit);
        (router.servent(), router, Some(seconds))
    });
    for (mut servent, router, lease) in routers {
        let port = servent.addr.port();
        servent.wait_log(&format!("the router forwards 127.0.0.9:{port} to us (UPnP)"));
        assert!(servent.terminate().success());
        let expected = [("TCP", port, lease), ("UDP", port, lease), ("TCP", port, None), ("UDP", port, None)];
        assert_eq!(*router.requests.lock(), expected);
    }
}

#[test]
fn a_port_that_is_taken_is_named_and_half_a_mapping_is_not_kept() {
    let router = Router::nat_pmp(Habit::UdpTaken);
    let servent = router.servent();
    let port = servent.addr.port();
    let line = servent.wait_log("no port was mapped");
    assert!(
        line.contains(&format!("NAT-PMP: its UDP port {port} is taken")) && line.contains("UPnP: no answer"),
        "{line}"
    );
    assert_eq!(servent.status()["port_mapping"]["state"], "failed");
    assert!(router.count(("TCP", port, None)) > 0 && router.count(("UDP", port, None)) > 0);
}

#[test]
fn a_router_that_hangs_does_not_hold_up_the_exit() {
    let mut servent = Router::nat_pmp(Habit::Hangs).servent();
    servent.wait_log("the router forwards");
    let asked = Instant::now();
    assert!(servent.terminate().success());
    assert!(asked.elapsed() < Duration::from_secs(2));
}

#[test]
fn no_router_is_asked_by_default() {
    let router = Router::nat_pmp(Habit::Obliging);
    let mut servent = Servent::start(&["--router", &router.addr.to_string()]);
    assert_eq!(servent.status()["port_mapping"]["state"], "off");
    servent.terminate();
    assert!(router.requests.lock().is_empty());
}
