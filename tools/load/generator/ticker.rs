//! The beat of a thread's turns, and how the thread waits between them.

use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use mio::{Events, Poll, Token, Waker};

use crate::traffic::plan::Plan;

/// What is due is sent once a turn, in one write per link.
const TURN: Duration = Duration::from_millis(1);
pub const TICK: Token = Token(usize::MAX);

pub enum Ticker {
    /// Input is read as it comes. A thread ends the wait at each turn, for which a poll's time-out is too coarse.
    Watching { _waker: Arc<Waker> },
    /// Input is read once a turn. On loopback a sender pays for waking its reader, which a neighbour on
    /// another host would not cost the relay.
    Sleeping { next_turn: Instant },
}

impl Ticker {
    /// Reading a turn late matters little where queries wait for company anyway.
    pub fn new(plan: &Plan, poll: &Poll) -> io::Result<Ticker> {
        if plan.batch_delay > TURN {
            return Ok(Ticker::Sleeping { next_turn: Instant::now() });
        }
        let waker = Arc::new(Waker::new(poll.registry(), TICK)?);
        let weak = Arc::downgrade(&waker);
        std::thread::spawn(move || tick(&weak));
        Ok(Ticker::Watching { _waker: waker })
    }

    /// Polls, after waiting unless the thread `is_busy`. Returns whether a turn is due.
    pub fn poll(&mut self, poll: &mut Poll, events: &mut Events, is_busy: bool) -> io::Result<bool> {
        let mut poll = |timeout| match poll.poll(events, timeout) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
            _ => Ok(events.iter().any(|event| event.token() == TICK)),
        };
        let Ticker::Sleeping { next_turn } = self else { return poll(is_busy.then_some(Duration::ZERO)) };
        if !is_busy {
            std::thread::sleep(next_turn.saturating_duration_since(Instant::now()));
        }
        poll(Some(Duration::ZERO))?;
        let now = Instant::now();
        let is_due = now >= *next_turn;
        if is_due {
            *next_turn = turn_after(*next_turn, now);
        }
        Ok(is_due)
    }
}

fn turn_after(last: Instant, now: Instant) -> Instant {
    (last + TURN).max(now + TURN / 2)
}

/// Wakes the loop every turn until it is gone.
fn tick(waker: &Weak<Waker>) {
    let mut next = Instant::now();
    while waker.upgrade().is_some_and(|waker| waker.wake().is_ok()) {
        let now = Instant::now();
        next = turn_after(next, now);
        std::thread::sleep(next - now);
    }
}
