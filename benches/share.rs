//! What sharing costs: `cargo bench --bench share`.
//!
//! Queries are timed against the catalog alone. Memory, downloads and relay latency are measured on
//! the real binary over loopback, with its files in the temporary folder.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::fs::{self, File};
use std::hint::black_box;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use filbert::catalog::Catalog;
use filbert::client::{self, DownloadOptions};
use filbert::wire::{FileRecord, Kind, Sha1Urn, words};
use hdrhistogram::Histogram;
use sha1::{Digest, Sha1};
use support::{Message, Script, Servent};

const MIB: usize = 1 << 20;
const VOCABULARY: usize = 100_000;
const QUERIES: usize = 50_000;
const RESULTS_PER_QUERY: usize = 100;
const DOWNLOAD_MIB: usize = 1024;
const RELAYED_QUERIES: u32 = 3000;
const RELAY_INTERVAL: Duration = Duration::from_millis(1);

fn main() {
    let names = names(100_000);
    let idle = memory_mib(&Servent::start(&[]), "VmRSS:");
    println!(
        "{:>7} {:>9} {:>31} {:>30}",
        "files", "build", "query: mean, median, 99%, most", "servent's growth: now, peak"
    );
    for names in [&names[..10_000], &names] {
        let (build, times) = time_queries(names);
        let (now, peak) = sharing_memory_mib(names);
        let [mean, median, high, most] =
            [times.mean(), quantile(&times, 0.5), quantile(&times, 0.99), times.max() as f64]
                .map(|nanos| nanos / 1e3);
        println!(
            "{:>7} {:>6} ms {mean:>9.1} {median:>5.1} {high:>5.1} {most:>6.0} µs {:>19.1} {:>6.1} MiB",
            names.len(),
            build.as_millis(),
            now - idle,
            peak - idle,
        );
    }
    transfers();
}

/// Names of three to eight words, whose frequencies follow Zipf's law, and an extension.
fn names(count: usize) -> Vec<String> {
    let mut rng = fastrand::Rng::with_seed(1);
    let vocabulary: Vec<String> =
        (0..VOCABULARY).map(|_| (0..rng.usize(3..=10)).map(|_| rng.lowercase()).collect()).collect();
    let name = |number| {
        let len = rng.usize(3..=8);
        let words = (0..len).map(|_| vocabulary[(VOCABULARY as f64).powf(rng.f64()) as usize - 1].as_str());
        format!(
            "{} {number}.{}",
            words.collect::<Vec<_>>().join(" "),
            ["mp3", "ogg", "jpg", "pdf"][number % 4]
        )
    };
    (0..count).map(name).collect()
}

/// Each query has one to three words. In half of them all come from one name; in the rest each comes
/// from another, so that common words meet and find little. Folding the text is included.
fn time_queries(names: &[String]) -> (Duration, Histogram<u64>) {
    let files = (0..).zip(names).map(|(index, name)| FileRecord {
        index,
        size: 1,
        name,
        urn: Sha1Urn(Sha1::digest(name).into()),
    });
    let files: Vec<_> = files.collect();
    let started = Instant::now();
    let catalog = Catalog::new(files);
    let build = started.elapsed();

    let (mut rng, mut times, mut folded) = (fastrand::Rng::with_seed(2), histogram(), String::new());
    for _ in 0..QUERIES {
        let (first, mixed) = (rng.usize(..names.len()), rng.bool());
        let word = |at| names[if mixed { rng.usize(..names.len()) } else { first }].split(' ').nth(at);
        let text = (0..1 + first % 3).filter_map(word).collect::<Vec<_>>().join(" ");
        let mut found = 0;
        let started = Instant::now();
        words::fold(text.as_bytes(), &mut folded);
        catalog.answer(&folded, None, RESULTS_PER_QUERY, |file| found += black_box(file).size);
        times += started.elapsed().as_nanos() as u64;
        assert!(mixed || found > 0, "{text} was not found");
    }
    (build, times)
}

fn sharing_memory_mib(names: &[String]) -> (f64, f64) {
    let folder = tempfile::tempdir().unwrap();
    names.iter().for_each(|name| fs::write(folder.path().join(name), name).unwrap());
    let servent = sharing(folder.path());
    servent.wait_log(&format!("sharing {} files", names.len()));
    // The hash cache is written next.
    thread::sleep(Duration::from_secs(1));
    (memory_mib(&servent, "VmRSS:"), memory_mib(&servent, "VmHWM:"))
}

fn transfers() {
    let (shared, out) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let mut block = vec![0; MIB];
    fastrand::fill(&mut block);
    let disk = rate(|| {
        let mut file = File::create(shared.path().join("large")).unwrap();
        (0..DOWNLOAD_MIB).for_each(|_| file.write_all(&block).unwrap());
        file.sync_all().unwrap();
    });
    let hashing =
        rate(|| _ = black_box((0..DOWNLOAD_MIB).fold(Sha1::new(), |sha1, _| sha1.chain_update(&block))));

    let servent = sharing(shared.path());
    servent.wait_log("sharing 1 file");
    let magnet =
        client::browse(&servent.addr.to_string()).unwrap().next().unwrap().unwrap().magnet().unwrap();
    let mut options = DownloadOptions::default();
    options.out = out.path().into();
    let upload = rate(|| take_upload(&servent));
    let download = rate(|| _ = client::download(&magnet, &options, |_| {}).unwrap());
    println!("\n{DOWNLOAD_MIB} MiB, in MiB/s");
    for (what, rate) in [
        ("SHA-1 alone", hashing),
        ("write and sync alone", disk),
        ("upload alone", upload),
        ("download", download),
    ] {
        println!("{what:>20} {rate:>6.0}");
    }

    println!("\nrelaying {RELAYED_QUERIES} queries, one every {RELAY_INTERVAL:?}: median, 99%");
    print_latency("idle", &servent);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            // This stands for another machine, so it must not take the servent's processor.
            rustix::process::nice(19).unwrap();
            while !done.load(Ordering::Relaxed) {
                take_upload(&servent);
            }
        });
        print_latency("uploading", &servent);
        done.store(true, Ordering::Relaxed);
    });
    File::create(shared.path().join("endless")).unwrap().set_len(1 << 40).unwrap();
    servent.wait_log("TiB) to go");
    print_latency("hashing", &servent);
}

/// Reads the servent's first file and throws it away.
fn take_upload(servent: &Servent) {
    let mut stream = support::connect(servent.addr);
    stream.write_all(b"GET /get/1/large HTTP/1.0\r\n\r\n").unwrap();
    let mut buffer = vec![0; MIB];
    let lens = std::iter::from_fn(|| Some(stream.read(&mut buffer).unwrap()).filter(|&len| len > 0));
    assert!(lens.sum::<usize>() > DOWNLOAD_MIB * MIB);
}

/// From one neighbour's write to another's read.
fn print_latency(during: &str, servent: &Servent) {
    let [from, to] = [(); 2].map(|()| Script::plain().call(servent.addr));
    to.sync();
    let (mut times, start) = (histogram(), Instant::now());
    for number in 0..RELAYED_QUERIES {
        let query = Message::query(&format!("query {number}"), 3);
        thread::sleep((start + RELAY_INTERVAL * number).saturating_duration_since(Instant::now()));
        let sent = Instant::now();
        from.send(&query);
        to.next(Kind::QUERY);
        times += sent.elapsed().as_nanos() as u64;
    }
    println!("{during:>20} {:>6.0} {:>6.0} µs", quantile(&times, 0.5) / 1e3, quantile(&times, 0.99) / 1e3);
}

fn sharing(folder: &Path) -> Servent {
    Servent::start(&["--share", folder.to_str().unwrap()])
}

fn memory_mib(servent: &Servent, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", servent.pid())).unwrap();
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
    kibibytes.unwrap().trim().parse::<f64>().unwrap() / 1024.0
}

fn rate(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    DOWNLOAD_MIB as f64 / started.elapsed().as_secs_f64()
}

fn histogram() -> Histogram<u64> {
    Histogram::new(3).unwrap()
}

fn quantile(times: &Histogram<u64>, quantile: f64) -> f64 {
    times.value_at_quantile(quantile) as f64
}
