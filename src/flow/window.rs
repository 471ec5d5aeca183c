//! How many bytes may be on their way to a neighbour, going by its answers to our pings.
//!
//! A *probe* is a ping with TTL 1. Its pong shows that the neighbour has read all that came before.

use std::collections::VecDeque;
use std::time::Duration;

use siphasher::sip::SipHasher13;

use crate::base::tick::Tick;
use crate::wire::Guid;

/// The paper's window, and the least that ours becomes.
const MIN_WINDOW: usize = 512;
const MAX_WINDOW: usize = 4 * 1024 * 1024;
/// The queueing delay that the window aims at, on top of the least round trip.
const TARGET_DELAY: Duration = Duration::from_millis(100);
/// Bytes between probes. A modem drains the upper bound well within the stall limit.
const MIN_SPACING: usize = 256;
const MAX_SPACING: usize = 128 * 1024;
/// LimeWire keeps 100 pongs waiting at most.
const MAX_PROBES: usize = 80;
/// How long a new neighbour has to show that it answers pings.
const PROBATION: Duration = Duration::from_secs(1);
/// The least wait before a pong counts as lost. A fixed window waits longer, to keep to its limit.
const RETRY: Duration = Duration::from_millis(100);
const FIXED_RETRY: Duration = Duration::from_secs(2);
/// How often a neighbour that answers no pings gets another chance.
const DEAF_RETRY: Duration = Duration::from_secs(5);
/// Once we are this far behind with a link's input, waiting for its pongs would only make more
/// work for a worker that already has too much.
const UNHEARD_AFTER: Duration = Duration::from_millis(20);
/// A link that takes this much within this time is no modem with a buffer. Its window may leap, the
/// further the less queue its pongs show: every round trip of a slow start is paid for in waiting messages.
const SPURT: (usize, Duration) = (3 * 1024, Duration::from_millis(25));
const LEAP: usize = 32;
const LEAST_RTT_LIFETIME: Duration = Duration::from_secs(10);

/// How a link's flow-control window is sized.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum WindowMode {
    /// It follows the link's rate and round trip.
    #[default]
    Auto,
    /// This many bytes and then a ping, as in the paper. A larger message travels alone.
    Fixed(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    /// No pong yet.
    OnProbation,
    Acknowledging,
    /// No pong in time, so TCP's back-pressure stands in until one comes.
    Deaf,
}

#[derive(Clone, Copy, Debug)]
struct Probe {
    nonce: u64,
    /// Bytes sent up to the end of this ping.
    offset: u64,
    /// How many of those were unacknowledged then.
    in_flight: usize,
    at: Tick,
}

/// What a pong told us.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ack {
    pub bytes: usize,
    /// The rate at which the link worked off what was ahead of the ping.
    pub drain_rate: f64,
}

#[derive(Debug)]
pub(super) struct Window {
    mode: WindowMode,
    standing: Standing,
    size: usize,
    sent: u64,
    probed: u64,
    acked: u64,
    probes: VecDeque<Probe>,
    key: SipHasher13,
    /// The last probe or acknowledgement, and how many probes have been repeated since the latter.
    last_step: Tick,
    retries: u32,
    rtt: Option<Duration>,
    lag: Duration,
    least_rtt: (Duration, Tick),
    /// When the current measurement of the rate began, and `acked` then.
    round: (Tick, u64),
    /// Bytes acknowledged since a moment ago, and that moment.
    spurt: (usize, Tick),
}

impl Window {
    pub fn new(mode: WindowMode, secret: u128) -> Window {
        Window {
            mode,
            standing: Standing::OnProbation,
            size: match mode {
                WindowMode::Auto => MIN_WINDOW,
                WindowMode::Fixed(size) => size,
            },
            sent: 0,
            probed: 0,
            acked: 0,
            probes: VecDeque::new(),
            key: SipHasher13::new_with_key(&secret.to_le_bytes()),
            last_step: Tick::ZERO,
            retries: 0,
            rtt: None,
            lag: Duration::ZERO,
            least_rtt: (Duration::MAX, Tick::ZERO),
            round: (Tick::ZERO, 0),
            spurt: (0, Tick::ZERO),
        }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn rtt(&self) -> Option<Duration> {
        self.rtt
    }

    /// How long the oldest probe has been out.
    #[inline]
    pub fn unanswered_for(&self, now: Tick) -> Duration {
        self.probes.front().map_or(Duration::ZERO, |oldest| now - oldest.at)
    }

    #[inline]
    pub fn is_deaf(&self) -> bool {
        self.standing == Standing::Deaf
    }

    pub fn set_lag(&mut self, lag: Duration) {
        self.lag = lag;
    }

    /// Whether TCP's back-pressure stands in, because no pong comes or we can't read it in time.
    #[inline]
    pub fn is_suspended(&self) -> bool {
        self.is_deaf() || (self.lag >= UNHEARD_AFTER && self.mode == WindowMode::Auto)
    }

    #[inline]
    pub fn in_flight(&self) -> usize {
        (self.sent - self.acked) as usize
    }

    /// Whether all of `len` bytes are within the window.
    #[inline]
    pub fn has_room(&self, len: usize) -> bool {
        self.in_flight() + len <= self.size
    }

    /// Whether one message may go. An adaptive window lets the last one reach over its edge, or a
    /// slow link would stand idle for a round trip before every large message.
    pub fn admits(&self, len: usize) -> bool {
        match self.mode {
            WindowMode::Auto => self.in_flight() < self.size,
            WindowMode::Fixed(_) => self.has_room(len) || self.in_flight() == 0,
        }
    }

    #[inline]
    pub fn on_sent(&mut self, len: usize) {
        self.sent += len as u64;
    }

    #[inline]
    pub fn probe_due(&self) -> bool {
        let spacing = match self.mode {
            WindowMode::Auto => (self.size / 4).clamp(MIN_SPACING, MAX_SPACING),
            WindowMode::Fixed(size) => size,
        };
        (self.sent - self.probed) as usize >= spacing && !self.is_deaf()
    }

    /// Whether a closed window needs another probe to open again: none is out, or all seem lost.
    pub fn is_stuck(&self, now: Tick) -> bool {
        let retry = match self.mode {
            WindowMode::Auto => RETRY,
            WindowMode::Fixed(_) => FIXED_RETRY,
        };
        let patience =
            retry.max(2 * self.rtt.unwrap_or_default()) * (1 << self.retries.saturating_sub(2).min(6));
        !self.is_deaf() && (self.probes.is_empty() || now - self.last_step > patience)
    }

    pub fn deserves_another_chance(&self, now: Tick) -> bool {
        self.is_deaf() && now - self.last_step > DEAF_RETRY && self.sent > self.probed
    }

    /// Notes a probe that has just been counted by [`Window::on_sent`], and returns its GUID.
    pub fn probe(&mut self, now: Tick) -> Guid {
        if self.probes.len() == MAX_PROBES {
            // The oldest tells us most when a link has slowed down, so a newer one makes way.
            self.probes.pop_back();
        }
        self.retries += u32::from(!self.probes.is_empty() && self.is_stuck(now));
        let nonce = self.key.hash(&self.sent.to_le_bytes());
        self.probes.push_back(Probe { nonce, offset: self.sent, in_flight: self.in_flight(), at: now });
        (self.probed, self.last_step) = (self.sent, now);
        self.guid(nonce)
    }

    /// The second half signs the first, so that a late or repeated pong is known without a record.
    fn guid(&self, nonce: u64) -> Guid {
        Guid::from_random(u128::from(self.key.hash(&nonce.to_be_bytes())) << 64 | u128::from(nonce))
    }

    pub fn is_probe(&self, guid: Guid) -> bool {
        self.guid(nonce_of(guid)) == guid
    }

    /// Takes the pong to a probe, which acknowledges all earlier probes too. `waiting` is how
    /// many bytes want to go.
    pub fn acknowledge(&mut self, now: Tick, guid: Guid, own_delay: Duration, waiting: usize) -> Option<Ack> {
        let at = self.probes.iter().position(|probe| probe.nonce == nonce_of(guid))?;
        let probe = self.probes.drain(..=at).next_back()?;
        let rtt = now - probe.at;
        let nearly_full = 4 * self.in_flight() >= 3 * self.size;
        let bytes = (probe.offset - self.acked) as usize;
        (self.acked, self.last_step, self.retries, self.rtt) = (probe.offset, now, 0, Some(rtt));
        self.standing = Standing::Acknowledging;

        // A round trip includes our own queue, so the least one may rise only when there was none.
        let unloaded = self.size == MIN_WINDOW && probe.in_flight <= MIN_WINDOW + MIN_SPACING;
        if rtt <= self.least_rtt.0 || (unloaded && now - self.least_rtt.1 > LEAST_RTT_LIFETIME) {
            self.least_rtt = (rtt, now);
        }
        // The time that the pong lay in our own socket is not the link's delay.
        let unread = self.lag + own_delay;
        let queued = (rtt - self.least_rtt.0).saturating_sub(unread);
        if self.mode == WindowMode::Auto {
            if now - self.spurt.1 > SPURT.1 {
                self.spurt = (0, now);
            }
            self.spurt.0 += bytes;
            // What drained in `queued` would drain this many times over within the target.
            let leap = (TARGET_DELAY.div_duration_f64(queued) as usize).clamp(2, LEAP) - 1;
            let most = if self.spurt.0 >= SPURT.0 { leap * bytes } else { bytes };
            self.adapt(now, probe, queued, if nearly_full { waiting.clamp(bytes, most) } else { 0 }, unread);
        }
        Some(Ack { bytes, drain_rate: probe.in_flight as f64 / queued.as_secs_f64() })
    }

    /// Every rate here is taken over 100 ms or more. A shorter one would mistake a modem's
    /// buffer for its speed.
    fn adapt(&mut self, now: Tick, probe: Probe, queued: Duration, growth: usize, unread: Duration) {
        let horizon = self.least_rtt.0 + TARGET_DELAY + unread;
        let in_horizon =
            |bytes: usize, took: Duration| (bytes as f64 * horizon.div_duration_f64(took)) as usize;
        let (round_start, acked_then) = self.round;
        let mut carried = 0;
        if now - round_start >= horizon {
            carried = in_horizon((self.acked - acked_then) as usize, now - round_start);
            self.round = (now, self.acked);
        }

        let size = if queued > TARGET_DELAY {
            in_horizon(probe.in_flight, now - probe.at).max(carried).min(self.size)
        } else if queued < TARGET_DELAY / 2 {
            (self.size + growth).max(carried)
        } else {
            self.size
        };
        self.size = size.clamp(MIN_WINDOW, MAX_WINDOW);
    }

    /// Lowers a window that is larger than the link's use calls for, since nothing shows that it is
    /// still right. `carried` is what the link took in `time`.
    pub fn relax(&mut self, carried: usize, time: Duration) {
        if self.mode == WindowMode::Auto {
            let needed =
                carried as f64 * self.least_rtt.0.saturating_add(TARGET_DELAY).div_duration_f64(time);
            self.size = (needed as usize).clamp(self.size / 2, self.size).max(MIN_WINDOW);
        }
    }

    /// Returns whether the neighbour has just been found not to answer pings.
    pub fn end_probation(&mut self, now: Tick) -> bool {
        let over = self.standing == Standing::OnProbation
            && self.mode == WindowMode::Auto
            && self.probes.front().is_some_and(|first| now - first.at >= PROBATION);
        if over {
            self.standing = Standing::Deaf;
        }
        over
    }
}

fn nonce_of(guid: Guid) -> u64 {
    u128::from_le_bytes(guid.0) as u64
}
