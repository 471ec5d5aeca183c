//! Magnet links.

mod pasted;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use self::pasted::Parameter;
use super::http::unescape;
use crate::wire::Sha1Urn;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

/// A file's hash, with hints of what it is called and where it is.
///
/// ```
/// let link = " magnet:?dn=Harbour+Dawn.ogg&xt=urn:sha1:zc5ssv3f7id5pvelesivhboqbb6wzk4y ";
/// let magnet: filbert::client::Magnet = link.parse()?;
/// assert_eq!(magnet.name.as_deref(), Some("Harbour Dawn.ogg"));
/// # Ok::<(), filbert::client::MagnetError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Magnet {
    pub urn: Sha1Urn,
    /// As the link has it, so not yet safe as a file name or for a terminal.
    pub name: Option<String>,
    pub size: Option<u64>,
    /// URLs, from `xs`, `as` and `ws`.
    pub sources: Vec<String>,
}

/// Why a text is no magnet link that we can use.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MagnetError {
    #[error("that is no magnet link (magnet:?xt=urn:sha1:...); `filbert search WORD` prints such links")]
    NotMagnet,
    #[error("the link names no hash (xt=urn:sha1:...); if it has an & in it, put it in quotes")]
    NoHash,
    #[error("{0} is not a SHA-1 of 32 base32 or 40 hex digits; was the link cut short?")]
    BadHash(String),
    #[error("Gnutella finds files by urn:sha1 or urn:bitprint, and the link has only {0}")]
    OtherNetwork(String),
}

impl From<Sha1Urn> for Magnet {
    fn from(urn: Sha1Urn) -> Magnet {
        Magnet { urn, name: None, size: None, sources: Vec::new() }
    }
}

/// Takes links as they are pasted from mail and web pages. A bare hash will do too, and so will a URL
/// that asks a servent for one.
impl FromStr for Magnet {
    type Err = MagnetError;

    fn from_str(text: &str) -> Result<Magnet, MagnetError> {
        let text = pasted::tidy(text);
        let Some(parameters) = pasted::parameters(&text) else { return not_a_link(pasted::unquoted(&text)) };
        let values = |key: &'static str| {
            let named = parameters.iter().filter(move |parameter| parameter.key == key);
            named.map(|Parameter { value, .. }| value.trim()).filter(|value| !value.is_empty())
        };
        let name = values("dn").next().map(name);
        let web_seeds = values("ws").map(|seed| web_seed(url(seed), name.as_deref()));
        let mut sources: Vec<_> = values("xs").chain(values("as")).map(url).chain(web_seeds).collect();
        let topics: Vec<_> = values("xt").map(|topic| word(&unescape(topic))).collect();
        let urn = topics.iter().chain(&sources).find_map(|text| urn_in(text));
        sources.retain(|source| source.parse::<Sha1Urn>().is_err());
        Ok(Magnet {
            urn: urn.ok_or_else(|| no_sha1(topics))?,
            name,
            size: values("xl").find_map(|size| word(size).parse().ok()),
            sources,
        })
    }
}

fn not_a_link(text: &str) -> Result<Magnet, MagnetError> {
    let hash = word(text);
    match urn_in(&hash).or_else(|| format!("urn:sha1:{text}").parse().ok()) {
        Some(urn) if text.contains("://") => Ok(Magnet { sources: vec![url(text)], ..urn.into() }),
        Some(urn) => Ok(urn.into()),
        None if pasted::find(text, "urn:") == Some(0) => Err(no_sha1(vec![hash])),
        None if text.starts_with("ed2k:") => Err(MagnetError::OtherNetwork("an eDonkey hash".into())),
        None => Err(MagnetError::NotMagnet),
    }
}

/// A value that has no spaces, less those that wrapping put in and the sentence's full stop.
fn word(value: &str) -> String {
    value.trim_end_matches(['.', ',', ';', ')', '\'']).split_whitespace().collect()
}

/// A URN, or the one at the end of a URL such as `http://HOST/uri-res/N2R?urn:sha1:HASH`.
fn urn_in(text: &str) -> Option<Sha1Urn> {
    unescape(text.rsplit('?').next()?).parse().ok()
}

fn name(value: &str) -> String {
    // A name whose spaces are written in another way means its plus signs, as in `C++ Primer`.
    let has_spaces = value.contains(' ') || value.contains("%20");
    let value = if has_spaces { value.to_owned() } else { value.replace('+', " ") };
    unescape(&html_escape::decode_html_entities(&value))
}

/// A source may be escaped as a whole, or not at all, or all but its `://` as gtk-gnutella does it.
fn url(value: &str) -> String {
    let has = |part| pasted::find(value, part).is_some();
    let has_escaped_query = has("%3furn") || (has("%3f") && (has("=") || has("%3d")));
    let is_escaped_twice = value.split("%25").skip(1).any(|rest| {
        rest.get(..2).is_some_and(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
    });
    let is_escaped = !has("://") || (!has("?") && (has_escaped_query || is_escaped_twice));
    let value = if has("/n2r") { word(value) } else { value.to_owned() };
    if is_escaped { unescape(&value) } else { value }
}

/// A web seed that ends in a slash is the folder that holds the file (BEP 19).
fn web_seed(url: String, name: Option<&str>) -> String {
    match name.filter(|_| url.ends_with('/')) {
        Some(name) => format!("{url}{}", utf8_percent_encode(name, ESCAPED)),
        None => url,
    }
}

fn no_sha1(topics: Vec<String>) -> MagnetError {
    let is_ours = |topic: &&String| {
        ["urn:sha1", "urn:bitprint"].iter().any(|kind| topic.to_lowercase().starts_with(kind))
    };
    match (topics.iter().find(is_ours), topics.first()) {
        (Some(topic), _) => MagnetError::BadHash(topic.clone()),
        (None, Some(topic)) => MagnetError::OtherNetwork(topic.clone()),
        (None, None) => MagnetError::NoHash,
    }
}

/// Only printable ASCII, with no space or quote, whatever the name.
impl fmt::Display for Magnet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "magnet:?xt={}", self.urn)?;
        if let Some(name) = &self.name {
            write!(f, "&dn={}", utf8_percent_encode(name, ESCAPED))?;
        }
        if let Some(size) = self.size {
            write!(f, "&xl={size}")?;
        }
        self.sources.iter().try_for_each(|url| write!(f, "&xs={}", utf8_percent_encode(url, ESCAPED)))
    }
}
