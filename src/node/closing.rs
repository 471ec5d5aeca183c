//! The ways in which a link ends.

use std::fmt::Display;
use std::time::Duration;

use super::batch::Envelope;
use super::link::Phase;
use super::{Event, Handled, Node};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::overlay::{Dial, Outcome};
use crate::wire::{Bye, ByeCode, Frame, Header, Kind};

/// How long a link's last words have to arrive. Closing at once would reset the connection if
/// input is unread, and the peer would never see them.
const LINGER: Duration = Duration::from_secs(1);

impl Node {
    /// The socket has closed or failed.
    pub fn handle_closed(&mut self, now: Tick, id: LinkId, why: impl Display) {
        self.cx.now = now;
        let Some(link) = self.links.get(id) else { return };
        let hung_up = matches!(&link.phase, Phase::Handshake(shake) if shake.is_unanswered())
            && !link.outflow.has_output();
        self.log_end(id, why);
        self.forget(id, if hung_up { Outcome::HungUp } else { Outcome::Failed });
    }

    /// Says Bye on every link. They are gone once [`Node::link_count`] is 0.
    pub fn shut_down(&mut self, now: Tick) {
        self.cx.now = now;
        self.timers.stopping = true;
        self.shed_handshakes(self.handshakes.len());
        self.for_each_link(|node, id| node.say_bye(id, ByeCode::SHUTDOWN, "Shutting down"));
    }

    /// Connections in any phase.
    pub fn link_count(&self) -> usize {
        self.links.len()
    }

    pub(super) fn on_bye(&mut self, from: LinkId, frame: Frame<'_>) -> Handled {
        let bye = Bye::parse(frame.payload())?;
        self.log_end(
            from,
            format_args!("it said Bye {} {:.80}", bye.code.0, String::from_utf8_lossy(bye.reason)),
        );
        self.note_parting(from, bye.code);
        self.drop_link(from, Outcome::Failed);
        Ok(())
    }

    /// Ends a link on any worker, for a reason that is no fault of the neighbour's.
    pub(super) fn dismiss(&mut self, link: LinkId, code: ByeCode) {
        self.post(link.worker(), Envelope::Dismiss { link, code });
    }

    pub(super) fn deliver_dismissal(&mut self, link: LinkId, code: ByeCode) {
        self.say_bye(
            link,
            code,
            if code == ByeCode::ALREADY_LINKED { "Already connected" } else { "Link not needed" },
        );
    }

    /// Ends an open link with a Bye. A servent that does not know Bye skips it like any unknown type.
    pub(super) fn say_bye(&mut self, id: LinkId, code: ByeCode, reason: &str) {
        if self.links.open_mut(id).is_none() {
            return;
        }
        self.log_end(id, format_args!("we said Bye {} {reason}", code.0));
        self.note_parting(id, code);
        let mut message = Vec::new();
        Header::new(self.new_guid(), Kind::BYE, 1)
            .write_with(&mut message, |out| Bye { code, reason: reason.as_bytes() }.write(out));
        self.retire(id, Outcome::Failed);
        let Some(link) = self.links.get_mut(id) else { return };
        match link.outflow.send_at_once(&mut self.cx, &message) {
            Ok(()) => self.writable.note(link),
            Err(_) => self.drop_link(id, Outcome::Failed),
        }
    }

    /// Closes at once.
    pub(super) fn close(&mut self, id: LinkId, why: impl Display) {
        self.log_end(id, why);
        self.drop_link(id, Outcome::Failed);
    }

    pub(super) fn drop_link(&mut self, id: LinkId, outcome: Outcome) {
        self.forget(id, outcome);
        self.events.push_back(Event::Close(id));
    }

    pub(super) fn forget(&mut self, id: LinkId, outcome: Outcome) {
        self.retire(id, outcome);
        self.links.remove(id);
    }

    /// Takes a link out of service, once, leaving what is in its ring to go out. `outcome` is how
    /// a call ended that never became a link.
    pub(super) fn retire(&mut self, id: LinkId, mut outcome: Outcome) {
        let now = self.cx.now;
        let Some(link) = self.links.get_mut(id).filter(|link| !matches!(link.phase, Phase::Closing { .. }))
        else {
            return;
        };
        let phase = std::mem::replace(&mut link.phase, Phase::Closing { until: now + LINGER });
        let (dial, lifetime) = (link.opening.dial, now - link.since);
        link.outflow.abandon(&mut self.cx);
        if matches!(phase, Phase::Open) {
            outcome = Outcome::Lasted(lifetime);
            self.leave_roster(id, lifetime);
            self.forget_table(id);
            self.searches.end_all_of(id);
            self.repair_after(id);
        } else {
            self.handshakes.retain(|&other| other != id);
        }
        self.end_dial(dial, outcome);
    }

    fn leave_roster(&mut self, id: LinkId, lifetime: Duration) {
        let mut overlay = self.shared.overlay.lock();
        overlay.roster.remove(id);
        if let Some(at) = self.peers.iter().position(|&peer| peer == id) {
            self.peers.swap_remove(at);
            self.ledger.close(id);
            overlay.dcma.iter_mut().for_each(|dcma| dcma.link_closed(lifetime));
            self.shared.note_bonchi_links(&overlay.roster);
        }
    }

    pub(super) fn end_dial(&self, dial: Option<Dial>, outcome: Outcome) {
        if let Some(dial) = dial {
            self.shared.overlay.lock().end_dial(self.cx.now, dial, outcome);
        }
    }

    fn log_end(&mut self, id: LinkId, why: impl Display) {
        let Some(link) = self.links.get(id) else { return };
        let peer = link.opening.peer;
        match link.phase {
            Phase::Open => self.log(format_args!("link to {peer} closed: {why}")),
            Phase::Handshake(_) => self.log(format_args!("no link to {peer}: {why}")),
            Phase::Closing { .. } => {}
        }
    }
}
