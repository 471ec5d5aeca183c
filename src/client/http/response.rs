//! The head of a response, and the standard headers in it (RFC 9110).

use std::io;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use percent_encoding::percent_decode_str;

use super::invalid;
use crate::wire::handshake::Block;
use crate::wire::transfer::byte_range;

#[derive(Debug)]
pub struct Response {
    pub code: u16,
    /// The code and its reason.
    pub status: String,
    pub headers: Block,
    pub keep_alive: bool,
}

impl Response {
    pub fn parse(head: &[u8]) -> io::Result<Response> {
        let head = utf8_or_latin1(head);
        let (version, status) = head.lines().next().and_then(|line| line.split_once(' ')).unwrap_or_default();
        let code = status.get(..3).and_then(|code| code.parse().ok()).filter(|_| version.starts_with("HTTP"));
        let code = code.ok_or_else(|| invalid("its answer is not HTTP"))?;
        let headers = Block::parse(head.as_bytes());
        let keep_alive = !headers.lists("Connection", "close")
            && (version == "HTTP/1.1" || headers.lists("Connection", "keep-alive"));
        Ok(Response { code, status: status.chars().take(80).collect(), headers, keep_alive })
    }

    pub fn content_len(&self) -> Option<u64> {
        self.headers.get("Content-Length")?.parse().ok()
    }

    /// The range and the total in `bytes 0-99/1000`; either may be `*`.
    pub fn content_range(&self) -> (Option<Range<u64>>, Option<u64>) {
        let value = self.headers.get("Content-Range").unwrap_or_default();
        let value = value.trim_start_matches(|c: char| !c.is_ascii_digit() && c != '*');
        let (range, total) = value.split_once('/').unwrap_or_default();
        (byte_range(range), total.trim().parse().ok())
    }

    /// Where it redirects to.
    pub fn location(&self) -> Option<&str> {
        self.headers.get("Location").filter(|_| self.code / 100 == 3)
    }

    /// A date counts from the server's own `Date`, since its clock and ours may differ.
    pub fn retry_after(&self) -> Option<Duration> {
        let value = self.headers.get("Retry-After")?;
        let until_date = || {
            let sent = self.headers.get("Date").and_then(|date| httpdate::parse_http_date(date).ok());
            let due = httpdate::parse_http_date(value).ok()?;
            Some(due.duration_since(sent.unwrap_or_else(SystemTime::now)).unwrap_or_default())
        };
        value.parse().ok().map(Duration::from_secs).or_else(until_date)
    }

    /// The name in `Content-Disposition` (RFC 6266), not yet made safe.
    pub fn file_name(&self) -> Option<String> {
        let parameters = parameters(self.headers.get("Content-Disposition")?);
        let value = |wanted: &str| {
            let named = parameters.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted));
            named.map(|(_, value)| value.as_str()).filter(|value| !value.is_empty())
        };
        // RFC 8187 knows UTF-8 and Latin-1, which their bytes tell apart better than their labels.
        let extended = value("filename*").and_then(|value| value.splitn(3, '\'').nth(2));
        // LimeWire and many web servers escape a plain name too.
        extended.filter(|name| !name.is_empty()).or(value("filename")).map(unescape)
    }

    /// The error for an answer that we can do nothing with.
    pub fn refusal(&self) -> io::Error {
        let kind = if self.code == 404 { io::ErrorKind::NotFound } else { io::ErrorKind::Other };
        io::Error::new(kind, format!("it answered {}", self.status))
    }
}

/// Undoes percent-encoding.
pub fn unescape(escaped: &str) -> String {
    utf8_or_latin1(&percent_decode_str(escaped).collect::<Vec<_>>())
}

/// Older servers and links are in Latin-1, which is hardly ever valid UTF-8 by chance.
fn utf8_or_latin1(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    text
}

/// The `name=value` pairs of a header. A value in quotes may hold semicolons.
fn parameters(header: &str) -> Vec<(String, String)> {
    let mut parts = vec![String::new()];
    let mut in_quotes = false;
    let mut chars = header.chars().peekable();
    while let Some(c) = chars.next() {
        let part = parts.last_mut().expect("there is a first part");
        match c {
            '"' => in_quotes = !in_quotes,
            // Any other backslash is from a Windows path.
            '\\' if in_quotes => part.push(chars.next_if(|next| matches!(next, '"' | '\\')).unwrap_or(c)),
            ';' if !in_quotes => parts.push(String::new()),
            _ => part.push(c),
        }
    }
    let pairs = parts.iter().filter_map(|part| part.split_once('='));
    pairs.map(|(name, value)| (name.trim().to_owned(), value.trim().to_owned())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(headers: impl AsRef<[u8]>) -> Response {
        Response::parse(&[b"HTTP/1.1 200 OK\r\n", headers.as_ref(), b"\r\n\r\n"].concat()).unwrap()
    }

    #[test]
    fn a_files_name_is_read_as_servers_write_it() {
        for (value, name) in [
            (&b"attachment; filename*=UTF-8''K%C3%B6ln.ogg"[..], "Köln.ogg"),
            (b"attachment; filename=\"Koln.ogg\"; FILENAME*=iso-8859-1'de'K%F6ln.ogg", "Köln.ogg"),
            (b"inline; filename*=\"utf-8'en'it's%20here.ogg\"", "it's here.ogg"),
            (b"attachment; filename*=broken; filename = K\xF6ln.ogg ;", "Köln.ogg"),
            (b"attachment; filename=\"a; \\\"b\\\".ogg\";", "a; \"b\".ogg"),
            (b"attachment; note=\"filename=x\"; filename=Salt & Rope.ogg", "Salt & Rope.ogg"),
            (b"filename=100%.ogg", "100%.ogg"),
        ] {
            assert_eq!(with([b"Content-Disposition: ", value].concat()).file_name().as_deref(), Some(name));
        }
        assert_eq!(with("Content-Disposition: attachment; filename=\"\"").file_name(), None);
    }

    #[test]
    fn a_wait_is_seconds_or_a_date_by_the_servers_clock() {
        let seconds = |headers: &str| with(headers).retry_after().map(|wait| wait.as_secs());
        let date = "Retry-After: Sun, 06 Nov 1994 09:00:00 GMT";
        assert_eq!(seconds("Retry-After: 3600"), Some(3600));
        assert_eq!(seconds(&format!("Date: Sun, 06 Nov 1994 08:58:00 GMT\r\n{date}")), Some(120));
        assert_eq!(seconds(date), Some(0));
        assert_eq!(seconds("Retry-After: soon"), None);
    }
}
