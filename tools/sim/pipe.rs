//! The link model: TCP streams with delay and jitter, over lines of limited bandwidth.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use filbert::base::tick::Tick;

/// The TCP and IP headers of one packet, with TCP's timestamps.
pub const PACKET_HEADERS: usize = 52;
const PACKET_PAYLOAD: usize = 1500 - PACKET_HEADERS;
/// What the kernel takes before a write blocks.
const SEND_BUFFER: usize = 64 * 1024;

/// A node's connection to the Internet, which all its links share in both directions.
#[derive(Clone, Copy, Debug)]
pub struct Line {
    /// 0 is unlimited.
    kbps: u64,
    headers: usize,
    /// All bytes carried, headers included.
    pub bytes: u64,
    free_at: Tick,
}

impl Line {
    pub fn new(kbps: u64, headers: usize) -> Line {
        Line { kbps, headers, bytes: 0, free_at: Tick::ZERO }
    }

    /// Queues a packet, and returns when it will have crossed.
    pub fn carry(&mut self, now: Tick, payload: usize) -> Tick {
        let bytes = (payload + self.headers) as u64;
        self.bytes += bytes;
        let micros = (8000 * bytes).checked_div(self.kbps).unwrap_or(0);
        self.free_at = self.free_at.max(now) + Duration::from_micros(micros);
        self.free_at
    }
}

/// One direction of a link. Packets keep their order and none is lost.
#[derive(Debug)]
pub struct Pipe {
    delay: Duration,
    jitter: f64,
    last_arrival: Tick,
    in_flight: VecDeque<u8>,
}

impl Pipe {
    /// Each packet takes `delay`, and up to `jitter` times that on top.
    pub fn new(delay: Duration, jitter: f64) -> Pipe {
        Pipe { delay, jitter, last_arrival: Tick::ZERO, in_flight: VecDeque::new() }
    }

    /// Takes one packet's worth and returns its length, which is 0 if the pipe is full.
    pub fn write(&mut self, parts: filbert::flow::Parts<'_>) -> usize {
        let room = PACKET_PAYLOAD.min(SEND_BUFFER - self.in_flight.len());
        parts.into_iter().fold(0, |len, part| {
            let taken = &part[..part.len().min(room - len)];
            self.in_flight.extend(taken);
            len + taken.len()
        })
    }

    pub fn is_full(&self) -> bool {
        self.in_flight.len() == SEND_BUFFER
    }

    /// When a packet that leaves at `departure` arrives.
    pub fn arrival(&mut self, departure: Tick, rng: &mut Rng) -> Tick {
        let arrival = departure + self.delay.mul_f64(1.0 + self.jitter * rng.f64());
        self.last_arrival = self.last_arrival.max(arrival);
        self.last_arrival
    }

    /// Replaces `packet` with the oldest `len` bytes in flight.
    pub fn read(&mut self, len: usize, packet: &mut Vec<u8>) {
        packet.clear();
        let (front, back) = self.in_flight.as_slices();
        packet.extend_from_slice(&front[..len.min(front.len())]);
        packet.extend_from_slice(&back[..len - packet.len()]);
        self.in_flight.drain(..len);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_queue_on_a_line() {
        let mut line = Line::new(8, PACKET_HEADERS);
        assert_eq!([48, 148].map(|len| line.carry(Tick::ZERO, len).as_micros()), [100_000, 300_000]);
    }

    #[test]
    fn jitter_never_reorders_a_stream() {
        let (mut pipe, mut rng) = (Pipe::new(Duration::from_millis(10), 1.0), Rng::with_seed(1));
        let arrivals: Vec<_> =
            (0..100).map(|n| pipe.arrival(Tick::from_micros(n), &mut rng).as_micros()).collect();
        assert!(arrivals.is_sorted() && arrivals[0] >= 10_000 && arrivals[99] <= 20_100);
    }
}
