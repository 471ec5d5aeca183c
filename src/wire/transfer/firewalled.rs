//! A source that can't be called, and the push proxies through which it can be asked to call.

use std::fmt;
use std::net::SocketAddr;

use crate::wire::handshake::{Block, parse_endpoint};
use crate::wire::{Hit, MAX_PROXIES, ServentId, ggep};

/// It displays as an item of `X-Falt`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Firewalled {
    pub servent: ServentId,
    /// Its own address, where a datagram may get through.
    pub host: Option<SocketAddr>,
    /// At most [`MAX_PROXIES`].
    pub proxies: Vec<SocketAddr>,
}

impl Firewalled {
    /// Reads `ID[;fwt/1][;PORT:IP][;pptls=HEX][;IP:PORT]...`, as in `X-Falt` and `X-FW-Node-Info`.
    /// The reversed pair is the host itself.
    pub fn parse(item: &str) -> Option<Firewalled> {
        let mut fields = item.split(';').map(str::trim);
        let servent = fields.next()?.parse().ok()?;
        let reversed = |field: &str| {
            let (port, ip) = field.split_once(':')?;
            format!("{ip}:{port}").parse().ok()
        };
        let host = fields.clone().find_map(reversed);
        Some(Firewalled { servent, host, proxies: first_proxies(fields.filter_map(parse_endpoint)) })
    }

    /// The source of a hit, with the proxies in its GGEP `PUSH`.
    pub fn of_hit(hit: &Hit<'_>) -> Firewalled {
        let packed = ggep::find(hit.ggep, b"PUSH").and_then(|entry| entry.data().ok()).unwrap_or_default();
        let endpoint =
            |&[a, b, c, d, low, high]: &[u8; 6]| ([a, b, c, d], u16::from_le_bytes([low, high])).into();
        let proxies = first_proxies(packed.as_chunks().0.iter().map(endpoint));
        Firewalled { servent: hit.servent, host: Some(hit.addr), proxies }
    }

    /// What the sender of `headers` says of itself. `known` is its id, if we have that already.
    pub fn of_sender(headers: &Block, known: Option<ServentId>) -> Option<Firewalled> {
        let described = headers.get("X-FW-Node-Info").and_then(Firewalled::parse);
        let servent = known.or(described.as_ref().map(|described| described.servent));
        let servent = servent.or_else(|| headers.get("X-GUID")?.parse().ok())?;
        let (host, described) = described.map_or((None, Vec::new()), |it| (it.host, it.proxies));
        let listed = headers.endpoints("X-Push-Proxy").chain(headers.endpoints("X-Push-Proxies"));
        let proxies = first_proxies(described.into_iter().chain(listed));
        (!proxies.is_empty()).then_some(Firewalled { servent, host, proxies })
    }

    /// Reads gtk-gnutella's `push://ID[:IP:PORT]...[/PATH]`, and returns the path too.
    pub fn parse_url(url: &str) -> Option<(Firewalled, &str)> {
        let (_, rest) = url.split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case("push"))?;
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (id, mut list) = authority.split_once(':').unwrap_or((authority, ""));
        let mut proxies = Vec::new();
        while !list.is_empty() {
            // An IPv6 address has colons of its own, inside its brackets.
            let ip_end = if list.starts_with('[') { list.find(']')? + 1 } else { list.find(':')? };
            let after_ip = list[ip_end..].strip_prefix(':')?;
            let (port, more) = after_ip.split_once(':').unwrap_or((after_ip, ""));
            proxies.extend(parse_endpoint(&format!("{}:{port}", &list[..ip_end])));
            list = more;
        }
        Some((Firewalled { servent: id.parse().ok()?, host: None, proxies: first_proxies(proxies) }, path))
    }

    /// The `push://` URL of `path` at this source.
    pub fn url(&self, path: &str) -> String {
        let proxies: String = self.proxies.iter().map(|proxy| format!(":{proxy}")).collect();
        format!("push://{}{proxies}{path}", self.servent)
    }

    /// Puts `newer` proxies before those that we had.
    pub fn add_proxies(&mut self, newer: &[SocketAddr]) {
        self.proxies = first_proxies(newer.iter().chain(&self.proxies).copied());
    }

    /// Forgets the addresses that fail `keep`.
    pub fn retain(&mut self, keep: impl Fn(SocketAddr) -> bool) {
        self.host = self.host.filter(|&host| keep(host));
        self.proxies.retain(|&proxy| keep(proxy));
    }
}

impl fmt::Display for Firewalled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.servent)?;
        if let Some(SocketAddr::V4(host)) = self.host {
            write!(f, ";{}:{}", host.port(), host.ip())?;
        }
        self.proxies.iter().try_for_each(|proxy| write!(f, ";{proxy}"))
    }
}

fn first_proxies(listed: impl IntoIterator<Item = SocketAddr>) -> Vec<SocketAddr> {
    let mut proxies = Vec::new();
    for proxy in listed {
        if proxies.len() < MAX_PROXIES && proxy.port() != 0 && !proxies.contains(&proxy) {
            proxies.push(proxy);
        }
    }
    proxies
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "0a0d310247c23d8c9ba78a4788be8209";

    #[test]
    fn the_reversed_pair_is_the_host_and_the_others_are_proxies() {
        let item = format!("{ID};fwt/1;7000:192.0.2.1;pptls=8;192.0.2.2:6346; 192.0.2.2;[2001:db8::1]:1");
        let written = Firewalled::parse(&item).unwrap().to_string();
        assert_eq!(written, format!("{ID};7000:192.0.2.1;192.0.2.2:6346;[2001:db8::1]:1"));
        assert_eq!(Firewalled::parse("192.0.2.2:6346"), None);
    }

    #[test]
    fn a_push_url_reads_back_the_same() {
        for proxies in ["", ":192.0.2.2:6346", ":[2001:db8::1]:1:192.0.2.2:2"] {
            let url = format!("push://{ID}{proxies}/uri-res/N2R?urn:sha1:A");
            let (source, path) = Firewalled::parse_url(&url).unwrap();
            assert_eq!(source.url(path), url);
        }
        assert_eq!(Firewalled::parse_url("push://192.0.2.2:6346/"), None);
    }

    #[test]
    fn a_sender_names_its_proxies_in_several_ways() {
        for headers in [
            format!("X-FW-Node-Info: {ID};192.0.2.2:1"),
            format!("X-GUID: {ID}\r\nX-Push-Proxies: 192.0.2.2:1"),
            format!("X-FW-Node-Info: {ID}\r\nX-Push-Proxy: pptls=8, 192.0.2.2:1"),
        ] {
            let block = Block::parse(format!("HTTP/1.1 200 OK\r\n{headers}\r\n\r\n").as_bytes());
            assert_eq!(Firewalled::of_sender(&block, None).unwrap().to_string(), format!("{ID};192.0.2.2:1"));
        }
    }
}
