//! Who may ask what on the admin port, and which part answers.

use std::net::IpAddr;
use std::sync::Arc;

use super::failure::{Code, Failure};
use super::http::{Request, Response};
use super::{Control, Token, api, metrics};

/// One document, so that it needs no other request and works behind any path.
const PAGE: &str = concat!(
    include_str!("page/page.html"),
    "<style>\n",
    include_str!("page/style.css"),
    "</style>\n<script>\n\"use strict\";\n",
    include_str!("page/common.js"),
    include_str!("page/files.js"),
    include_str!("page/status.js"),
    "</script>\n</html>\n",
);

pub struct Site {
    /// Names that a request may call us by, beside `localhost` and our address.
    pub hosts: Vec<String>,
    pub token: Token,
    pub control: Arc<dyn Control>,
}

impl Site {
    /// Judges a request by its head. `local` is our end of its connection.
    pub fn admit(&self, request: &Request, local: IpAddr) -> Result<(), Failure> {
        if !request.headers("Host").all(|host| self.is_ours(host, local)) {
            return Err(Failure::new(
                Code::ForeignHost,
                "that host name is not ours: allow it with --admin-host",
            ));
        }
        if !request.is_for_api() {
            return Ok(());
        }
        if !is_same_origin(request) {
            return Err(Failure::new(
                Code::ForeignOrigin,
                "only the servent's own page may call the API from a browser",
            ));
        }
        let credentials = request.headers("Authorization").next().and_then(|value| value.split_once(' '));
        match credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer")) {
            Some((_, token)) if self.token.is(token.trim()) => Ok(()),
            Some(_) => Err(Failure::new(Code::Unauthorized, "that is not this servent's token")),
            None => Err(Failure::new(
                Code::Unauthorized,
                "send `Authorization: Bearer TOKEN`, with the token from api-token in the state folder",
            )),
        }
    }

    /// Answers a request that has been admitted. It may block.
    pub fn answer(&self, request: &Request) -> Response {
        if request.is_for_api() {
            return api::answer(&*self.control, request);
        }
        if !matches!(request.method.as_str(), "GET" | "HEAD") {
            let failure = Failure::new(Code::MethodNotAllowed, "these pages are read-only");
            return failure.as_text().with_header("Allow", "GET, HEAD");
        }
        match request.path.as_str() {
            "/" => Response::new(200, "text/html; charset=utf-8", PAGE.into()),
            "/status" => Response::json(200, &self.control.report()),
            "/metrics" => Response::new(200, metrics::CONTENT_TYPE, metrics::render(self.control.report())),
            _ => Failure::new(Code::NoRoute, "there are /, /status, /metrics and /api/v1/").as_text(),
        }
    }

    /// A web page can point a name of its own at loopback and read us through the operator's browser.
    /// That name then shows in `Host`. The port is free, since a tunnel may change it.
    fn is_ours(&self, host: &str, local: IpAddr) -> bool {
        let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
        let name = name.map_or(host, |(name, _)| name).trim_matches(['[', ']']);
        name.parse()
            .is_ok_and(|ip: IpAddr| ip.is_loopback() || ip.is_unspecified() || ip == local.to_canonical())
            || name.eq_ignore_ascii_case("localhost")
            || self.hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(name))
    }
}

/// JSON under `/api/`, and text elsewhere.
pub fn refusal(request: &Request, failure: &Failure) -> Response {
    if request.is_for_api() { failure.as_json() } else { failure.as_text() }
}

/// A browser says which page makes a request. Other programs send neither header.
fn is_same_origin(request: &Request) -> bool {
    let host = request.headers("Host").next().unwrap_or_default();
    let is_ours =
        |origin: &str| origin.split_once("://").is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(host));
    request.headers("Origin").all(is_ours)
        && request.headers("Sec-Fetch-Site").all(|site| matches!(site, "same-origin" | "none"))
}
