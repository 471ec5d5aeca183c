//! One thread's event loop: it opens its links, sends what is due, and reads what arrives.

use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};

use super::dial;
use super::layer::Layer;
use super::link::{BUFFER_LEN, Context, Link};
use super::schedule::Schedule;
use super::ticker::{TICK, Ticker};
use crate::relay::Relay;
use crate::traffic::plan::Plan;
use crate::traffic::script::Script;

pub struct Driver<'p> {
    plan: &'p Plan,
    relays: &'p [Relay],
    thread: usize,
    poll: Poll,
    events: Events,
    ticker: Ticker,
    pub cx: Context<'p>,
    pub schedule: Schedule<'p>,
    /// By number in the plan. Another thread's links are `None`, like closed ones.
    pub links: Vec<Option<Link<'p>>>,
    /// Links with more to read than one buffer took.
    unread: Vec<usize>,
    /// Links that churn or join late, and when each next calls.
    next_calls: Vec<(usize, Instant)>,
    calls: u32,
    /// Why links that should have stayed were lost.
    pub closed: Vec<String>,
    buffer: Box<[u8]>,
}

impl<'p> Driver<'p> {
    pub fn new(plan: &'p Plan, relays: &'p [Relay], thread: usize) -> io::Result<Self> {
        let script = Script { plan, salt: plan.salt };
        let poll = Poll::new()?;
        let ticker = Ticker::new(plan, &poll)?;
        let mut cx = Context::new(script, thread);
        Ok(Driver {
            plan,
            relays,
            thread,
            poll,
            events: Events::with_capacity(1024),
            ticker,
            calls: cx.rng.u32(..) >> 8,
            cx,
            schedule: Schedule::new(script, thread)?,
            links: (0..plan.link_count()).map(|_| None).collect(),
            unread: Vec::new(),
            next_calls: Vec::new(),
            closed: Vec::new(),
            buffer: vec![0; BUFFER_LEN].into(),
        })
    }

    pub fn call(&mut self, index: usize) -> io::Result<()> {
        let class = self.plan.class_number(index);
        let habits = &self.plan.classes[class].habits;
        self.calls += 1;
        let mut socket = dial::connect(self.relays[habits.relay].addr, self.calls)?;
        self.poll.registry().register(&mut socket, Token(index), Interest::READABLE | Interest::WRITABLE)?;
        self.links[index] = Some(Link::new(index, class, habits, socket, Layer::new(self.plan.tls)?)?);
        Ok(())
    }

    /// Takes this thread's links over from the driver that opened them.
    pub fn take_links(&mut self, opener: &mut Driver<'p>) -> io::Result<()> {
        for index in (0..self.links.len()).filter(|&index| self.plan.thread_of(index) == self.thread) {
            let Some(mut link) = opener.links[index].take() else { continue };
            opener.poll.registry().deregister(&mut link.socket)?;
            self.poll.registry().register(
                &mut link.socket,
                Token(index),
                Interest::READABLE | Interest::WRITABLE,
            )?;
            self.links[index] = Some(link);
        }
        Ok(())
    }

    /// Adds another thread's findings to these, and takes its links.
    pub fn absorb(&mut self, other: Driver<'p>) {
        self.cx.checker.absorb(&other.cx.checker);
        self.cx.classes.iter_mut().zip(&other.cx.classes).for_each(|(ours, theirs)| ours.absorb(theirs));
        self.schedule.sent.iter_mut().zip(other.schedule.sent).for_each(|(ours, theirs)| *ours += theirs);
        self.schedule.worst_lag = self.schedule.worst_lag.max(other.schedule.worst_lag);
        self.closed.extend(other.closed);
        for (index, link) in other.links.into_iter().enumerate().filter(|(_, link)| link.is_some()) {
            self.links[index] = link;
        }
    }

    pub fn start_load(&mut self, start: Instant) {
        self.cx.start = Some(start);
        self.schedule.start(&self.links);
        for link in (0..self.links.len()).filter(|&link| self.plan.thread_of(link) == self.thread) {
            let habits = &self.plan.class_of(link).habits;
            if !habits.is_stable() {
                self.next_calls.push((link, start + habits.joins_at.unwrap_or_default()));
            }
        }
    }

    /// Waits for something to read or for the next turn, and deals with it.
    pub fn step(&mut self) -> io::Result<()> {
        let mut ready = std::mem::take(&mut self.unread);
        let turn_is_due = self.ticker.poll(&mut self.poll, &mut self.events, !ready.is_empty())?;
        for event in self.events.iter().filter(|event| event.token() != TICK) {
            // A short read does not show the end of a stream, and no other event will.
            let reads = 1 + usize::from(event.is_read_closed());
            ready.extend(std::iter::repeat_n(event.token().0, reads));
        }
        ready.retain(|&index| self.read(index));
        ready.sort_unstable();
        ready.dedup();
        self.unread = ready;

        if turn_is_due {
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
            self.make_due_calls(now);
        }
        // Most leaves only ever react, so ten thousand of them cost a turn nothing.
        for class in self.plan.classes.iter().filter(|class| self.plan.speaks(class)) {
            for index in class.links.clone() {
                if self.links[index].as_ref().is_some_and(|link| link.behind) {
                    self.read(index);
                }
                if let Some(Err(error)) = self.links[index].as_mut().map(|link| link.turn(&mut self.cx, now))
                {
                    self.lose(index, &error);
                }
            }
        }
    }

    fn make_due_calls(&mut self, now: Instant) {
        if self.schedule.reached > self.plan.duration() {
            return;
        }
        let due: Vec<_> = self.next_calls.extract_if(.., |&mut (_, due)| due <= now).collect();
        for (index, _) in due {
            if let Some(lifetime) = self.plan.class_of(index).habits.lifetime {
                self.next_calls.push((index, now + lifetime.mul_f64(0.5 + self.cx.rng.f64())));
            }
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
