//! Runs a plan against a relay: opens the links, sends the load, and waits for stragglers.

pub mod dial;
mod driver;
mod layer;
mod line;
mod link;
mod monitor;
mod prepared;
mod schedule;
mod stopwatch;
mod ticker;

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use self::driver::Driver;
use self::link::Link;
use self::monitor::Monitor;
use crate::Result;
use crate::relay::Relay;
use crate::relay::meter::{self, Reading};
use crate::relay::process::{self, Process};
use crate::report::outcome::{Cpu, Outcome, Traffic, WireCost};
use crate::traffic::plan::{Links, Plan};

const CALLS_AT_ONCE: usize = 32;
const JOIN_TIMEOUT: Duration = Duration::from_secs(15);
/// Time for a relay to index its neighbours' tables and send its own, or to link to the other relay.
const SETTLE: Duration = Duration::from_secs(1);
/// What is missing after the load is given up after this much silence, or after `MAX_DRAIN`. The
/// batch delay comes on top of both.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_DRAIN: Duration = Duration::from_secs(5);
/// Counting what has arrived only after a pause gives doubles the time to show.
const PAUSE: Duration = Duration::from_millis(100);

/// Runs `plan`. Links call the first relay unless their class says otherwise, and that one is measured.
pub fn run(plan: &Plan, relays: &[Relay]) -> Result<Outcome> {
    let relay = &relays[0];
    let threads = 1 + (0..plan.link_count()).map(|link| plan.thread_of(link)).max().unwrap_or(0);
    let mut first = Driver::new(plan, relays, 0)?;
    let mut others =
        (1..threads).map(|thread| Driver::new(plan, relays, thread)).collect::<io::Result<Vec<_>>>()?;
    set_up(&mut first, plan, relays)?;

    let meters = read_meters(&first, plan);
    others.iter_mut().try_for_each(|other| other.take_links(&mut first))?;
    let cpu = || [relay.process, Some(Process::own())].map(|process| process?.cpu_time());
    let before = cpu();
    let monitor = Monitor::start(relay, plan.duration());
    let (busy, busiest_thread) = Load::new(plan, &first, threads, &monitor).send(&mut first, &mut others)?;
    let after = cpu();
    others.into_iter().for_each(|other| first.absorb(other));
    let traffic = meter::growth(&meters, &read_meters(&first, plan));

    let sent = &first.schedule.sent;
    let mut outcome = Outcome::new(&relay.name, plan, sent, first.cx.checker.rows(sent), busy);
    let used = |side: usize| Some(Cpu::new(after[side]?.checked_sub(before[side]?)?, &outcome));
    [outcome.relay_cpu, outcome.generator_cpu] = [0, 1].map(used);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let all_cores = outcome.generator_cpu.map_or(0.0, |cpu| cpu.cores / cores as f64);
    outcome.generator_busy_share = busiest_thread.div_duration_f64(busy).max(all_cores);
    outcome.generator_lag_ms = first.schedule.worst_lag.as_secs_f64() * 1e3;
    outcome.relay_peak_rss_bytes = relay.process.and_then(Process::peak_rss);
    outcome.samples = monitor.finish();
    outcome.classes = first.cx.classes;
    outcome.closed = first.closed;
    outcome.per_delivery = traffic.and_then(|traffic| WireCost::new(traffic, plan, &outcome));
    Ok(outcome)
}

/// Opens every link, class by class, and notes what each class adds to the relay's memory.
fn set_up(driver: &mut Driver<'_>, plan: &Plan, relays: &[Relay]) -> Result<()> {
    let rss = || relays[0].process?.rss();
    for (number, class) in
        plan.classes.iter().enumerate().filter(|(_, class)| class.habits.joins_at.is_none())
    {
        let (before, habits) = (rss(), &class.habits);
        for first in class.links.clone().step_by(CALLS_AT_ONCE) {
            let joined = join(driver, first..class.links.end.min(first + CALLS_AT_ONCE));
            joined.map_err(|why| format!("cannot link to {}: {why}", relays[habits.relay].addr))?;
        }
        if habits.leaf || habits.relay > 0 || !habits.tables.is_empty() {
            settle(driver)?;
        }
        let growth = rss().zip(before).map(|(after, before)| after.saturating_sub(before));
        driver.cx.classes[number].relay_rss_per_link = growth.map(|bytes| bytes / class.links.len() as u64);
    }
    Ok(())
}

fn join(driver: &mut Driver<'_>, links: Links) -> Result<()> {
    links.clone().try_for_each(|index| driver.call(index))?;
    let deadline = Instant::now() + JOIN_TIMEOUT;
    while !driver.links[links.clone()].iter().all(|link| link.as_ref().is_some_and(Link::has_joined)) {
        driver.step()?;
        if let Some(why) = driver.closed.first() {
            return Err(why.as_str().into());
        } else if Instant::now() > deadline {
            return Err(format!("no handshake and pong within {JOIN_TIMEOUT:?}").into());
        }
    }
    Ok(())
}

/// Waits for the exchange of tables to end, so that it is not counted as part of the load.
fn settle(driver: &mut Driver<'_>) -> io::Result<()> {
    let start = Instant::now();
    while driver.cx.last_table.max(start).elapsed() < SETTLE && start.elapsed() < JOIN_TIMEOUT {
        driver.step()?;
    }
    Ok(())
}

/// The kernel's counts for each stable link that is open.
fn read_meters(driver: &Driver<'_>, plan: &Plan) -> Vec<Option<Reading>> {
    let stable = |index| plan.class_of(index).habits.is_stable();
    let read = |index: usize| meter::read(&driver.links[index].as_ref().filter(|_| stable(index))?.socket);
    (0..driver.links.len()).map(read).collect()
}

/// What the threads share while the load runs, so that they end together.
struct Load<'a> {
    plan: &'a Plan,
    monitor: &'a Monitor,
    start: Instant,
    /// Deliveries of queries that stable links expect.
    expected: u64,
    /// By thread, as of its last pause.
    accounts: Vec<Account>,
}

/// What one thread's links have done for stable links, and got.
#[derive(Default)]
struct Account {
    hits_sent: AtomicU64,
    delivered: AtomicU64,
}

impl<'a> Load<'a> {
    fn new(plan: &'a Plan, driver: &Driver<'_>, threads: usize, monitor: &'a Monitor) -> Load<'a> {
        let expected =
            driver.cx.checker.rows(&driver.schedule.sent).iter().filter_map(|row| row.expected).sum();
        let accounts = (0..threads).map(|_| Account::default()).collect();
        Load { plan, monitor, start: Instant::now(), expected, accounts }
    }

    /// Returns how long there was traffic, and the CPU time of the busiest thread.
    fn send<'p>(
        &self,
        first: &mut Driver<'p>,
        others: &mut [Driver<'p>],
    ) -> io::Result<(Duration, Duration)> {
        std::thread::scope(|scope| {
            let others = others.iter_mut().zip(&self.accounts[1..]);
            let threads: Vec<_> =
                others.map(|(driver, account)| scope.spawn(|| self.drive(driver, account))).collect();
            let mut longest = self.drive(first, &self.accounts[0])?;
            for thread in threads {
                let (busy, cpu) = thread.join().expect("a driver does not panic")?;
                longest = (longest.0.max(busy), longest.1.max(cpu));
            }
            Ok(longest)
        })
    }

    /// One thread's part of [`Load::send`].
    fn drive(&self, driver: &mut Driver<'_>, account: &Account) -> io::Result<(Duration, Duration)> {
        let (duration, batch_delay) = (self.plan.duration(), self.plan.batch_delay);
        let cpu_before = process::thread_cpu_time();
        driver.start_load(self.start);
        let (mut arrivals, mut last_arrival) = (0, Duration::ZERO);
        let mut next_audit = duration;
        loop {
            driver.step()?;
            let elapsed = self.start.elapsed();
            let so_far = self.monitor.count(std::mem::take(&mut driver.cx.arrivals));
            if so_far > arrivals {
                arrivals = so_far;
                last_arrival = elapsed;
            }
            let quiet = elapsed.saturating_sub(last_arrival.max(duration));
            let audit = quiet > PAUSE && elapsed > next_audit;
            let given_up = quiet > PATIENCE + batch_delay || elapsed > duration + MAX_DRAIN + batch_delay;
            if given_up || (audit && self.all_arrived(driver, account)) {
                return Ok((last_arrival.max(duration), process::thread_cpu_time() - cpu_before));
            } else if audit {
                next_audit = elapsed + PAUSE;
            }
        }
    }

    fn all_arrived(&self, driver: &Driver<'_>, account: &Account) -> bool {
        let rows = driver.cx.checker.rows(&driver.schedule.sent);
        let hits_sent = rows.iter().filter(|row| row.traffic == Traffic::Hits).filter_map(|row| row.expected);
        let delivered = rows.iter().filter(|row| row.expected.is_some()).map(|row| row.counts.delivered);
        account.hits_sent.store(hits_sent.sum(), Relaxed);
        account.delivered.store(delivered.sum(), Relaxed);
        let total = |of: fn(&Account) -> &AtomicU64| {
            self.accounts.iter().map(|one| of(one).load(Relaxed)).sum::<u64>()
        };
        total(|account| &account.delivered) >= self.expected + total(|account| &account.hits_sent)
    }
}
