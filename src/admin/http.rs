//! Requests and responses on the admin port: one of each to a connection.

use serde::Serialize;

use super::failure::{Code, Failure};
use crate::base::text::printable_json;

const MAX_HEAD: usize = 16 * 1024;
pub const MAX_BODY: usize = 64 * 1024;
/// The page's own script and style may run, and may talk to nobody but us.
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
                      connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'";

/// It has no `Debug`, so that the token in it can't end up in a log.
pub struct Request {
    pub method: String,
    pub path: String,
    pub query: String,
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

pub struct Response {
    status: u16,
    content_type: &'static str,
    headers: String,
    body: String,
}

impl Request {
    /// Reads a head, and keeps what follows it as the start of the body. `None` while it is incomplete.
    pub fn parse(bytes: &[u8]) -> Result<Option<Request>, Failure> {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut head = httparse::Request::new(&mut headers);
        let len = match head.parse(bytes) {
            Ok(httparse::Status::Complete(len)) => len,
            Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD => return Ok(None),
            _ => return Err(Failure::new(Code::BadRequest, "that is not a request")),
        };
        let target = head.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let text =
            |header: &httparse::Header| (header.name.into(), String::from_utf8_lossy(header.value).into());
        Ok(Some(Request {
            method: head.method.unwrap_or_default().into(),
            path: path.into(),
            query: query.into(),
            headers: head.headers.iter().map(text).collect(),
            body: bytes[len..].to_vec(),
        }))
    }

    /// The value of every header with this name.
    pub fn headers(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self.headers.iter().filter(move |(other, _)| other.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.trim())
    }

    /// How long the head says that the body is.
    pub fn body_len(&self) -> Result<usize, Failure> {
        if self.headers("Transfer-Encoding").next().is_some() {
            return Err(Failure::new(Code::BadRequest, "send the body with a Content-Length, not in chunks"));
        }
        match self.headers("Content-Length").next().map_or(Ok(0), str::parse::<u64>) {
            Ok(len) if len <= MAX_BODY as u64 => Ok(len as usize),
            Ok(len) => Err(Failure::new(
                Code::TooLarge,
                format!("the body has {len} bytes, and the limit is {MAX_BODY}"),
            )),
            Err(_) => Err(Failure::new(Code::BadRequest, "Content-Length is not a number")),
        }
    }

    pub fn is_for_api(&self) -> bool {
        self.path == "/api" || self.path.starts_with("/api/")
    }
}

impl Response {
    pub fn new(status: u16, content_type: &'static str, body: String) -> Response {
        Response { status, content_type, headers: String::new(), body }
    }

    pub fn json(status: u16, value: &impl Serialize) -> Response {
        let json = serde_json::to_string(value).expect("what we show has text for keys and paths");
        Response::new(status, "application/json", printable_json(&json) + "\n")
    }

    pub fn with_header(mut self, name: &str, value: &str) -> Response {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }

    pub fn into_bytes(self, method: &str) -> Vec<u8> {
        let Response { status, content_type, headers, body } = self;
        let reason = ureq::http::StatusCode::from_u16(status).ok().and_then(|code| code.canonical_reason());
        let head = format!(
            "HTTP/1.1 {status} {}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
             Content-Security-Policy: {POLICY}\r\nX-Content-Type-Options: nosniff\r\n\
             Cache-Control: no-store\r\n{headers}Connection: close\r\n\r\n",
            reason.unwrap_or_default(),
            body.len()
        );
        (head + if method == "HEAD" { "" } else { &body }).into_bytes()
    }
}

impl Failure {
    pub(super) fn as_json(&self) -> Response {
        let response = Response::json(self.code.status(), &serde_json::json!({"error": self}));
        match self.code {
            Code::Unauthorized => response.with_header("WWW-Authenticate", "Bearer"),
            _ => response,
        }
    }

    pub(super) fn as_text(&self) -> Response {
        Response::new(self.code.status(), "text/plain", format!("{self}\n"))
    }
}
