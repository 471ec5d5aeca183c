//! The admin port: a page for people, `/status` for scripts and `/metrics` for Prometheus.

mod metrics;
mod monitor;
pub mod report;
mod server;

use std::io;
use std::net::TcpListener;

pub(crate) use self::monitor::Monitor;
use self::report::Report;
use self::server::Page;
pub(crate) use self::server::Server;
use crate::base::text::printable_json;

/// Serves the pages, calling `report` for each request that needs one.
pub(crate) fn serve(
    listener: TcpListener,
    hosts: Vec<String>,
    mut report: impl FnMut() -> Report + Send + 'static,
) -> io::Result<Server> {
    Server::start(listener, hosts, move |path| {
        let (content_type, body) = match path {
            "/" => ("text/html; charset=utf-8", include_str!("page.html").to_owned()),
            "/status" => ("application/json", printable_json(&serde_json::to_string(&report()).ok()?) + "\n"),
            "/metrics" => (metrics::CONTENT_TYPE, metrics::render(report())),
            _ => return None,
        };
        Some(Page { content_type, body })
    })
}
