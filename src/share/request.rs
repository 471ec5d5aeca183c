//! What an HTTP request asks for.
//!
//! Servents fold headers and leave spaces in paths, which a strict HTTP parser refuses, so the head
//! is read as a handshake block is.

use percent_encoding::percent_decode_str;

use crate::wire::handshake::Block;
use crate::wire::{Push, Sha1Urn};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Get,
    Head,
    Other,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Target {
    Urn(Sha1Urn),
    Tree(Sha1Urn),
    /// The name only guards against an index that has come to mean another file.
    Index(u32, String),
    Browse,
    PushProxy(Push),
    Malformed,
    Unknown,
}

#[derive(Debug)]
pub struct Request {
    pub method: Method,
    pub target: Target,
    pub keep_alive: bool,
    pub headers: Block,
}

impl Request {
    pub fn parse(head: &[u8]) -> Request {
        let headers = Block::parse(head);
        let text = String::from_utf8_lossy(head);
        let line = text.lines().next().unwrap_or_default();
        let (method, rest) = line.split_once(' ').unwrap_or_default();
        let method = match method {
            "GET" => Method::Get,
            "HEAD" => Method::Head,
            _ => Method::Other,
        };
        let (target, persistent) = match rest.rsplit_once(' ') {
            Some((path, version)) if version.starts_with("HTTP") => (
                Target::parse(path, &headers).unwrap_or(Target::Malformed),
                version == "HTTP/1.1" || headers.lists("Connection", "keep-alive"),
            ),
            _ => (Target::Malformed, false),
        };
        // We read no body, so after one the next request could not be found.
        let has_body = headers.get("Content-Length").is_some_and(|len| len != "0")
            || headers.get("Transfer-Encoding").is_some();
        let keep_alive = persistent && !has_body && !headers.lists("Connection", "close");
        Request { method, target, keep_alive, headers }
    }

    /// Whether `file` is the one meant, as far as `X-Gnutella-Content-URN` says.
    pub fn accepts(&self, file: Sha1Urn) -> bool {
        let mut urns = self.headers.items("X-Gnutella-Content-URN").filter_map(|urn| urn.parse().ok());
        urns.all(|urn: Sha1Urn| urn == file)
    }
}

impl Target {
    fn parse(target: &str, headers: &Block) -> Option<Target> {
        let target = match target.strip_prefix("http://") {
            Some(url) => url.find('/').map_or("/", |at| &url[at..]),
            None => target,
        };
        if let Some(rest) = target.strip_prefix("/get/") {
            let (index, name) = rest.split_once('/').unwrap_or((rest, ""));
            let name = percent_decode_str(name).decode_utf8_lossy().into_owned();
            return Some(index.parse().map_or(Target::Unknown, |index| Target::Index(index, name)));
        }
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        Some(match path {
            "/" => Target::Browse,
            "/uri-res/N2R" => Target::Urn(urn(query)?),
            "/uri-res/N2X" => Target::Tree(urn(query.split(';').next()?)?),
            "/gnutella/push-proxy" | "/gnet/push-proxy" => Target::PushProxy(push(query, headers)?),
            _ => Target::Unknown,
        })
    }
}

fn urn(query: &str) -> Option<Sha1Urn> {
    percent_decode_str(query).decode_utf8().ok()?.parse().ok()
}

fn push(query: &str, headers: &Block) -> Option<Push> {
    let parameter = |name: &str| {
        let mut pairs = query.split('&').filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    };
    Some(Push {
        servent: parameter("ServerId").or_else(|| parameter("guid"))?.parse().ok()?,
        index: parameter("file").map_or(Some(0), |index| index.parse().ok())?,
        addr: headers.endpoints("X-Node").next().filter(|addr| addr.port() != 0)?,
    })
}
