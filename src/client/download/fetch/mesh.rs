//! The download mesh: telling a source of the others, and learning more from it.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};

use super::super::member::{Fault, Member, Status};
use super::super::plan::SourceId;
use super::super::source::Source;
use super::super::swarm::{State, Swarm};
use crate::client::http::Url;
use crate::client::uplink::Us;
use crate::overlay::may_dial;
use crate::wire::handshake::{Block, BlockWriter};
use crate::wire::transfer::Firewalled;

/// The most sources in one header, in either direction.
const PER_HEADER: usize = 10;
/// The most that one source can add, since each entry makes us call a stranger.
const PER_SOURCE: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Good,
    Bad,
}

/// Our exchange with one source.
#[derive(Debug, Default)]
pub struct Mesh {
    told: Vec<(SourceId, Verdict)>,
    knows_us: bool,
    takes_firewalled: bool,
    learnt: usize,
}

impl Mesh {
    /// Adds to a request for source `to`, which is at `peer`, what it has not yet been told. That
    /// includes `us`, if we offer a part of the file.
    pub fn tell(
        &mut self,
        state: &State,
        to: SourceId,
        peer: IpAddr,
        us: Option<&Us>,
        request: &mut BlockWriter,
    ) {
        // Our private network is none of a stranger's business.
        let may_know = |addr: SocketAddr| may_dial(addr.ip(), peer);
        let (mut good, mut bad, mut firewalled) = (Vec::new(), Vec::new(), Vec::new());
        let as_item = |mut source: Firewalled| {
            source.retain(may_know);
            (self.takes_firewalled && !source.proxies.is_empty()).then(|| source.to_string())
        };
        if let Some(us) = us.filter(|_| !self.knows_us) {
            match &us.firewalled {
                Some(source) => firewalled.extend(as_item(source.clone())),
                None => good.extend(may_know(us.addr).then(|| us.addr.to_string())),
            }
            self.knows_us = good.len() + firewalled.len() > 0;
        }
        for (id, member) in state.ids().filter(|&(id, _)| id != to) {
            let Some(verdict) = verdict(member, state).filter(|&verdict| !self.told.contains(&(id, verdict)))
            else {
                continue;
            };
            let (list, item) = match (verdict, member.source.mesh_address().filter(|&addr| may_know(addr))) {
                (Verdict::Good, Some(addr)) => (&mut good, addr.to_string()),
                (Verdict::Bad, Some(addr)) => (&mut bad, addr.to_string()),
                (Verdict::Good, None) => {
                    let Some(item) = member.source.mesh_proxies().cloned().and_then(as_item) else {
                        continue;
                    };
                    (&mut firewalled, item)
                }
                (Verdict::Bad, None) => continue,
            };
            if list.len() < PER_HEADER {
                list.push(item);
                self.told.push((id, verdict));
            }
        }
        request.header("X-Features", "fwalt/0.1");
        for (name, list) in [("X-Alt", good), ("X-Nalt", bad), ("X-Falt", firewalled)] {
            if !list.is_empty() {
                request.header(name, list.join(","));
            }
        }
    }

    /// Takes the sources in an answer from `peer`, other than `us`.
    pub fn learn(&mut self, swarm: &Swarm, headers: &Block, peer: IpAddr, us: Option<&Us>) {
        self.takes_firewalled |= headers.items("X-Features").any(|feature| feature.starts_with("fwalt/"));
        let may_call = |addr: SocketAddr| addr.port() != 0 && may_dial(addr.ip(), peer);
        let callable = headers
            .endpoints("X-Alt")
            .take(PER_HEADER)
            .filter(|&addr| may_call(addr) && us.is_none_or(|us| us.addr != addr));
        let callable = callable.map(|addr| Source::new(Url::by_hash(addr, swarm.urn), Some(peer)));
        let firewalled = headers.items("X-Falt").take(PER_HEADER).filter_map(|item| {
            let mut source =
                Firewalled::parse(item).filter(|it| us.is_none_or(|us| us.servent != it.servent))?;
            source.retain(may_call);
            (!source.proxies.is_empty()).then(|| Source::behind_firewall(source, swarm.urn, Some(peer)))
        });
        for source in callable.chain(firewalled) {
            if self.learnt < PER_SOURCE && swarm.add_from_mesh(source) {
                self.learnt += 1;
            }
        }
        // A stranger's complaint is no proof, so it costs a source only its place in the line.
        for addr in headers.endpoints("X-Nalt").take(PER_HEADER) {
            let members = &mut swarm.state.lock().members;
            let accused = members.iter_mut().filter(|member| member.source.mesh_address() == Some(addr));
            accused.for_each(|member| member.is_doubted = true);
        }
    }
}

/// A source that was busy or silent gets none: that may be so for us alone, or only for now.
fn verdict(member: &Member, state: &State) -> Option<Verdict> {
    match &member.status {
        Status::Running if state.votes.leader().is_some() => member.matches_tree.then_some(Verdict::Good),
        // Without a tree, nothing more can be known before the end.
        Status::Running => member.has_served.then_some(Verdict::Good),
        Status::Suspected => state.votes.is_corroborated().then_some(Verdict::Bad),
        Status::Failed(Fault::WrongBytes) => Some(Verdict::Bad),
        Status::Failed(Fault::Io(error)) => {
            matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::NotFound).then_some(Verdict::Bad)
        }
        _ => None,
    }
}
