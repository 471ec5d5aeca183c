//! HTTP on the Gnutella port.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use filbert::share::Partial;
use filbert::wire::handshake::Block;
use filbert::wire::transfer::{ByteRanges, HashTree, Queued};
use filbert::wire::{Hit, Kind, Push, Sha1Urn};

use crate::changes::Sharer;
use crate::support::{Listener, Message, Script, connect, connect_from, eventually, fresh_ip};
use crate::{browse, content, folder, neighbour, sharing, text, urn_of};

/// More than the socket buffers of both ends hold, so an upload of it that isn't read stays busy.
const LARGE: usize = 48 << 20;

pub struct Http(BufReader<TcpStream>);

pub struct Answer {
    pub code: u16,
    pub headers: Block,
    pub body: Vec<u8>,
}

pub fn by_hash(urn: Sha1Urn) -> String {
    format!("/uri-res/N2R?{urn}")
}

impl Http {
    pub fn to(addr: SocketAddr) -> Http {
        Http(BufReader::new(connect(addr)))
    }

    fn send(&mut self, text: &str) {
        self.0.get_mut().write_all(text.as_bytes()).unwrap();
    }

    fn head(&mut self) -> Answer {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(self.0.read_line(&mut head).unwrap(), 0, "closed after {head:?}");
        }
        Answer {
            code: head[9..12].parse().unwrap(),
            headers: Block::parse(head.as_bytes()),
            body: Vec::new(),
        }
    }

    fn answer(&mut self) -> Answer {
        let mut answer = self.head();
        answer.body.resize(answer.headers.get("Content-Length").unwrap().parse().unwrap(), 0);
        self.0.read_exact(&mut answer.body).unwrap();
        answer
    }

    pub fn get(&mut self, path: &str, headers: &str) -> Answer {
        self.send(&format!("GET {path} HTTP/1.1\r\nHost: test\r\n{headers}\r\n"));
        self.answer()
    }

    fn rest(mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest).unwrap();
        rest
    }
}

#[test]
fn one_connection_serves_whole_files_ranges_and_heads() {
    let file = content(300_000);
    let shared = folder(&[("Grüße aus Köln.ogg", &file)]);
    let servent = sharing(&shared, 1, &[]);
    let (mut http, path) = (Http::to(servent.addr), by_hash(urn_of(&file)));

    for path in [&path, "/get/1/Gr%C3%BC%C3%9Fe%20aus+K%C3%B6ln.ogg", "/get/1/Grüße aus Köln.ogg"] {
        let answer = http.get(path, "");
        assert!(answer.code == 200 && answer.body == file, "{path}");
        assert_eq!(answer.headers.get("X-Gnutella-Content-URN"), Some(urn_of(&file).to_string().as_str()));
    }
    for (range, first, last) in [("5-9", 5, 9), ("299990-", 299_990, 299_999), ("-3", 299_997, 299_999)] {
        let answer = http.get(&path, &format!("Range: bytes={range}\r\n"));
        assert_eq!((answer.code, &answer.body[..]), (206, &file[first..=last]));
        assert_eq!(answer.headers.get("Content-Range").unwrap(), format!("bytes {first}-{last}/300000"));
    }
    let beyond = http.get(&path, "Range: bytes=300000-\r\n");
    assert_eq!((beyond.code, beyond.headers.get("Content-Range")), (416, Some("bytes */300000")));

    http.send(&format!("HEAD {path} HTTP/1.1\r\n\r\nGET {path} HTTP/1.0\r\nRange: bytes=0-1\r\n\r\n"));
    assert_eq!(http.head().headers.get("Content-Length"), Some("300000"));
    assert_eq!(http.answer().body, file[..2]);
    assert!(http.rest().is_empty());
}

#[test]
fn no_request_is_lost_while_a_worker_hands_the_connection_over() {
    let shared = folder(&[("a", b"a")]);
    let servent = sharing(&shared, 1, &[]);
    // More than a worker reads at once, so the rest is waiting when it learns that this is HTTP.
    let request = format!("GET /get/1/a HTTP/1.1\r\nX-Filler: {}\r\n\r\n", "x".repeat(4000));
    for _ in 0..20 {
        let mut http = Http::to(servent.addr);
        http.send(&request.repeat(10));
        (0..10).for_each(|_| assert_eq!(http.answer().body, b"a"));
    }
}

#[test]
fn a_path_in_a_request_finds_nothing() {
    let shared = folder(&[("a.txt", b"shared"), (".secret", b"hidden")]);
    let servent = sharing(&shared, 1, &[]);
    let mut http = Http::to(servent.addr);
    for path in [
        "/a.txt",
        "/get/1/.secret",
        "/get/1/../.secret",
        "/get/2/a.txt",
        "/get/../a.txt",
        &by_hash(urn_of(b"hidden")),
    ] {
        assert_eq!(http.get(path, "").code, 404, "{path}");
    }
    assert_eq!(http.get("/get/1/a.txt", &format!("X-Gnutella-Content-URN: {}\r\n", urn_of(b"b"))).code, 404);
    assert_eq!(http.get("/uri-res/N2R?urn:sha1:short", "").code, 400);
    assert_eq!(http.get("/", "").code, 406);
    assert_eq!(http.get("/", &"X-Filler: 0123456789\r\n".repeat(1000)).code, 431);
}

#[test]
fn a_changed_file_is_not_served_under_its_old_hash() {
    let large = vec![1; LARGE];
    let shared = folder(&[("small", b"before"), ("large", &large)]);
    let servent = sharing(&shared, 2, &[]);

    let small = shared.path().join("small");
    let modified = small.metadata().unwrap().modified().unwrap();
    fs::write(&small, b"behind").unwrap();
    File::open(&small).unwrap().set_modified(modified).unwrap();
    let mut http = Http::to(servent.addr);
    assert_eq!(http.get(&by_hash(urn_of(b"before")), "").code, 404);

    http.send(&format!("GET {} HTTP/1.1\r\n\r\n", by_hash(urn_of(&large))));
    assert_eq!(http.head().code, 200);
    let file = File::options().write(true).open(shared.path().join("large")).unwrap();
    file.write_all_at(&[2], LARGE as u64 - 1).unwrap();
    assert!(http.rest().len() < LARGE);
}

#[test]
fn past_the_slots_a_download_is_told_when_to_return() {
    let shared = folder(&[("large", &vec![1; LARGE])]);
    let servent = sharing(&shared, 1, &["--upload-slots", "1"]);
    let (mut first, mut second) = (Http::to(servent.addr), Http::to(servent.addr));
    first.send("GET /get/1/large HTTP/1.1\r\n\r\n");
    assert_eq!(first.head().code, 200);

    let busy = second.get("/get/1/large", "Range: bytes=0-0\r\n");
    assert_eq!((busy.code, busy.headers.get("Retry-After")), (503, Some("15")));
    Script::ultrapeer().call(servent.addr).sync();
    drop(first);
    eventually("the slot", || (second.get("/get/1/large", "Range: bytes=0-0\r\n").code == 206).then_some(()));
}

#[test]
fn the_queue_is_first_come_first_served_with_one_place_an_address() {
    let shared = folder(&[("a", b"a")]);
    let servent = sharing(&shared, 1, &["--upload-slots", "1"]);
    let ask = |http: &mut Http| {
        let answer = http.get("/get/1/a", "X-Queue: 0.1\r\n");
        (answer.code, Queued::parse(&answer.headers).position)
    };
    let ip = fresh_ip();
    let [mut first, mut twin] = [(); 2].map(|()| Http(BufReader::new(connect_from(ip, servent.addr))));
    let [mut holder, mut second, mut pushy] = [(); 3].map(|()| Http::to(servent.addr));
    assert_eq!(ask(&mut holder), (200, None));
    assert_eq!([&mut first, &mut twin, &mut second].map(ask), [(503, Some(1)), (503, None), (503, Some(2))]);
    assert_eq!(ask(&mut holder), (200, None), "a slot is kept between requests");
    assert_eq!(pushy.get(&format!("/uri-res/N2X?{}", urn_of(b"a")), "").code, 200, "a tree needs none");

    holder.get("/nothing", "Connection: close\r\n");
    holder.rest();
    assert_eq!((pushy.get("/get/1/a", "").code, ask(&mut second)), (503, (503, Some(2))));
    assert_eq!([&mut first, &mut second].map(ask), [(200, None), (503, Some(1))]);
    drop(first);
    eventually("the last one's turn", || (ask(&mut second) == (200, None)).then_some(()));
}

#[test]
fn a_tree_is_announced_served_and_computed_again_if_lost() {
    let file = content(700_000);
    let (shared, state, tree) = (folder(&[("song", &file)]), folder(&[]), HashTree::of(&file));
    let servent = sharing(&shared, 1, &["--state-dir", text(state.path())]);
    let peer = neighbour(&servent, 1);
    peer.send(&Message::query("song", 2));
    let hit = peer.next(Kind::HIT);
    let record = Hit::parse(&hit.payload).unwrap().records().next().unwrap();
    assert_eq!(record.extensions.ggep(b"TT").unwrap().data().unwrap(), tree.root().0);

    let mut http = Http::to(servent.addr);
    let answer = http.get(&by_hash(urn_of(&file)), "Range: bytes=0-0\r\n");
    let (path, root) = answer.headers.get("X-Thex-URI").unwrap().split_once(';').unwrap();
    let read = |answer: Answer| HashTree::from_thex(&answer.body, 700_000, root.parse().unwrap()).ok();
    assert_eq!(read(http.get(path, "")).as_ref(), Some(&tree));

    fs::write(state.path().join("trees").join(root), "damaged").unwrap();
    assert_eq!(http.get(path, "").code, 404);
    assert_eq!(eventually("the tree", || read(http.get(path, ""))), tree);
}

#[test]
fn downloaders_learn_of_each_others_sources() {
    let shared = folder(&[("a", b"a")]);
    let servent = sharing(&shared, 1, &[]);
    let [mut teller, mut other, mut modern] = [(); 3].map(|()| Http::to(servent.addr));
    let mesh = |http: &mut Http, headers: &str| {
        let headers = http.get("/get/1/a", headers).headers;
        ["X-Alt", "X-Falt"].map(|name| headers.get(name).unwrap_or_default().to_owned())
    };
    let firewalled = format!("{};127.9.0.3:3", "ab".repeat(16));
    let told = format!("X-Alt: 127.9.0.1:1, {}, 127.9.0.2:2\r\nX-Falt: {firewalled}\r\n", servent.addr);
    assert_eq!(mesh(&mut teller, &told), ["", ""]);
    assert_eq!(mesh(&mut other, ""), ["127.9.0.2:2,127.9.0.1:1", ""]);
    assert_eq!(mesh(&mut other, ""), ["", ""], "each is told once");
    mesh(&mut teller, "X-Nalt: 127.9.0.2:2\r\n");
    assert_eq!(mesh(&mut modern, "X-Features: fwalt/0.1\r\n"), ["127.9.0.1:1", &firewalled]);
}

struct Running {
    bytes: Vec<u8>,
    tree: HashTree,
    verified: ByteRanges,
}

impl Partial for Running {
    fn name(&self) -> &str {
        "film"
    }

    fn tree(&self) -> &HashTree {
        &self.tree
    }

    fn verified(&self) -> &ByteRanges {
        &self.verified
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> std::io::Result<()> {
        (&self.bytes[offset as usize..]).read_exact(buffer)
    }
}

#[test]
fn only_the_verified_ranges_of_a_partial_file_are_served() {
    let bytes = content(1000);
    let (urn, tree, verified) =
        (urn_of(&bytes), HashTree::of(&bytes), [100..200, 500..1000].into_iter().collect());
    let running: Arc<dyn Partial> = Arc::new(Running { bytes: bytes.clone(), tree, verified });
    let sharer = Sharer::start(&[], None);
    sharer.share.offer_partials(move |asked| (asked == urn).then(|| running.clone()));
    let mut http = Http(BufReader::new(sharer.connect()));
    for (range, code, body) in [
        ("Range: bytes=150-600\r\nX-Alt: 127.9.0.1:1\r\n", 206, &bytes[150..200]),
        ("Range: bytes=-10\r\n", 206, &bytes[990..]),
        ("Range: bytes=0-150\r\n", 416, &[]),
        ("", 416, &[]),
    ] {
        let answer = http.get(&by_hash(urn), range);
        assert_eq!((answer.code, &answer.body[..]), (code, body), "{range}");
        assert_eq!(answer.headers.get("X-Available-Ranges"), Some("bytes 100-199,500-999"));
    }
    let pong = sharer.share.stock().holding(urn).unwrap();
    assert_eq!((pong.ranges.unwrap().len(), pong.queue, pong.alternates.len()), (2, -7, 1));
    assert_eq!(sharer.share.stock().holding(urn_of(b"other")), None);
}

#[test]
fn idle_connections_are_limited_in_number() {
    let shared = folder(&[("a", b"a")]);
    let servent = sharing(&shared, 1, &["--upload-slots", "1"]);
    let mut held = Vec::new();
    let codes = std::iter::repeat_with(|| {
        held.push(Http::to(servent.addr));
        held.last_mut().unwrap().get("/nothing", "").code
    });
    assert_eq!(codes.take(34).position(|code| code == 503), Some(33));
}

#[test]
fn a_push_is_answered_with_one_giv_line_and_then_http() {
    let name = "evil\r\nX-Injected: yes\n\n\"name\".txt";
    let shared = folder(&[(name, b"pushed")]);
    let servent = sharing(&shared, 1, &[]);
    let peer = neighbour(&servent, 1);
    peer.send(&Message::query("evil name", 2));
    let hit = peer.next(Kind::HIT);
    let (id, listener) = (Hit::parse(&hit.payload).unwrap().servent, Listener::fresh());
    peer.send(&Message::push(Push { servent: id, index: 1, addr: listener.addr }, 2));

    let mut http = Http(BufReader::new(listener.accept()));
    let mut giv = String::new();
    (0..2).for_each(|_| _ = http.0.read_line(&mut giv).unwrap());
    let escaped = "evil%0D%0AX-Injected%3A%20yes%0A%0A%22name%22.txt";
    assert_eq!(giv, format!("GIV 1:{}/{escaped}\n\n", id.to_string().to_uppercase()));
    let answer = http.get(&by_hash(urn_of(b"pushed")), "");
    assert_eq!((&answer.body[..], answer.headers.get("X-Injected")), (&b"pushed"[..], None));
    assert_eq!(browse(servent.addr)[0]["name"], name);
}

#[test]
fn an_ultrapeer_passes_an_http_push_request_to_its_leaf() {
    let servent = crate::support::Servent::start(&[]);
    let leaf = Script::leaf().call(servent.addr);
    let request = Message::vendor(&filbert::wire::vendor::Vendor::ProxyRequest);
    leaf.send(&request.with_guid(filbert::wire::Guid(leaf.id.0)));
    leaf.sync();

    let (mut http, target) = (Http::to(servent.addr), Listener::fresh());
    let node = format!("X-Node: {}\r\n", target.addr);
    let base32 = data_encoding::BASE32_NOPAD.encode(&leaf.id.0);
    for path in [
        format!("/gnet/push-proxy?guid={}&file=7", leaf.id),
        format!("/gnutella/push-proxy?file=7&ServerId={base32}"),
    ] {
        assert_eq!(http.get(&path, &node).code, 202, "{path}");
        let push = Push::parse(&leaf.next(Kind::PUSH).payload).unwrap();
        assert_eq!(push, Push { servent: leaf.id, index: 7, addr: target.addr });
        assert_eq!(http.get(&path, "").code, 400);
    }
    assert_eq!(http.get(&format!("/gnet/push-proxy?guid={}", "ab".repeat(16)), &node).code, 410);
}
