//! `--max-upload`.

use std::io::Write;
use std::time::{Duration, Instant};

use filbert::wire::Sha1Urn;
use serde_json::Value;
use sha1::{Digest, Sha1};
use tempfile::{TempDir, tempdir};

use crate::support::{Script, Servent, connect, eventually};
use crate::{send_queries, write_file};

const LIMIT: f64 = 500_000.0;

/// What messages and files each take of the limit, over a second and a half of `work`. The time spans
/// both readings, so a pause of the machine can't make the shares look larger than they were.
fn shares(servent: &Servent, work: impl Fn()) -> (f64, f64) {
    let (start, before) = (Instant::now(), servent.status());
    let change = |now: &Value, field| {
        now.pointer(field).unwrap().as_f64().unwrap() - before.pointer(field).unwrap().as_f64().unwrap()
    };
    loop {
        work();
        std::thread::sleep(Duration::from_millis(20));
        let now = servent.status();
        let allowed = LIMIT * start.elapsed().as_secs_f64();
        if allowed >= 1.5 * LIMIT {
            return (
                change(&now, "/wire_bytes_out") / allowed,
                change(&now, "/transfers/uploaded_bytes") / allowed,
            );
        }
    }
}

/// A servent that is sending a large file to a reader who takes all that comes.
fn uploading_servent() -> (Servent, TempDir) {
    let (folder, content) = (tempdir().unwrap(), vec![7; 16 << 20]);
    write_file(&folder, "large", &content);
    let servent = Servent::start(&["--max-upload", "500kB", "--share", folder.path().to_str().unwrap()]);
    servent.wait_status("the file to be hashed", |status| status["transfers"]["files"] == 1);
    let mut download = connect(servent.addr);
    let urn = Sha1Urn(Sha1::digest(&content).into());
    write!(download, "GET /uri-res/N2R?{urn} HTTP/1.0\r\n\r\n").unwrap();
    std::thread::spawn(move || std::io::copy(&mut download, &mut std::io::sink()));
    servent.wait_status("the upload", |status| status["transfers"]["uploaded_bytes"].as_u64() > Some(50_000));
    (servent, folder)
}

/// A busy machine can hold the servent below the limit for a while, but never excuses going over.
fn is_at_the_limit((messages, files): (f64, f64)) -> bool {
    println!("messages {messages:.3}, files {files:.3}");
    assert!(messages + files <= 1.05);
    messages + files >= 0.95
}

#[test]
fn the_limit_holds_within_five_percent_and_transfers_yield_to_messages() {
    let (servent, _folder) = uploading_servent();
    let (_, files) = shares(&servent, || {});
    assert!(0.0 < files && files <= 1.05, "{files}");

    let peers = [(); 4].map(|()| Script::plain().call(servent.addr));
    eventually("messages to take the limit over", || {
        let (messages, files) = shares(&servent, || send_queries(&peers[0], 300));
        (is_at_the_limit((messages, files)) && files < 0.1).then_some(())
    });
}

#[test]
#[ignore = "needs a free core, since uploads run at a low priority"]
fn a_transfer_alone_fills_the_limit() {
    let (servent, _folder) = uploading_servent();
    eventually("a transfer to fill the limit", || is_at_the_limit(shares(&servent, || {})).then_some(()));
}
