//! Which host caches there are to ask.

use std::fmt;
use std::net::SocketAddr;

use super::answer::{Failure, MayCall};
use super::{gwebcache, udp};
use crate::client::http::Url;
use crate::servent::Settings;
use crate::wire::DEFAULT_PORT;

/// The caches that gtk-gnutella 1.2.3, GnutellaBun and WireShare ship with, less those for G2.
const BUILT_IN: [&str; 16] = [
    "udp://useast.gnutella.dyslexicfish.net:3558",
    "udp://uswest.gnutella.dyslexicfish.net:3558",
    "udp://uk.gnutella.dyslexicfish.net:3558",
    "udp://au.gnutella.dyslexicfish.net:3558",
    "udp://1.uhc.gtk-gnutella.nl:19104",
    "udp://2.uhc.gtk-gnutella.nl:4876",
    "https://www.paper.gwc.dyslexicfish.net/",
    "http://www.rock.gwc.dyslexicfish.net/",
    "http://www.scissors.gwc.dyslexicfish.net/",
    "http://skulls.gwc.dyslexicfish.net/skulls.php",
    "http://bj.ddns.net/skulls/skulls.php",
    "http://bj.ddns.net/beacon/gwc.php",
    "http://gweb3.4octets.co.uk/gwc.php",
    "http://gweb4.4octets.co.uk/index.php",
    "http://p2p.findclan.net/skulls.php",
    "http://wireshare.sourceforge.net/gwc/gwc.php",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cache {
    /// Its URL, without a password.
    name: String,
    place: Place,
    origin: Origin,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Place {
    Web(Url),
    /// `HOST:PORT`.
    Udp(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Origin {
    Bootstrap,
    JoinList,
    BuiltIn,
}

/// Checks that `url` names a cache that we can ask.
pub fn check_url(url: &str) -> Result<(), &'static str> {
    Cache::parse(url, Origin::Bootstrap).map(drop)
}

/// The caches of `--bootstrap` in their order, and then those of `--join` in a random one.
pub fn caches(settings: &Settings) -> Result<Vec<Cache>, String> {
    let parse = |key: &str, url: &str, origin| {
        Cache::parse(url, origin).map_err(|fault| format!("{key} {url}: {fault}"))
    };
    let named = settings.bootstrap.iter().map(|url| parse("bootstrap", url, Origin::Bootstrap));
    let replacing = settings.join_caches.iter().map(|url| parse("join-cache", url, Origin::JoinList));
    let mut caches = named.collect::<Result<Vec<_>, _>>()?;
    let mut joining = replacing.collect::<Result<Vec<_>, _>>()?;
    if !settings.join {
        return Ok(caches);
    }
    if joining.is_empty() {
        if settings.listen.iter().all(|addr| addr.ip().to_canonical().is_loopback()) {
            return Err("a servent that listens on loopback alone can't join the public network: \
                        leave out --join, or --listen on 0.0.0.0"
                .into());
        }
        joining = BUILT_IN.iter().map(|url| parse("join", url, Origin::BuiltIn)).collect::<Result<_, _>>()?;
    }
    fastrand::shuffle(&mut joining);
    caches.extend(joining);
    Ok(caches)
}

impl Cache {
    fn parse(text: &str, origin: Origin) -> Result<Cache, &'static str> {
        const EXPECTED: &str = "expected an http://, https:// or udp:// URL; for a servent, use --peer";
        let mut url = url::Url::parse(text).map_err(|_| EXPECTED)?;
        let place = match (url.scheme(), url.host_str()) {
            ("udp", Some(host)) => Place::Udp(format!("{host}:{}", url.port().unwrap_or(DEFAULT_PORT))),
            _ => Place::Web(Url::parse(text).ok_or(EXPECTED)?),
        };
        url.set_password(None).map_err(|()| EXPECTED)?;
        Ok(Cache { name: url.into(), place, origin })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_udp(&self) -> bool {
        matches!(self.place, Place::Udp(_))
    }

    /// Whether the user asked for this very cache.
    pub fn is_named(&self) -> bool {
        self.origin == Origin::Bootstrap
    }

    /// The hosts that it lists and may point us at.
    pub fn ask(&self, may_call: MayCall<'_>) -> Result<Vec<SocketAddr>, Failure> {
        let may_call = |addr| self.may_be_at(addr) && may_call(addr);
        match &self.place {
            Place::Web(url) => gwebcache::ask(url, &may_call),
            Place::Udp(host) => udp::ask(host, &may_call),
        }
    }

    /// A built-in name may have changed hands, and must not lead into the user's own network.
    fn may_be_at(&self, addr: SocketAddr) -> bool {
        self.origin != Origin::BuiltIn || crate::overlay::is_public(addr.ip())
    }
}

impl fmt::Display for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// These tests only make lists. Nothing in them asks a cache or looks up a name.
#[cfg(test)]
mod tests {
    use super::*;

    fn names(change: impl FnOnce(&mut Settings)) -> Result<Vec<String>, String> {
        let mut settings = Settings::default();
        change(&mut settings);
        Ok(caches(&settings)?.iter().map(Cache::to_string).collect())
    }

    #[test]
    fn only_join_brings_in_a_list() {
        assert_eq!(names(|_| {}), Ok(vec![]));
        assert_eq!(names(|settings| settings.join_caches = vec!["udp://a:1".into()]), Ok(vec![]));
        let mut built_in = names(|settings| settings.join = true).unwrap();
        built_in.sort_by_key(|name| BUILT_IN.iter().position(|url| url == name));
        assert_eq!(built_in, BUILT_IN);
    }

    #[test]
    fn a_setting_replaces_the_list_and_named_caches_go_first() {
        let names = names(|settings| {
            settings.join = true;
            settings.join_caches = vec!["udp://[::1]:1".into()];
            settings.bootstrap = vec!["https://ann:secret@a/gwc".into()];
        });
        assert_eq!(names.unwrap(), ["https://ann@a/gwc", "udp://[::1]:1"]);
    }

    #[test]
    fn the_built_in_list_is_not_for_loopback_or_private_networks() {
        let refusal = names(|settings| {
            settings.join = true;
            settings.listen = vec!["127.0.0.1:0".parse().unwrap()];
        });
        assert!(refusal.unwrap_err().contains("loopback alone"));
        let cache = Cache::parse(BUILT_IN[0], Origin::BuiltIn).unwrap();
        let may_be_at = |addr: &str| cache.may_be_at(addr.parse().unwrap());
        assert_eq!(["127.0.0.1:1", "192.168.0.1:1", "203.0.113.1:1"].map(may_be_at), [false, false, true]);
    }
}
