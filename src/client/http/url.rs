//! Where to send a request.

use std::fmt;
use std::io;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::Duration;

use data_encoding::BASE64;
use percent_encoding::percent_decode_str;

use super::Connection;
use crate::wire::handshake::{BlockWriter, parse_endpoint};
use crate::wire::{DEFAULT_PORT, Sha1Urn, USER_AGENT};

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);

/// An `http` or `https` URL, with nothing in it that could end a line of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    /// Always with a port.
    pub host: String,
    /// With the query, if there is one.
    pub path: String,
    tls: bool,
    /// `user:password` in base64. It is sent to `host` alone, and never displayed.
    credentials: Option<String>,
}

impl Url {
    /// The URL of `path`, which must be escaped already, at a servent.
    pub fn at(host: impl fmt::Display, path: String) -> Url {
        Url { host: host.to_string(), path, tls: false, credentials: None }
    }

    pub fn by_hash(host: impl fmt::Display, urn: Sha1Urn) -> Url {
        Url::at(host, format!("/uri-res/N2R?{urn}"))
    }

    pub fn parse(text: &str) -> Option<Url> {
        Url::from_parsed(&url::Url::parse(text).ok()?)
    }

    /// The front page of the servent at `host`, which may be written as a URL.
    pub fn of_servent(host: &str) -> Option<Url> {
        Url::parse(&format!("http://{}/", servent_host(host))).filter(|url| url.path == "/")
    }

    /// Where a reference such as a `Location` header leads from here (RFC 3986, section 5).
    pub fn join(&self, reference: &str) -> Option<Url> {
        let mut url = Url::from_parsed(&url::Url::parse(&self.to_string()).ok()?.join(reference).ok()?)?;
        if url.credentials.is_none() && url.has_origin_of(self) {
            url.credentials.clone_from(&self.credentials);
        }
        Some(url)
    }

    /// Whether one connection serves both.
    pub fn has_origin_of(&self, other: &Url) -> bool {
        self.host == other.host && self.tls == other.tls
    }

    fn from_parsed(url: &url::Url) -> Option<Url> {
        let tls = match url.scheme() {
            "http" => false,
            "https" => true,
            _ => return None,
        };
        let credentials = (!url.username().is_empty()).then(|| {
            let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            BASE64.encode(&percent_decode_str(&pair).collect::<Vec<_>>())
        });
        Some(Url {
            host: format!("{}:{}", url.host_str()?, url.port_or_known_default()?),
            path: url[url::Position::BeforePath..url::Position::AfterQuery].to_owned(),
            tls,
            credentials,
        })
    }

    /// Calls the host's addresses in turn, but only those that `may_call` allows.
    pub fn dial(&self, may_call: impl Fn(SocketAddr) -> bool) -> io::Result<Connection> {
        self.dial_within(CONNECT_TIMEOUT, may_call)
    }

    /// The same, with a `timeout` for each address.
    pub fn dial_within(
        &self,
        timeout: Duration,
        may_call: impl Fn(SocketAddr) -> bool,
    ) -> io::Result<Connection> {
        let mut failure = io::Error::other("it is at an address that we may not call");
        for addr in look_up(&self.host)?.filter(|&addr| may_call(addr)) {
            match TcpStream::connect_timeout(&addr, timeout) {
                Ok(stream) if self.tls => return Connection::with_tls(stream, self.host_name()),
                Ok(stream) => return Connection::new(stream),
                Err(error) => failure = explain(error),
            }
        }
        Err(failure)
    }

    pub fn get(&self) -> BlockWriter {
        // A signed URL covers the Host header as browsers write it, which is without a default port.
        let host = self.host.strip_suffix(if self.tls { ":443" } else { ":80" }).unwrap_or(&self.host);
        let mut request = BlockWriter::new(format_args!("GET {} HTTP/1.1", self.path));
        request.header("Host", host).header("User-Agent", USER_AGENT);
        if let Some(credentials) = &self.credentials {
            request.header("Authorization", format_args!("Basic {credentials}"));
        }
        request
    }

    fn host_name(&self) -> &str {
        self.host.rsplit_once(':').map_or("", |(name, _)| name.trim_matches(['[', ']']))
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", if self.tls { "https" } else { "http" }, self.host, self.path)
    }
}

/// `host` with Gnutella's port, unless it names another. A port alone is one of this machine.
pub fn servent_host(host: &str) -> String {
    let host = host.trim().trim_start_matches("http://").trim_end_matches('/');
    if let Ok(port) = host.trim_start_matches(':').parse::<u16>()
        && !host.starts_with("::")
    {
        return format!("127.0.0.1:{port}");
    }
    match parse_endpoint(host) {
        Some(addr) => addr.to_string(),
        None if host.contains(':') => host.to_owned(),
        None => format!("{host}:{DEFAULT_PORT}"),
    }
}

/// The addresses of `HOST:PORT`.
pub fn look_up(host: &str) -> io::Result<impl Iterator<Item = SocketAddr> + use<>> {
    host.to_socket_addrs().map_err(|error| {
        let text = error.to_string();
        let cause = text.trim_start_matches("failed to lookup address information: ");
        io::Error::new(error.kind(), format!("its name can't be looked up ({cause})"))
    })
}

fn explain(error: io::Error) -> io::Error {
    let cause = match error.kind() {
        io::ErrorKind::ConnectionRefused => "nothing is listening there",
        io::ErrorKind::TimedOut => "it does not answer, so it is down or behind a firewall",
        _ => return error,
    };
    io::Error::new(error.kind(), cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn head(url: &Url) -> String {
        String::from_utf8(url.get().finish()).unwrap()
    }

    #[test]
    fn references_are_resolved_as_rfc_3986_says() {
        let base = Url::parse("http://a/b/c/d?q").unwrap();
        for (reference, url) in [
            ("../f/a.bin", "http://a:80/b/f/a.bin"),
            ("g h.bin#part", "http://a:80/b/c/g%20h.bin"),
            ("?y", "http://a:80/b/c/d?y"),
            ("../../../g", "http://a:80/g"),
            ("//[::1]:81", "http://[::1]:81/"),
            ("HTTPS://Köln.example/ü", "https://xn--kln-sna.example:443/%C3%BC"),
        ] {
            assert_eq!(base.join(reference).unwrap().to_string(), url);
        }
        assert_eq!(base.join("file:///etc/passwd"), None);
    }

    #[test]
    fn a_servent_may_be_named_by_its_host_its_port_or_its_url() {
        let hosts = ["a", "::1", "7000", ":7000", "http://a:7000/"].map(servent_host);
        assert_eq!(hosts, ["a:6346", "[::1]:6346", "127.0.0.1:7000", "127.0.0.1:7000", "a:7000"]);
    }

    #[test]
    fn a_url_cannot_add_a_line_to_a_request() {
        let head = head(&Url::parse("HTTP://a/b c\r\nX: ü").unwrap());
        assert!(head.starts_with("GET /b%20cX:%20%C3%BC HTTP/1.1\r\nHost: a\r\nUser-Agent"), "{head}");
    }

    #[test]
    fn a_password_goes_to_its_own_host_alone() {
        let url = Url::parse("https://ann:s%40lt@a/b").unwrap();
        assert_eq!(url.to_string(), "https://a:443/b");
        let is_sent = |reference| head(&url.join(reference).unwrap()).contains("Basic YW5uOnNAbHQ=");
        assert_eq!(["c", "https://a/c", "//b/c", "http://a:443/c"].map(is_sent), [true, true, false, false]);
    }

    #[test]
    fn an_address_that_we_may_not_call_is_not_called() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = Url::at(listener.local_addr().unwrap(), "/".into());
        assert!(url.dial(|_| false).unwrap_err().to_string().contains("may not call"));
        listener.set_nonblocking(true).unwrap();
        assert!(listener.accept().is_err());
    }
}
