//! TLS between servents. Nobody checks a certificate, so it stops eavesdropping and nothing more.
//!
//! rustls does the [`Handshake`] and derives every key. The records after that are a [`Session`]'s,
//! through rustls's interface for kernels, because its own record layer allocates for each record and
//! keeps buffers for each connection that the memory budget would not see.

mod config;
mod handshake;
mod records;
mod session;
mod stream;
#[cfg(test)]
mod tests;

pub use config::any_certificate;
pub(super) use config::prepare;
pub use handshake::Handshake;
pub use session::{Scratch, Session, Written};
pub(super) use stream::Stream;

fn broken(why: impl std::fmt::Display) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, format!("TLS failed: {why}"))
}
