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
/// The most bytes between probes. A modem drains that well within the stall limit.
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
/// A link that takes `FAST_START_BYTES` within a quarter of the target delay is no modem with a buffer.
/// Its window may grow by up to `FAST_START_GROWTH` times what a pong acknowledges, since every round
/// trip of a slow start is paid for in waiting messages.
const FAST_START_BYTES: usize = 3 * 1024;
const FAST_START_GROWTH: usize = 32;
/// Up to this size a window keeps well ahead of its use, so that light traffic needs few pings.
const LIGHT_WINDOW: usize = 8 * 1024;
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
    /// How many went in one piece with it, and so were certainly ahead of it on the link.
    together: usize,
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
    /// `sent` when the current piece began, and at the last probe.
    piece_start: u64,
    probed: u64,
    acked: u64,
    probes: VecDeque<Probe>,
    key: SipHasher13,
    /// When a probe last went or bytes were last acknowledged.
    last_step: Tick,
    /// How many probes have been repeated since the last acknowledgement.
    retries: u32,
    rtt: Option<Duration>,
    /// The last pong showed no queue.
    prompt: bool,
    least_rtt: Duration,
    least_rtt_at: Tick,
    /// What has been acknowledged within the last horizon or so, and within the last moment.
    round: Tally,
    burst: Tally,
}

/// The bytes acknowledged since some time.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    since: Tick,
    bytes: usize,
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
            piece_start: 0,
            probed: 0,
            acked: 0,
            probes: VecDeque::new(),
            key: SipHasher13::new_with_key(&secret.to_le_bytes()),
            last_step: Tick::ZERO,
            retries: 0,
            rtt: None,
            prompt: false,
            least_rtt: Duration::MAX,
            least_rtt_at: Tick::ZERO,
            round: Tally::default(),
            burst: Tally::default(),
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

    /// Whether the last probe took, or the oldest has been out, far longer than the window aims at.
    pub fn is_slow(&self, now: Tick) -> bool {
        self.unanswered_for(now).max(self.rtt.unwrap_or_default()) > 4 * TARGET_DELAY
    }

    #[inline]
    pub fn is_deaf(&self) -> bool {
        self.standing == Standing::Deaf
    }

    #[inline]
    pub fn in_flight(&self) -> usize {
        (self.sent - self.acked) as usize
    }

    /// How many more bytes fit. For a deaf neighbour TCP decides that.
    #[inline]
    pub fn room(&self) -> usize {
        if self.is_deaf() { usize::MAX } else { self.size.saturating_sub(self.in_flight()) }
    }

    /// Whether one message may go. An adaptive window lets the last one reach over its edge, or a
    /// slow link would stand idle for a round trip before every large message.
    #[inline]
    pub fn admits(&self, len: usize) -> bool {
        match self.mode {
            WindowMode::Auto => self.room() > 0,
            WindowMode::Fixed(_) => self.room() >= len || self.in_flight() == 0,
        }
    }

    /// The time in which the link is meant to carry one window.
    fn horizon(&self) -> Duration {
        self.least_rtt.saturating_add(TARGET_DELAY)
    }

    /// Bytes are about to be sent in one piece.
    #[inline]
    pub fn begin_piece(&mut self, now: Tick) {
        self.piece_start = self.sent;
        // A prompt link that has been sent too little for a ping in a whole horizon is nowhere near
        // its window. Those bytes count as read without one.
        if self.prompt && self.probes.is_empty() && now - self.last_step >= self.horizon() {
            self.acked = self.sent;
            self.last_step = now;
        }
    }

    #[inline]
    pub fn on_sent(&mut self, len: usize) {
        self.sent += len as u64;
    }

    /// A ping goes when half the window is used, and then after each quarter. However light the
    /// traffic, one goes now and then to show that the link is still prompt.
    #[inline]
    pub fn probe_due(&self) -> bool {
        let part = if self.probes.is_empty() { 2 } else { 4 };
        let spacing = match self.mode {
            WindowMode::Auto => (self.size / part).clamp(MIN_WINDOW / 2, MAX_SPACING),
            WindowMode::Fixed(size) => size,
        };
        let unprobed = (self.sent - self.probed) as usize;
        !self.is_deaf()
            && unprobed >= spacing
            && (self.in_flight() >= spacing || unprobed >= LIGHT_WINDOW / 2)
    }

    /// Whether a closed window needs another probe to open again: none is out, or all seem lost.
    pub fn is_stuck(&self, now: Tick) -> bool {
        now >= self.stuck_at()
    }

    /// When it will be stuck, unless a pong comes.
    pub fn stuck_at(&self) -> Tick {
        let retry = match self.mode {
            _ if self.is_deaf() => return Tick::NEVER,
            _ if self.probes.is_empty() => return Tick::ZERO,
            WindowMode::Auto => RETRY,
            WindowMode::Fixed(_) => FIXED_RETRY,
        };
        let backoff = 1 << self.retries.saturating_sub(2).min(6);
        self.last_step + retry.max(2 * self.rtt.unwrap_or_default()) * backoff
    }

    /// Whether it is time to see if a deaf neighbour has begun to answer.
    pub fn should_reprobe(&self, now: Tick) -> bool {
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
        self.probes.push_back(Probe {
            nonce,
            offset: self.sent,
            in_flight: self.in_flight(),
            together: (self.sent - self.piece_start) as usize,
            at: now,
        });
        self.probed = self.sent;
        self.last_step = now;
        self.guid(nonce)
    }

    /// The second half signs the first, so that a late or repeated pong is known without a record.
    fn guid(&self, nonce: u64) -> Guid {
        Guid::from_random(u128::from(self.key.hash(&nonce.to_be_bytes())) << 64 | u128::from(nonce))
    }

    pub fn is_probe(&self, guid: Guid) -> bool {
        self.guid(nonce_of(guid)) == guid
    }

    /// Takes the pong to a probe, which acknowledges all earlier probes too. Up to `unread` of its round
    /// trip it lay in our own socket, and `waiting` bytes want to go.
    pub fn acknowledge(&mut self, now: Tick, guid: Guid, unread: Duration, waiting: usize) -> Option<Ack> {
        let at = self.probes.iter().position(|probe| probe.nonce == nonce_of(guid))?;
        let probe = self.probes.drain(..=at).next_back()?;
        let rtt = now - probe.at;
        let nearly_full = 4 * self.in_flight() >= 3 * self.size;
        let bytes = (probe.offset - self.acked) as usize;
        self.acked = probe.offset;
        self.last_step = now;
        self.retries = 0;
        self.rtt = Some(rtt);
        self.standing = Standing::Acknowledging;

        // A round trip includes our own queue, so the least one may rise only when there was none.
        let unloaded = self.size == MIN_WINDOW && probe.in_flight <= MIN_WINDOW * 3 / 2;
        if rtt <= self.least_rtt || (unloaded && now - self.least_rtt_at > LEAST_RTT_LIFETIME) {
            self.least_rtt = rtt;
            self.least_rtt_at = now;
        }
        let queued = (rtt - self.least_rtt).saturating_sub(unread);
        if self.mode == WindowMode::Auto {
            let growth = self.growth(now, bytes, queued, waiting);
            self.round.bytes += bytes;
            self.adapt(now, probe, queued, if nearly_full { growth } else { 0 }, unread);
        }
        Some(Ack { bytes, drain_rate: probe.in_flight as f64 / queued.as_secs_f64() })
    }

    /// How much a full window may grow for `bytes` acknowledged: by as much again, or on a fast link by
    /// as much as would bring the queueing delay to the target.
    fn growth(&mut self, now: Tick, bytes: usize, queued: Duration, waiting: usize) -> usize {
        if now - self.burst.since > TARGET_DELAY / 4 {
            self.burst = Tally { since: now, bytes: 0 };
        }
        self.burst.bytes += bytes;
        let times =
            if self.burst.bytes >= FAST_START_BYTES { headroom(queued, FAST_START_GROWTH) } else { 2 };
        waiting.clamp(bytes, (times - 1) * bytes)
    }

    /// Every rate here is taken over 100 ms or more. A shorter one would mistake a modem's
    /// buffer for its speed.
    fn adapt(&mut self, now: Tick, probe: Probe, queued: Duration, growth: usize, unread: Duration) {
        let horizon = self.horizon() + unread;
        let in_horizon =
            |bytes: usize, took: Duration| (bytes as f64 * horizon.div_duration_f64(took)) as usize;
        let mut carried = 0;
        if now - self.round.since >= horizon {
            carried = in_horizon(self.round.bytes, now - self.round.since);
            self.round = Tally { since: now, bytes: 0 };
        }

        self.prompt = queued < TARGET_DELAY / 2;
        let size = if queued > TARGET_DELAY {
            in_horizon(probe.in_flight, now - probe.at).max(carried).min(self.size)
        } else if self.prompt {
            let ahead_of_use = (headroom(queued, 4) * probe.together).min(LIGHT_WINDOW);
            (self.size + growth).max(carried).max(ahead_of_use)
        } else {
            self.size.max(carried)
        };
        self.size = size.clamp(MIN_WINDOW, MAX_WINDOW);
    }

    /// Lowers a large window that the link's use does not call for, since nothing shows that it is
    /// still right. `carried` is what the link took in `time`.
    pub fn relax(&mut self, carried: usize, time: Duration) {
        if self.mode == WindowMode::Auto && self.size > LIGHT_WINDOW {
            let needed = carried as f64 * self.horizon().div_duration_f64(time);
            self.size = (needed as usize).clamp(self.size / 2, self.size).max(LIGHT_WINDOW);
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

/// How many times over, from 2 to `most`, a queue that took `queued` would drain in the target delay.
fn headroom(queued: Duration, most: usize) -> usize {
    (TARGET_DELAY.div_duration_f64(queued) as usize).clamp(2, most)
}

fn nonce_of(guid: Guid) -> u64 {
    u128::from_le_bytes(guid.0) as u64
}
