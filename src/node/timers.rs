//! What happens as time passes.

use std::sync::Arc;
use std::time::Duration;

use super::link::Phase;
use super::{Event, Node};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::overlay::{Outcome, Role};
use crate::wire::ByeCode;

/// Peers are looked at every tick. Leaves can be thousands, so each tick takes a fifth of them.
const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_LEAF: u64 = 5;
const TICKS_PER_SECOND: u64 = 10;
const TICKS_PER_MINUTE: u64 = 600;
/// A neighbour that has been silent for the first time is pinged, and after the second is closed.
const KEEP_ALIVE: Duration = Duration::from_secs(30);
const SILENCE_LIMIT: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub(super) struct Timers {
    next: Tick,
    ticks: u64,
    pub short_of_hosts: bool,
    pub stopping: bool,
}

impl Default for Timers {
    fn default() -> Timers {
        Timers { next: Tick::ZERO, ticks: 0, short_of_hosts: true, stopping: false }
    }
}

impl Node {
    /// When [`Node::handle_tick`] next has work.
    pub fn next_deadline(&self) -> Tick {
        self.timers.next
    }

    pub fn handle_tick(&mut self, now: Tick) {
        if now < self.timers.next {
            return;
        }
        (self.cx.now, self.timers.next) = (now, now + TICK);
        self.timers.ticks += 1;
        let leads = self.worker == 0 && !self.timers.stopping;

        self.expire_handshakes();
        self.for_each_peer(|node, id| {
            node.tend_flow(id);
            node.watch_for_silence(id);
        });
        // Every link has its own phase in each period, which spreads the work over the ticks.
        let first = (TICKS_PER_LEAF - self.timers.ticks % TICKS_PER_LEAF) % TICKS_PER_LEAF;
        for slot in (first as usize..self.links.slot_count()).step_by(TICKS_PER_LEAF as usize) {
            if let Some(id) = self.links.id_at(slot) {
                self.tend_link(id, self.timers.ticks + slot as u64);
            }
        }
        self.step_searches();
        self.take_up_catalog();
        self.update_tables();
        if leads {
            self.dial();
        }
        if self.timers.ticks.is_multiple_of(5 * TICKS_PER_SECOND) {
            self.cx.trim();
        }
        if self.timers.ticks.is_multiple_of(TICKS_PER_SECOND) {
            self.report_to_overlay();
            self.apply_blocklist();
            if leads {
                self.run_dcma();
            }
        }
    }

    fn tend_flow(&mut self, id: LinkId) {
        let Some(link) = self.links.open_mut(id) else { return };
        link.outflow.set_lag(link.inflow.lag.get(self.cx.now));
        if link.outflow.on_tick(&mut self.cx) {
            self.events.push_back(Event::Deaf(id));
        }
        self.writable.note(link);
        if link.outflow.is_stalled(self.cx.now) {
            self.say_bye(id, ByeCode::STALLED, "No progress for 30 s");
        }
    }

    fn tend_link(&mut self, id: LinkId, phase: u64) {
        let now = self.cx.now;
        let Some(link) = self.links.get_mut(id) else { return };
        match link.phase {
            Phase::Closing { until } if now >= until => return self.drop_link(id, Outcome::Failed),
            Phase::Closing { .. } | Phase::Handshake(_) => return,
            Phase::Open => {}
        }
        let (is_leaf, silence) = (link.role == Role::Leaf, now - link.inflow.heard_at);
        if phase.is_multiple_of(TICKS_PER_MINUTE) {
            link.inflow.trim();
            link.advertised = self.shared.advertised_addr(link.opening.local);
        }
        if silence > SILENCE_LIMIT {
            return self.say_bye(id, ByeCode::SILENT, "No answer to pings");
        } else if silence.min(now - link.kept_alive) > KEEP_ALIVE {
            link.kept_alive = now;
            self.probe(id);
        }
        if is_leaf {
            self.tend_flow(id);
            if phase.is_multiple_of(TICKS_PER_MINUTE) {
                self.renew_proxy_route(id);
            }
        } else if phase.is_multiple_of(TICKS_PER_SECOND) {
            self.ask_for_hosts(id);
            self.tend_bonchi(id);
        }
    }

    fn apply_blocklist(&mut self) {
        let blocklist = self.shared.overlay.lock().reach.blocklist.clone();
        if !Arc::ptr_eq(&blocklist, &std::mem::replace(&mut self.blocklist, blocklist.clone())) {
            self.for_each_link(|node, id| {
                match node.links.get(id).filter(|link| blocklist.contains(link.opening.peer.ip())) {
                    Some(link) if link.is_open() => node.say_bye(id, ByeCode::HOSTILE, "Blocked"),
                    Some(_) => node.close(id, "blocked"),
                    None => {}
                }
            });
        }
    }
}
