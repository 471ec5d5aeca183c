//! One link's traffic: what is read and sent when, and what is shed. See `docs/flow-control.md`.
//!
//! ```text
//! socket ─▶ Ingress ─▶ (the node routes) ─▶ RunLog ──────────────┬─▶ deflate ─▶ ring ─▶ socket
//!                               │             │ the link has     │
//!                               │             ▼ fallen behind    │ as the window allows
//!                               └─ replies ─▶ FairQueue ─────────┘
//! ```
//!
//! The [`RunLog`] is the worker's. All that follows it is one link's [`Egress`].

mod backlog;
mod budget;
mod cells;
mod context;
mod counters;
mod decoder;
mod deflate;
mod egress;
mod fair_queue;
mod inflate;
mod ingress;
mod lag;
mod meter;
mod output;
mod q_algorithm;
mod ring;
mod run_log;
mod sources;
mod status;
mod window;

pub use budget::{Budget, LinkSize};
pub use cells::Store;
pub use context::Context;
pub use counters::{Counters, DropReason, Losses, Traffic, TrafficKind};
pub use decoder::{Decoder, Receiver, StreamError};
pub use egress::{Egress, Overflow, Pace};
pub use fair_queue::FairQueue;
pub use inflate::{InflateError, Inflater};
pub use ingress::{Ingress, Work};
pub use meter::STALL_LIMIT;
pub use ring::{Parts, Ring};
pub use run_log::{MAX_RUN, RunLog, Span};
pub use status::FlowStatus;
pub use window::WindowMode;
