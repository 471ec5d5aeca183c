//! Magnet links.

use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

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
    /// URLs, from `xs` and `as`.
    pub sources: Vec<String>,
}

/// Why a text is no magnet link that we can use.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MagnetError {
    #[error("a magnet link starts with magnet:?")]
    NotMagnet,
    #[error("the link names no hash (xt=urn:sha1:...); if it has an & in it, put it in quotes")]
    NoHash,
    #[error("{0} is not a SHA-1 of 32 base32 or 40 hex digits")]
    BadHash(String),
    #[error("Gnutella finds files by urn:sha1 or urn:bitprint, and the link has only {0}")]
    OtherNetwork(String),
}

impl From<Sha1Urn> for Magnet {
    fn from(urn: Sha1Urn) -> Magnet {
        Magnet { urn, name: None, size: None, sources: Vec::new() }
    }
}

/// Takes links as they are pasted from mail and web pages, and a bare URN too.
impl FromStr for Magnet {
    type Err = MagnetError;

    fn from_str(text: &str) -> Result<Magnet, MagnetError> {
        let text =
            text.trim_matches(|c: char| c.is_whitespace() || "<>\"'".contains(c)).replace("&amp;", "&");
        if let Ok(urn) = text.parse::<Sha1Urn>() {
            return Ok(urn.into());
        }
        let (_, query) = (text.split_once(":?"))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("magnet"))
            .ok_or(MagnetError::NotMagnet)?;
        // Keys may be numbered, as in `xt.1`.
        let values = |wanted: &'static str| {
            query.split('&').filter_map(|pair| pair.split_once('=')).filter_map(move |(key, value)| {
                (key.split('.').next()?.eq_ignore_ascii_case(wanted) && !value.is_empty()).then_some(value)
            })
        };
        let topics: Vec<_> = values("xt").map(decode).collect();
        let urn = topics.iter().find_map(|topic| topic.trim().parse().ok()).ok_or_else(|| no_sha1(topics))?;
        // A URL that was not escaped as a whole keeps its own escapes.
        let url = |value: &str| if value.contains("://") { value.to_owned() } else { decode(value) };
        Ok(Magnet {
            urn,
            name: values("dn").next().map(|name| decode(&name.replace('+', " "))),
            size: values("xl").find_map(|size| size.parse().ok()),
            sources: values("xs").chain(values("as")).map(url).collect(),
        })
    }
}

fn decode(value: &str) -> String {
    percent_decode_str(value).decode_utf8_lossy().into_owned()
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

#[cfg(test)]
mod tests {
    use super::*;

    const BASE32: &str = "3I42H3S6NNFQ2MSVX7XZKYAYSCX5QBYJ";
    const HEX: &str = "da39a3ee5e6b4b0d3255bfef95601890afd80709";

    #[test]
    fn links_are_taken_as_people_paste_them() {
        for link in [
            format!("magnet:?xt=urn:sha1:{BASE32}&dn=a%20b%2B&xl=5"),
            format!(" \tMAGNET:?XL=5&DN=a+b%2b&XT=URN:SHA1:{}\r\n", BASE32.to_lowercase()),
            format!("<magnet:?dn=a+b%2B&amp;xt=urn%3Asha1%3A{HEX}&amp;xl=5>"),
            format!("magnet:?xt.1=urn:btih:{HEX}&xt.2=urn:bitprint:{BASE32}.{BASE32}AAAAAAA&&xl=5&dn=a b%2B"),
        ] {
            let magnet: Magnet = link.parse().unwrap();
            assert_eq!(
                magnet.to_string(),
                format!("magnet:?xt=urn:sha1:{BASE32}&dn=a%20b%2B&xl=5"),
                "{link}"
            );
        }
    }

    #[test]
    fn what_we_write_reads_back_the_same() {
        let mut magnet: Magnet = format!("urn:sha1:{HEX}").parse().unwrap();
        magnet.name = Some("Grüße & 100% +'\n.ogg".into());
        magnet.sources =
            vec![format!("http://[::1]:1/uri-res/N2R?{}", magnet.urn), "http://a/b%20c?d=e&f".into()];
        assert_eq!(magnet.to_string().parse(), Ok(magnet));
    }

    #[test]
    fn errors_name_the_cause() {
        let error = |link: &str| link.parse::<Magnet>().unwrap_err();
        assert_eq!(error("harbour dawn"), MagnetError::NotMagnet);
        assert_eq!(error("magnet:?dn=a"), MagnetError::NoHash);
        assert_eq!(error("magnet:?xt=urn:sha1:ABC"), MagnetError::BadHash("urn:sha1:ABC".into()));
        assert_eq!(error("magnet:?xt=urn:btih:1"), MagnetError::OtherNetwork("urn:btih:1".into()));
    }
}
