//! Hostile peers and hard limits. The bounds are on the servent's memory and processor time, which
//! don't depend on how busy the machine is.

use std::io::Write;
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use filbert::wire::{Guid, Kind};
use flate2::Compression;
use flate2::write::ZlibEncoder;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};

use crate::support::{Message, Script, Servent, connect, eventually};
use crate::{assert_relays, send_queries, stalled_link};

const MIB: usize = 1 << 20;

/// What a servent has used since this was made.
struct Meter {
    pid: u32,
    peak_before: usize,
    cpu_before: Duration,
}

impl Meter {
    fn on(servent: &Servent) -> Meter {
        assert_relays(servent.addr);
        let zero = Meter { pid: servent.pid(), peak_before: 0, cpu_before: Duration::ZERO };
        Meter { peak_before: zero.memory(), cpu_before: zero.cpu(), ..zero }
    }

    fn read(&self, file: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{file}", self.pid)).unwrap()
    }

    fn memory(&self) -> usize {
        let status = self.read("status");
        let peak = status.split_whitespace().skip_while(|&word| word != "VmHWM:").nth(1).unwrap();
        (1024 * peak.parse::<usize>().unwrap()).saturating_sub(self.peak_before)
    }

    fn cpu(&self) -> Duration {
        let ticks: u64 =
            self.read("stat").split(' ').skip(13).take(2).map(|n| n.parse::<u64>().unwrap()).sum();
        Duration::from_millis(ticks * 1000 / rustix::param::clock_ticks_per_second()) - self.cpu_before
    }

    #[track_caller]
    fn assert_within(&self, memory: usize, cpu: Duration) {
        let used = (self.memory(), self.cpu());
        println!("used {used:?}");
        assert!(used.0 <= memory && used.1 <= cpu, "used {used:?}, over {:?}", (memory, cpu));
    }
}

/// Runs an attack, and shows that two honest peers are served before it, throughout it and after it.
fn honest_peers_are_served_during<R>(servent: &Servent, attack: impl FnOnce() -> R) -> R {
    let (asker, answerer) = (Script::plain().call(servent.addr), Script::plain().call(servent.addr));
    let round_trip = || {
        let query = Message::query("honest", 2);
        asker.send(&query);
        answerer.expect(&query.stepped());
        let hit = answerer.hit(&query, &["honest"]);
        answerer.send(&hit);
        asker.expect(&hit.stepped());
    };
    round_trip();
    let over = AtomicBool::new(false);
    let result = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !over.load(Ordering::Relaxed) {
                round_trip();
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(attack));
        over.store(true, Ordering::Relaxed);
        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    round_trip();
    result
}

/// Sends `bytes` so many times, or until the servent hangs up or stops reading.
fn pour(mut stream: &TcpStream, bytes: &[u8], times: usize) {
    stream.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let _ = (0..times).try_for_each(|_| stream.write_all(bytes));
}

/// The start of a zlib stream. What follows its two bytes of header can be repeated.
fn deflated(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::best());
    encoder.write_all(bytes).and_then(|()| encoder.flush()).unwrap();
    encoder.get_ref().clone()
}

#[test]
fn thousands_of_unfinished_handshakes_keep_no_honest_peer_out() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let servent = Servent::start(&[]);
    let meter = Meter::on(&servent);
    let greeting = Script::ultrapeer().block("GNUTELLA CONNECT/0.6").finish();
    let long = format!("GNUTELLA CONNECT/0.6\r\nX-Long: {}", "x".repeat(15_000));
    let mut callers = Vec::new();
    honest_peers_are_served_during(&servent, || {
        for opening in [&[][..], b"GNUTELLA CONN", &greeting, long.as_bytes()].iter().cycle().take(3000) {
            let caller = connect(servent.addr);
            pour(&caller, opening, 1);
            callers.push(caller);
        }
    });
    assert_relays(servent.addr);
    meter.assert_within(32 * MIB, Duration::from_secs(3));
}

#[test]
fn running_out_of_descriptors_neither_spins_nor_stops_the_relay() {
    let servent = Servent::start(&[]);
    let (sender, receiver) = (Script::plain().call(servent.addr), Script::plain().call(servent.addr));
    let meter = Meter::on(&servent);
    let few = Rlimit { current: Some(40), maximum: Some(40) };
    prlimit(Pid::from_raw(servent.pid() as i32), Resource::Nofile, few).unwrap();

    let callers: Vec<_> =
        [servent.addr, servent.admin()].iter().flat_map(|&addr| [addr; 60]).map(connect).collect();
    servent.wait_log("cannot accept connections");
    // Time in which a loop that spins would show.
    std::thread::sleep(Duration::from_secs(1));
    let query = Message::query("harbour", 2);
    sender.send(&query);
    receiver.expect(&query.stepped());
    meter.assert_within(8 * MIB, Duration::from_millis(200));

    drop(callers);
    let query = Message::query("afterwards", 2);
    sender.send(&query);
    receiver.expect(&query.stepped());
    assert_relays(servent.addr);
    servent.wait_links(2);
}

#[test]
fn a_ping_flood_from_a_peer_that_never_reads_is_bounded() {
    let servent = Servent::start(&[]);
    let meter = Meter::on(&servent);
    honest_peers_are_served_during(&servent, || {
        for ttl in [1, 2, 7] {
            let pings: Vec<_> = (0..10_000).flat_map(|_| Message::ping(ttl).to_bytes()).collect();
            let flooder = stalled_link(Script::plain(), servent.addr);
            pour(&flooder, &pings, 50);
            assert_relays(servent.addr);
        }
    });
    meter.assert_within(16 * MIB, Duration::from_secs(3));
}

/// Each bomb is 4 MB that would inflate to 4 GB, of messages that break no rule.
#[test]
fn a_deflate_bomb_is_bounded() {
    let servent = Servent::start(&[]);
    let meter = Meter::on(&servent);
    honest_peers_are_served_during(&servent, || {
        for message in [Message::new(Kind(0x55), 1, [0; 60_000]), Message::query("harbour", 2)] {
            let message = message.to_bytes();
            let bomb = deflated(&message.repeat(4 * MIB / message.len()));
            let script =
                Script::plain().header("Accept-Encoding", "deflate").header("Content-Encoding", "deflate");
            let bomber = stalled_link(script, servent.addr);
            pour(&bomber, &bomb[..2], 1);
            let from = bomber.local_addr().unwrap();
            pour(&bomber, &bomb[2..], 1000);
            assert_relays(servent.addr);
            assert!(servent.wait_log(&format!("link to {from} closed")).contains("Bye 501"));
        }
    });
    meter.assert_within(16 * MIB, Duration::from_millis(500));
}

/// Each patch is 2 KB that changes all of 2^21 slots.
#[test]
fn endless_qrp_patches_are_bounded() {
    let servent = Servent::start(&[]);
    let _ultrapeer = Script::ultrapeer().call(servent.addr);
    let meter = Meter::on(&servent);
    let reset = Message::new(Kind::QRP, 1, [0, 0, 0, 0x20, 0, 2]).to_bytes();
    let patch = Message::new(Kind::QRP, 1, [&[1, 1, 1, 1, 8][..], &deflated(&vec![0xFF; 2 * MIB])].concat());
    honest_peers_are_served_during(&servent, || {
        for repeated in [patch.to_bytes(), reset.clone()] {
            let leaf = stalled_link(Script::leaf(), servent.addr);
            pour(&leaf, &reset, 1);
            let from = leaf.local_addr().unwrap();
            pour(&leaf, &repeated.repeat(100), 200);
            assert_relays(servent.addr);
            assert!(servent.wait_log(&format!("link to {from} closed")).contains("Bye 413 Too many"));
        }
    });
    meter.assert_within(16 * MIB, Duration::from_millis(500));
}

/// GUIDs that differ in three bytes alone would share a stripe and a bucket under a naive hash.
#[test]
fn chosen_guids_cost_no_more_than_random_ones_and_push_out_no_route() {
    let servent = Servent::start(&[]);
    let (asker, flooder) = (Script::plain().call(servent.addr), Script::plain().call(servent.addr));
    let meter = Meter::on(&servent);
    asker.send(&Message::query("honest", 2));
    let honest = flooder.wait_for("the query", |query| query.payload.ends_with(b"honest\0"));

    honest_peers_are_served_during(&servent, || {
        for shift in [0, 52, 104] {
            let guids = (1..=20_000u128).map(|n| Guid((n << shift).to_le_bytes()));
            flooder.send_all(
                &guids.map(|guid| Message::query("harbour", 1).with_guid(guid)).collect::<Vec<_>>(),
            );
        }
    });
    let hit = flooder.hit(&honest, &["honest"]);
    flooder.send(&hit);
    asker.expect(&hit.stepped());
    meter.assert_within(16 * MIB, Duration::from_secs(1));
}

#[test]
fn one_budget_covers_the_rings_and_queues_of_all_links() {
    let servent = Servent::start(&["--memory", "2MiB", "--window", "1MiB"]);
    let meter = Meter::on(&servent);
    let _stalled: Vec<_> = (0..40).map(|_| stalled_link(Script::plain(), servent.addr)).collect();
    let sender = Script::plain().call(servent.addr);
    let used = honest_peers_are_served_during(&servent, || {
        eventually("the budget to be felt", || {
            send_queries(&sender, 4000);
            let status = servent.status();
            (status["drops"]["queue_full"].as_u64()? > 100_000)
                .then(|| status["limits"]["memory_bytes"]["used"].as_u64())?
        })
    });
    // Every link is granted its ring, whatever is left.
    assert!((MIB / 2..=2 * MIB + 41 * 4096).contains(&(used as usize)), "{used}");
    meter.assert_within(8 * MIB, Duration::from_secs(3));
}
