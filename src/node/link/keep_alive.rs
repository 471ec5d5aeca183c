//! When a link needs a ping only to show that it is alive.

use std::time::Duration;

use crate::base::tick::Tick;

/// The longest that we send nothing. gtk-gnutella holds each gap of 20 s against a neighbour, or of
/// 120 s between a leaf and its ultrapeer.
const PEER_PAUSE: Duration = Duration::from_secs(15);
const LEAF_PAUSE: Duration = Duration::from_secs(60);
/// A neighbour that only listens is asked for a sign of life this often.
const SILENCE: Duration = Duration::from_secs(50);

/// It looks at the link's count of sent messages now and then, so sending pays nothing for it.
#[derive(Debug)]
pub(in crate::node) struct KeepAlive {
    sent: u64,
    sent_at: Tick,
    pinged_at: Tick,
}

impl KeepAlive {
    pub fn new(now: Tick) -> KeepAlive {
        KeepAlive { sent: 0, sent_at: now, pinged_at: now }
    }

    /// Whether to ping now, given how many messages we have `sent` in all and when we last `heard` any.
    pub fn poll(&mut self, now: Tick, sent: u64, heard: Tick, is_leaf_link: bool) -> bool {
        if sent != self.sent {
            self.sent = sent;
            self.sent_at = now;
        }
        let pause = if is_leaf_link { LEAF_PAUSE } else { PEER_PAUSE };
        let is_idle = now - self.sent_at >= pause;
        let is_unheard = now - heard.max(self.pinged_at) >= pause.max(SILENCE);
        if is_idle || is_unheard {
            self.sent_at = now;
            self.pinged_at = now;
        }
        is_idle || is_unheard
    }
}
