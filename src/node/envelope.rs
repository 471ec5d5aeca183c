//! What one worker tells another, and how that is packed into a batch.

mod errand;

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use bytes::{Buf, BufMut};

pub(super) use self::errand::{Errand, Task};
use crate::base::link_id::LinkId;
use crate::route::bonchi::{QueryCopy, Reset};
use crate::wire::bonchi::{NodeId, PathStack};
use crate::wire::{ByeCode, Frame, Frames, Guid};

/// Requests and replies travel apart, so that a flood can't crowd replies out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Replies,
    Requests,
}

impl Lane {
    /// In the order in which to take them.
    pub const ALL: [Lane; 2] = [Lane::Replies, Lane::Requests];
}

/// A run of queries for peers, as they will leave.
#[derive(Clone, Copy, Debug)]
pub(super) struct PostedRun<'a> {
    pub source: LinkId,
    pub plain: &'a [u8],
    /// The same with path stacks, or nothing.
    pub stacked: &'a [u8],
}

/// Queries for one worker's leaves, as they will leave.
#[derive(Clone, Copy, Debug)]
pub(super) struct Parcel<'a> {
    pub source: LinkId,
    pub queries: &'a [u8],
    /// The leaves that each matches.
    pub addresses: &'a [u8],
}

#[derive(Clone, Debug)]
pub(super) enum Envelope<'a> {
    Run(PostedRun<'a>),
    Parcel(Parcel<'a>),
    /// For every neighbour that does not cache pongs, as it leaves.
    Ping {
        source: LinkId,
        ping: Frame<'a>,
    },
    /// A query or a walker for one link, as it leaves.
    Request {
        to: LinkId,
        source: LinkId,
        /// The step of a dynamic query that sends it.
        step: Option<NodeId>,
        request: Frame<'a>,
    },
    /// A hit, pong or push for one link, as it came.
    Reply {
        to: LinkId,
        source: LinkId,
        reply: Frame<'a>,
    },
    /// A query's better copy, for the BONCHI links.
    BetterCopy {
        guid: Guid,
        better: QueryCopy,
        worse: QueryCopy,
        payload: &'a [u8],
    },
    /// A BONCHI stop message for one link.
    Stop {
        to: LinkId,
        redundant: PathStack,
        kept: PathStack,
    },
    Reset {
        source: LinkId,
        reset: Reset,
    },
    Dismiss {
        link: LinkId,
        code: ByeCode,
    },
    Errand(Errand<'a>),
}

/// The fields of an envelope, in the machine's own byte order.
struct Fields<'a>(&'a mut Vec<u8>);

impl Fields<'_> {
    fn byte(&mut self, byte: u8) -> &mut Self {
        self.0.push(byte);
        self
    }

    fn link(&mut self, link: LinkId) -> &mut Self {
        self.0.put_u64_ne(link.to_bits());
        self
    }

    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.put_u32_ne(bytes.len() as u32);
        self.0.extend_from_slice(bytes);
        self
    }

    fn node(&mut self, node: Option<NodeId>) -> &mut Self {
        self.byte(node.is_some().into()).0.put_u32_ne(node.unwrap_or_default().0);
        self
    }

    fn addr(&mut self, addr: SocketAddr) -> &mut Self {
        self.0.put_u128_ne(match addr.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
            IpAddr::V6(ip) => ip.to_bits(),
        });
        self.0.put_u16_ne(addr.port());
        self
    }

    fn path(&mut self, path: &PathStack) -> &mut Self {
        self.0.put_u32_ne(4 * path.len() as u32 + 1);
        path.write(self.0);
        self
    }

    fn copy(&mut self, copy: &QueryCopy) -> &mut Self {
        self.link(copy.from).byte(copy.ttl).byte(copy.hops).path(&copy.path)
    }
}

/// What is left of a batch. It comes from our own code, so a short one panics.
pub(super) struct Envelopes<'a>(pub &'a [u8]);

impl<'a> Iterator for Envelopes<'a> {
    type Item = Envelope<'a>;

    fn next(&mut self) -> Option<Envelope<'a>> {
        (!self.0.is_empty()).then(|| Envelope::read(self))
    }
}

impl<'a> Envelopes<'a> {
    fn byte(&mut self) -> u8 {
        self.0.get_u8()
    }

    fn link(&mut self) -> LinkId {
        LinkId::from_bits(self.0.get_u64_ne())
    }

    fn bytes(&mut self) -> &'a [u8] {
        let len = self.0.get_u32_ne() as usize;
        self.0.split_off(..len).expect("a whole envelope")
    }

    fn addr(&mut self) -> SocketAddr {
        SocketAddr::new(Ipv6Addr::from_bits(self.0.get_u128_ne()).to_canonical(), self.0.get_u16_ne())
    }

    fn frame(&mut self) -> Frame<'a> {
        Frame::whole(self.bytes())
    }

    fn node(&mut self) -> Option<NodeId> {
        let (is_some, node) = (self.byte() != 0, NodeId(self.0.get_u32_ne()));
        is_some.then_some(node)
    }

    /// An empty stack does not parse, and is the default.
    fn path(&mut self) -> PathStack {
        PathStack::split_off(self.bytes()).map(|(_, path)| path).unwrap_or_default()
    }

    fn copy(&mut self) -> QueryCopy {
        QueryCopy { from: self.link(), ttl: self.byte(), hops: self.byte(), path: self.path() }
    }
}

impl<'a> Envelope<'a> {
    /// How many messages are lost with it.
    pub fn messages(&self) -> usize {
        match *self {
            Self::Run(PostedRun { plain: queries, .. }) | Self::Parcel(Parcel { queries, .. }) => {
                Frames(queries).count()
            }
            _ => 1,
        }
    }

    pub fn lane(&self) -> Lane {
        match self {
            Self::Run(_)
            | Self::Parcel(_)
            | Self::Ping { .. }
            | Self::Request { .. }
            | Self::BetterCopy { .. } => Lane::Requests,
            Self::Reply { .. }
            | Self::Stop { .. }
            | Self::Reset { .. }
            | Self::Dismiss { .. }
            | Self::Errand(_) => Lane::Replies,
        }
    }

    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        let mut out = Fields(out);
        match self {
            Self::Run(run) => out.byte(0).link(run.source).bytes(run.plain).bytes(run.stacked),
            Self::Parcel(parcel) => {
                out.byte(9).link(parcel.source).bytes(parcel.queries).bytes(parcel.addresses)
            }
            Self::Ping { source, ping } => out.byte(1).link(*source).bytes(ping.bytes()),
            Self::Request { to, source, step, request } => {
                out.byte(2).link(*to).link(*source).node(*step).bytes(request.bytes())
            }
            Self::Reply { to, source, reply } => out.byte(3).link(*to).link(*source).bytes(reply.bytes()),
            Self::BetterCopy { guid, better, worse, payload } => {
                out.byte(4).bytes(&guid.0).copy(better).copy(worse).bytes(payload)
            }
            Self::Stop { to, redundant, kept } => out.byte(5).link(*to).path(redundant).path(kept),
            Self::Reset { source, reset } => out.byte(6).link(*source).byte(reset.radius).node(reset.lost),
            Self::Errand(Errand { task, link, peer, messages }) => {
                out.byte(8).byte(*task as u8).link(*link).addr(*peer).bytes(messages)
            }
            Self::Dismiss { link, code } => out.byte(7).link(*link).bytes(&code.0.to_ne_bytes()),
        };
    }

    #[inline]
    fn read(batch: &mut Envelopes<'a>) -> Envelope<'a> {
        match batch.byte() {
            0 => Self::Run(PostedRun { source: batch.link(), plain: batch.bytes(), stacked: batch.bytes() }),
            1 => Self::Ping { source: batch.link(), ping: batch.frame() },
            2 => Self::Request {
                to: batch.link(),
                source: batch.link(),
                step: batch.node(),
                request: batch.frame(),
            },
            3 => Self::Reply { to: batch.link(), source: batch.link(), reply: batch.frame() },
            4 => Self::BetterCopy {
                guid: Guid(batch.bytes().try_into().expect("a GUID")),
                better: batch.copy(),
                worse: batch.copy(),
                payload: batch.bytes(),
            },
            5 => Self::Stop { to: batch.link(), redundant: batch.path(), kept: batch.path() },
            6 => Self::Reset {
                source: batch.link(),
                reset: Reset { radius: batch.byte(), lost: batch.node() },
            },
            7 => Self::Dismiss { link: batch.link(), code: ByeCode(batch.bytes().get_u16_ne()) },
            8 => Self::Errand(Errand {
                task: Task::ALL[usize::from(batch.byte())],
                link: batch.link(),
                peer: batch.addr(),
                messages: batch.bytes(),
            }),
            9 => Self::Parcel(Parcel {
                source: batch.link(),
                queries: batch.bytes(),
                addresses: batch.bytes(),
            }),
            tag => unreachable!("no envelope has the tag {tag}"),
        }
    }
}
