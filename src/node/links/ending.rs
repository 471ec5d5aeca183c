//! The ways in which a link ends.

use std::fmt::Display;
use std::time::Duration;

use super::{Handled, Links};
use crate::base::link_id::LinkId;
use crate::node::journal::Event;
use crate::node::link::Phase;
use crate::overlay::{Dial, Outcome};
use crate::wire::{Bye, ByeCode, Frame, Header, Kind};

/// How long a link's last words have to arrive. Closing at once would reset the connection if
/// input is unread, and the peer would never see them.
const LINGER: Duration = Duration::from_secs(1);

/// A link that has gone out of service. It can still be looked at until the next is polled.
#[derive(Clone, Copy, Debug)]
pub(in crate::node) struct Ended {
    pub link: LinkId,
    /// False if it ended in its handshake.
    pub was_open: bool,
    pub dial: Option<Dial>,
    pub outcome: Outcome,
    /// The Bye that either side said.
    pub bye: Option<ByeCode>,
}

impl Links {
    /// The socket has closed or failed.
    pub fn on_closed(&mut self, id: LinkId, why: impl Display) {
        let Some(link) = self.get(id) else { return };
        let unanswered = matches!(&link.phase, Phase::Handshake(shake) if shake.is_unanswered());
        let outcome = if unanswered && !link.egress.has_output() { Outcome::HungUp } else { Outcome::Failed };
        self.log_end(id, why);
        self.forget(id, outcome);
    }

    pub fn on_bye(&mut self, from: LinkId, frame: Frame<'_>) -> Handled {
        let Bye { code, reason } = Bye::parse(frame.payload())?;
        self.log_end(from, format_args!("it said Bye {} {:.80}", code.0, String::from_utf8_lossy(reason)));
        self.retire(from, Outcome::Failed, Some(code));
        self.hang_up(from, Outcome::Failed);
        Ok(())
    }

    /// Ends an open link with a Bye. A servent that does not know Bye skips it like any unknown type.
    pub fn say_bye(&mut self, id: LinkId, code: ByeCode, reason: &str) {
        if self.open_mut(id).is_none() {
            return;
        }
        self.log_end(id, format_args!("we said Bye {} {reason}", code.0));
        self.retire(id, Outcome::Failed, Some(code));
        let header = Header::new(self.new_guid(), Kind::BYE, 1);
        let bye = |out: &mut Vec<u8>| Bye { code, reason: reason.as_bytes() }.write(out);
        self.compose(header, bye, |links, bye| {
            let Some(link) = links.slots.get_mut(id) else { return };
            match link.egress.send_unwindowed(bye) {
                Ok(()) => links.agenda.note(links.cx.now, link),
                Err(_) => links.hang_up(id, Outcome::Failed),
            }
        });
    }

    /// Ends a handshake with these bytes.
    pub fn say_last(&mut self, id: LinkId, bytes: &[u8], outcome: Outcome) {
        self.send_handshake(id, bytes);
        self.retire(id, outcome, None);
    }

    /// Closes at once, and logs why.
    pub fn close(&mut self, id: LinkId, why: impl Display) {
        self.log_end(id, why);
        self.hang_up(id, Outcome::Failed);
    }

    /// Has the driver close the socket.
    pub fn hang_up(&mut self, id: LinkId, outcome: Outcome) {
        self.forget(id, outcome);
        self.journal.emit(Event::Close(id));
    }

    /// Lets go of a link whose socket is the driver's affair.
    pub fn forget(&mut self, id: LinkId, outcome: Outcome) {
        self.retire(id, outcome, None);
        self.gone.push(id);
    }

    /// Takes a link out of service, once, leaving what is in its ring to go out. `outcome` is how
    /// a call ended that never became a link.
    fn retire(&mut self, id: LinkId, outcome: Outcome, bye: Option<ByeCode>) {
        let now = self.now();
        let Some(link) = self.slots.get_mut(id).filter(|link| !matches!(link.phase, Phase::Closing { .. }))
        else {
            return;
        };
        let was_open = link.is_open();
        let outcome = if was_open { Outcome::Lasted(now - link.since) } else { outcome };
        link.phase = Phase::Closing { until: now + LINGER };
        link.egress.abandon(&mut self.cx);
        self.ended.push_back(Ended { link: id, was_open, dial: link.opening.dial, outcome, bye });
        if let Some(at) = self.peers.iter().position(|&peer| peer == id) {
            self.peers.swap_remove(at);
            self.ledger.close(id);
            self.shared.set_has_peers(self.worker, !self.peers.is_empty());
        }
    }

    /// The next link that has ended. After the last, those whose sockets are gone are forgotten.
    #[inline]
    pub fn poll_ended(&mut self) -> Option<Ended> {
        let ended = self.ended.pop_front();
        if ended.is_none() && !self.gone.is_empty() {
            self.gone.drain(..).for_each(|id| self.slots.remove(id));
        }
        ended
    }

    fn log_end(&mut self, id: LinkId, why: impl Display) {
        let Some(link) = self.slots.get(id) else { return };
        let (now, peer) = (self.now(), link.opening.peer);
        match link.phase {
            Phase::Open => self.journal.log(now, format_args!("link to {peer} closed: {why}")),
            Phase::Handshake(_) => self.journal.log(now, format_args!("no link to {peer}: {why}")),
            Phase::Closing { .. } => {}
        }
    }
}
