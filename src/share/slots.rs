//! The upload slots, and the queue for them: first come, first served.
//!
//! A slot or a place belongs to a connection, and lasts until that ends.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::gate::host_of;

const MAX_WAITING: usize = 50;
/// No peer may keep us waiting this long, so an upload that has sent nothing since hangs on its drive.
const STUCK: Duration = Duration::from_secs(150);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    Now,
    /// `position` counts from 1.
    Queued {
        position: usize,
        length: usize,
    },
    Refused,
}

#[derive(Default)]
struct Line {
    /// Each slot's ticket, and when it was last used.
    holders: Vec<(u64, Instant)>,
    /// Tickets and their hosts, in the order of arrival.
    waiting: Vec<(u64, IpAddr)>,
    last_ticket: u64,
}

pub struct Slots {
    total: usize,
    line: Mutex<Line>,
}

/// One connection's standing. Dropping it gives up its slot or its place.
pub struct Ticket<'a> {
    slots: &'a Slots,
    number: u64,
    host: IpAddr,
}

impl Slots {
    pub fn new(total: usize) -> Slots {
        Slots { total, line: Mutex::default() }
    }

    pub fn ticket(&self, ip: IpAddr) -> Ticket<'_> {
        let mut line = self.line.lock();
        line.last_ticket += 1;
        Ticket { slots: self, number: line.last_ticket, host: host_of(ip) }
    }

    pub fn waiting(&self) -> usize {
        self.line.lock().waiting.len()
    }

    /// As a HEAD pong has it: below 0 the free slots, else the length of the queue, or 127 if that is full.
    pub fn load(&self, now: Instant) -> i8 {
        let line = self.line.lock();
        match line.waiting.len() {
            MAX_WAITING.. => i8::MAX,
            waiting => (waiting as isize - self.free(&line, now) as isize).max(-127) as i8,
        }
    }

    fn free(&self, line: &Line, now: Instant) -> usize {
        self.total.saturating_sub(line.holders.iter().filter(|&&(_, used)| now < used + STUCK).count())
    }
}

impl Ticket<'_> {
    /// Asks for a slot. Free ones are kept for those at the head of the queue.
    pub fn ask(&self, will_wait: bool, now: Instant) -> Turn {
        if self.renew(now) {
            return Turn::Now;
        }
        let mut line = self.slots.line.lock();
        let place = line.waiting.iter().position(|&(number, _)| number == self.number);
        let ahead = place.unwrap_or(line.waiting.len());
        if ahead < self.slots.free(&line, now) {
            line.waiting.retain(|&(number, _)| number != self.number);
            line.holders.push((self.number, now));
            return Turn::Now;
        }
        if place.is_none() {
            if !will_wait || ahead >= MAX_WAITING || line.waiting.iter().any(|&(_, host)| host == self.host) {
                return Turn::Refused;
            }
            line.waiting.push((self.number, self.host));
        }
        Turn::Queued { position: ahead + 1, length: line.waiting.len() }
    }

    /// Notes that its slot is in use. False if it has none.
    pub fn renew(&self, now: Instant) -> bool {
        let mut line = self.slots.line.lock();
        let slot = line.holders.iter_mut().find(|(number, _)| *number == self.number);
        slot.map(|(_, used)| *used = now).is_some()
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut line = self.slots.line.lock();
        line.holders.retain(|&(number, _)| number != self.number);
        line.waiting.retain(|&(number, _)| number != self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queue_is_bounded_and_a_stuck_upload_gives_way() {
        let (slots, now) = (Slots::new(1), Instant::now());
        assert_eq!(slots.load(now), -1);
        let tickets: Vec<_> = (0..52).map(|host| slots.ticket([192, 0, 2, host].into())).collect();
        let turns: Vec<_> = tickets.iter().map(|ticket| ticket.ask(true, now)).collect();
        assert_eq!(turns[50..], [Turn::Queued { position: 50, length: 50 }, Turn::Refused]);
        assert_eq!(slots.load(now), 127);
        assert_eq!(tickets[2].ask(true, now + STUCK), Turn::Queued { position: 2, length: 50 });
        assert_eq!(tickets[1].ask(true, now + STUCK), Turn::Now);
    }
}
