//! The account of every message: received, sent, or dropped for a reason.

use std::ops::AddAssign;

use crate::wire::{Kind, Malformed};

/// Declares an enum whose variants index an array of counters and have names for metrics.
macro_rules! labels {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $label:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$variant_doc])* $variant,)* }

        impl $name {
            pub const ALL: &[$name] = &[$($name::$variant,)*];

            pub fn label(self) -> &'static str {
                match self { $($name::$variant => $label,)* }
            }
        }
    };
}

labels! {
    /// Why a message, or one copy of it, went no further.
    DropReason {
        Duplicate = "duplicate",
        TtlExpired = "ttl_expired",
        /// A reply to a request that we don't remember.
        NoRoute = "no_route",
        /// Its link had closed.
        LinkGone = "link_gone",
        Malformed = "malformed",
        /// A query over 1 KiB.
        Oversized = "oversized",
        UnknownType = "unknown_type",
        /// A message that this link's role or handshake does not allow.
        Unexpected = "unexpected",
        RateLimited = "rate_limited",
        /// Its link could not carry the replies.
        QAlgorithm = "q_algorithm",
        /// Its link sends faster than the worker can relay.
        Overload = "overload",
        QueueFull = "queue_full",
        /// It waited too long.
        Stale = "stale",
        InboxFull = "inbox_full",
        /// It names an address on the blocklist, or one that we may not dial.
        Blocked = "blocked",
    }
}

labels! {
    /// The types by which messages are counted.
    TrafficKind {
        Ping = "ping",
        Pong = "pong",
        Query = "query",
        Hit = "hit",
        Push = "push",
        Bye = "bye",
        Qrp = "qrp",
        Vendor = "vendor",
        Unknown = "unknown",
    }
}

impl From<Malformed> for DropReason {
    fn from(_: Malformed) -> DropReason {
        DropReason::Malformed
    }
}

impl From<Kind> for TrafficKind {
    #[inline]
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::QUERY => TrafficKind::Query,
            Kind::HIT => TrafficKind::Hit,
            Kind::PING => TrafficKind::Ping,
            Kind::PONG => TrafficKind::Pong,
            Kind::PUSH => TrafficKind::Push,
            Kind::BYE => TrafficKind::Bye,
            Kind::QRP => TrafficKind::Qrp,
            Kind::VENDOR | Kind::STANDARD_VENDOR => TrafficKind::Vendor,
            _ => TrafficKind::Unknown,
        }
    }
}

/// Messages, and their bytes before compression.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub messages: u64,
    pub bytes: u64,
}

impl Traffic {
    #[inline]
    pub fn of(messages: usize, bytes: usize) -> Traffic {
        Traffic { messages: messages as u64, bytes: bytes as u64 }
    }
}

impl AddAssign for Traffic {
    #[inline]
    fn add_assign(&mut self, more: Traffic) {
        self.messages += more.messages;
        self.bytes += more.bytes;
    }
}

/// Messages that a queue has dropped on its way: for their age, and because the log had no room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Losses {
    pub stale: u64,
    pub crowded_out: u64,
}

/// One worker's counters. They are plain numbers, copied out when someone asks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    received: [Traffic; TrafficKind::ALL.len()],
    sent: [Traffic; TrafficKind::ALL.len()],
    dropped: [u64; DropReason::ALL.len()],
}

impl Counters {
    pub fn received(&self, kind: TrafficKind) -> Traffic {
        self.received[kind as usize]
    }

    pub fn sent(&self, kind: TrafficKind) -> Traffic {
        self.sent[kind as usize]
    }

    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.dropped[reason as usize]
    }

    #[inline]
    pub fn count_received(&mut self, kind: Kind, traffic: Traffic) {
        self.received[TrafficKind::from(kind) as usize] += traffic;
    }

    #[inline]
    pub fn count_sent(&mut self, kind: Kind, traffic: Traffic) {
        self.sent[TrafficKind::from(kind) as usize] += traffic;
    }

    #[inline]
    pub fn count_dropped(&mut self, reason: DropReason, messages: usize) {
        self.dropped[reason as usize] += messages as u64;
    }
}

impl AddAssign<&Counters> for Counters {
    fn add_assign(&mut self, more: &Counters) {
        fn add<T: AddAssign + Copy>(sums: &mut [T], more: &[T]) {
            sums.iter_mut().zip(more).for_each(|(sum, &more)| *sum += more);
        }
        add(&mut self.received, &more.received);
        add(&mut self.sent, &more.sent);
        add(&mut self.dropped, &more.dropped);
    }
}
