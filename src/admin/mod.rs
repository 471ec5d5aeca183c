//! The admin port: a page for people, `/status` for scripts, `/metrics` for Prometheus, and under
//! `/api/` the control API, for those who have the token.

mod access;
pub mod api;
mod control;
mod failure;
mod http;
mod metrics;
mod monitor;
pub mod report;
mod server;
mod site;
mod udp;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

pub use self::access::{Signpost, TOKEN_FILE, Token};
pub use self::control::{Control, Reloaded, SharedFile, Shares, Upload};
pub use self::failure::{Code, Failure};
pub use self::http::Request;
pub(crate) use self::monitor::Monitor;
pub(crate) use self::server::Server;

/// Serves the pages and the API. `hosts` are the names by which it may be called.
pub(crate) fn serve(
    listener: TcpListener,
    hosts: Vec<String>,
    token: Token,
    control: Arc<dyn Control>,
) -> io::Result<Server> {
    Server::start(listener, site::Site { hosts, token, control })
}
