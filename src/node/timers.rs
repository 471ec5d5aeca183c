//! The clock's beat, and the upkeep that every link needs as time passes.

use std::time::Duration;

use super::link::Phase;
use super::links::Links;
use super::shared::Shared;
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::overlay::Role;
use crate::wire::ByeCode;

const BEAT: Duration = Duration::from_millis(100);
const BEATS_PER_SECOND: u64 = 10;
/// Links can be thousands, so each beat tends one in this many.
const STRIDE: u64 = 5;
/// A neighbour that has been silent for this long is closed. It has been pinged meanwhile.
const SILENCE_LIMIT: Duration = Duration::from_secs(120);

/// The number of a beat.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Beat(u64);

impl Beat {
    pub fn starts_second(self) -> bool {
        self.0.is_multiple_of(BEATS_PER_SECOND)
    }

    /// Memory that has gone unused is given back every five seconds.
    pub fn trims_memory(self) -> bool {
        self.0.is_multiple_of(5 * BEATS_PER_SECOND)
    }

    pub fn starts_minute(self) -> bool {
        self.0.is_multiple_of(60 * BEATS_PER_SECOND)
    }

    /// The slots to tend now. Each counts beats from a start of its own, which spreads the work out.
    pub fn slots(self, count: usize) -> impl Iterator<Item = (usize, Beat)> {
        let first = (STRIDE - self.0 % STRIDE) % STRIDE;
        (first as usize..count).step_by(STRIDE as usize).map(move |slot| (slot, Beat(self.0 + slot as u64)))
    }
}

#[derive(Debug, Default)]
pub(super) struct Timers {
    next: Tick,
    beat: Beat,
    stopping: bool,
}

impl Timers {
    pub fn next(&self) -> Tick {
        self.next
    }

    #[inline]
    pub fn poll(&mut self, now: Tick) -> Option<Beat> {
        (now >= self.next).then(|| {
            self.next = now + BEAT;
            self.beat.0 += 1;
            self.beat
        })
    }

    /// The servent is shutting down, so no link is to be replaced.
    pub fn stop(&mut self) {
        self.stopping = true;
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping
    }
}

/// Keeps the link in a slot alive and lean, or ends it. Returns it if it is open.
pub(super) fn tend_link(
    shared: &Shared,
    links: &mut Links,
    slot: usize,
    beat: Beat,
) -> Option<(LinkId, Role)> {
    let (now, id) = (links.now(), links.id_at(slot)?);
    let link = links.get_mut(id)?;
    match link.phase {
        Phase::Open => {}
        Phase::Closing { until } if now >= until => {
            links.close(id, "its last words had their time");
            return None;
        }
        Phase::Closing { .. } | Phase::Handshake(_) => return None,
    }
    let (role, silence) = (link.role, now - link.ingress.heard_at());
    if beat.trims_memory() {
        link.egress.trim();
    }
    if beat.starts_minute() {
        link.ingress.trim();
        link.advertised = shared.advertised_addr(link.opening.local);
    }
    if silence > SILENCE_LIMIT {
        links.say_bye(id, ByeCode::SILENT, "No answer to pings");
        return None;
    }
    let is_leaf_link = role == Role::Leaf || (role == Role::Ultrapeer && !shared.config.is_ultrapeer());
    if link.keep_alive.poll(now, link.egress.status(now).sent.messages, link.ingress.heard_at(), is_leaf_link)
    {
        links.probe(id);
    }
    // A peer's flow is tended on every beat.
    if role == Role::Leaf {
        links.tend_flow(id);
    }
    Some((id, role))
}
