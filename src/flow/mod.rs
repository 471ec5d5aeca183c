//! One link's traffic: what is sent when, and what is shed. See `docs/flow-control.md`.
//!
//! ```text
//!                  window open, nothing waiting
//! messages ──┬───────────────────────────────────┬──▶ deflate ──▶ Spool or Ring ──▶ socket
//!            ├──▶ Burst ──────▶ as pongs arrive ─┤
//!            │      ▼ if the link is slow        │
//!            └──▶ FairQueue ──▶ as pongs arrive ─┘
//! ```

mod budget;
mod burst;
mod context;
mod counters;
mod deflate;
mod fair_queue;
mod inflate;
mod lag;
mod lanes;
mod outflow;
mod parcels;
mod q_algorithm;
mod ring;
mod spool;
mod status;
mod window;

pub use budget::Budget;
pub use context::Context;
pub use counters::{Counters, DropReason, Traffic, TrafficKind};
pub use fair_queue::{Class, FairQueue};
pub use inflate::{InflateError, Inflater};
pub use lag::Lag;
pub use outflow::{Messages, Outflow, Overflow, STALL_LIMIT};
pub use ring::Ring;
pub use spool::{Parts, Shelf, Span, Spool};
pub use status::FlowStatus;
pub use window::WindowMode;
