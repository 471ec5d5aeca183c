//! The event loop that runs a plan against a relay: set up, send, and wait for stragglers.

use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token, Waker};

use crate::check::Checker;
use crate::link::{Context, Link};
use crate::meter::{self, Reading};
use crate::monitor::Monitor;
use crate::outcome::{ClassTotals, Cpu, Outcome, WireCost};
use crate::plan::Plan;
use crate::process::Process;
use crate::relay::Relay;
use crate::schedule::Schedule;
use crate::script::Script;
use crate::stamp::Salt;
use crate::{Result, dial};

/// What is due is sent once a turn, in one write per link.
const TURN: Duration = Duration::from_millis(1);
const TICKER: Token = Token(usize::MAX);
const BUFFER_LEN: usize = 128 * 1024;
const CALLS_AT_ONCE: usize = 32;
const JOIN_TIMEOUT: Duration = Duration::from_secs(15);
/// Time for a relay to index its neighbours' tables and send its own, or to link to the other relay.
const SETTLE: Duration = Duration::from_secs(1);
/// What is missing after the load is given up after this much silence, or after `MAX_DRAIN`. The
/// batch delay comes on top of both.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_DRAIN: Duration = Duration::from_secs(5);

/// Runs `plan`. Links call the first relay unless their class says otherwise, and that one is measured.
pub fn run(plan: &Plan, relays: &[Relay]) -> Result<Outcome> {
    let relay = &relays[0];
    let mut generator = Generator::new(plan, relays)?;
    generator.set_up()?;

    let cpu = || [relay.process, Some(Process::own())].map(|process| process?.cpu_time());
    let meters = generator.meters();
    let before = cpu();
    let monitor = Monitor::start(relay, plan.duration());
    let busy = generator.drive(&monitor)?;
    let after = cpu();

    let sent = &generator.schedule.sent;
    let rows = generator.cx.checker.rows(sent);
    let mut outcome = Outcome::new(&relay.name, plan, sent, rows, busy);
    let used = |side: usize| Some(Cpu::new(after[side]?.checked_sub(before[side]?)?, &outcome));
    (outcome.relay_cpu, outcome.generator_cpu) = (used(0), used(1));
    outcome.generator_lag_ms = generator.schedule.worst_lag.as_secs_f64() * 1e3;
    outcome.relay_peak_rss_bytes = relay.process.and_then(Process::peak_rss);
    outcome.samples = monitor.finish();
    let traffic = meter::growth(&meters, &generator.meters());
    outcome.classes = generator.cx.classes;
    outcome.per_delivery = traffic.and_then(|traffic| WireCost::new(traffic, plan, &outcome));
    outcome.closed = generator.closed;
    Ok(outcome)
}

struct Generator<'p> {
    plan: &'p Plan,
    relays: &'p [Relay],
    poll: Poll,
    events: Events,
    _ticker: Arc<Waker>,
    cx: Context<'p>,
    schedule: Schedule<'p>,
    links: Vec<Option<Link<'p>>>,
    /// Links with more to read than one buffer took.
    unread: Vec<usize>,
    /// Churning links, and when each next hangs up.
    hang_ups: Vec<(usize, Instant)>,
    calls: u32,
    /// Why links that should have stayed were lost.
    closed: Vec<String>,
    buffer: Box<[u8]>,
}

impl<'p> Generator<'p> {
    fn new(plan: &'p Plan, relays: &'p [Relay]) -> Result<Self> {
        let salt = getrandom::u64().map_err(|error| format!("no random numbers: {error}"))?;
        let script = Script { plan, salt: Salt(salt) };
        let poll = Poll::new()?;
        let ticker = Arc::new(Waker::new(poll.registry(), TICKER)?);
        let weak = Arc::downgrade(&ticker);
        std::thread::spawn(move || tick(&weak));
        let cx = Context {
            script,
            checker: Checker::new(script),
            classes: plan.classes.iter().map(ClassTotals::new).collect(),
            to_answer: Vec::new(),
            arrivals: 0,
            start: None,
            last_table: Instant::now(),
            rng: fastrand::Rng::with_seed(salt),
            inflated: vec![0; BUFFER_LEN].into(),
        };
        Ok(Generator {
            plan,
            relays,
            poll,
            events: Events::with_capacity(1024),
            _ticker: ticker,
            cx,
            schedule: Schedule::new(script),
            links: (0..plan.link_count()).map(|_| None).collect(),
            unread: Vec::new(),
            hang_ups: Vec::new(),
            calls: salt as u32 >> 8,
            closed: Vec::new(),
            buffer: vec![0; BUFFER_LEN].into(),
        })
    }

    /// Opens every link, class by class, and notes what each class adds to the relay's memory.
    fn set_up(&mut self) -> Result<()> {
        let relays = self.relays;
        let rss = || relays[0].process?.rss();
        for (number, class) in self.plan.classes.iter().enumerate() {
            let before = rss();
            for first in class.links.clone().step_by(CALLS_AT_ONCE) {
                self.join(first..class.links.end.min(first + CALLS_AT_ONCE))?;
            }
            if class.habits.leaf || class.habits.relay > 0 || !class.habits.tables.is_empty() {
                self.settle()?;
            }
            let growth = rss().zip(before).map(|(after, before)| after.saturating_sub(before));
            self.cx.classes[number].relay_rss_per_link = growth.map(|bytes| bytes / class.links.len() as u64);
        }
        Ok(())
    }

    fn join(&mut self, links: std::ops::Range<usize>) -> Result<()> {
        let relay = &self.relays[self.plan.class_of(links.start).habits.relay];
        let failure = |why: &dyn std::fmt::Display| format!("cannot link to {}: {why}", relay.addr).into();
        links.clone().try_for_each(|index| self.call(index)).map_err(|error| failure(&error))?;
        let deadline = Instant::now() + JOIN_TIMEOUT;
        while !self.links[links.clone()].iter().all(|link| link.as_ref().is_some_and(Link::has_joined)) {
            self.step()?;
            if let Some(why) = self.closed.first() {
                return Err(failure(why));
            } else if Instant::now() > deadline {
                return Err(failure(&format!("no handshake and pong within {JOIN_TIMEOUT:?}")));
            }
        }
        Ok(())
    }

    fn call(&mut self, index: usize) -> io::Result<()> {
        let class = self.plan.class_number(index);
        let habits = &self.plan.classes[class].habits;
        self.calls += 1;
        let mut socket = dial::connect(self.relays[habits.relay].addr, self.calls)?;
        self.poll.registry().register(&mut socket, Token(index), Interest::READABLE | Interest::WRITABLE)?;
        self.links[index] = Some(Link::new(index, class, habits, socket)?);
        Ok(())
    }

    /// Sends the load and waits for it. Returns how long there was traffic.
    fn drive(&mut self, monitor: &Monitor) -> io::Result<Duration> {
        let (start, duration) = (Instant::now(), self.plan.duration());
        let batch_delay = self.plan.batch_delay;
        self.cx.start = Some(start);
        let churning = self.plan.classes.iter().filter(|class| class.habits.lifetime.is_some());
        self.hang_ups = churning.flat_map(|class| class.links.clone()).map(|link| (link, start)).collect();

        let (mut arrivals, mut last_arrival) = (0, Duration::ZERO);
        let mut next_audit = duration;
        loop {
            self.step()?;
            let elapsed = start.elapsed();
            if self.cx.arrivals > arrivals {
                (arrivals, last_arrival) = (self.cx.arrivals, elapsed);
                monitor.report(arrivals);
            }
            // Auditing only after a pause gives doubles the time to show.
            let pause = Duration::from_millis(100);
            let quiet = elapsed.saturating_sub(last_arrival.max(duration));
            let audit = quiet > pause && elapsed > next_audit;
            let given_up = quiet > PATIENCE + batch_delay || elapsed > duration + MAX_DRAIN + batch_delay;
            if given_up || (audit && self.all_arrived()) {
                return Ok(last_arrival.max(duration));
            } else if audit {
                next_audit = elapsed + pause;
            }
        }
    }

    fn all_arrived(&self) -> bool {
        let answered = self.cx.to_answer.is_empty() && !self.schedule.owes_hits();
        answered && self.cx.checker.rows(&self.schedule.sent).iter().all(|row| row.lost.unwrap_or(0) == 0)
    }

    /// The kernel's counts for each stable link that is open.
    fn meters(&self) -> Vec<Option<Reading>> {
        let stable = |index| self.plan.class_of(index).habits.lifetime.is_none();
        let read = |index: usize| meter::read(&self.links[index].as_ref().filter(|_| stable(index))?.socket);
        (0..self.links.len()).map(read).collect()
    }

    /// Waits for the exchange of tables to end, so that it is not counted as part of the load.
    fn settle(&mut self) -> io::Result<()> {
        let start = Instant::now();
        while self.cx.last_table.max(start).elapsed() < SETTLE && start.elapsed() < JOIN_TIMEOUT {
            self.step()?;
        }
        Ok(())
    }

    /// Waits for something to read or for the next turn, and deals with it.
    fn step(&mut self) -> io::Result<()> {
        let mut ready = std::mem::take(&mut self.unread);
        match self.poll.poll(&mut self.events, (!ready.is_empty()).then_some(Duration::ZERO)) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        for event in self.events.iter().filter(|event| event.token() != TICKER) {
            // A short read does not show the end of a stream, and no other event will.
            let reads = 1 + usize::from(event.is_read_closed());
            ready.extend(std::iter::repeat_n(event.token().0, reads));
        }
        ready.retain(|&index| self.read(index));
        ready.sort_unstable();
        ready.dedup();
        self.unread = ready;

        if self.events.iter().any(|event| event.token() == TICKER) {
            self.turn(Instant::now());
        }
        Ok(())
    }

    /// Says whether the link has more to read.
    fn read(&mut self, index: usize) -> bool {
        let Some(link) = &mut self.links[index] else { return false };
        let more = link.read(&mut self.cx, &mut self.buffer);
        more.inspect_err(|error| self.lose(index, error)).unwrap_or(false)
    }

    fn turn(&mut self, now: Instant) {
        if self.cx.start.is_some() {
            for (link, stamp) in self.cx.to_answer.drain(..) {
                self.schedule.answer(link, stamp, now);
            }
            self.schedule.advance(&mut self.links, now, self.cx.elapsed(now));
            self.churn(now);
        }
        // Most leaves only ever react, so ten thousand of them cost a turn nothing.
        for class in self.plan.classes.iter().filter(|class| self.plan.speaks(class)) {
            for index in class.links.clone() {
                // No event tells a slow reader that it may take its next piece.
                if class.habits.slow.is_some() {
                    self.read(index);
                }
                if let Some(Err(error)) = self.links[index].as_mut().map(|link| link.turn(&mut self.cx, now))
                {
                    self.lose(index, &error);
                }
            }
        }
    }

    fn churn(&mut self, now: Instant) {
        for slot in 0..self.hang_ups.len() {
            let (index, due) = self.hang_ups[slot];
            if due > now || self.schedule.reached > self.plan.duration() {
                continue;
            }
            let lifetime = self.plan.class_of(index).habits.lifetime.unwrap_or_default();
            self.hang_ups[slot].1 = now + lifetime.mul_f64(0.5 + self.cx.rng.f64());
            if let Some(link) = self.links[index].take()
                && self.cx.rng.bool()
            {
                // Half of them end with a reset. If this fails, the link has ended already.
                let _ = socket2::SockRef::from(&link.socket).set_linger(Some(Duration::ZERO));
            }
            if let Err(error) = self.call(index) {
                self.lose(index, &error);
            }
        }
    }

    fn lose(&mut self, index: usize, why: &io::Error) {
        self.links[index] = None;
        let number = self.plan.class_number(index);
        let class = &self.plan.classes[number];
        self.cx.classes[number].closed_by_relay += 1;
        if class.habits.lifetime.is_none() || self.cx.start.is_none() {
            self.closed.push(format!("link {} ({}): {why}", index + 1, class.name));
        }
    }
}

/// Wakes the loop every turn until it is gone. A poll's own time-out is too coarse for that.
fn tick(waker: &Weak<Waker>) {
    let mut next = Instant::now();
    while waker.upgrade().is_some_and(|waker| waker.wake().is_ok()) {
        let now = Instant::now();
        next = (next + TURN).max(now + TURN / 2);
        std::thread::sleep(next - now);
    }
}
