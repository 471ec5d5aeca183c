//! What is hashed, and what is not, as the shared folders change. These drive [`Share`] alone.

use std::fs::{self, File};
use std::io::Write;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use filbert::catalog::Catalog;
use filbert::share::{FolderState, Network, Selection, Share, ShareConfig};
use filbert::sys::state::StateDir;
use filbert::wire::transfer::Firewalled;
use filbert::wire::transfer::TigerHash;
use filbert::wire::{Offer, Push, Responder, ServentId, Sha1Urn};
use parking_lot::Mutex;

use crate::folders::tree;
use crate::support::{Listener, connect, eventually};
use crate::{content, folder, urn_of};

/// Keeps the last catalog.
#[derive(Clone, Default)]
struct Audience(Arc<Mutex<Arc<Catalog>>>);

impl Network for Audience {
    fn publish(&self, catalog: Arc<Catalog>) {
        *self.0.lock() = catalog;
    }

    fn responder(&self, addr: SocketAddr) -> Responder {
        Responder { addr, servent: ServentId([1; 16]), speed_kbps: 0, needs_push: false }
    }

    fn may_call(&self, _: SocketAddr, _: IpAddr) -> bool {
        true
    }

    fn as_firewalled(&self) -> Option<Firewalled> {
        None
    }

    fn throttle(&self, _: usize) {}

    fn push_proxy(&self, _: Push, _: IpAddr) -> bool {
        false
    }
}

pub struct Sharer {
    pub share: Share,
    audience: Audience,
}

fn selection(folders: &[&Path]) -> Selection {
    Selection { folders: folders.iter().map(|&folder| folder.into()).collect(), ..Selection::default() }
}

fn path_of(offer: Offer<'_>) -> String {
    Path::new(offer.path()).join(offer.file.name).display().to_string()
}

impl Sharer {
    pub fn start(folders: &[&Path], state: Option<&Path>) -> Sharer {
        let state_dir = state.map(|path| StateDir::open(path).unwrap());
        let config = ShareConfig { selection: selection(folders), state_dir, ..ShareConfig::default() };
        let audience = Audience::default();
        Sharer { share: Share::start(&config, audience.clone()).unwrap(), audience }
    }

    /// Waits until exactly these are published, and returns how many bytes have been hashed.
    #[track_caller]
    pub fn wait_for(&self, paths: &[&str]) -> u64 {
        eventually(&format!("{paths:?} to be shared"), || {
            let mut shared: Vec<_> = self.audience.0.lock().records().map(path_of).collect();
            shared.sort();
            (shared == paths).then(|| self.share.stats().hashed_bytes)
        })
    }

    pub fn connect(&self) -> TcpStream {
        let listener = Listener::fresh();
        let stream = connect(listener.addr);
        self.share.serve(Box::new(listener.accept()), stream.local_addr().unwrap(), Vec::new());
        stream
    }

    fn urn(&self, path: &str) -> Sha1Urn {
        self.audience.0.lock().records().find(|&offer| path_of(offer) == path).unwrap().file.urn
    }
}

/// As a tag editor does that is told to preserve timestamps.
fn rewrite_unnoticeably(path: &Path, bytes: &[u8]) {
    let modified = path.metadata().unwrap().modified().unwrap();
    fs::write(path, bytes).unwrap();
    File::options().write(true).open(path).unwrap().set_modified(modified).unwrap();
}

#[test]
fn moves_and_renames_hash_nothing() {
    let (shared, other) = (tree(&["album/a", "album/b", "c", "d"]), tree(&["e"]));
    let at = |name| shared.path().join(name);
    let sharer = Sharer::start(&[shared.path(), other.path()], None);
    let hashed = sharer.wait_for(&["album/a", "album/b", "c", "d", "e"]);

    fs::rename(at("album"), at("record")).unwrap();
    fs::create_dir(at("new")).unwrap();
    fs::rename(at("c"), at("new/sea")).unwrap();
    fs::rename(at("d"), other.path().join("dee")).unwrap();
    assert_eq!(sharer.wait_for(&["dee", "e", "new/sea", "record/a", "record/b"]), hashed);

    fs::rename(at("record/a"), at("record/z")).unwrap();
    assert_eq!(sharer.wait_for(&["dee", "e", "new/sea", "record/b", "record/z"]), hashed);
    assert_eq!(sharer.urn("record/z"), urn_of(b"album/a"));
}

#[test]
fn a_rename_does_not_hide_a_change() {
    let (shared, state) = (tree(&["a", "b", "c"]), folder(&[]));
    let at = |name| shared.path().join(name);
    let sharer = Sharer::start(&[shared.path()], Some(state.path()));
    sharer.wait_for(&["a", "b", "c"]);
    rewrite_unnoticeably(&at("a"), b"1");
    fs::rename(at("a"), at("x")).unwrap();
    fs::rename(at("b"), at("y")).unwrap();
    rewrite_unnoticeably(&at("y"), b"2");
    sharer.wait_for(&["c", "x", "y"]);
    assert_eq!([sharer.urn("x"), sharer.urn("y")], [urn_of(b"1"), urn_of(b"2")]);

    drop(sharer);
    rewrite_unnoticeably(&at("c"), b"3");
    fs::rename(at("c"), at("z")).unwrap();
    let sharer = Sharer::start(&[shared.path()], Some(state.path()));
    assert_eq!(sharer.wait_for(&["x", "y", "z"]), 1);
    assert_eq!(sharer.urn("z"), urn_of(b"3"));
}

#[test]
fn an_absent_drive_keeps_its_hashes_across_a_restart() {
    let (media, state) = (tree(&["drive/a", "drive/b/c"]), folder(&[]));
    let (drive, away) = (media.path().join("drive"), media.path().join("away"));
    let sharer = Sharer::start(&[&drive], Some(state.path()));
    sharer.wait_for(&["a", "b/c"]);
    // Unmounting leaves an empty folder.
    fs::rename(&drive, &away).unwrap();
    fs::create_dir(&drive).unwrap();
    sharer.wait_for(&[]);
    drop(sharer);

    fs::remove_dir(&drive).unwrap();
    let sharer = Sharer::start(&[&drive], Some(state.path()));
    eventually("it to be missed", || {
        (sharer.share.folders()[0].state == FolderState::Unavailable).then_some(())
    });
    fs::rename(&away, &drive).unwrap();
    assert_eq!(sharer.wait_for(&["a", "b/c"]), 0);
}

#[test]
fn a_growing_file_is_hashed_once() {
    let (shared, block) = (tree(&["old"]), content(100_000));
    let sharer = Sharer::start(&[shared.path()], None);
    let before = sharer.wait_for(&["old"]);
    let mut file = File::create(shared.path().join("film")).unwrap();
    for _ in 0..7 {
        file.write_all(&block).unwrap();
        std::thread::sleep(Duration::from_millis(300));
    }
    drop(file);
    assert_eq!(sharer.wait_for(&["film", "old"]) - before, 700_000);
}

#[test]
fn the_hashes_of_the_first_release_open_whole() {
    let (shared, state) = (tree(&["a"]), folder(&[]));
    let path = shared.path().canonicalize().unwrap().join("a");
    let (file, urn) = (path.metadata().unwrap(), urn_of(b"a"));
    let stamp = format!(
        r#"{{"size":1,"inode":{},"modified":[{},{}],"changed":[{},{}]}}"#,
        file.ino(),
        file.mtime(),
        file.mtime_nsec(),
        file.ctime(),
        file.ctime_nsec()
    );
    let json =
        format!(r#"{{"version":1,"data":[{{"index":7,"urn":"{urn}","stamp":{stamp},"path":{path:?}}}]}}"#);
    fs::write(state.path().join("hashes.json"), json).unwrap();
    let sharer = Sharer::start(&[shared.path()], Some(state.path()));
    assert_eq!(sharer.wait_for(&["a"]), 0);
    assert_eq!(sharer.audience.0.lock().records().next().unwrap().file.index, 7);

    // Its tree follows, under the same index, and is kept.
    let has_tree = |sharer: &Sharer| {
        let catalog = sharer.audience.0.lock();
        catalog
            .records()
            .any(|offer| offer.file.index == 7 && offer.tiger_root() == Some(TigerHash::of(b"a")))
    };
    eventually("its tree", || has_tree(&sharer).then_some(()));
    drop(sharer);
    let saved = fs::read_to_string(state.path().join("hashes.json")).unwrap();
    assert!(saved.starts_with(r#"{"version":1,"#) && saved.contains(&TigerHash::of(b"a").to_string()));
}

#[test]
fn folders_and_excludes_change_while_it_runs() {
    let (first, second) = (tree(&["a.ogg", "a.log"]), tree(&["b.ogg"]));
    let sharer = Sharer::start(&[], None);
    let mut chosen = selection(&[first.path(), second.path()]);
    sharer.share.select(&chosen).unwrap();
    let hashed = sharer.wait_for(&["a.log", "a.ogg", "b.ogg"]);
    let folders = sharer.share.folders();
    assert_eq!((folders[0].state, folders[0].files, folders[1].bytes), (FolderState::Ready, 2, 5));

    chosen.folders.pop();
    chosen.exclude = vec!["*.log".into()];
    sharer.share.select(&chosen).unwrap();
    sharer.wait_for(&["a.ogg"]);
    assert!(sharer.share.select(&Selection { exclude: vec!["[".into()], ..Selection::default() }).is_err());
    sharer.share.select(&selection(&[first.path(), second.path()])).unwrap();
    assert_eq!(sharer.wait_for(&["a.log", "a.ogg", "b.ogg"]), hashed);
}

#[test]
fn a_rescan_finds_what_no_notice_told_of() {
    let (shared, outside) = (tree(&["a"]), folder(&[]));
    fs::hard_link(shared.path().join("a"), outside.path().join("a")).unwrap();
    let sharer = Sharer::start(&[shared.path()], None);
    sharer.wait_for(&["a"]);
    fs::write(outside.path().join("a"), "changed").unwrap();
    sharer.share.rescan();
    sharer.wait_for(&[]);
}

#[test]
fn a_running_upload_is_listed() {
    let shared = folder(&[("film", &vec![1; 16 << 20])]);
    let sharer = Sharer::start(&[shared.path()], None);
    sharer.wait_for(&["film"]);
    let mut stream = sharer.connect();
    stream.write_all(b"GET /get/1/film HTTP/1.1\r\nUser-Agent: test\r\nRange: bytes=5-\r\n\r\n").unwrap();
    let upload = eventually("the upload", || sharer.share.uploads().pop().filter(|upload| upload.sent > 0));
    assert_eq!(
        (&*upload.name, upload.user_agent.as_deref(), upload.range),
        ("film", Some("test"), 5..16 << 20)
    );
    drop(stream);
    eventually("its end", || sharer.share.uploads().is_empty().then_some(()));
}
