//! The relay's parts, and a whole node, without sockets. The kernel's share, which is most of a
//! real relay's time, is not here: `filbert-load` measures that.

#[path = "../tests/harness/mod.rs"]
pub mod harness;

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use filbert::base::link_id::LinkId;
use filbert::base::tick::Tick;
use filbert::flow::{Budget, FairQueue, Losses, Ring, Store};
use filbert::node::{BATCH_CAPACITY, Config, Lane, Node};
use filbert::overlay::dcma::DcmaConfig;
use filbert::route::{Keywords, LeafIndex, Leaves, Pressure, Request, RouteTable};
use filbert::wire::qrp::{Table, WordHash};
use filbert::wire::{Framer, Frames, Kind, Query, words};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use harness::ULTRAPEER;

/// Queries in one read, as at half a million a second over 32 links.
const RUN: u64 = 16;

fn run_of_queries(out: &mut Vec<u8>, number: u64) {
    out.clear();
    (0..RUN).for_each(|at| harness::query(out, harness::guid(number, at), 0, 64));
}

/// Gives a run new GUIDs.
fn renumber(run: &mut [u8], number: u64) {
    run.chunks_mut(64).for_each(|query| query[8..16].copy_from_slice(&number.to_le_bytes()));
}

fn codec(criterion: &mut Criterion) {
    let (mut bytes, mut framer) = (Vec::new(), Framer::default());
    run_of_queries(&mut bytes, 0);
    criterion.benchmark_group("codec").throughput(Throughput::Elements(RUN)).bench_function(
        "frame and parse",
        |b| {
            b.iter(|| framer.feed(black_box(&bytes), |frame| _ = black_box(Query::parse(frame.payload()))));
        },
    );
}

fn route_table(criterion: &mut Criterion) {
    let table = RouteTable::new(Config::default().routes, 1);
    let mut round = 0;
    let mut group = criterion.benchmark_group("route table");
    for threads in [1, 2] {
        group.throughput(Throughput::Elements(threads.into())).bench_function(
            format!("insert on {threads} threads"),
            |b| {
                b.iter_custom(|count| {
                    round += 2;
                    let insert = |thread: u16| {
                        let (from, mut pressure) = (LinkId::new(thread, 0, 1), Pressure::default());
                        for number in 0..count {
                            let guid = harness::guid(round + u64::from(thread), number);
                            table.arrive(
                                Tick::from_micros(number),
                                Request { guid, kind: Kind::QUERY, from, spent: false },
                                &mut pressure,
                            );
                        }
                    };
                    let start = Instant::now();
                    std::thread::scope(|scope| {
                        (0..threads).for_each(|thread| _ = scope.spawn(move || insert(thread)))
                    });
                    start.elapsed()
                });
            },
        );
    }
}

fn ring_and_queue(criterion: &mut Criterion) {
    let (budget, mut run, mut out) = (Budget::new(64 << 20, 1), Vec::new(), Vec::new());
    run_of_queries(&mut run, 0);
    let mut group = criterion.benchmark_group("flow");
    group.throughput(Throughput::Elements(RUN));
    let mut ring = Ring::new(&budget);
    group.bench_function("ring", |b| {
        b.iter(|| {
            ring.push(black_box(&run));
            ring.consume(black_box(ring.slices())[0].len());
        });
    });
    let (mut queue, mut store) = (FairQueue::default(), Store::new(&budget));
    group.bench_function("fair queue, 16 sources", |b| {
        b.iter(|| {
            for (slot, frame) in (0..).zip(Frames(&run)) {
                queue.push_reply(&mut store, Tick::ZERO, LinkId::new(0, slot, 1), frame.bytes());
            }
            out.clear();
            while let Some(turn) = queue.turn(&mut store, Tick::ZERO, &mut Losses::default()) {
                queue.pop(&mut store, turn, 0, |bytes| out.extend_from_slice(bytes));
            }
        });
    });
}

fn qrp(criterion: &mut Criterion) {
    let mut rng = fastrand::Rng::with_seed(1);
    let texts: Vec<_> = (0..4096).map(|_| format!("Word{} other{}", rng.u32(..), rng.u32(..))).collect();
    let (mut group, mut folded) = (criterion.benchmark_group("qrp"), String::new());
    for leaves in [200, 2000] {
        let index = Arc::new(LeafIndex::new(1));
        let mut columns = Leaves::new(&index, 0);
        for slot in 0..leaves {
            let mut table = Table::new(16);
            (0..650).for_each(|_| table.insert(WordHash(rng.u32(..))));
            columns.set(None, LinkId::new(0, slot, 1), Arc::new(table));
        }
        let mut texts = texts.iter().cycle();
        group.bench_function(format!("two words, {leaves} leaves 1% full"), |b| {
            b.iter(|| {
                words::fold(texts.next().unwrap().as_bytes(), &mut folded);
                let keywords = Keywords::new(&folded, None);
                index.prefetch(&keywords);
                index.for_each_match(&keywords, |_, leaves| _ = black_box(leaves));
            });
        });
    }
}

/// One worker whose neighbours answer no pings and take everything at once.
struct Busy {
    node: Node,
    links: Vec<LinkId>,
    run: Vec<u8>,
    number: u64,
    now: Tick,
    /// The time between runs. It turns the route table over in 4 s, as half a million queries a second do.
    pace: Duration,
}

impl Busy {
    fn workers(config: Config, workers: usize, links: usize) -> Vec<Busy> {
        let now = Tick::from_micros(2_000_000);
        let pace = Duration::from_secs(4 * RUN * workers as u64) / config.routes as u32;
        let nodes = harness::nodes(Config { max_peers: 1000, ..config }, workers, 1);
        let start = |(worker, mut node): (u64, Node)| {
            let links =
                (0..links / workers).map(|_| harness::connect(&mut node, Tick::ZERO, ULTRAPEER)).collect();
            node.handle_tick(now);
            let mut run = Vec::new();
            run_of_queries(&mut run, 0);
            Busy { node, links, run, number: worker << 48, now, pace }
        };
        (0..).zip(nodes).map(start).collect()
    }

    /// A run of new queries arrives on one link, and then again on `copies - 1` others.
    fn read(&mut self, copies: usize) {
        (self.number, self.now) = (self.number + 1, self.now + self.pace);
        renumber(&mut self.run, self.number);
        for copy in 0..copies {
            let link = self.links[(self.number as usize + copy) % self.links.len()];
            self.node.handle_bytes(self.now, link, &self.run);
        }
    }

    fn turn(&mut self, copies: usize) {
        self.read(copies);
        self.write();
    }

    fn write(&mut self) {
        while let Some(link) = self.node.poll_writable() {
            while let len @ 1.. = self.node.output(link).iter().map(|part| part.len()).sum() {
                self.node.handle_written(self.now, link, len);
            }
        }
    }
}

fn node(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("node");
    group.throughput(Throughput::Elements(RUN));
    for (name, links, copies) in
        [("32 links", 32, 1), ("320 links", 320, 1), ("32 links, each query with 3 duplicates", 32, 4)]
    {
        let mut busy = Busy::workers(harness::config(), 1, links).remove(0);
        group.bench_function(name, |b| {
            b.iter(|| busy.turn(copies));
        });
    }
}

/// What DCMA's counts add to a node's time. That is less than the drift between two of criterion's
/// measurements, so the nodes take short turns instead. Their route tables fit the cache, so that memory
/// favours neither; that makes a node faster, and the ratio an upper bound.
fn dcma(criterion: &mut Criterion) {
    for copies in [1, 4] {
        let mut ratios = Vec::new();
        let mut turns_with_dcma = |count: u64| {
            let configs = [Some(DcmaConfig::default()), None].map(|dcma| Config {
                dcma,
                routes: 1 << 12,
                ..harness::config()
            });
            let mut nodes = configs.map(|config| Busy::workers(config, 1, 32).remove(0));
            let slice = |_| {
                let mut times = [Duration::ZERO; 2];
                for at in [0, 1, 1, 0] {
                    let start = Instant::now();
                    (0..50).for_each(|_| nodes[at].turn(copies));
                    times[at] += start.elapsed();
                }
                let [with, without] = times;
                ratios.push(with.div_duration_f64(without));
                with
            };
            (0..count).map(slice).sum()
        };
        criterion
            .benchmark_group("dcma")
            .sample_size(10)
            .warm_up_time(Duration::from_millis(1))
            .measurement_time(Duration::from_secs(5))
            .bench_function(format!("100 runs, {copies} times each"), |b| {
                b.iter_custom(&mut turns_with_dcma)
            });
        ratios.sort_by(f64::total_cmp);
        ratios.get(ratios.len() / 2).inspect(|median| println!("DCMA on over off: {median:.3}\n"));
    }
}

/// Two workers with 16 links each. Both read 8 runs a turn and swap batches.
fn hand_over(criterion: &mut Criterion) {
    const RUNS: u64 = 8;
    let mut workers = Busy::workers(harness::config(), 2, 32);
    let channels = [(); 2].map(|()| crossbeam_channel::bounded::<BytesMut>(8));
    let send = |at: usize, busy: &mut Busy, spare: BytesMut| {
        (0..RUNS).for_each(|_| busy.read(1));
        channels[1 - at].0.send(std::mem::replace(busy.node.outbox(1 - at, Lane::Requests), spare)).unwrap();
    };
    let receive = |at: usize, busy: &mut Busy| {
        // A thread that slept here would measure how long a core takes to wake.
        let mut batch = loop {
            match channels[at].1.try_recv() {
                Ok(batch) => break batch,
                Err(_) => std::thread::yield_now(),
            }
        };
        let mut rest = &batch[..];
        while !rest.is_empty() {
            rest = busy.node.handle_batch(busy.now, rest);
        }
        busy.write();
        batch.clear();
        batch
    };
    let spare = || BytesMut::with_capacity(BATCH_CAPACITY);

    let mut group = criterion.benchmark_group("hand-over");
    group.throughput(Throughput::Elements(2 * RUNS * RUN));
    let mut spares = [spare(), spare()];
    group.bench_function("2 workers on 1 thread", |b| {
        b.iter(|| {
            (0..2).for_each(|at| send(at, &mut workers[at], std::mem::take(&mut spares[at])));
            (0..2).for_each(|at| spares[at] = receive(at, &mut workers[at]));
        });
    });
    group.bench_function("2 workers on 2 threads", |b| {
        b.iter_custom(|turns| {
            let start = Instant::now();
            std::thread::scope(|scope| {
                for (at, busy) in workers.iter_mut().enumerate() {
                    scope.spawn(move || {
                        pin_to_core(at);
                        // One batch ahead, since real workers don't wait for each other either.
                        send(at, busy, spare());
                        (1..turns).fold(spare(), |spare, _| {
                            send(at, busy, spare);
                            receive(at, busy)
                        });
                        receive(at, busy)
                    });
                }
            });
            start.elapsed()
        });
    });
}

/// Left alone, the scheduler keeps two threads that wake each other on one core.
fn pin_to_core(number: usize) {
    let allowed = sched_getaffinity(None).unwrap();
    if let Some(core) = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).nth(number) {
        let mut only = CpuSet::new();
        only.set(core);
        sched_setaffinity(None, &only).unwrap();
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(2));
    targets = codec, route_table, ring_and_queue, qrp, node, dcma, hand_over
}
criterion_main!(benches);
