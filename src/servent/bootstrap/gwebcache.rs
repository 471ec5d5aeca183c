//! Asking a GWebCache for hosts, in version 2 of its protocol or else version 1.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::answer::{Failure, MayCall, usable};
use crate::base::text;
use crate::client::http::{Response, Url};
use crate::overlay::may_dial;
use crate::wire::VENDOR_CODE;

const TIMEOUT: Duration = Duration::from_secs(15);
const MAX_REDIRECTS: usize = 3;
const MAX_ANSWER: u64 = 64 * 1024;
const QUOTED_CHARS: usize = 100;
/// How caches of version 1, which has no codes, say that we ask too often.
const TOO_SOON: [&str; 8] = ["soon", "early", "often", "too many", "later", "wait", "banned", "blocked"];
/// The wait for a cache that says so and names no time.
const WHEN_TOO_SOON: Duration = Duration::from_secs(3600);

pub fn ask(cache: &Url, may_call: MayCall<'_>) -> Result<Vec<SocketAddr>, Failure> {
    let us = format!("client={}&version={}", VENDOR_CODE.escape_ascii(), env!("CARGO_PKG_VERSION"));
    let page = fetch(cache, &format!("get=1&net=gnutella&{us}"), may_call)?;
    match page.hosts() {
        Err(_) if page.could_be_of_version_1() => {
            fetch(cache, &format!("hostfile=1&{us}"), may_call)?.hosts()
        }
        answer => answer,
    }
}

/// A redirect is an address learnt from the network like any other.
fn fetch(cache: &Url, query: &str, may_call: MayCall<'_>) -> Result<Page, Failure> {
    let mut url = with_query(cache.clone(), query);
    let mut referrer = None;
    for _ in 0..=MAX_REDIRECTS {
        let dialled =
            url.dial(|addr| may_call(addr) && referrer.is_none_or(|from| may_dial(addr.ip(), from)));
        let mut connection = dialled.map_err(|error| match referrer {
            None => Failure::Unreached(error),
            Some(_) => Failure::useless(format!("after its redirect to {}, {error}", url.host)),
        })?;
        connection.set_deadline(Some(Instant::now() + TIMEOUT)).map_err(Failure::Unreached)?;
        let mut request = url.get();
        request.header("Connection", "close");
        let response = connection.ask(request).map_err(Failure::useless)?;
        let server = connection.peer.ip();
        let Some(location) = response.location() else {
            let mut body = Vec::new();
            let read = connection.take(MAX_ANSWER).read_to_end(&mut body);
            // A refusal stands even if its text is cut short.
            if response.code == 200 {
                read.map_err(Failure::useless)?;
            }
            return Ok(Page { response, text: text::decode(&body), server });
        };
        let target =
            url.join(location).ok_or_else(|| Failure::useless("it redirects to no http or https URL"))?;
        url = with_query(target, query);
        referrer = Some(server);
    }
    Err(Failure::useless(format!("it redirects more than {MAX_REDIRECTS} times")))
}

/// The hosts in an answer of the cache at `server`, if it has any. For fuzzing, which has no socket.
pub fn hosts_in_answer(response: Response, body: &[u8], server: IpAddr) -> Option<Vec<SocketAddr>> {
    Page { response, text: text::decode(body), server }.hosts().ok()
}

/// A cache that has moved may name its new place with our query or without it.
fn with_query(mut url: Url, query: &str) -> Url {
    let request = query.split('&').next().unwrap_or_default();
    if !url.path.split(['?', '&']).any(|parameter| parameter == request) {
        url.path.push(if url.path.contains('?') { '&' } else { '?' });
        url.path += query;
    }
    url
}

/// What a cache answered.
struct Page {
    response: Response,
    text: String,
    server: IpAddr,
}

impl Page {
    /// Reads `H|ip:port|age` lines (version 2) and `ip:port` lines (version 1).
    fn hosts(&self) -> Result<Vec<SocketAddr>, Failure> {
        let listed = self.text.lines().filter_map(|line| {
            let fields = record(line, "H").unwrap_or(line);
            fields.split('|').next()?.trim().parse().ok()
        });
        let hosts = usable(listed, self.server);
        if self.response.code == 200 && !hosts.is_empty() {
            return Ok(hosts);
        }
        let reason = match (self.response.code, self.complaint()) {
            (200, Some(complaint)) => format!("it says {complaint:?}"),
            (200, None) => "its answer has no host that we may dial".into(),
            (_, Some(complaint)) => format!("{} and says {complaint:?}", self.response.refusal()),
            (_, None) => self.response.refusal().to_string(),
        };
        Err(Failure::Useless { reason, wait: self.wait() })
    }

    /// Its warning, or else its first line unless that is a record or HTML.
    fn complaint(&self) -> Option<String> {
        let mut notes = self.text.lines().filter_map(|line| record(line, "I"));
        let warning =
            notes.find(|note| ["WARNING", "ERROR"].iter().any(|kind| note.to_uppercase().contains(kind)));
        let first = self.text.trim().lines().next().filter(|line| !line.starts_with('<') && !is_record(line));
        Some(warning.or(first)?.chars().take(QUOTED_CHARS).collect())
    }

    fn wait(&self) -> Option<Duration> {
        let period = self.text.lines().find_map(|line| record(line, "I")?.strip_prefix("access|period|"));
        let period = period.and_then(|seconds| seconds.trim().parse().ok()).map(Duration::from_secs);
        let complaint = self.complaint().unwrap_or_default().to_lowercase();
        let is_too_soon = self.response.code == 429 || TOO_SOON.iter().any(|words| complaint.contains(words));
        self.response.retry_after().or(period.max(is_too_soon.then_some(WHEN_TOO_SOON)))
    }

    /// Such a cache answers a request of version 2 with its front page or an error.
    fn could_be_of_version_1(&self) -> bool {
        matches!(self.response.code, 200 | 400) && self.wait().is_none() && !self.text.lines().any(is_record)
    }
}

/// The fields of a line of version 2, if it is of this kind.
fn record<'a>(line: &'a str, kind: &str) -> Option<&'a str> {
    let (found, fields) = line.trim().split_once('|')?;
    found.eq_ignore_ascii_case(kind).then_some(fields)
}

fn is_record(line: &str) -> bool {
    ["H", "U", "I"].iter().any(|kind| record(line, kind).is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(status: &str, text: &str) -> Page {
        let response = Response::parse(format!("HTTP/1.1 {status}\r\n\r\n").as_bytes()).unwrap();
        Page { response, text: text::decode(text.as_bytes()), server: [127, 0, 0, 1].into() }
    }

    #[test]
    fn both_versions_are_read_and_other_lines_passed_over() {
        for text in [
            "I|pong|Cache 1.0\r\nH|127.0.0.2:6346|12\nU|http://localhost/|5\rh|[::1]:7000\nH|junk|1\n",
            "\u{FEFF}H|127.0.0.2:6346|12\n H|[::1]:7000",
            "\u{FEFF}127.0.0.2:6346\r\n[::1]:7000 \r\n",
        ] {
            let hosts = page("200 OK", text).hosts().unwrap();
            assert_eq!(hosts, ["127.0.0.2:6346", "[::1]:7000"].map(|host| host.parse().unwrap()));
        }
    }

    #[test]
    fn a_refusal_gives_its_reason_and_its_wait_and_is_not_asked_again_in_version_1() {
        for (status, text, reason, seconds) in [
            ("200 OK", "ERROR: Client returned too early", "too early", Some(3600)),
            ("200 OK", "I|pong|Cache\nI|WARNING|You came back too soon", "too soon", Some(3600)),
            ("200 OK", "I|update|WARNING|Too soon\nI|access|period|7200", "Too soon", Some(7200)),
            ("200 OK", "I|NO-URL-NO-HOSTS", "no host", None),
            ("503 Busy\r\nRetry-After: 90", "<html>", "it answered 503 Busy", Some(90)),
            ("429 Too Many Requests", "", "429", Some(3600)),
            ("404 Not Found", "127.0.0.2:6346", "404", None),
        ] {
            let page = page(status, text);
            let Err(Failure::Useless { reason: given, wait }) = page.hosts() else { panic!("{text}") };
            assert!(given.contains(reason) && !page.could_be_of_version_1(), "{given}");
            assert_eq!(wait, seconds.map(Duration::from_secs), "{text}");
        }
    }

    #[test]
    fn our_query_is_added_once() {
        for (path, asked) in [
            ("/b", "/b?get=1&c=2"),
            ("/b?get=1&c=2", "/b?get=1&c=2"),
            ("/b?target=1", "/b?target=1&get=1&c=2"),
        ] {
            assert_eq!(with_query(Url::parse(&format!("http://a{path}")).unwrap(), "get=1&c=2").path, asked);
        }
    }
}
