//! Which resets to pass on, and which rules not to learn in their wake.

use std::time::Duration;

use arrayvec::ArrayVec;

use crate::base::tick::Tick;
use crate::wire::bonchi::NodeId;

/// After a reset, rules that it would clear are not learnt for this long: they could come from
/// queries that crossed the link before it was lost.
const HOLD_DOWN: Duration = Duration::from_secs(1);
/// For this long the same reset is not passed on again, since the hold-down covers it.
const GAP: Duration = Duration::from_millis(500);
/// Each reset is a flood of its own. Past this many at once, one that clears everything is cheaper.
const MAX_NAMED: usize = 8;

/// News of a lost link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reset {
    /// The node at its far end. `None` stands for any node.
    pub lost: Option<NodeId>,
    /// How many more hops the news travels.
    pub radius: u8,
}

/// The resets whose hold-down may still last.
#[derive(Debug, Default)]
pub struct Resets(ArrayVec<(Reset, Tick), { MAX_NAMED + 1 }>);

impl Resets {
    /// Whether no recent reset has done the work of this one.
    fn is_news(&self, now: Tick, reset: Reset) -> bool {
        !self.0.iter().any(|&(old, at)| {
            now - at < GAP && old.radius >= reset.radius && (old.lost.is_none() || old.lost == reset.lost)
        })
    }

    /// Notes a reset, and returns the one to act on and pass on, if any.
    pub fn admit(&mut self, now: Tick, mut reset: Reset) -> Option<Reset> {
        self.0.retain(|&mut (_, at)| now - at < HOLD_DOWN);
        let others = self.0.iter().filter(|(old, _)| old.lost.is_some() && old.lost != reset.lost);
        if others.count() == MAX_NAMED {
            reset.lost = None;
        }
        self.is_news(now, reset).then(|| {
            self.0.retain(|(old, _)| old.lost != reset.lost);
            self.0.push((reset, now));
            reset
        })
    }

    /// Whether a rule that rests on the branch `kept` must wait.
    pub fn hold_down(&self, now: Tick, kept: &[NodeId]) -> bool {
        self.0
            .iter()
            .any(|&(old, at)| now - at < HOLD_DOWN && old.lost.is_none_or(|lost| kept.contains(&lost)))
    }
}
