//! What sharing costs: `cargo bench --bench share`. With `queries` or `transfers` after it, only that table.
//!
//! Queries are timed against the catalog alone. Memory, downloads and relay latency are measured on
//! the real binary over loopback, with its files in the temporary folder.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::fs::{self, File};
use std::hint::black_box;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use filbert::catalog::Catalog;
use filbert::client::{self, DownloadOptions};
use filbert::wire::transfer::TreeHasher;
use filbert::wire::{FileRecord, Kind, Offer, Sha1Urn, words};
use hdrhistogram::Histogram;
use sha1::{Digest, Sha1};
use support::{Message, Script, Servent};
use tempfile::TempDir;

const MIB: usize = 1 << 20;
const VOCABULARY: usize = 100_000;
const QUERIES: usize = 50_000;
const RESULTS_PER_QUERY: usize = 100;
const DOWNLOAD_MIB: usize = 1024;
const ROUNDS: usize = 9;
const RELAYED_QUERIES: u32 = 500;
const RELAY_INTERVAL: Duration = Duration::from_millis(1);

fn main() {
    let only = std::env::args().find(|arg| arg == "queries" || arg == "transfers");
    if only.as_deref() != Some("transfers") {
        queries();
    }
    if only.as_deref() != Some("queries") {
        let shared = large_file();
        let servent = sharing(shared.path());
        servent.wait_log("sharing 1 file");
        transfers(&servent);
        if only.is_none() {
            latency(&servent, &shared);
        }
    }
}

fn queries() {
    let names = names(100_000);
    let idle = memory_mib(&Servent::start(&[]), "VmRSS:");
    println!(
        "{:>7} {:>9} {:>31} {:>30}",
        "files", "build", "query: mean, median, 99%, most", "servent's growth: now, peak"
    );
    for names in [&names[..10_000], &names, &in_folders(&names)] {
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

    println!("The last row has the files in folders.");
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

/// Ten files to an album and five albums to an artist, each named with two words of another file.
fn in_folders(names: &[String]) -> Vec<String> {
    let title = |at: usize| names[at].split(' ').take(2).collect::<Vec<_>>().join(" ");
    let path = |(at, name)| format!("{}/{}/{name}", title(at / 50), title(names.len() - 1 - at / 10));
    names.iter().enumerate().map(path).collect()
}

/// Each query has one to three words. In half of them all come from one name; in the rest each comes
/// from another, so that common words meet and find little. Folding the text is included.
fn time_queries(names: &[String]) -> (Duration, Histogram<u64>) {
    let files = (0..).zip(names).map(|(index, path)| {
        let (folders, name) = path.rsplit_once('/').unwrap_or(("", path));
        Offer::from(FileRecord { index, size: 1, name, urn: Sha1Urn(Sha1::digest(name).into()) })
            .with_path(folders)
    });
    let files: Vec<_> = files.collect();
    let started = Instant::now();
    let catalog = Catalog::new(files);
    let build = started.elapsed();

    let (mut rng, mut times, mut folded) = (fastrand::Rng::with_seed(2), histogram(), String::new());
    for _ in 0..QUERIES {
        let (first, mixed) = (rng.usize(..names.len()), rng.bool());
        let word = |at| names[if mixed { rng.usize(..names.len()) } else { first }].split([' ', '/']).nth(at);
        let text = (0..1 + first % 3).filter_map(word).collect::<Vec<_>>().join(" ");
        let mut found = 0;
        let started = Instant::now();
        words::fold(text.as_bytes(), &mut folded);
        catalog.answer(&folded, None, RESULTS_PER_QUERY, |offer| found += black_box(offer).file.size);
        times += started.elapsed().as_nanos() as u64;
        assert!(mixed || found > 0, "{text} was not found");
    }
    (build, times)
}

fn sharing_memory_mib(names: &[String]) -> (f64, f64) {
    let folder = tempfile::tempdir().unwrap();
    for name in names {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, name).unwrap();
    }
    let servent = sharing(folder.path());
    servent.wait_log(&format!("sharing {} files", names.len()));
    // The hash cache is written next.
    thread::sleep(Duration::from_secs(1));
    (memory_mib(&servent, "VmRSS:"), memory_mib(&servent, "VmHWM:"))
}

fn random_block() -> Vec<u8> {
    let mut block = vec![0; MIB];
    fastrand::fill(&mut block);
    block
}

fn large_file() -> TempDir {
    let (folder, block) = (tempfile::tempdir().unwrap(), random_block());
    let mut file = File::create(folder.path().join("large")).unwrap();
    (0..DOWNLOAD_MIB).for_each(|_| file.write_all(&block).unwrap());
    file.sync_all().unwrap();
    folder
}

fn transfers(servent: &Servent) {
    let (out, block) = (tempfile::tempdir().unwrap(), random_block());
    let magnet =
        client::browse(&servent.addr.to_string()).unwrap().next().unwrap().unwrap().magnet().unwrap();
    let mut options = DownloadOptions::default();
    options.out = out.path().into();
    let hash = || _ = black_box((0..DOWNLOAD_MIB).fold(Sha1::new(), |sha1, _| sha1.chain_update(&block)));
    let tiger = || {
        let mut hasher = TreeHasher::new((DOWNLOAD_MIB * MIB) as u64);
        (0..DOWNLOAD_MIB).for_each(|_| hasher.update(&block));
        black_box(hasher.finish().unwrap());
    };
    let save = |fill: &dyn Fn(&mut File)| {
        let mut file = File::create(out.path().join("copy")).unwrap();
        fill(&mut file);
        file.sync_all().unwrap();
    };
    let ways: [(&str, &dyn Fn()); 6] = [
        ("SHA-1 alone", &hash),
        ("Tiger tree alone", &tiger),
        ("upload alone", &|| take_upload(servent, &mut io::sink())),
        ("write and sync alone", &|| {
            save(&|file| (0..DOWNLOAD_MIB).for_each(|_| file.write_all(&block).unwrap()))
        }),
        ("socket to disk, unchecked", &|| save(&|file| take_upload(servent, file))),
        ("download", &|| _ = client::download(&magnet, &options, |_| {}).unwrap()),
    ];
    let mut rates = ways.map(|_| Vec::new());
    let mut order: Vec<_> = (0..ways.len()).collect();
    for round in 0..ROUNDS {
        // What a file costs to write depends on what was freed before it.
        fastrand::Rng::with_seed(round as u64).shuffle(&mut order);
        for &at in &order {
            rates[at].push(rate(ways[at].1));
            fs::read_dir(out.path()).unwrap().for_each(|file| fs::remove_file(file.unwrap().path()).unwrap());
        }
    }
    println!("\n{DOWNLOAD_MIB} MiB in MiB/s, {ROUNDS} times in turns: least, median, most");
    for ((what, _), mut rates) in ways.into_iter().zip(rates) {
        rates.sort_by(f64::total_cmp);
        println!("{what:>26} {:>6.0} {:>6.0} {:>6.0}", rates[0], rates[ROUNDS / 2], rates[ROUNDS - 1]);
    }
}

fn latency(servent: &Servent, shared: &TempDir) {
    // The same upload from another process shows what any busy machine costs.
    let other = sharing(shared.path());
    other.wait_log("sharing 1 file");
    let mut times = [(); 4].map(|()| histogram());
    let [idle, uploading, beside_upload, hashing] = &mut times;
    for _ in 0..ROUNDS {
        time_relaying(servent, idle);
        during_uploads(servent, || time_relaying(servent, uploading));
        during_uploads(&other, || time_relaying(servent, beside_upload));
    }
    drop(other);
    File::create(shared.path().join("endless")).unwrap().set_len(1 << 40).unwrap();
    servent.wait_log("TiB) to go");
    (0..ROUNDS).for_each(|_| time_relaying(servent, hashing));

    println!(
        "\nrelaying a query every {RELAY_INTERVAL:?}, {ROUNDS} times {RELAYED_QUERIES}: median, 90%, 99%"
    );
    for (during, times) in ["idle", "uploading", "another process uploading", "hashing"].iter().zip(times) {
        let [median, most, high] = [0.5, 0.9, 0.99].map(|at| quantile(&times, at) / 1e3);
        println!("{during:>26} {median:>6.0} {most:>6.0} {high:>6.0} µs");
    }
}

fn during_uploads(from: &Servent, work: impl FnOnce()) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            // This stands for another machine, so it must not take the servent's processor.
            rustix::process::nice(19).unwrap();
            while !done.load(Ordering::Relaxed) {
                take_upload(from, &mut io::sink());
            }
        });
        work();
        done.store(true, Ordering::Relaxed);
    });
}

/// Copies the servent's first file, and the answer's head with it.
fn take_upload(servent: &Servent, out: &mut impl Write) {
    let mut stream = support::connect(servent.addr);
    stream.write_all(b"GET /get/1/large HTTP/1.0\r\n\r\n").unwrap();
    let mut buffer = vec![0; MIB];
    let mut total = 0;
    while let len @ 1.. = stream.read(&mut buffer).unwrap() {
        out.write_all(&buffer[..len]).unwrap();
        total += len;
        thread::yield_now();
    }
    assert!(total > DOWNLOAD_MIB * MIB);
}

/// From one neighbour's write to another's read.
fn time_relaying(servent: &Servent, times: &mut Histogram<u64>) {
    let [from, to] = [(); 2].map(|()| Script::plain().call(servent.addr));
    to.sync();
    let start = Instant::now();
    for number in 0..RELAYED_QUERIES {
        let query = Message::query(&format!("query {number}"), 3);
        thread::sleep((start + RELAY_INTERVAL * number).saturating_duration_since(Instant::now()));
        let sent = Instant::now();
        from.send(&query);
        to.next(Kind::QUERY);
        *times += sent.elapsed().as_nanos() as u64;
    }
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
