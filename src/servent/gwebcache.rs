//! Asking a GWebCache for hosts, in version 2 of its protocol or else version 1.

use std::error::Error;
use std::io::Read;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use ureq::http::Uri;
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{DefaultConnector, NextTimeout};

use crate::overlay::may_dial;
use crate::wire::{USER_AGENT, VENDOR_CODE};

const TIMEOUT: Duration = Duration::from_secs(15);
const MAX_REDIRECTS: usize = 3;
const MAX_ANSWER: u64 = 64 * 1024;
/// One cache must not fill the list of known hosts.
const MAX_HOSTS: usize = 100;

type Failure = Box<dyn Error>;

/// Checks that `url` is one that [`ask`] can fetch.
pub fn check_url(url: &str) -> Result<Uri, &'static str> {
    match url.parse::<Uri>() {
        Ok(uri) if uri.scheme_str() == Some("http") => Ok(uri),
        Ok(uri) if uri.scheme_str() == Some("https") => Err("Filbert has no TLS: use an http:// URL"),
        _ => Err("expected a URL that starts with http://"),
    }
}

/// The hosts that the cache at `url` lists and may point us at. It is called only at an address that
/// `may_call` allows.
pub fn ask(url: &str, may_call: &dyn Fn(IpAddr) -> bool) -> Result<Vec<SocketAddr>, Failure> {
    let uri = check_url(url)?;
    let base = format!("http://{}{}?", uri.authority().ok_or("no host")?, uri.path());
    let own_query = uri.query().map(|query| format!("{query}&")).unwrap_or_default();
    let us = format!("client={}&version={}", VENDOR_CODE.escape_ascii(), env!("CARGO_PKG_VERSION"));
    let request = |query: &str| {
        let (answer, cache) = fetch(format!("{base}{own_query}{query}&{us}"), may_call)?;
        hosts_in(&answer, cache)
    };
    request("get=1&net=gnutella").or_else(|_: Failure| request("hostfile=1"))
}

/// Reads `H|ip:port|age` lines (version 2) and `ip:port` lines (version 1).
fn hosts_in(answer: &str, cache: IpAddr) -> Result<Vec<SocketAddr>, Failure> {
    let listed = answer.split(['\r', '\n']).filter_map(|line| {
        let fields = line.strip_prefix("H|").or_else(|| line.strip_prefix("h|")).unwrap_or(line);
        fields.split('|').next()?.trim().parse::<SocketAddr>().ok()
    });
    let hosts: Vec<_> = listed.filter(|host| may_dial(host.ip(), cache)).take(MAX_HOSTS).collect();
    if hosts.is_empty() {
        let start: String = answer.trim().chars().take(60).collect();
        return Err(format!("its answer has no host that we may dial: {start:?}").into());
    }
    Ok(hosts)
}

/// The text at `url`, and the address that served it. A redirect is an address learnt from the
/// network like any other, which is why they are followed here.
fn fetch(mut url: String, may_call: &dyn Fn(IpAddr) -> bool) -> Result<(String, IpAddr), Failure> {
    let mut referrer = None;
    for _ in 0..=MAX_REDIRECTS {
        let uri = check_url(&url)?;
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let mut outcome = Err(Failure::from(format!("we may not call {host}")));
        for addr in (host, uri.port_u16().unwrap_or(80)).to_socket_addrs()? {
            let allowed = may_call(addr.ip()) && referrer.is_none_or(|from| may_dial(addr.ip(), from));
            if allowed && outcome.is_err() {
                outcome = agent_for(addr).get(&uri).call().map(|got| (got, addr.ip())).map_err(Failure::from);
            }
        }
        let (response, server) = outcome?;
        let Some(location) =
            response.headers().get("location").filter(|_| response.status().is_redirection())
        else {
            let mut body = Vec::new();
            response.into_body().into_reader().take(MAX_ANSWER).read_to_end(&mut body)?;
            return Ok((String::from_utf8_lossy(&body).into_owned(), server));
        };
        url = redirected(&uri, location.to_str()?);
        referrer = Some(server);
    }
    Err("too many redirects".into())
}

/// A cache that has moved may name its new place without our query, which we then add again.
fn redirected(from: &Uri, location: &str) -> String {
    let origin = format!("http://{}", from.authority().map_or("", |authority| authority.as_str()));
    let folder = from.path().rsplit_once('/').map_or("", |(folder, _)| folder);
    let url = match location {
        _ if location.contains("://") => location.to_owned(),
        _ if location.starts_with("//") => format!("http:{location}"),
        _ if location.starts_with('/') => format!("{origin}{location}"),
        _ => format!("{origin}{folder}/{location}"),
    };
    if url.contains('?') { url } else { format!("{url}?{}", from.query().unwrap_or_default()) }
}

fn agent_for(addr: SocketAddr) -> ureq::Agent {
    let config = ureq::Agent::config_builder().proxy(None).max_redirects(0).user_agent(USER_AGENT);
    ureq::Agent::with_parts(
        config.timeout_global(Some(TIMEOUT)).build(),
        DefaultConnector::new(),
        Pinned(addr),
    )
}

/// Resolves every name to the address that was checked, which a second look-up might not.
#[derive(Debug)]
struct Pinned(SocketAddr);

impl Resolver for Pinned {
    fn resolve(
        &self,
        _: &Uri,
        _: &ureq::config::Config,
        _: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let mut addrs = self.empty();
        addrs.push(self.0);
        Ok(addrs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hosts(answer: &str, cache: &str) -> Vec<String> {
        let hosts = hosts_in(answer, cache.parse().unwrap()).unwrap_or_default();
        hosts.iter().map(SocketAddr::to_string).collect()
    }

    #[test]
    fn both_versions_are_read_and_other_lines_passed_over() {
        let two = "I|pong|Cache 1.0\r\nH|127.0.0.2:6346|12\nU|http://localhost/|5\rh|[::1]:7000\nH|junk|1\n";
        assert_eq!(hosts(two, "127.0.0.1"), ["127.0.0.2:6346", "[::1]:7000"]);
        assert_eq!(
            hosts("127.0.0.2:6346\r\n127.0.0.3:1 \r\n", "127.0.0.1"),
            ["127.0.0.2:6346", "127.0.0.3:1"]
        );
        let error = hosts_in("ERROR: too early\n", [127, 0, 0, 1].into()).unwrap_err();
        assert!(error.to_string().ends_with("\"ERROR: too early\""), "{error}");
    }

    #[test]
    fn a_public_cache_cannot_point_us_inwards_or_fill_our_list() {
        let answer = "127.0.0.1:22\n10.0.0.1:80\n169.254.0.1:80\n[::1]:22\n11.0.0.2:6346\n";
        assert_eq!(hosts(answer, "11.0.0.1"), ["11.0.0.2:6346"]);
        assert_eq!(hosts(&answer.repeat(1000), "11.0.0.1").len(), MAX_HOSTS);
    }

    #[test]
    fn a_cache_that_we_may_not_call_is_not_called() {
        let cache = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let error = ask(&format!("http://{}/", cache.local_addr().unwrap()), &|_| false).unwrap_err();
        assert_eq!(error.to_string(), "we may not call 127.0.0.1");
    }

    #[test]
    fn a_redirect_keeps_the_query() {
        let from = check_url("http://localhost:81/a/gwc?get=1").unwrap();
        for (location, url) in [
            ("http://localhost/b?get=1&x", "http://localhost/b?get=1&x"),
            ("//localhost/b", "http://localhost/b?get=1"),
            ("/b", "http://localhost:81/b?get=1"),
            ("b", "http://localhost:81/a/b?get=1"),
        ] {
            assert_eq!(redirected(&from, location), url);
        }
    }
}
