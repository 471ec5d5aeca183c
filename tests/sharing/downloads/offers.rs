//! A servent's running downloads, as a source for others.

use std::net::UdpSocket;
use std::sync::{Arc, Mutex};

use filbert::wire::datagram::HeadPing;
use filbert::wire::{Header, Kind, Sha1Urn, ggep};
use tempfile::TempDir;

use super::trees::tree_of;
use super::{MIB, link};
use crate::source::Source;
use crate::support::{PATIENCE, Servent, eventually, filbert, fresh_guid, fresh_ip};
use crate::uploads::{Http, by_hash};
use crate::{NO_PEER, assert_holds, content, folder, get, succeed, text, urn_of};

/// A servent whose download has stalled, as its one source has sent the first MiB and 64 KiB more.
struct Stalled {
    servent: Servent,
    state: TempDir,
    /// The sources that it has named to its own.
    told: Arc<Mutex<Vec<String>>>,
}

impl Stalled {
    fn start(file: &[u8], flags: &[&str]) -> Stalled {
        const SENT: usize = MIB + 65_536;
        let (copy, tree, told) = (file.to_vec(), tree_of(file), Arc::new(Mutex::new(Vec::new())));
        let noted = told.clone();
        let source = Source::new(move |asked| {
            noted.lock().unwrap().extend(asked.headers.items("X-Alt").map(str::to_owned));
            if asked.range.start < SENT {
                asked.range.end = asked.range.end.min(SENT);
                tree.answer(asked, &copy);
            }
        });
        let state = folder(&[]);
        let servent = Servent::start(&[&["--state-dir", text(state.path())], flags].concat());
        servent.admin();
        let stalled = Stalled { servent, state, told };
        let out = stalled.state.path().join("out");
        stalled.command(&["get", &link(file, "dn=a.bin", &[&source]), "--background", "--out", text(&out)]);
        eventually("the last request", || source.ranges().iter().find(|range| range.start == SENT).cloned());
        stalled
    }

    fn command(&self, args: &[&str]) {
        succeed(filbert(&[args, &["--state-dir", text(self.state.path())]].concat()));
    }

    fn code_for(&self, urn: Sha1Urn, range: &str) -> u16 {
        Http::to(self.servent.addr).get(&by_hash(urn), &format!("Range: bytes={range}\r\n")).code
    }

    fn wait_until_it_offers_the_first_mebibyte(&self, urn: Sha1Urn) {
        eventually("the checks", || {
            let answer = Http::to(self.servent.addr).get(&by_hash(urn), "");
            (answer.headers.get("X-Available-Ranges") == Some("bytes 0-1048575")).then_some(())
        });
    }

    /// The values of `C`, `Q` and `R` in its HEAD pong.
    fn head_pong(&self, urn: Sha1Urn) -> [Vec<u8>; 3] {
        let ping = HeadPing { version: 2, urn, wants_ranges: true, wants_alternates: true, target: None };
        let (socket, mut datagram) = (UdpSocket::bind((fresh_ip(), 0)).unwrap(), Vec::new());
        Header::new(fresh_guid(), Kind::VENDOR, 1).write_with(&mut datagram, |payload| ping.write(payload));
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.send_to(&datagram, self.servent.addr).unwrap();
        let mut pong = [0; 500];
        let len = socket.recv(&mut pong).unwrap();
        // Its block follows the header and the vendor's selector.
        [b"C", b"Q", b"R"]
            .map(|id| ggep::find(&pong[31..len], id).map_or(Vec::new(), |it| it.data().unwrap().to_vec()))
    }
}

#[test]
fn the_verified_spans_of_a_running_download_are_offered_and_no_others() {
    let file = content(2 * MIB);
    let (urn, stalled) = (urn_of(&file), Stalled::start(&file, &["--firewalled", "off"]));
    stalled.wait_until_it_offers_the_first_mebibyte(urn);
    assert_eq!(stalled.code_for(urn, "1048576-1048580"), 416, "that piece is there, but not checked");
    assert_eq!(*stalled.told.lock().unwrap(), [stalled.servent.addr.to_string()]);
    assert_eq!(stalled.head_pong(urn), [vec![2], vec![-8_i8 as u8], vec![0, 0, 0, 0, 0, 0x0F, 0xFF, 0xFF]]);

    // Only the servent can supply the first half.
    let rest = super::mesh::partial(&file, MIB..2 * MIB, "416 Not Here", None);
    let (out, ours) = (folder(&[]), format!("dn=a.bin&xs=http://{}{}", stalled.servent.addr, by_hash(urn)));
    succeed(get(&link(&file, &ours, &[&rest]), &out, NO_PEER));
    assert_holds(&out, "a.bin", &file);

    stalled.command(&["downloads", "pause", "1"]);
    assert_eq!((stalled.code_for(urn, "0-9"), &stalled.head_pong(urn)[0][..]), (404, &[0][..]));
}

#[test]
fn a_setting_turns_that_off() {
    let file = content(2 * MIB);
    let (urn, config) = (urn_of(&file), folder(&[("filbert.toml", b"share-partial = false")]));
    let path = config.path().join("filbert.toml");
    let stalled = Stalled::start(&file, &["--firewalled", "off", "--config", text(&path)]);
    assert_eq!((stalled.code_for(urn, "0-9"), &stalled.head_pong(urn)[0][..]), (404, &[0][..]));
    assert!(stalled.told.lock().unwrap().is_empty());

    std::fs::write(&path, "").unwrap();
    stalled.command(&["reload"]);
    stalled.wait_until_it_offers_the_first_mebibyte(urn);
}
