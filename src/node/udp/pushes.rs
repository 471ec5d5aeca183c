//! What comes by UDP for a firewalled host: pushes for us, and pushes and HEAD pings for those whose
//! proxy we are.

use std::net::SocketAddr;
use std::sync::Arc;

use super::Datagram;
use super::heads;
use crate::base::bucket::{Allowance, Bucket};
use crate::base::link_id::LinkId;
use crate::base::rations::Rations;
use crate::base::tick::Tick;
use crate::flow::DropReason;
use crate::node::journal::Event;
use crate::node::links::{Handled, Links};
use crate::node::mail::Mail;
use crate::node::replies;
use crate::node::shared::Shared;
use crate::overlay::{Role, may_dial};
use crate::route::{Arrival, Pressure, Request};
use crate::wire::datagram::HeadPing;
use crate::wire::transfer::Firewalled;
use crate::wire::{Frame, Header, Hit, Kind, Push, ServentId};

/// Enough for a proxy to pass a push on.
pub(super) const TTL: u8 = 2;
/// The calls that datagrams may cause to one address.
const PER_TARGET: Allowance = Allowance { per_second: 4.0 / 30.0, burst: 4.0 };
/// The calls that they may have us place, and the messages that they may put on links.
const CALLS: Allowance = Allowance { per_second: 2.0, burst: 16.0 };
const PASSED_ON: Allowance = Allowance { per_second: 50.0, burst: 200.0 };
const HEAD_PINGS_PER_SOURCE: Allowance = Allowance { per_second: 1.0, burst: 10.0 };

#[derive(Debug)]
pub(super) struct Pushes {
    shared: Arc<Shared>,
    per_target: Rations,
    head_pings: Rations,
    calls: Bucket,
    passed_on: Bucket,
    /// Of all this on the route table.
    pressure: Pressure,
}

impl Pushes {
    pub fn new(shared: &Arc<Shared>) -> Pushes {
        let secret = shared.setup.secret("pushes");
        Pushes {
            shared: shared.clone(),
            per_target: Rations::new(secret, PER_TARGET),
            head_pings: Rations::new(secret, HEAD_PINGS_PER_SOURCE),
            calls: Bucket::default(),
            passed_on: Bucket::default(),
            pressure: Pressure::default(),
        }
    }

    pub fn on_push(&mut self, links: &mut Links, mail: &mut Mail, datagram: Datagram<'_>) -> Handled {
        let (now, push) = (links.now(), Push::parse(datagram.frame.payload())?);
        let is_ours = push.servent == self.shared.setup.servent_id;
        let to = if is_ours { LinkId::LOCAL } else { self.neighbour_called(now, push.servent)? };
        let overlay = self.shared.overlay.lock();
        // Its source may be forged, so the address must also be as public as our neighbours are.
        let is_callable = overlay.reach.allows_learnt(push.addr, datagram.from.ip())
            && (overlay.roster.all().next().is_none()
                || overlay.roster.all().any(|neighbour| may_dial(push.addr.ip(), neighbour.addr.ip())));
        drop(overlay);
        if !is_callable {
            return Err(DropReason::Blocked);
        }
        let guid = datagram.frame.header().guid;
        let (in_all, allowance) =
            if is_ours { (&mut self.calls, CALLS) } else { (&mut self.passed_on, PASSED_ON) };
        // One push comes by each of a host's proxies, and is paid for once.
        if self.shared.routes.source(now, guid, Kind::PUSH).is_some() {
            return Err(DropReason::Duplicate);
        } else if !self.per_target.try_spend(now, push.addr.ip(), 1.0)
            || !in_all.try_spend(now, allowance, 1.0)
        {
            return Err(DropReason::RateLimited);
        }
        let request = Request { guid, kind: Kind::PUSH, from: LinkId::DATAGRAMS, spent: false };
        self.shared.routes.arrive(now, request, &mut self.pressure);
        if is_ours {
            links.journal.emit(Event::Push(push));
        } else {
            // Written afresh, so that a stranger's bytes never reach a link in our name.
            pass_on(links, mail, to, Header::new(guid, Kind::PUSH, TTL), |out| push.write(out));
        }
        Ok(())
    }

    pub fn pass_on_head_ping(
        &mut self,
        links: &mut Links,
        mail: &mut Mail,
        Datagram { from, frame }: Datagram<'_>,
        ping: HeadPing,
    ) -> Handled {
        let (now, guid) = (links.now(), frame.header().guid);
        let to = self.neighbour_called(now, ping.target.ok_or(DropReason::NoRoute)?)?;
        let asker = LinkId::of_endpoint(from).ok_or(DropReason::Unexpected)?;
        if !self.head_pings.try_spend(now, from.ip(), 1.0) || !self.passed_on.try_spend(now, PASSED_ON, 1.0) {
            return Err(DropReason::RateLimited);
        }
        let request = Request { guid, kind: heads::ROUTES, from: asker, spent: false };
        if self.shared.routes.arrive(now, request, &mut self.pressure) != Arrival::First {
            return Err(DropReason::Duplicate);
        }
        pass_on(links, mail, to, Header::new(guid, Kind::VENDOR, TTL), |out| ping.write(out));
        Ok(())
    }

    /// The neighbour with this id: one whose proxy we are, or a leaf whose hit we have relayed.
    fn neighbour_called(&self, now: Tick, servent: ServentId) -> Result<LinkId, DropReason> {
        let answered = self.shared.routes.servent(now, servent);
        let roster = &self.shared.overlay.lock().roster;
        let is_leaf = |&link: &LinkId| roster.get(link).is_some_and(|it| it.role == Role::Leaf);
        roster.proxied(servent).or(answered.filter(is_leaf)).ok_or(DropReason::NoRoute)
    }

    /// Notes the way to a servent whose hit came in a datagram, unless a link leads there: a proxy
    /// that it names, or else the sender.
    pub fn learn_way(&mut self, now: Tick, sender: SocketAddr, hit: &Hit<'_>) {
        let known = self.shared.routes.servent(now, hit.servent);
        if known.is_some_and(|link| self.shared.overlay.lock().roster.get(link).is_some()) {
            return;
        }
        let proxies = Firewalled::of_hit(hit).proxies;
        let proxy = proxies.into_iter().find(|proxy| may_dial(proxy.ip(), sender.ip()));
        if let Some(way) = LinkId::of_endpoint(proxy.unwrap_or(sender)) {
            self.shared.routes.learn_servent(now, hit.servent, way, &mut self.pressure);
        }
    }
}

fn pass_on(
    links: &mut Links,
    mail: &mut Mail,
    to: LinkId,
    header: Header,
    payload: impl FnOnce(&mut Vec<u8>),
) {
    links.compose(header, payload, |_, message| {
        replies::route(mail, to, LinkId::DATAGRAMS, Frame::whole(message))
    });
}
